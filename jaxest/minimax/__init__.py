"""Guaranteed mean-square estimates, after Nakonechnyi and Podlipenko (2019)."""
