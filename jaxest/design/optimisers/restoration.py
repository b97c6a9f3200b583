"""The last steps of a descent under limits, from nearly meeting them to meeting them.

The first is Newton's step on to the limits that have a multiplier, within the face of the domain.
Smooth limits need no more. Any later step goes to the nearest point that meets the tangent planes
of all limits, and those that were broken before: at a kink, one gradient shows only one side.

The steps aim a little inside, so that the limits also hold when they are rounded another way.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.tolerances import epsilon
from ..domains.product import Point, Space
from ..tolerances import active_room
from ..types import Count, Flag, PerLimit, Rows, Vector

_MOST_PLANES, _SPARE_STEPS = 64, 20


class Restoration(NamedTuple):
    """The limits that were broken, as `rows @ (u - base) <= room`, and the steps so far."""

    base: Vector
    rows: Rows
    room: Vector
    steps: Count
    has_inside: Flag  # false once the limits have left no room for a margin

    @property
    def is_spent(self) -> Flag:
        """Whether further steps are futile."""
        return self.steps > len(self.room) + _SPARE_STEPS


def begin(u: Vector) -> Restoration:
    """The state before the first step from `u`."""
    count = min(len(u) + 3, _MOST_PLANES)
    return Restoration(u, np.zeros((count, len(u))), np.zeros(count), np.int64(0), np.True_)


def _margins(point: Point) -> PerLimit:
    """How far inside each limit to aim: what the rounding of the coordinates may change in it."""
    size = abs(point.u)
    return abs(point.limits.jacobian) @ (16 * epsilon() * size + active_room() * size.clip(1e-3, 1))


def is_inside(state: Restoration, point: Point) -> Flag:
    """Whether `point` meets every limit, with half its margin if there is room for that."""
    return point.usable & (point.limits.values <= -_margins(point) / 2 * state.has_inside).all()


def newton_step(space: Space, point: Point, active: PerLimit) -> Vector:
    """The point at which the `active` limits just hold, to first order."""
    limits = point.limits
    change = -(limits.values.clip(-limits.units) + _margins(point)) / limits.units
    rows = limits.jacobian / limits.units[:, None]
    return point.u + space.move_on_face(point.u, rows * active[:, None], change * active)


def step_inside(space: Space, state: Restoration, point: Point) -> tuple[Restoration, Vector, Flag]:
    """The state with the worst limit's plane, the next point, and whether to go on."""
    limits = point.limits
    rows, excess = limits.jacobian / limits.units[:, None], limits.values / limits.units
    # Aiming as far inside as the point is outside outweighs the limits' curvature and their noise.
    margins = _margins(point) / limits.units + excess.max().clip(0, active_room() ** 0.5)
    room = -excess - margins * state.has_inside * (rows != 0).any(1)
    kept = (state.room - state.rows @ (point.u - state.base)) * state.has_inside
    move, possible = space.move_within(point.u, (room, rows), (kept, state.rows))
    worst, new = room.argmin(), np.arange(len(kept)) == state.steps % len(kept)
    following = Restoration(
        point.u,
        (state.rows * ~new[:, None] + rows[worst] * new[:, None]) * possible,
        (kept * ~new + room[worst] * new) * possible,
        state.steps + 1,
        state.has_inside & possible,
    )
    return following, point.u + move, (possible | state.has_inside) & ~state.is_spent
