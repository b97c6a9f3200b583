"""Estimates, errors and their derivatives, from the filter and the smoother."""
