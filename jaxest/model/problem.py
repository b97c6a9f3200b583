"""A problem: one system, what is known of its unknowns, and its sensors by name."""

from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.tolerances import is_single, smallest_size
from .arrays import RANGE_CURE, as_vector, warn_if_single
from .checks import Checks
from .clock import check_clock
from .display import show_problem
from .functions import TakeFunction, as_function
from .hard_sets import HardSet
from .noise import Correlated
from .observation import Observation, for_states
from .prior_base import MeanSquarePrior, Prior
from .sensor_base import SampledSensor, Sensor, channels
from .sensors import Points
from .signals import Signal
from .system import System

Kind = TypeVar("Kind", bound=Sensor)


def traced_sensors(
    sensors: dict[str, Sensor], system: System, convert: TakeFunction = as_function
) -> dict[str, Sensor]:
    """The sensors with each `Observation` traced for the states of `system`."""

    def traced(name: str, sensor: Sensor) -> Sensor:
        if not (isinstance(sensor, Points) and isinstance(sensor.H, Observation)):
            return sensor
        H = for_states(sensor.H, system.state_size, f"sensor {name!r}", convert)
        terms = {"feedthrough": sensor.feedthrough, "known": sensor.known}
        return Points(sensor.ts, H, sensor.noise, sensor.effort, **terms)

    return {name: traced(name, sensor) for name, sensor in sensors.items()}


class Problem(eqx.Module):
    """The one description that every estimator takes.

    Args:
        system: a `LinearSystem` or a `NonlinearSystem`; in discrete time, a `DiscreteSystem` or a
            `NonlinearMap`.
        prior: `Ellipsoid` or `Gaussian` for errors in mean square, `Box` or `Polytope` for hard
            bounds.
        sensors: `Points`, `Averages` and `Interval` sensors by name; there may be none.
        constraints: a `Box` or a `Polytope` that limits the state and, by its `input`, the input.
    """

    system: System
    prior: Prior
    sensors: dict[str, Sensor]
    constraints: HardSet | None

    def __init__(
        self,
        system: System,
        prior: Prior,
        sensors: Mapping[str, Sensor] | None = None,
        *,
        constraints: HardSet | None = None,
    ) -> None:
        if sensors is not None and not (
            isinstance(sensors, Mapping) and all(isinstance(name, str) for name in sensors)
        ):
            raise ValueError('sensors must be a dict by name, such as {"blood": Points(...)}.')
        _check_kinds(system, prior, sensors or {})
        self.system = system
        self.prior = prior
        self.constraints = constraints
        self.sensors = traced_sensors(dict(sensors or {}), system)

    def __check_init__(self) -> None:
        self.check(Checks())

    @property
    def has_hard_bounds(self) -> bool:
        """Whether the sets are hard bounds, as opposed to bounds in mean square."""
        return self.prior._is_hard

    @property
    def is_linear(self) -> bool:
        """Whether the system is linear, and there is no `Observation` and no relative noise."""
        sensors = all(sensor._is_linear for sensor in self.sensors.values())
        return sensors and self.system._matrix is not None

    def check(self, checks: Checks) -> None:
        """Check shapes, pairings and values. Estimators repeat this, as `tree_at` skips it."""
        warn_if_single()
        _check_kinds(self.system, self.prior, self.sensors)
        self.system.check(checks)
        self.prior.check(checks, self.system)
        budgets = {}
        for name, sensor in self.sensors.items():
            label, noise = f"sensor {name!r}", sensor.noise
            if self.system._dt is not None:
                _check_discrete(label, sensor)
            sensor.check(checks, label, self.system)
            if sensor.feedthrough is not None:
                _check_feedthrough(checks, label, sensor, self)
            if not (sensor._is_linear or sensor._may_be_nonlinear):
                raise ValueError(f"{label}: only Points may have relative noise.")
            if noise._is_hard != self.prior._is_hard:
                raise ValueError(
                    f"{label} has {type(noise).__name__} noise, which does not go with the prior "
                    f"{type(self.prior).__name__}. Pair Bounded with Box or Polytope, and "
                    "Correlated or White with Ellipsoid or Gaussian."
                )
            if noise._is_hard and is_single():
                _check_range(checks, label, sensor)
            if isinstance(noise, Correlated) and noise.budget is not None:
                first = budgets.setdefault(noise.budget, noise.eps)
                message = f"{label}: eps must equal that of the others in budget {noise.budget!r}"
                checks.refuse(message, lambda eps, first: eps != first, noise.eps, first)
        if is_single() and self.system._dt is None:  # else the system checks its own grid
            _check_clock(checks, self)

    def _repr_html_(self) -> str | None:
        return show_problem(self)


def _check_kinds(system: object, prior: object, sensors: Mapping[str, object]) -> None:
    def expect(name: str, part: object, base: type, kinds: str) -> None:
        if not isinstance(part, base):
            raise ValueError(f"{name} must be {kinds}, not {type(part).__name__}.")

    systems = "a LinearSystem, DiscreteSystem, NonlinearSystem or NonlinearMap"
    expect("system", system, System, systems)
    expect("prior", prior, Prior, "an Ellipsoid, Gaussian, Box or Polytope")
    for name, sensor in sensors.items():
        expect(f"sensor {name!r}", sensor, Sensor, "Points, Averages or an Interval")


def _check_clock(checks: Checks, problem: Problem) -> None:
    system, parts = problem.system, jax.tree.leaves(problem, is_leaf=callable)
    records = [ts for sensor in problem.sensors.values() for ts in sensor._times().values()]
    records += [] if system.jumps is None else [system.jumps.ts]
    has_functions = any(callable(x) and not isinstance(x, Signal) for x in parts)
    check_clock(checks, (system.t0, system.t1), system._matrix, records, has_functions)


def _check_range(checks: Checks, label: str, sensor: Sensor) -> None:
    """An entry of H that underflows would lose a state, however large that is."""
    least, H = smallest_size() ** 2, sensor.H
    if eqx.is_array(values := H.values if isinstance(H, Signal) else H):
        message = f"{label}: each entry of H must be 0 or above {least:.0e} in 32-bit floats"
        checks.refuse(f"{message} {RANGE_CURE}", lambda H: (H != 0) & (abs(H) < least), values)


def _check_discrete(label: str, sensor: Sensor) -> None:
    if not isinstance(sensor, SampledSensor):
        raise ValueError(
            f"{label}: a DiscreteSystem or a NonlinearMap has no state between its steps for an "
            "Interval to read. Use Points."
        )


def _check_feedthrough(checks: Checks, label: str, sensor: Sensor, problem: Problem) -> None:
    if not sensor.noise._is_linear:
        raise ValueError(
            f"{label}: a sensor with a feedthrough takes no relative noise. Give its noise a "
            "variance for each reading instead."
        )
    is_white = problem.prior._has_white_input() and problem.system._dt is None
    if not is_white or (why := sensor._why_not_white()) is None:
        return
    V = getattr(problem.prior, "V", None)
    V = V if eqx.is_array(V) else np.ones(())  # which of the inputs are white, if that is known

    def feels_noise(D: Array, V: Array) -> Array:
        is_random = (V.diagonal() if V.ndim == 2 else V) != 0
        return ((D.reshape(channels(sensor), -1) != 0) & is_random).reshape(D.shape)

    checks.refuse(
        f"{label} feels a white input, {why}. Give the input a size and a time scale, as in "
        "Gaussian(P0, Matern(sd, time_scale)), or bound its rate with Ellipsoid(..., Q2=...), or "
        "read Averages over short windows. Otherwise the feedthrough must be 0",
        feels_noise,
        sensor.feedthrough,
        V,
    )


def sensors_of_kind(problem: Problem, kind: type[Kind]) -> dict[str, Kind]:
    """The sensors of one kind, such as `SampledSensor` or `Interval`, in the problem's order."""
    return {name: sensor for name, sensor in problem.sensors.items() if isinstance(sensor, kind)}


def has_only(problem: Problem, kind: type[Sensor]) -> bool:
    """Whether every sensor is of this kind."""
    return len(sensors_of_kind(problem, kind)) == len(problem.sensors)


def sampled_sensors(problem: Problem) -> dict[str, SampledSensor]:
    """The sensors that give separate samples, in the order of their names."""
    return dict(sorted(sensors_of_kind(problem, SampledSensor).items()))


def mean_square_prior(problem: Problem) -> MeanSquarePrior:
    """The problem's prior, which must not be a set of hard bounds."""
    if not isinstance(problem.prior, MeanSquarePrior):
        raise ValueError(
            f"This estimator needs an Ellipsoid or Gaussian prior, not a "
            f"{type(problem.prior).__name__}. For hard bounds, call `bounds`."
        )
    return problem.prior


def initial_centre(problem: Problem) -> Float[Array, " k"]:
    """The centre of x0."""
    x0, k = mean_square_prior(problem).x0, problem.system.initial_size
    return jnp.zeros(k) if x0 is None else as_vector(x0, k)
