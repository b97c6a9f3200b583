"""Branch and bound: the best set, and the proof of how good it is.

A node holds the sets that have its fixed channels and any of its free ones. The node with the
least bound is taken first, so that bound holds for all sets. If its cut leaves few sets that could
beat the best so far, they are all tried. Otherwise one channel is fixed in, or left out.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..exact.exchange import Members
from .costs import Costs
from .heuristics import Heuristics
from .limits import Deadline, Indices, Limits, joined
from .relaxation import Relaxation, Relaxed

TIE = 1e-10  # costs that differ by less than this fraction count as equal

# Trying so many sets takes about as long as a few relaxations. With failures, a relaxation is
# slower and looser, and the sets share most of what their losses leave.
_MOST_SETS, _MOST_SETS_WITH_FAILURES = 10_000, 200_000
# A restart's work grows with the set, so these count members: 240 is 12 restarts of 20 members.
_RESTARTS_AT_ROOT, _RESTARTS_AT_NODE = 240, 4
_NODES_PER_ROUNDING = 8


class _Node(NamedTuple):
    bound: float
    number: int  # decides ties in the heap
    fixed: Members
    free: Indices
    relaxed: Relaxed  # its parent's


class Search:
    """The best set so far, and the nodes that may hold a better one.

    Attributes:
        best: the set.
        cost: its cost.
        nodes: how many nodes have been examined.
    """

    def __init__(
        self, costs: Costs, limits: Limits, deadline: Deadline, check: Callable[[Members], object]
    ) -> None:
        """Start from the greedy set. `check` sees each new best set, and may raise."""
        self.costs, self.limits, self.deadline, self._check = costs, limits, deadline, check
        self._heuristics = Heuristics(costs, limits, deadline)
        self._relaxation = Relaxation(costs, limits, deadline)
        self._heap: list[_Node] = []
        self._numbers, self.nodes = itertools.count(), 0

        self.best = self._heuristics.greedy()
        check(self.best)
        self.cost = self._heuristics.cost(self.best)
        free = limits.affordable(())
        # A channel never does harm, so one that takes neither money nor a scarce place is chosen.
        has_room = limits._replace(count=len(limits.prices)).most(free) <= limits.count
        gifts = tuple(free[limits.prices[free] == 0].tolist()) if has_room else ()
        self._add(0.0, gifts, free, self._relaxation.at_set(self.best))

    @property
    def lower_bound(self) -> float:
        """No set costs less."""
        return min(self._heap[0].bound, self.cost) if self._heap else self.cost

    def is_within(self, gap: float) -> bool:
        """Whether the best set is proved to be within this fraction of the optimum."""
        return self.lower_bound >= self.cost * (1 - max(gap, TIE))

    def run(self, gap: float, show: Callable[["Search"], None]) -> None:
        """Go on until the gap is closed or the time is up. `show` is called after each step."""
        heuristics, allowance = self._heuristics, _RESTARTS_AT_ROOT
        self._improve(self.best)
        if self.limits.prices.any() and not self.deadline.has_passed:
            self._improve(heuristics.greedy(per_price=True))
        while not (self.is_within(gap) or self.deadline.has_passed):
            self._examine(heapq.heappop(self._heap))
            self.nodes += 1
            show(self)
            allowance += _RESTARTS_AT_NODE
            while allowance > 0 and not (self.is_within(gap) or self.deadline.has_passed):
                self._improve(heuristics.changed(self.best))
                allowance -= len(self.best)
                show(self)

    @property
    def _precision(self) -> float:
        """What a set's precision must exceed for it to be better than the best."""
        return 1 / (self.cost * (1 - TIE))

    def _improve(self, members: Members) -> None:
        """Exchange from a set, and keep the outcome if it is the best."""
        members = self._heuristics.exchanged(members)
        if (cost := self._heuristics.cost(members)) < self.cost:
            self._check(members)
            self.best, self.cost = members, cost

    def _add(self, bound: float, fixed: Members, free: Indices, relaxed: Relaxed) -> None:
        free = self.limits.affordable(fixed, free)
        ceiling, _ = relaxed.cut.ceiling(fixed, free, self.limits)
        if ceiling > self._precision:
            node = _Node(max(bound, 1 / ceiling), next(self._numbers), fixed, free, relaxed)
            heapq.heappush(self._heap, node)

    def _examine(self, node: _Node) -> None:
        bound, _, fixed, free, relaxed = node
        if self._try_all(node):
            return
        relaxed = self._relaxation.solve(fixed, free, relaxed, self._precision)
        if self.nodes % _NODES_PER_ROUNDING == 0:
            self._improve(self._heuristics.rounded(relaxed.weights))
        ceiling, worth = relaxed.cut.ceiling(fixed, free, self.limits)
        if ceiling <= self._precision:
            return
        bound, free = max(bound, 1 / ceiling), free[ceiling + worth > self._precision]
        if self._try_all(node._replace(bound=bound, free=free, relaxed=relaxed)):
            return
        weights = relaxed.weights[free]
        channel = free[np.argmax(weights**2 * (1 - weights) * relaxed.cut.slopes[free])]
        self._add(bound, joined(fixed, channel), free, relaxed)
        self._add(bound, fixed, free[free != channel], relaxed)

    def _try_all(self, node: _Node) -> bool:
        """Try the sets of a node that its cut leaves open, unless they are too many."""
        most = _MOST_SETS_WITH_FAILURES if self.costs.failures else _MOST_SETS
        cut = node.relaxed.cut
        groups = cut.sets_above(self._precision, node.fixed, node.free, self.limits, most)
        for sets in groups or ():
            if (found := self.costs.best_of(sets, 1 / self._precision, self.deadline)) is not None:
                self._improve(found)
        if groups and self.deadline.has_passed:  # some may not have been tried
            heapq.heappush(self._heap, node)
        return groups is not None
