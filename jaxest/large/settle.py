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
from .subspace import Subspace

# A cost of the full model is settled when more vectors change it by less than this share.
TOLERANCE = 1e-5
MOST_VECTORS = 1536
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
    """One size of the basis. It is `whole` if no vector can be added, so that nothing is lost."""

    projection: Projection
    depth: int
    whole: bool
    subspace: Subspace  # a copy, from which a further question can start
    is_cut: bool  # by the limit on the size, so that it has hardly grown

    def route(self, asked: Route | None = None) -> Route:
        """How the engine is to solve this level.

        It would take square roots, which are slow for many states, to keep nine digits of even the
        least of them. Here it is enough that the answers of several levels agree, which rounding
        would not let them do.
        """
        route = as_route(asked)
        if self.whole or self.projection.padded <= _PADDING or route.form is not Form.EITHER:
            return route
        return route.using(form=Form.COVARIANCE, judges_rounding=False)


class Settled(NamedTuple):
    """The last answer, the levels that were compared, and an estimate of its relative error."""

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
    spaces: Sequence[Space],
    targets: Sequence[Target],
    depth: int,
    max_size: int,
) -> Iterator[Level]:
    """Projections on ever more of the spaces, from `depth` blocks of each to `max_size` vectors."""
    n, size = subspace.model.equations.size, -1
    while size < min(n, max_size):
        subspace.grow(spaces, depth)
        size = min(subspace.vectors.shape[1], max_size)
        is_cut = size < subspace.vectors.shape[1]
        whole = size == n or (not is_cut and all(space.ends_by(depth) for space in spaces))
        padded = max(min(-(-size // _PADDING) * _PADDING, n), 1)
        yield Level(
            Projection(subspace, targets, size, padded), depth, whole, subspace.copy(), is_cut
        )
        if whole:
            return
        depth = math.ceil(_GROWTH * depth)


def settle(
    subspace: Subspace,
    spaces: Sequence[Space],
    targets: Sequence[Target],
    ask: Callable[[Level], Answer],
    tolerance: float = TOLERANCE,
    depth: int | None = None,
) -> Settled:
    """The answer of the full model.

    Its error is taken to be its last change, or a tenth of the one before if that is more: two
    answers may agree by chance.
    """
    width = sum(space.width for space in spaces)
    depth = depth or int(np.clip(160 // max(width, 1), 3, 16))
    before, changes, failures, last = None, [np.inf, np.inf], 0, deque(maxlen=3)
    for level in levels(subspace, spaces, targets, depth, MOST_VECTORS):
        answer = ask(level)
        last.append(level)
        if np.isnan(answer.values).any() and not has_failed(answer.result):
            answer = answer._replace(result=RESULTS.lost_precision)
        failures = (failures + 1) * bool(has_failed(answer.result))
        if before is not None:
            changes.append(max(answer.distance(before), changes[-1] if level.is_cut else 0))
        error = 0.0 if level.whole else max(changes[-1], changes[-2] / 10)
        if error <= tolerance or failures == _MOST_FAILURES:
            break
        before = answer
    unfinished = not failures and error > tolerance
    return Settled(
        answer, last[0], level, error, RESULTS.reduction_unfinished if unfinished else answer.result
    )
