"""The search of a direct call, driven from Python.

Only the objective and the L-BFGS step are compiled, so the first answer does not wait for more. The
history is kept here, and the progress bar is drawn.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from tqdm.auto import tqdm

from ...model.results import RESULTS
from ..domains.base import Values, Vector
from ..domains.product import Space
from ..evaluation.evaluator import BATCH
from ..free import Trial
from .attempt import DONE, Attempts, Outcome, Plan
from .progress import Point, evaluated
from .rounds import Rounds, Settings, seed_of

Evaluate: TypeAlias = Callable[[Sequence[Trial]], list[tuple[float, list[Values]]]]

_RESULTS = {int(result._value): result for result in RESULTS._name_to_item.values()}


class Run(NamedTuple):
    """The best point of a search, and the attributes of a `Design` of the same names."""

    best: Point
    history: list[float]
    result: RESULTS
    local_costs: Vector


def generator(key: Any) -> np.random.Generator:
    """Random numbers from a JAX key, an integer, or None for a fixed seed."""
    return np.random.default_rng(seed_of(key).tolist())


def search(
    evaluate: Evaluate,
    space: Space,
    seed: np.random.Generator | np.ndarray,
    *,
    starts: int = BATCH,
    optimiser: Any = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
    progress: bool | None = False,
) -> Run:
    """The whole search. `seed` is from `seed_of` or `generator`."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**32, size=2, dtype=np.uint32)

    def points(us: Sequence[Vector]) -> list[Point]:
        pairs = zip(us, evaluate([space.values(u) for u in us]), strict=True)
        return [evaluated(u, np.float64(cost), space.pull(u, g)) for u, (cost, g) in pairs]

    hidden, delay = None if progress is None else not progress, 0 if progress else 2
    bar = tqdm(desc="search", unit=" steps", disable=hidden, delay=delay, leave=False)
    # Both sides of a choice are computed, so the one that is not taken may overflow.
    with bar, np.errstate(all="ignore"):
        settings = Settings(starts, optimiser, max_steps, tolerance)
        rounds = Rounds(space, settings, seed, lambda u: points([u])[0])
        standing, history = rounds.start(np.True_), []
        while standing.going:
            plans = [Plan(*plan) for plan in zip(*rounds.plans(standing), strict=True)]  # pyright: ignore
            random = rounds.random(standing)
            outcomes, histories = _side_by_side(rounds.attempts, plans, random, points, bar)
            steps = (costs[1:] or costs for costs in histories)
            history += map(min, itertools.zip_longest(*steps, fillvalue=np.inf))
            bests, *others = zip(*outcomes, strict=True)
            stacked = Point(*map(np.array, zip(*bests, strict=True))), *map(np.array, others)
            standing = rounds.advance(standing, Outcome(*stacked))
        best, status, _, first_cost = standing.leader
        history = np.maximum(np.fmin.accumulate([first_cost, *history]), best.cost)
        history[-1] = best.cost
    ends = standing.ends
    return Run(best, history.tolist(), _RESULTS[status], ends[: max(1, np.sum(ends < np.inf))])


def _side_by_side(
    attempts: Attempts,
    plans: list[Plan],
    random: np.ndarray,
    points: Callable[[Sequence[Vector]], list[Point]],
    bar: Any,
) -> tuple[list[Outcome], list[list[float]]]:
    """Carry out the plans with shared evaluations. Back come their outcomes and histories."""
    states, histories = [attempts.start(plan) for plan in plans], [[] for _ in plans]
    while going := [i for i, state in enumerate(states) if state.phase != DONE]:
        found = points([attempts.propose(states[i], plans[i], random) for i in going])
        for i, point in zip(going, found, strict=True):
            states[i] = attempts.advance(states[i], plans[i], point)
            if states[i].descent.steps >= len(histories[i]):
                histories[i].append(states[i].descent.best.cost)
            elif histories[i] and states[i].phase == DONE:
                histories[i][-1] = states[i].descent.best.cost
        if not bar.disable:
            least = min(state.descent.best.rank for state in states)
            bar.set_postfix_str(f"cost {least:.8g}", refresh=False)
            bar.update()
    return list(map(attempts.outcome, states, plans)), histories
