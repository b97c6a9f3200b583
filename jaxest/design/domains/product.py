"""Several domains as one, in coordinates of about unit size, and the points of that space."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool

from ...runtime.host import largest, linalg, select, xp
from ..tolerances import singular_ratio
from ..types import Flag, PerLimit, Real, Rows, Tangent, Values, Vector
from .base import AT_ZERO, CHOICES, Chart, Entries
from .least_distance import least_distance


class Limits(NamedTuple):
    """The limits of `subject_to` at a point. Only the end of a descent has `multipliers`."""

    values: PerLimit
    jacobian: Rows
    multipliers: PerLimit

    @property
    def units(self) -> PerLimit:
        """The length of each one's gradient or, if that is smaller, the size of its value."""
        size = xp.maximum(linalg.norm(self.jacobian, axis=1), abs(self.values))
        return xp.where((size > 0) & (size < np.inf), size, 1.0)


# None, and not empty arrays, which a search without limits would have to carry through its loops.
NO_LIMITS = cast(Limits, None)


class Point(NamedTuple):
    """An evaluated point. It is `usable` if its cost and gradient are finite, and any limits."""

    u: Vector
    cost: Real
    gradient: Vector
    usable: Flag
    limits: Limits = NO_LIMITS

    @property
    def meets_limits(self) -> Flag:
        """Whether no limit is above 0."""
        return np.True_ if self.limits is None else ~(self.limits.values > 0).any()

    @property
    def rank(self) -> Real:
        """The cost by which points are compared: inf where the objective or a limit fails."""
        counts = self.usable | (self.cost == -np.inf)
        counts = counts if self.limits is None else counts & self.meets_limits
        return select(counts, self.cost, np.float64(np.inf))


def unevaluated(u: Vector, limits: int = 0) -> Point:
    """A point that every usable one improves on, with room for so many limits."""
    point = Point(u, np.float64(np.inf), np.zeros(len(u)), np.False_)
    if not limits:
        return point
    unknown = Limits(np.full(limits, np.nan), np.zeros((limits, len(u))), np.zeros(limits))
    return point._replace(limits=unknown)


class Space:
    """The product of some charts. Its attributes and methods are those of a `Chart`.

    Attributes:
        randoms: how many random numbers `sample` takes.
        is_large: which coordinates belong to an array whose start or range is beyond 1e4.
    """

    def __init__(self, charts: Sequence[Chart]) -> None:
        ends = np.cumsum([0, *(len(chart.start) for chart in charts)])
        self.parts = [(chart, slice(ends[i], ends[i + 1])) for i, chart in enumerate(charts)]
        self.size, self.randoms = int(ends[-1]), int(ends[-1]) + CHOICES * len(charts)
        # Powers of two, so that scaling cannot round a point out of its domain.
        scale = xp.concatenate([chart.scale for chart in charts])
        powers = xp.round(xp.log2(scale)).astype(int)
        self.scale = xp.ldexp(np.ones(self.size), powers)
        self.start = xp.concatenate([chart.start for chart in charts]) / self.scale
        self.reach = xp.hstack([xp.broadcast_to(c.reach, (2, len(c.start))) for c in charts])
        self.may_vanish = xp.hstack([xp.broadcast_to(c.may_vanish, c.start.shape) for c in charts])
        sizes = [xp.maximum(c.scale, largest(c.value(c.start))) for c in charts]
        self.is_large = xp.concatenate(sizes) > 1e4
        self.valid = xp.stack([chart.valid for chart in charts]).all() & xp.isfinite(scale).all()

    def values(self, u: Vector) -> list[Values]:
        """The free arrays at `u`."""
        u = u * self.scale
        return [chart.value(u[part]) for chart, part in self.parts]

    def point(
        self,
        u: Vector,
        cost: Real,
        gradients: Sequence[Values],
        limits: tuple[PerLimit, Sequence[Values]] | None = None,
    ) -> Point:
        """The point `u`, given its cost and any limits, with derivatives in the free arrays."""
        gradient = self.pull(u, gradients)
        usable = (abs(cost) < np.inf) & xp.isfinite(gradient).all()
        if limits is None:
            return Point(u, cost, gradient, usable)
        values, jacobian = limits[0], self.pull(u, limits[1])
        # A limit with room to spare needs no slope. A speed has none where the path stands still.
        finite = xp.isfinite(jacobian)
        usable &= ((values <= 0) | ((values < np.inf) & finite.all(1))).all()
        found = Limits(values, xp.where(finite, jacobian, 0.0), np.zeros(len(values)))
        return Point(u, cost, gradient, usable, found)

    def pull(self, u: Vector, gradients: Sequence[Values]) -> Values:
        """See `Chart.pull`."""
        v, pairs = u * self.scale, zip(self.parts, gradients, strict=True)
        pulled = xp.concatenate([chart.pull(v[part], g) for (chart, part), g in pairs], axis=-1)
        return xp.where(self.vanished(u), 0.0, pulled * self.scale)

    def vanished(self, u: Vector) -> Bool[np.ndarray, " n"]:
        """Which coordinates stand for a quantity that has reached its limit of 0."""
        return self.may_vanish & (u < 0.95 * AT_ZERO)

    def project(self, v: Vector, at: Vector) -> Vector:
        """See `Chart.project`."""
        v, at = v * self.scale, at * self.scale
        return xp.concatenate([c.project(v[part], at[part]) for c, part in self.parts]) / self.scale

    def tangent(self, u: Vector, at: Vector) -> Tangent:
        """See `Chart.tangent`."""
        u, at = u * self.scale, at * self.scale
        each = [(chart.tangent(u[part], at[part]), part) for chart, part in self.parts]
        return lambda moves: xp.concatenate([tangent(moves[part]) for tangent, part in each])

    def constraints(self, u: Vector) -> tuple[Vector, Rows]:
        """See `Chart.constraints`. Each is scaled so that its gradient has unit length."""
        u, axes = u * self.scale, np.eye(self.size) * self.scale
        each = [(chart.constraints(u[part]), part) for chart, part in self.parts]
        room = xp.concatenate([room for (room, _), _ in each])
        rows = xp.vstack([rows @ axes[part] for (_, rows), part in each])
        lengths, finite = xp.sqrt((rows**2).sum(1)), xp.isfinite(room)
        room = xp.where(finite, xp.where(finite, room, 0.0) / lengths, np.inf)
        return room, rows / lengths[:, None]

    def move_on_face(self, u: Vector, rows: Rows, change: PerLimit) -> Vector:
        """The shortest move on the face of `u` that has `rows @ move` nearest to `change`."""
        on_face = self.tangent(u, u)(rows.T).T
        return linalg.pinv(on_face, rtol=singular_ratio()) @ change

    def move_within(self, u: Vector, *planes: tuple[PerLimit, Rows]) -> tuple[Vector, Flag]:
        """The shortest move in the domain with `rows @ move <= room`, and whether there is one."""
        room, normals = self.constraints(u)
        rooms, rows = zip(*planes, (xp.maximum(room, 0), -normals), strict=True)
        short = -xp.concatenate(rooms)
        needed = short.max() > 0
        move, _, possible = least_distance(-xp.vstack(rows), xp.where(needed, short, 1.0))
        return xp.where(needed & possible, move, 0.0), possible | ~needed

    def sample(self, random: Vector, near: Vector, local: Flag) -> Vector:
        """See `Chart.sample`."""
        near, drawn = near * self.scale, []
        for i, (chart, part) in enumerate(self.parts):
            own = random[part.start + i * CHOICES : part.stop + (i + 1) * CHOICES]
            drawn.append(chart.sample(own, near[part], local))
        return xp.concatenate(drawn) / self.scale

    def shared(self, sizes: Vector) -> Vector:
        """`sizes`, with the largest for all the coordinates that constraints may tie together."""
        alone = [(isinstance(chart, Entries), sizes[part]) for chart, part in self.parts]
        return xp.concatenate([x if apart else 0 * x + x.max(initial=0) for apart, x in alone])

    def room(self, move: Vector) -> Vector:
        """How far each coordinate may go the way of `move` before it has run away."""
        return xp.where(move < 0, self.reach[0], self.reach[1])
