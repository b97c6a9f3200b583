"""Forecasts: an estimate carried on in time, with no further readings."""
