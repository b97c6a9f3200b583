"""Smoothing of a linear problem that has limits, or errors with outliers.

channels.py        The limits become readings, so that each term of the misfit is one channel.
newton.py          A smoothing that solves the problem if the active limits are known.
interior_point.py  Finds which limits are active, and which errors are beyond Huber's threshold.
search.py          Takes those two in turn.
derivative.py      Differentiates the optimum, and not the steps that led to it.
optimum.py         The entry point, and the plain problems that then answer all questions.
"""
