"""Good sets without a proof: greedy choice, exchanges, and restarts from a changed set."""

import numpy as np
from jaxtyping import Float

from ..exact.exchange import Members, exchange
from .costs import Costs
from .limits import Deadline, Indices, Limits, as_indices, joined


class Heuristics:
    """Every set that these methods give keeps to the limits."""

    def __init__(self, costs: Costs, limits: Limits, deadline: Deadline) -> None:
        self.costs, self.limits, self.deadline = costs, limits, deadline
        self._random = np.random.default_rng(0)
        self._known: dict[Members, float] = {}
        self._tried: dict[Members, Members] = {}  # the best set that was found around each rest

    def cost(self, members: Members) -> float:
        """The cost of a set, which is computed once."""
        if members not in self._known:
            self._known[members] = self.costs.of(members)
        return self._known[members]

    def greedy(self, members: Members = (), *, per_price: bool = False) -> Members:
        """`members`, filled up with the channel that gains most, or most for its price.

        The gains ignore failures, since a small set would lose everything.
        """
        while len(candidates := self.limits.affordable(members)):
            chosen, prices = as_indices(members), self.limits.prices
            after = self.costs.intact_with_each(chosen, candidates)
            gains = np.log(self.costs.intact(chosen[None]) / after)
            if per_price and np.all(prices[candidates] > 0):
                gains /= prices[candidates]
            elif per_price:
                gains[prices[candidates] > 0] = -np.inf
            members = joined(members, candidates[gains.argmax()])
        return members

    def exchanged(self, members: Members) -> Members:
        """A set that is no worse, and that no exchange of one member improves."""
        return exchange(self.greedy(members), self._best_with)

    def _best_with(self, members: Members, rest: Members) -> Members:
        if self.deadline.has_passed:
            return members
        if rest not in self._tried or self.cost(self._tried[rest]) > self.cost(members):
            candidates = np.setdiff1d(self.limits.affordable(rest), members)
            new = self.costs.best_addition(rest, candidates, self.cost(members), self.deadline)
            # A cheaper channel may leave room for more.
            self._tried[rest] = members if new is None else self.greedy(joined(rest, new))
        return min(members, self._tried[rest], key=self.cost)

    def _in_order(self, members: Members, order: Indices) -> Members:
        """`members`, with each of `order` that still fits."""
        for candidate in order:
            members = joined(members, *self.limits.affordable(members, np.array([candidate])))
        return members

    def rounded(self, weights: Float[np.ndarray, " m"]) -> Members:
        """The set of the largest weights."""
        return self._in_order((), np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)])

    def changed(self, members: Members) -> Members:
        """A set with up to three newcomers at random, for which others have made way."""
        outside = np.setdiff1d(self.limits.affordable(()), members)
        newcomers = self._random.permutation(outside)[: self._random.integers(1, 4)]
        return self._in_order((), np.r_[newcomers, self._random.permutation(as_indices(members))])
