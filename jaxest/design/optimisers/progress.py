"""What every method of descent shares: outcomes, and the interface of a state machine.

A method never calls the objective. Its state names the next point to evaluate, and `advance` takes
the answer. So a whole search has one call of the objective in its program, and descents that are at
different stages can share one batched evaluation.
"""

from typing import Protocol, TypeVar

import numpy as np

from ..._compat.enumerations import code_of
from ...runtime.results import RESULTS
from ..domains.product import Point, Space
from ..types import Count, Flag, Real, Vector

# A status is RUNNING or the code of a result.
RUNNING = np.int64(-1)
SUCCESSFUL, INVALID, NO_MINIMUM, NO_FINITE_COST, BLOCKED, UNFINISHED, LIMIT_NOT_MET = (
    np.int64(code_of(result))
    for result in (
        RESULTS.successful,
        RESULTS.invalid_input,
        RESULTS.no_minimum,
        RESULTS.no_finite_cost,
        RESULTS.search_blocked,
        RESULTS.search_unfinished,
        RESULTS.limit_not_met,
    )
)
INFINITY, ZERO = np.float64(np.inf), np.float64(0)


State = TypeVar("State")


class Method(Protocol[State]):
    """A way to descend from one point.

    Its state has the `best` point, the number of `steps` and a `status`. While that is `RUNNING`,
    the next point to evaluate is `space.project(*state.aim)`.
    """

    def start(self, u: Vector, steps: Count) -> State:
        """The state that waits for the cost at `u`, which must be usable and counts as a step."""
        ...

    def advance(self, state: State, point: Point, origin: Vector) -> State:
        """Take in the point that was asked for. A run to infinity is judged from `origin`."""
        ...

    def heads_for(self, state: State, minimum: Vector, cost: Real) -> Flag:
        """Whether the descent is plainly on its way to a known minimum, which has this cost."""
        ...


def ran_away(space: Space, best: Point, origin: Vector) -> Flag:
    """Whether the best point is so far out that there can be no minimum."""
    moved = best.u - origin
    return (best.cost == -np.inf) | (abs(moved) > space.room(moved)).any()
