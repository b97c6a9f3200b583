"""The best few of a list of candidate places."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import PyTree

from ...model.arguments import Key, Numbers
from ...model.options import numbers, whole
from ...runtime.results import RESULTS
from ..domains.base import CHOICES, fixed_mask
from ..domains.random import uniform
from ..evaluator import Evaluator
from ..free import Free, Objective
from ..optimise import Design, report
from ..optimisers.rounds import seed_of
from .exchange import Members, exchange

_MOST_SUBSETS = 5000


def best_subset(
    objective: Objective,
    start: PyTree,
    free: Free,
    candidates: Numbers,
    *,
    starts: int = 4,
    key: Key | None = None,
) -> Design:
    """`start` with its k free places replaced by the best k of `candidates`, none of them twice.

    Up to 5,000 subsets are all tried. Beyond that, places are exchanged for candidates one at a
    time until no exchange helps, which finds a good subset and not always the best. To
    choose among a sensor's channels for the error of a target, `select_sensors` is quicker and
    proves how good its set is.

    Args:
        objective: the cost.
        start: a design with as many places as are wanted. They are taken to be interchangeable.
        free: the times or positions, (k,) or (k, d). The subset keeps to their domain, and places
            that it fixes stay.
        candidates: (M,) or (M, d).
        starts: how many subsets the exchange starts from: the nearest to `start`, and random ones.
        key: as for `optimise`.

    Returns:
        A `Design` whose places are in the order of the candidates.
    """
    evaluator, seed = Evaluator(objective, start, [free]), seed_of(key)
    given, candidates = evaluator.given[0], numbers(candidates, "candidates")
    if not given.ndim or not candidates.ndim or candidates.shape[1:] != given.shape[1:]:
        raise ValueError(
            f"candidates has shape {candidates.shape}, but the free places have {given.shape}: "
            "both need one row for each place."
        )
    chart = free.domain._chart(given)
    stays = fixed_mask(getattr(free.domain, "fixed", ()), given.shape, "Free")
    moving = ~stays.reshape(len(given), -1).any(1)
    k, count = int(moving.sum()), len(candidates)
    if count < k:
        raise ValueError(f"{k} places are wanted, but there are only {count} candidates.")
    known: dict[Members, float] = {}

    def places(subset: Members) -> np.ndarray:
        value = given.copy()
        value[moving] = candidates[list(subset)]
        return value

    def best_of(subsets: Iterable[Sequence[int]]) -> Members:
        subsets = [tuple(sorted(map(int, subset))) for subset in subsets]
        new = [s for s in dict.fromkeys(subsets) if s not in known and chart.contains(places(s))]
        known.update(zip(new, evaluator.costs([[places(s)] for s in new]), strict=True))
        return min(subsets, key=lambda s: (s not in known, known.get(s, np.inf)))

    def best_with(subset: Members, rest: Members) -> Members:
        return best_of([subset, *([*rest, i] for i in range(count) if i not in subset)])

    def descend(subset: Members) -> float:
        return known.get(exchange(subset, best_with), np.inf)

    def nearest(value: np.ndarray) -> list[int]:
        chosen: list[int] = []
        for place in value[moving]:
            distances = ((candidates - place) ** 2).reshape(count, -1).sum(1)
            chosen.append(next(int(i) for i in np.argsort(distances) if i not in chosen))
        return chosen

    ends = None
    if math.comb(count, k) <= _MOST_SUBSETS:
        best_of(itertools.combinations(range(count), k))
    else:
        ends = [descend(best_of([nearest(chart.value(chart.start))]))]
        for stream in np.arange(whole(starts, "starts") - 1):
            rows = uniform(seed, stream, (32, len(chart.start) + CHOICES))
            drawn = [chart.value(chart.sample(row, chart.start, np.False_)) for row in rows]
            ends.append(descend(best_of(map(nearest, drawn))))
    if not known:
        raise ValueError(f"No {k} of the {count} candidates were found that keep to the domain.")
    best = best_of(known)
    if known[best] == np.inf:
        evaluator.explain([places(best)])
        raise ValueError(RESULTS[RESULTS.no_finite_cost])
    (before,) = evaluator.costs([[chart.value(chart.start)]])
    return report(evaluator, [places(best)], before, known[best], ends)
