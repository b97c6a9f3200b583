"""The cost of sets of channels: each is one solve of its own size, and many are solved at once."""

import itertools
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..exact.exchange import Members
from .estimator import blocks_of, estimator_of
from .limits import Deadline, Indices, as_indices
from .readings import Readings

Kind: TypeAlias = Literal["A", "D", "E", "worst"]
Sets: TypeAlias = Int[np.ndarray, "sets k"]

_BATCH_ENTRIES = 200_000  # of the matrices that are solved together, so that they stay in cache


def criterion_of(errors: Float[np.ndarray, "*sets K K"], kind: Kind) -> Float[np.ndarray, "*sets"]:
    """`criterion`, for a batch of error matrices in NumPy."""
    if kind == "D":
        sign, logarithm = np.linalg.slogdet(errors)
        return sign * np.exp(logarithm / errors.shape[-1])
    if kind == "E":
        return np.linalg.eigvalsh(errors)[..., -1]
    variances = np.diagonal(errors, axis1=-2, axis2=-1)
    return variances.sum(-1) if kind == "A" else variances.max(-1)


def _explained(
    cov: Float[np.ndarray, "*sets d d"], cross: Float[np.ndarray, "*sets d K"]
) -> Float[np.ndarray, "*sets K K"]:
    """What readings with unit noise take off the targets' error matrix."""
    return cross.mT @ np.linalg.solve(cov + np.eye(cov.shape[-1]), cross)


def _update(
    readings: Readings, members: Indices, others: Indices
) -> tuple[Float[np.ndarray, "c N d"], Float[np.ndarray, "d K"]]:
    """The covariances of the others' readings and the targets with the members' innovations."""
    (cov, cross, _), (_, N, K) = readings, readings.cross.shape
    size = len(members) * N
    whiten = np.linalg.inv(np.linalg.cholesky(blocks_of(cov, members[None])[0] + np.eye(size)))
    shared = whiten @ cov[members].take(others, axis=2).reshape(size, len(others) * N)
    return shared.T.reshape(len(others), N, size), whiten @ cross[members].reshape(size, K)


def _given(readings: Readings, members: Indices, others: Indices) -> Readings:
    """The readings of the others, once those of the members are known."""
    shared, known = _update(readings, members, others)
    (cov, cross, prior), flat = readings.among(others), shared.reshape(-1, len(known))
    cov = cov - (flat @ flat.T).reshape(cov.shape)
    return Readings(cov, cross - shared @ known, prior - known.T @ known)


def _losses(size: int, failures: int) -> Sets:
    """Every way for a set of this size to fail, as places in it."""
    return np.array(list(itertools.combinations(range(size), min(failures, size))), int)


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

    def of(self, members: Members) -> float:
        """The cost of one set."""
        return float(self.intact(self.survivors(members)[None])[0])

    def survivors(self, members: Members) -> Indices:
        """The members that the worst loss leaves."""
        return self._after_losses(members, self.failures)[0]

    def _after_losses(self, members: Members, failures: int) -> Sets:
        """What each loss leaves of a set, worst first."""
        chosen, losses = as_indices(members), _losses(len(members), failures)
        if len(losses) > 1:
            estimator = estimator_of(self.readings.among(chosen), np.ones(len(chosen)))
            batch = max(_BATCH_ENTRIES // estimator.gains[losses[0]].size ** 2, 1)
            parts = np.split(losses, range(batch, len(losses), batch))
            costs = [criterion_of(estimator.errors_without(part), self.kind) for part in parts]
            losses = losses[np.argsort(-np.concatenate(costs))]
        is_left = np.all(losses[:, :, None] != np.arange(len(chosen)), axis=1)
        return chosen[np.nonzero(is_left)[1]].reshape(len(losses), len(chosen) - losses.shape[1])

    def intact(self, sets: Sets, deadline: Deadline | None = None) -> Float[np.ndarray, " sets"]:
        """The cost of each set if nothing fails. It is NaN for those that the deadline cuts off."""
        readings, is_common = self.readings, np.all(sets == sets[0], axis=0)
        others, places = np.unique(sets[:, ~is_common], return_inverse=True)
        if is_common.any() and 0 < len(others) ** 2 < sets.size * sets.shape[1]:
            # Taking in the channels that all sets share is then less work than it saves.
            readings = _given(readings, sets[0, is_common], others)
            sets = places.reshape(len(sets), -1)
        cov, cross, prior = readings
        size, K = sets.shape[1] * cov.shape[1], len(prior)
        costs, batch = np.full(len(sets), np.nan), max(_BATCH_ENTRIES // (size + K) ** 2, 1)
        for first in range(0, len(sets), batch):
            if deadline is not None and deadline.has_passed:
                break
            some = sets[first : first + batch]
            explained = _explained(blocks_of(cov, some), cross[some].reshape(len(some), size, K))
            costs[first : first + batch] = criterion_of(prior - explained, self.kind)
        return costs

    def best_of(self, sets: Sets, cutoff: float, deadline: Deadline) -> Members | None:
        """The best of the sets that cost less than `cutoff`, if the time suffices to find one."""
        worst = np.zeros(len(sets))
        for lost in _losses(sets.shape[1], self.failures)[::-1]:  # each rules out most sets
            distinct, which = _distinct(np.delete(sets, lost, axis=1))
            worst = np.maximum(worst, self.intact(distinct, deadline)[which])
            sets, worst = sets[worst < cutoff], worst[worst < cutoff]
            if not len(sets):
                return None
        return tuple(sorted(sets[worst.argmin()].tolist()))

    def intact_with_each(self, members: Indices, candidates: Indices) -> Float[np.ndarray, " c"]:
        """The cost of `members` with each candidate if nothing fails, by a low-rank update."""
        shared, known = _update(self.readings, members, candidates)
        cov = self._own[candidates] - shared @ shared.mT
        explained = _explained(cov, self.readings.cross[candidates] - shared @ known)
        return criterion_of(self.readings.prior - known.T @ known - explained, self.kind)

    def best_addition(
        self, members: Members, candidates: Indices, cutoff: float, deadline: Deadline
    ) -> int | None:
        """The candidate with which `members` cost least, if that is less than `cutoff`."""
        worst = np.zeros(len(candidates))
        if self.failures:  # the new member may be among those that fail
            worst += self.intact(self._after_losses(members, self.failures - 1)[:1])
        outlasts = len(members) >= self.failures
        for left in self._after_losses(members, self.failures) if outlasts else ():
            candidates, worst = candidates[worst < cutoff], worst[worst < cutoff]
            if not len(candidates) or deadline.has_passed:
                return None
            worst = np.maximum(worst, self.intact_with_each(left, candidates))
        return int(candidates[worst.argmin()]) if np.any(worst < cutoff) else None
