"""A problem: one system, what is known of its unknowns, and its sensors by name."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx

from .arrays import warn_if_single
from .checks import Checks
from .display import show_problem
from .hard_sets import Bounded, Box, Polytope
from .noise import Correlated
from .observation import Observation, for_states
from .priors import Ellipsoid, Gaussian
from .sensors import Points, Sensor
from .system import LinearSystem, NonlinearSystem

Prior: TypeAlias = Ellipsoid | Gaussian | Box | Polytope


def _is_nonlinear(sensor: Sensor) -> bool:
    return isinstance(sensor.H, Observation) or getattr(sensor.noise, "relative", None) is not None


def traced_sensors(sensors: dict[str, Any], system: Any) -> dict[str, Any]:
    """The sensors with each `Observation` traced for the states of `system`."""

    def traced(name: str, sensor: Any) -> Any:
        if not (isinstance(getattr(sensor, "H", None), Observation) and hasattr(system, "t0")):
            return sensor
        H = for_states(sensor.H, system.state_size, f"sensor {name!r}")
        return Points(sensor.ts, H, sensor.noise, sensor.effort)

    return {name: traced(name, sensor) for name, sensor in sensors.items()}


class Problem(eqx.Module):
    """The one description that every estimator takes.

    Args:
        system: a `LinearSystem` or a `NonlinearSystem`.
        prior: `Ellipsoid` or `Gaussian` for errors in mean square, `Box` or `Polytope` for hard
            bounds.
        sensors: `Points`, `Averages` and `Interval` sensors by name; there may be none.
    """

    system: LinearSystem | Any  # or a NonlinearSystem, which the engine never sees
    prior: Prior
    sensors: dict[str, Sensor]

    def __init__(
        self,
        system: LinearSystem | NonlinearSystem,
        prior: Prior,
        sensors: Mapping[str, Sensor] | None = None,
    ) -> None:
        if sensors is not None and not (
            isinstance(sensors, Mapping) and all(isinstance(name, str) for name in sensors)
        ):
            raise ValueError('sensors must be a dict by name, such as {"blood": Points(...)}.')
        self.system = system
        self.prior = prior
        self.sensors = traced_sensors(dict(sensors or {}), system)

    def __check_init__(self) -> None:
        self.check(Checks())

    @property
    def has_hard_bounds(self) -> bool:
        """Whether the sets are hard bounds, as opposed to bounds in mean square."""
        return isinstance(self.prior, Box | Polytope)

    @property
    def is_linear(self) -> bool:
        """Whether there is no `NonlinearSystem`, no `Observation` and no relative noise."""
        sensors = any(map(_is_nonlinear, self.sensors.values()))
        return not (sensors or isinstance(self.system, NonlinearSystem))

    def check(self, checks: Checks) -> None:
        """Check shapes, pairings and values. Estimators repeat this, as `tree_at` skips it."""
        warn_if_single()
        if not isinstance(self.system, LinearSystem | NonlinearSystem):
            kind = type(self.system).__name__
            raise ValueError(f"system must be a LinearSystem or a NonlinearSystem, not {kind}.")
        if not isinstance(self.prior, Prior):
            kind = type(self.prior).__name__
            raise ValueError(f"prior must be an Ellipsoid, Gaussian, Box or Polytope, not {kind}.")
        system: Any = self.system
        system.check(checks)
        self.prior.check(checks, system)
        budgets = {}
        for name, sensor in self.sensors.items():
            label = f"sensor {name!r}"
            if not isinstance(sensor, Sensor):
                kind = type(sensor).__name__
                raise ValueError(f"{label} must be Points, Averages or an Interval, not {kind}.")
            sensor.check(checks, label, system)
            noise = sensor.noise
            if _is_nonlinear(sensor) and not isinstance(sensor, Points):
                raise ValueError(f"{label}: only Points may have relative noise.")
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
