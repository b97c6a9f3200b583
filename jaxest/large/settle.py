"""Growing a basis until an answer of the projected problem no longer changes."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..model.targets import Target
from ..runtime.results import RESULTS, has_failed
from ..runtime.route import Form, Route, as_route
from .model import Space
from .projection import Projection
from .subspace import Depths, Subspace

# A cost of the full model is settled when more vectors would change it by less than this share.
TOLERANCE = 1e-5
MOST_VECTORS = 1536
_MOST_FOR_SQUARE_ROOTS = 256
_GROWTH = 1.2
_PADDING = 128
_MOST_FAILURES = 3  # in a row. A first, poor projection may be unstable where the model is not.


class Answer(NamedTuple):
    """Numbers from one projection, the sizes that their changes are compared with, and a status."""

    values: np.ndarray
    scale: np.ndarray
    result: RESULTS = RESULTS.successful

    def distance(self, other: "Answer") -> float:
        """The largest relative difference; infinite after a failure."""
        with np.errstate(all="ignore"):
            relative = abs(self.values - other.values) / self.scale
        worst = np.where(self.values == other.values, 0, relative).max(initial=0)
        return np.inf if np.isnan(worst) else float(worst)


class Level(NamedTuple):
    """One size of the basis.

    Attributes:
        projection: the small problem.
        depths: how many blocks of each space it has.
        subspace: a copy of the basis, from which a further question can start.
        is_cut: the limit on the size has cut it, so it may hardly have grown.
        is_whole: no vector can be added. It differs from the level before by rounding alone.
        is_careful: the engine is to keep its nine digits.
    """

    projection: Projection
    depths: Depths
    subspace: Subspace
    is_cut: bool
    is_whole: bool = False
    is_careful: bool = False

    def route(self, asked: Route | None = None) -> Route:
        """How the engine is to solve this level.

        It would take square roots, which are slow for many states, to keep nine digits of even the
        least of them. It is enough that several levels agree, which rounding would not let them do.
        """
        route = as_route(asked)
        if self.is_careful or route.form is not Form.EITHER:
            return route
        return route.using(form=Form.COVARIANCE, judges_rounding=False)


class Settled(NamedTuple):
    """The last answer, the first and last of the levels that agreed, and its estimated error."""

    answer: Answer
    first: Level
    level: Level
    error: float
    result: RESULTS

    def finish(self, throw: bool) -> np.ndarray:
        """The values. After a failure they are NaN, or with `throw` an error says why."""
        if throw and has_failed(self.answer.result):
            raise eqx.EquinoxRuntimeError(RESULTS[self.answer.result])
        if throw and has_failed(self.result):
            raise eqx.EquinoxRuntimeError(
                f"The full model's answer did not settle: with {self.level.projection.size} "
                f"vectors it still changed by {self.error:.1e} of its size. For a rougher one, "
                "call reduce_model with a tolerance of your own."
            )
        return self.answer.values * (np.nan if has_failed(self.result) else 1)


def cost_answer(cost: np.ndarray, result: RESULTS) -> Answer:
    """A cost or an error matrix, each entry measured against its targets' sigmas."""
    sigmas = np.sqrt(abs(np.diagonal(cost) if cost.ndim else cost))
    return Answer(cost, np.multiply.outer(sigmas, sigmas), result)


def levels(
    subspace: Subspace,
    depths: Depths,
    targets: Sequence[Target],
    max_size: int,
) -> Iterator[Level]:
    """Projections on ever more of the spaces, from these `depths` up to `max_size` vectors."""
    n, size, subspace = subspace.model.equations.size, -1, subspace.copy()
    while size < min(n, max_size):
        subspace.grow(depths)
        size = min(subspace.vectors.shape[1], max_size)
        is_cut = size < subspace.vectors.shape[1]
        is_whole = size == n or (not is_cut and all(x.ends_by(d) for x, d in depths.items()))
        padded = max(min(-(-size // _PADDING) * _PADDING, n), 1)
        level = Level(Projection(subspace, targets, size, padded), depths, subspace.copy(), is_cut)
        yield level
        if is_whole:
            twin = Projection(subspace, targets, size, padded, backwards=True)
            yield level._replace(projection=twin, is_whole=True)
            return
        depths = {space: math.ceil(_GROWTH * depth) for space, depth in depths.items()}


def settle(
    subspace: Subspace,
    spaces: Sequence[Space],
    targets: Sequence[Target],
    ask: Callable[[Level], Answer],
    tolerance: float = TOLERANCE,
    depths: Depths | None = None,
) -> Settled:
    """The answer of the full model.

    The basis starts as `subspace`, which holds these `depths` of other spaces and stays as it is.
    """
    width = sum(space.width for space in spaces)
    first = dict.fromkeys(spaces, int(np.clip(160 // max(width, 1), 3, 16)))
    start = subspace, first | (depths or {}), targets
    found = _until_agreed(levels(*start, MOST_VECTORS), ask, tolerance)
    if not has_failed(found.result):
        return found
    # With very precise sensors, it may be rounding that keeps the answers apart.
    few = levels(*start, min(MOST_VECTORS, _MOST_FOR_SQUARE_ROOTS))
    again = _until_agreed((x._replace(is_careful=True) for x in few), ask, tolerance)
    return found if has_failed(again.result) else again


def _still_to_come(earlier: float, last: float) -> float:
    """The sum of the further changes, if they fall as the last two did.

    Two answers may agree by chance, so the changes are taken to fall tenfold at most. Where they
    hardly fall, they are rounding or a slow tail, and a few more like them are allowed for.
    """
    if not np.isfinite(earlier + last):
        return np.inf
    last = max(last, earlier / 10)
    ratio = min(last / earlier, 0.75) if earlier else 0.75
    return last * ratio / (1 - ratio)


def _until_agreed(
    growing: Iterator[Level], ask: Callable[[Level], Answer], tolerance: float
) -> Settled:
    tried: deque[tuple[Level, Answer]] = deque(maxlen=3)
    changes, failures, error = [np.inf, np.inf], 0, np.inf
    for level in growing:
        answer = ask(level)
        if np.isnan(answer.values).any() and not has_failed(answer.result):
            answer = answer._replace(result=RESULTS.lost_precision)
        failures = (failures + 1) * bool(has_failed(answer.result))
        if tried:
            changes.append(max(answer.distance(tried[-1][1]), changes[-1] if level.is_cut else 0))
        tried.append((level, answer))
        error = changes[-1] if level.is_whole else _still_to_come(*changes[-2:])
        if error <= tolerance or failures == _MOST_FAILURES:
            break
    level, answer = tried[-1]
    result = answer.result if failures or error <= tolerance else RESULTS.reduction_unfinished
    return Settled(answer, tried[0][0], level, error, result)
