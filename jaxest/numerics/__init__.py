"""Numerical building blocks that know nothing of estimation. Any package may import them."""
