"""Choosing among a sensor's channels, with a proved lower bound. Start with select.py.

dense_form.py   A large sparse model is projected first.
readings.py     The joint covariance of all candidates' readings and the targets, computed once.
estimator.py    From that, the estimator of a set, and what the loss of a member does to it.
costs.py        The cost of many sets at once.
heuristics.py   Greedy choice and exchanges find a good set.
relaxation.py   Fractions of channels make the problem convex, which gives a bound (cuts.py).
tree.py         Branch and bound closes the gap between the two.

All but the discretisation runs in NumPy, since the sizes change at every step.
"""
