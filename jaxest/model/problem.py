"""A problem: one system, what is known of its unknowns, and its sensors by name."""

from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx

from .arrays import warn_if_single
from .checks import Checks
from .display import show_problem
from .hard_sets import Bounded, Box, Polytope
from .noise import Correlated
from .priors import Ellipsoid, Gaussian
from .sensors import Sensor
from .system import LinearSystem

Prior: TypeAlias = Ellipsoid | Gaussian | Box | Polytope


class Problem(eqx.Module):
    """The one description that every estimator takes.

    Args:
        system: the `LinearSystem`.
        prior: `Ellipsoid` or `Gaussian` for errors in mean square, `Box` or `Polytope` for hard
            bounds.
        sensors: `Points`, `Averages` and `Interval` sensors by name; there may be none.
    """

    system: LinearSystem
    prior: Prior
    sensors: dict[str, Sensor]

    def __init__(
        self, system: LinearSystem, prior: Prior, sensors: Mapping[str, Sensor] | None = None
    ) -> None:
        if sensors is not None and not (
            isinstance(sensors, Mapping) and all(isinstance(name, str) for name in sensors)
        ):
            raise ValueError('sensors must be a dict by name, such as {"blood": Points(...)}.')
        self.system = system
        self.prior = prior
        self.sensors = dict(sensors or {})

    def __check_init__(self) -> None:
        self.check(Checks())

    @property
    def has_hard_bounds(self) -> bool:
        """Whether the sets are hard bounds, as opposed to bounds in mean square."""
        return isinstance(self.prior, Box | Polytope)

    def check(self, checks: Checks) -> None:
        """Check shapes, pairings and values. Estimators repeat this, as `tree_at` skips it."""
        warn_if_single()
        if not isinstance(self.system, LinearSystem):
            raise ValueError(f"system must be a LinearSystem, not {type(self.system).__name__}.")
        if not isinstance(self.prior, Prior):
            kind = type(self.prior).__name__
            raise ValueError(f"prior must be an Ellipsoid, Gaussian, Box or Polytope, not {kind}.")
        self.system.check(checks)
        self.prior.check(checks, self.system)
        budgets = {}
        for name, sensor in self.sensors.items():
            label = f"sensor {name!r}"
            if not isinstance(sensor, Sensor):
                kind = type(sensor).__name__
                raise ValueError(f"{label} must be Points, Averages or an Interval, not {kind}.")
            sensor.check(checks, label, self.system)
            noise = sensor.noise
            if isinstance(noise, Bounded) != self.has_hard_bounds:
                raise ValueError(
                    f"{label} has {type(noise).__name__} noise, which does not go with the prior "
                    f"{type(self.prior).__name__}. Pair Bounded with Box or Polytope, and "
                    "Correlated or White with Ellipsoid or Gaussian."
                )
            if isinstance(noise, Correlated) and noise.budget is not None:
                first = budgets.setdefault(noise.budget, noise.eps)
                message = f"{label}: eps must equal that of the others in budget {noise.budget!r}"
                checks.refuse(message, lambda xp, eps, first: eps != first, noise.eps, first)

    def _repr_html_(self) -> str | None:
        return show_problem(self)
