"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, and the update of its multipliers.

For limits c <= 0 with multipliers y and weights w, it is the cost plus the sum of
y d + w d^2 / 2, where d = max(c, -y / w). At the right multipliers its minimum is the constrained
one, for weights that stay finite.

Each limit is measured by the length of its gradient, and the cost by that of its own. So neither
their units nor their sizes change the search.
"""

from typing import NamedTuple

import numpy as np

from ..domains.product import Point
from ..types import Flag, PerLimit, Real

_FIRST_STIFFNESS = 30.0


class Penalty(NamedTuple):
    """The terms that are added to the cost, and what their next update needs."""

    multipliers: PerLimit
    units: PerLimit  # of each limit
    cost_unit: Real
    stiffness: Real  # the weight of every limit, in those units
    earlier: PerLimit  # the residuals at the last update

    @property
    def weights(self) -> PerLimit:
        """w, in the user's units."""
        return self.stiffness * self.cost_unit / self.units / self.units

    def residuals(self, point: Point) -> PerLimit:
        """d. It is 0 where a limit is met exactly, or has room and no multiplier."""
        return point.limits.values.clip(-self.multipliers / self.weights)

    def error(self, point: Point) -> Real:
        """The largest residual, which in its unit is about a distance."""
        return abs(self.residuals(point) / self.units).max()

    def gap(self, point: Point) -> Real:
        """The sum of w d^2: how much an update of the multipliers changes the Lagrangian."""
        residuals = self.residuals(point)
        return (self.weights * residuals) @ residuals

    def estimates(self, point: Point) -> PerLimit:
        """y + w d: the multipliers that balance the cost's gradient, if `point` is a minimum."""
        return (self.multipliers + self.weights * point.limits.values).clip(0)

    def added_to(self, point: Point) -> Point:
        """The point with the Lagrangian as its cost, for a method that knows no limits."""
        residuals = self.residuals(point)
        cost = point.cost + (self.multipliers + self.weights * residuals / 2) @ residuals
        gradient = point.gradient + self.estimates(point) @ point.limits.jacobian
        finite = abs(cost) + abs(gradient).sum() < np.inf
        return Point(point.u, cost, gradient, point.usable & finite)

    def shrinkage(self, point: Point) -> Real:
        """The `error` as a share of that at the last update."""
        return self.error(point) / (abs(self.earlier / self.units).max() + 1e-30)

    def updated(self, point: Point) -> "Penalty":
        """With the multipliers of a minimum of the Lagrangian."""
        return self._replace(multipliers=self.estimates(point), earlier=self.residuals(point))

    def measured_at(self, point: Point, may_soften: Flag) -> "Penalty":
        """With the units at `point`.

        The cost has no slope at a free minimum, so its unit falls only by steps, or not at all.
        """
        slope = (point.gradient @ point.gradient) ** 0.5
        unit = slope.clip(self.cost_unit * 1e-3**may_soften)
        return self._replace(units=point.limits.units, cost_unit=unit + (unit == 0))


def no_penalty(count: int) -> Penalty:
    """The penalty for `count` limits, before it has been measured."""
    none, stiffness = np.zeros(count), np.float64(_FIRST_STIFFNESS)
    return Penalty(none, none + 1, np.float64(0), stiffness, none + np.inf)
