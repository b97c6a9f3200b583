"""Nonlinear models: their paths, and the linear problems along those paths."""
