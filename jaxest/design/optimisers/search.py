"""The whole search: rounds of attempts, each of which descends from one start.

`run_rounds` serves direct and traced calls alike. In a direct call only the objective and the
L-BFGS step are compiled, and `search` adds the history and the progress bar.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from tqdm.auto import tqdm

from ...runtime.iterate import iterate
from ...runtime.results import RESULTS, result_with
from ..domains.product import Point, Space
from ..domains.random import Seed
from ..free import Trial
from ..types import Flag, PerLimit, Values, Vector
from .attempt import DONE, Attempt, Launch, in_turn, side_by_side
from .rounds import Rounds, SearchOptions, Standing

# A cost and its gradients, then the limits and their Jacobians.
WithLimits: TypeAlias = tuple[float, list[Values], tuple[PerLimit, list[Values]]]
Evaluate: TypeAlias = Callable[[Trial], tuple[float, list[Values]] | WithLimits]


def run_rounds(
    evaluate: Callable[[Vector], Point],
    space: Space,
    options: SearchOptions,
    seed: Seed,
    valid: Flag = np.True_,
    history: "_History | None" = None,
) -> Standing:
    """The standing after the last round. There is no round unless the search is `valid`."""
    rounds = Rounds(space, options, seed, evaluate)
    attempts = rounds.attempts
    # On a CPU the attempts take turns, so that no work is done for one that has ended.
    carry_out = in_turn if history or jax.default_backend() == "cpu" else side_by_side

    def one_round(standing: Standing) -> Standing:
        random = rounds.random(standing)

        def step(attempt: Attempt, plan: Launch) -> Attempt:
            point = evaluate(attempts.propose(attempt, plan, random))
            attempt = attempts.advance(attempt, plan, point)
            if history:
                history.note_step(attempt)
            return attempt

        return rounds.advance(standing, carry_out(attempts, step, rounds.plans(standing)))

    watch = history.end_round if history else None
    return iterate(lambda standing: standing.going, one_round, rounds.start(valid), watch)


class _History:
    """The least cost of a round's attempts after each of their steps, and the progress bar."""

    def __init__(self, bar: tqdm) -> None:
        self.costs: list[float] = []
        self._attempts: list[list[float]] = [[]]
        self._bar, self._least = bar, np.inf

    def note_step(self, attempt: Attempt) -> None:
        """Take in the state of the attempt that is under way."""
        costs, descent = self._attempts[-1], attempt.descent
        cost = descent.best.cost if descent.best.meets_limits else np.inf
        if descent.steps >= len(costs):
            costs.append(cost)
        elif costs and attempt.phase == DONE:
            costs[-1] = cost
        if attempt.phase == DONE:
            self._attempts.append([])
        if not self._bar.disable:
            self._least = min(self._least, descent.best.rank)
            self._bar.set_postfix_str(f"cost {self._least:.8g}", refresh=False)
            self._bar.update()

    def end_round(self, _: Standing) -> None:
        """Merge the round's attempts, as if they had run side by side."""
        steps = (costs[1:] or costs for costs in self._attempts)
        self.costs += map(min, itertools.zip_longest(*steps, fillvalue=np.inf))
        self._attempts = [[]]


class SearchResult(NamedTuple):
    """The best point of a search, and the attributes of a `Design` of the same names."""

    best: Point
    values: list[Values]
    history: Vector
    result: RESULTS
    local_costs: Vector


def search(
    evaluate: Evaluate,
    space: Space,
    seed: Seed,
    options: SearchOptions,
    progress: bool | None = False,
) -> SearchResult:
    """The search of a direct call."""

    def point_at(u: Vector) -> Point:
        cost, *derivatives = evaluate(space.values(u))
        return space.point(u, np.float64(cost), *derivatives)  # pyright: ignore

    hidden, delay = None if progress is None else not progress, 0 if progress else 2
    bar = tqdm(desc="search", unit=" steps", disable=hidden, delay=delay, leave=False)
    # Both sides of a choice are computed, so the one that is not taken may overflow.
    with bar, np.errstate(all="ignore"):
        standing = run_rounds(point_at, space, options, seed, history=(history := _History(bar)))
        best, status, _, first_cost = standing.leader
        costs = np.maximum(np.fmin.accumulate([first_cost, *history.costs]), best.cost)
    if options.limits:  # The start may break them, and cost less than any design that does not.
        later = np.maximum(np.fmin.accumulate([*history.costs, best.cost]), best.cost)
        costs = np.array([first_cost, *later[:-1][later[:-1] < np.inf], best.cost])
    costs[-1], ends = best.cost, standing.ends[: max(1, np.sum(standing.ends < np.inf))]
    return SearchResult(best, space.values(best.u), costs, result_with(status), ends)
