"""The sensitivity curve of a design, the lower bound that follows, and moves to its peaks.

A cost that is convex in the efforts lies above its tangent plane. The least value of that plane
over all ways to spend the budget is therefore a lower bound on the cost of every design.
"""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PyTree

from .budget import Budget
from .chart import Values, Vector, whole
from .free import Evaluator, Free, Objective, Trial
from .report import Design
from .sampling import Sampling

_POINTS = 257
_PEAKS = 8


class Certificate(eqx.Module):
    """How far from the best a design can be. It prints as one sentence.

    Attributes:
        cost: the cost of the design.
        lower_bound: no design with the same total effort costs less.
        places: (M,) times, or under a `Budget` the indices of the entries.
        sensitivity: (M,) how fast the cost falls with effort there, for each unit of the budget.
        samples: the places of the design's own samples.
        efforts: their efforts.
        level: the mean sensitivity of those samples. At the optimum, the curve touches this level
            at each of them and is nowhere above it.
        stretches: (S, 2) the intervals in which samples are allowed; None under a `Budget`.
    """

    cost: float
    lower_bound: float
    places: Float[np.ndarray, " M"]
    sensitivity: Float[np.ndarray, " M"]
    samples: Float[np.ndarray, " N"]
    efforts: Float[np.ndarray, " N"]
    level: float
    stretches: Float[np.ndarray, "S 2"] | None

    @property
    def efficiency(self) -> float:
        """A lower bound on (the best cost) / (this cost), for costs that are variances."""
        if self.cost < 0:
            raise ValueError(
                f"Efficiency needs a cost like a variance, not {self.cost:g}. Use lower_bound."
            )
        return max(self.lower_bound, 0.0) / self.cost if self.cost else 1.0

    @property
    def peak(self) -> float:
        """The place where more effort would help most."""
        return self.places[np.argmax(self.sensitivity)].item()

    def __str__(self) -> str:
        bound = f"no design with this budget costs less than {self.lower_bound:.6g}"
        if self.cost < 0:
            return f"cost {self.cost:.6g}; {bound}"
        percent = math.floor(self.efficiency * 1e4) / 100
        return f"at least {percent:.2f}% efficient: cost {self.cost:.6g}, and {bound}"

    def __repr__(self) -> str:
        return str(self)


def _sensitivity(evaluator: Evaluator, trial: Trial) -> tuple[float, Values]:
    """The cost, and minus its gradient in the last array of the trial."""
    ((cost, gradients),) = evaluator([trial])
    if np.isnan(cost):
        evaluator.explain(trial)
    if not (np.isfinite(cost) and np.isfinite(gradients[-1]).all()):
        raise ValueError(
            f"A sensitivity needs a finite cost and gradient, but the cost is {cost}. If the "
            "readings do not determine the target, add samples or give a prior."
        )
    return cost, -gradients[-1]


def _grid(room: Float[np.ndarray, "S 2"], points: int) -> Vector:
    """About `points` even times in the stretches, with the ends of each."""
    if not len(room):
        raise ValueError("Spaced: there is no room for another sample. Use a smaller gap.")
    step = np.sum(room[:, 1] - room[:, 0]) / points or 1.0
    return np.unique(np.hstack([np.linspace(a, b, int((b - a) / step) + 2) for a, b in room]))


def _peaks(heights: Vector, most: int) -> Int[np.ndarray, " peaks"]:
    """The local maxima, highest first."""
    around = np.pad(heights, 1, constant_values=-np.inf)
    index = np.flatnonzero((heights >= around[:-2]) & (heights > around[2:]))
    return index[np.argsort(-heights[index])][:most]


class _Curve:
    """The sensitivity of a sensor's design at any times, from extra samples of no effort."""

    def __init__(self, objective: Objective, design: PyTree, times: Free, points: int) -> None:
        self.sampling, self.points = Sampling(design, times), whole(points, "points", least=8)
        self.size = len(self.sampling.ts) + points
        self.evaluator = self.sampling.evaluator(objective, self.size, 1)
        self.cost, self.own = _sensitivity(self.evaluator, self._trial(np.zeros(0)))
        self.own = self.own[: len(self.sampling.ts)]

    def _trial(self, extra: Vector) -> Trial:
        ts, efforts = self.sampling.ts, self.sampling.efforts
        return self.sampling.padded(np.append(ts, extra), np.append(efforts, 0 * extra), self.size)

    def at(self, ts: Vector) -> Vector:
        parts = [ts[i : i + self.points] for i in range(0, len(ts), self.points)]
        found = [_sensitivity(self.evaluator, self._trial(part))[1] for part in parts]
        return np.hstack([x[len(self.own) :] for x in found])[: len(ts)]

    def trace(self, room: Float[np.ndarray, "S 2"]) -> tuple[Vector, Vector]:
        """Times and sensitivities, refined round every peak, which a grid alone would cut off."""
        inside = lambda ts: ts[((ts[:, None] >= room[:, 0]) & (ts[:, None] <= room[:, 1])).any(1)]
        # Transients after the start of a stretch may be far shorter than the grid's step.
        early = room[:, :1] + np.diff(room) * np.geomspace(1e-6, 0.05, 32)
        ts = np.union1d(_grid(room, self.points), inside(np.append(self.sampling.ts, early)))
        heights = self.at(ts)
        for _ in range(4):
            index = _peaks(heights, self.points)
            sides = ts[np.maximum(index - 1, 0)], ts[np.minimum(index + 1, len(ts) - 1)]
            extra = np.setdiff1d(inside(np.linspace(*sides, 18).ravel()), ts)
            if len(extra):
                ts, heights = np.append(ts, extra), np.append(heights, self.at(extra))
                ts, heights = np.sort(ts), heights[np.argsort(ts)]
        return ts, heights

    def costs(self, trials: list[tuple[Vector, Vector]]) -> Vector:
        return self.evaluator.costs([self.sampling.padded(*one, self.size) for one in trials])


def certify(
    objective: Objective, design: PyTree, free: Free, *, points: int = _POINTS
) -> Certificate:
    """The sensitivity curve of `design`, and a lower bound on the cost of any other.

    Args:
        objective: convex in the efforts, as are `minimax_cost`, every `criterion` of it and their
            `robust` forms. For any other objective the bound proves nothing.
        design: the design itself, such as the `.best` of a search.
        free: the times of a `Points` sensor under `Spaced`: the rivals then spread the same total
            effort over any allowed times, in any fractions. Or efforts under a `Budget`: the
            rivals are then all allocations of that budget.
        points: the size of the grid of times. It must resolve the curve; peaks are refined.
    """
    if isinstance(free, Free) and isinstance(free.domain, Budget):
        evaluator = Evaluator(objective, design, [free], 1)
        shares, efforts = free.domain.chart(evaluator.given[0]), evaluator.given[0].ravel()
        cost, gains = _sensitivity(evaluator, evaluator.given)
        gains, places = gains.ravel(), np.arange(len(efforts))
        gap = gains @ (shares.richest(gains) - efforts)
        gap = max(gap, 0.0) if shares.contains(efforts) else gap
        level, used = float(gains @ efforts / (shares.costs @ efforts or 1.0)), efforts > 0
        curve = places, gains / shares.costs, places[used], efforts[used]
        return Certificate(cost, float(cost - gap), *curve, level, None)
    curve = _Curve(objective, design, free, points)
    sampling = curve.sampling
    room, moving = sampling.room(sampling.ts[sampling.stays]), ~sampling.stays
    ts, heights = curve.trace(room)
    budget, spent = sampling.efforts[moving].sum(), sampling.efforts[moving] @ curve.own[moving]
    bound = float(curve.cost - max(budget * heights.max() - spent, 0.0))
    level = float(spent / (budget or 1.0))
    return Certificate(curve.cost, bound, ts, heights, sampling.ts, sampling.efforts, level, room)


def add_sample(objective: Objective, design: PyTree, times: Free) -> Design:
    """`design` with one more sample, at the peak of the sensitivity curve that helps most.

    The samples of the result are in order of time. The new one has the mean effort.
    """
    curve = _Curve(objective, design, times, _POINTS)
    sampling = curve.sampling
    ts, heights = curve.trace(sampling.room(sampling.ts))
    efforts = np.append(sampling.efforts, sampling.unit)
    trials = [(np.append(sampling.ts, t), efforts) for t in ts[_peaks(heights, _PEAKS)]]
    costs = curve.costs(trials)
    name = curve.evaluator.names[0]
    return sampling.report(name, *trials[costs.argmin()], [curve.cost, costs.min()])


def move_sample(objective: Objective, design: PyTree, times: Free) -> Design:
    """`design` with one sample moved to a peak of the sensitivity curve, if that helps.

    This leaves a local minimum in which too many samples share one peak. The samples of the
    result are in order of time.
    """
    curve = _Curve(objective, design, times, _POINTS)
    sampling = curve.sampling
    ts, heights = curve.trace(sampling.room(sampling.ts[sampling.stays]))
    trials = [(sampling.ts, sampling.efforts)]
    for i in np.flatnonzero(~sampling.stays):
        room = sampling.room(np.delete(sampling.ts, i))
        for peak in ts[_peaks(heights, _PEAKS)] if len(room) else ():
            options, moved = np.clip(peak, *room.T), sampling.ts.copy()
            moved[i] = options[np.abs(options - peak).argmin()]
            trials.append((moved, sampling.efforts))
    costs = curve.costs(trials)
    name = curve.evaluator.names[0]
    return sampling.report(name, *trials[costs.argmin()], [curve.cost, costs.min()])
