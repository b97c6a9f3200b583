"""The problem in continuous time: the augmented state and the coefficients that move it."""
