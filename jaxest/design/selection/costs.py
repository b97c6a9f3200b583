"""The cost of sets of channels: each is one solve of its own size, and many are solved at once."""

import itertools
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..exact.exchange import Members
from .limits import Deadline, Indices, as_indices
from .readings import Readings

Kind: TypeAlias = Literal["A", "D", "E", "worst"]
Sets: TypeAlias = Int[np.ndarray, "sets k"]

_BATCH_ENTRIES = 500_000  # of the matrices that are solved together, so that they stay in cache


def criterion_of(
    errors: Float[np.ndarray, "*batch K K"], kind: Kind
) -> Float[np.ndarray, "*batch"]:
    """`criterion`, for a batch of error matrices in NumPy."""
    if kind == "D":
        sign, logarithm = np.linalg.slogdet(errors)
        return sign * np.exp(logarithm / errors.shape[-1])
    if kind == "E":
        return np.linalg.eigvalsh(errors)[..., -1]
    variances = np.diagonal(errors, axis1=-2, axis2=-1)
    return variances.sum(-1) if kind == "A" else variances.max(-1)


def _explained(
    cov: Float[np.ndarray, "*batch d d"], cross: Float[np.ndarray, "*batch d K"]
) -> Float[np.ndarray, "*batch K K"]:
    """What readings with unit noise take off the targets' error matrix."""
    return cross.mT @ np.linalg.solve(cov + np.eye(cov.shape[-1]), cross)


def _distinct(sets: Sets) -> tuple[Sets, Int[np.ndarray, " sets"]]:
    """The distinct rows, and which of them each row is. `np.unique` is slow on rows."""
    order = np.lexsort(sets.T) if sets.size else np.arange(len(sets))
    is_new = np.r_[True, np.any(np.diff(sets[order], axis=0), axis=1)]
    which = np.empty(len(sets), int)
    which[order] = np.cumsum(is_new) - 1
    return sets[order[is_new]], which


class Costs:
    """The criterion of the targets' errors, after the worst loss of `failures` members of a set."""

    def __init__(self, readings: Readings, kind: Kind, failures: int) -> None:
        self.readings, self.failures = readings, failures
        self.kind: Kind = kind
        self._own = np.einsum("iaib->iab", readings.cov).copy()  # each channel with itself

    def survivors(self, members: Members) -> Iterator[Members]:
        """What may be left of a set after the failures."""
        return itertools.combinations(members, max(len(members) - self.failures, 0))

    def of(self, members: Members) -> float:
        """The cost of one set."""
        return self.worst_case(members)[0]

    def worst_case(self, members: Members) -> tuple[float, Members]:
        """The cost of a set, and the members that are left when it has that cost."""
        left = list(self.survivors(members))
        costs = self.intact(np.array(left, int))
        return float(costs.max()), left[costs.argmax()]

    def intact(self, sets: Sets, deadline: Deadline | None = None) -> Float[np.ndarray, " sets"]:
        """The cost of each set if nothing fails. It is NaN for those that the deadline cuts off."""
        cov, cross, prior = self.readings
        size, K = sets.shape[1] * cov.shape[1], len(prior)
        costs, batch = np.full(len(sets), np.nan), max(_BATCH_ENTRIES // (size + K) ** 2, 1)
        for first in range(0, len(sets), batch):
            if deadline is not None and deadline.has_passed:
                break
            some = sets[first : first + batch]
            blocks = cov[some[:, :, None], :, some[:, None, :], :].swapaxes(2, 3)
            explained = _explained(
                blocks.reshape(len(some), size, size), cross[some].reshape(len(some), size, K)
            )
            costs[first : first + batch] = criterion_of(prior - explained, self.kind)
        return costs

    def best_of(self, sets: Sets, cutoff: float, deadline: Deadline) -> Members | None:
        """The best of the sets that cost less than `cutoff`, if the time suffices to find one."""
        worst, places = np.zeros(len(sets)), tuple(range(sets.shape[1]))
        for left in self.survivors(places):  # most sets are out after their first loss
            distinct, which = _distinct(sets[:, as_indices(left)])
            worst = np.maximum(worst, self.intact(distinct, deadline)[which])
            sets, worst = sets[worst < cutoff], worst[worst < cutoff]
            if not len(sets):
                return None
        return tuple(sorted(sets[worst.argmin()].tolist()))

    def intact_with_each(self, members: Members, candidates: Indices) -> Float[np.ndarray, " c"]:
        """The cost of `members` with each candidate if nothing fails, by a low-rank update."""
        (cov, cross, prior), chosen = self.readings, as_indices(members)
        N, K, size = *cross.shape[1:], len(members) * cov.shape[1]
        root = np.linalg.cholesky(
            self.readings.among(chosen).cov.reshape(size, size) + np.eye(size)
        )
        whiten = np.linalg.inv(root)
        known = whiten @ cross[chosen].reshape(size, K)
        between = cov[candidates[:, None], :, chosen, :].swapaxes(1, 2)
        shared = between.reshape(len(candidates) * N, size) @ whiten.T
        shared = shared.reshape(len(candidates), N, size)
        explained = _explained(
            self._own[candidates] - shared @ shared.mT, cross[candidates] - shared @ known
        )
        return criterion_of(prior - known.T @ known - explained, self.kind)

    def best_addition(
        self, members: Members, candidates: Indices, cutoff: float, deadline: Deadline
    ) -> int | None:
        """The candidate with which `members` cost least, if that is less than `cutoff`."""
        worst = np.zeros(len(candidates))
        if self.failures:  # the new member may be among those that fail
            worst += self.intact(_subsets(members, len(members) + 1 - self.failures)).max()
        left = _subsets(members, len(members) - self.failures)
        if len(left) > 1:  # the worst losses rule out most candidates
            left = left[np.argsort(-self.intact(left))]
        for others in left if len(members) >= self.failures else ():
            if deadline.has_passed:
                return None
            if not np.any(is_open := worst < cutoff):
                break
            candidates, worst = candidates[is_open], worst[is_open]
            worst = np.maximum(worst, self.intact_with_each(tuple(others), candidates))
        return int(candidates[worst.argmin()]) if np.any(worst < cutoff) else None


def _subsets(members: Members, size: int) -> Sets:
    return np.array(list(itertools.combinations(members, max(size, 0))), int)
