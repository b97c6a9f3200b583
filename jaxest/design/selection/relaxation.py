"""The convex relaxation, in which a channel may be chosen in part (Joshi and Boyd 2009).

Few channels have a weight at its optimum, and few cases decide its cost. So it is solved on a
working set of each, to which every round adds the channels that would gain most and the cases that
do worst. The bound comes from a tangent in all channels, and holds however early the rounds stop.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..exact.exchange import Members
from ..types import Vector
from .costs import Costs, criterion_of
from .cuts import Cut
from .estimator import estimator_of
from .interior_point import Expansions, Iterate, iterates
from .limits import Deadline, Indices, Limits, as_indices, joined
from .precision import Case, expansion, tangent, worst_direction

_MOST_ROUNDS = 30
_NEW_CHANNELS, _NEW_CASES = 10, 8  # in a round
_NEGLIGIBLE = 1e-3  # a weight or a share below this leaves the working set
# The rounds stop once they could close only this part of the gap that is left to the best set.
_ENOUGH = 0.03


class Relaxed(NamedTuple):
    """Weights on all channels, the cases that decide their cost, and a cut from there."""

    weights: Float[np.ndarray, " m"]
    cases: tuple[Case, ...]
    cut: Cut


class Relaxation:
    """Bounds on the sets that hold some `fixed` channels and any of some `free` ones."""

    def __init__(self, costs: Costs, limits: Limits, deadline: Deadline) -> None:
        self.costs, self.limits, self.deadline = costs, limits, deadline

    def at_set(self, members: Members) -> Relaxed:
        """The tangent at a set, in its worst case."""
        weights = np.zeros(len(self.limits.prices))
        weights[as_indices(members)] = 1
        cases = (self._worst_cases(weights)[0][1],)
        return Relaxed(weights, cases, self._cut(weights, cases, np.ones(1)))

    def solve(self, fixed: Members, free: Indices, start: Relaxed, precision: float) -> Relaxed:
        """A lower cut than that of `start`. It need not fall below the best set's `precision`."""
        weights, cases, cut = start
        ceiling, worth = cut.ceiling(fixed, free, self.limits)
        for _ in range(_MOST_ROUNDS):
            if ceiling <= precision or self.deadline.has_passed:
                break
            is_used = weights[free] > _NEGLIGIBLE
            wanted = free[~is_used][np.argsort(-worth[~is_used])[:_NEW_CHANNELS]]
            working = np.r_[free[is_used], wanted]
            found = self._on_working_set(fixed, free, working, weights, cases, precision)
            weights = np.zeros(len(weights))
            weights[as_indices(fixed)], weights[working] = 1, found.weights
            new = self._cut(weights, cases, found.shares)
            height, worth = new.ceiling(fixed, free, self.limits)
            ceiling, cut = (height, new) if height < ceiling else (ceiling, cut)

            worst = self._worst_cases(weights)
            worse = [case for value, case in worst if value < found.value * precision]
            kept = [case for case, x in zip(cases, found.shares, strict=True) if x > _NEGLIGIBLE]
            cases = tuple(dict.fromkeys(kept + worse or cases))
            if ceiling - worst[0][0] <= _ENOUGH * (ceiling - precision):
                break
        return Relaxed(weights, cases, cut)

    def _cut(self, weights: Vector, cases: tuple[Case, ...], shares: Vector) -> Cut:
        """The least of the cases' precisions is below any mean of their tangents."""
        each = [tangent(self.costs.readings, weights, self.costs.kind, case) for case in cases]
        value, slopes = (shares @ np.array(part) for part in zip(*each, strict=True))
        return Cut(value - slopes @ weights, slopes)

    def _worst_cases(self, weights: Vector) -> list[tuple[float, Case]]:
        """Bad cases and their precisions, worst first. Several losses are chosen greedily."""
        members, kind = np.flatnonzero(weights), self.costs.kind
        estimator = estimator_of(self.costs.readings.among(members), weights[members])
        losses, errors, worst = np.zeros((1, 0), int), estimator.errors[None], np.zeros(1, int)
        for _ in range(min(self.costs.failures, len(members))):
            others = np.setdiff1d(np.arange(len(members)), losses[worst[0]])
            losses = np.c_[np.tile(losses[worst[0]], (len(others), 1)), others]
            errors = estimator.errors_without(losses)
            worst = np.argsort(-criterion_of(errors, kind))
        return [
            (
                1 / float(criterion_of(errors[i], kind)),
                Case(joined((), *members[losses[i]]), worst_direction(errors[i], kind)),
            )
            for i in worst[:_NEW_CASES]
        ]

    def _on_working_set(
        self,
        fixed: Members,
        free: Indices,
        working: Indices,
        guess: Vector,
        cases: tuple[Case, ...],
        precision: float,
    ) -> Iterate:
        """The optimum on these channels and cases. Its value is in units of `precision`."""
        members, k = np.r_[working, as_indices(fixed)], len(working)
        readings, left = self.costs.readings.among(members), self.limits.after(fixed)
        losses = [np.flatnonzero(np.isin(members, case.lost)) for case in cases]

        def expand(w: Vector) -> Expansions:
            weights = np.r_[w, np.ones(len(fixed))]
            estimator = estimator_of(readings, weights)
            each = [
                expansion(estimator.without(lost), weights, self.costs.kind, case)
                for lost, case in zip(losses, cases, strict=True)
            ]
            values, gradients, hessians = (np.array(x) / precision for x in zip(*each, strict=True))
            return values, gradients[:, :k], hessians[:, :k, :k]

        rows = np.full((1, k), 1 / left.most(free))
        if left.prices[working].any():
            rows = np.vstack([rows, left.prices[working] / left.budget])
        start = 0.8 * guess[working] + 0.1
        start *= min(1, 0.95 / np.max(rows @ start))
        steps = iterates(expand, start, rows)
        found = next(steps)
        for found in steps:
            is_close = found.slack <= _ENOUGH / 2 * abs(found.value - 1)
            if is_close or found.slack < 1e-11 or self.deadline.has_passed:
                break
        return found
