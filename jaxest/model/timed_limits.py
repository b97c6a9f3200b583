"""A problem's constraints, with the times at which they hold."""

import copy

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.compile import compiled
from .arrays import as_float
from .checks import Checks
from .data import Data
from .discrete import even_times
from .hard_sets import HardSet
from .problem import Problem, sampled_sensors, sensors_of_kind
from .sensors import Interval
from .signals import Signal
from .system import System

_EVEN_TIMES = 65  # in the window of an `Interval` whose data are not samples


class TimedLimits(eqx.Module):
    """The `limits` hold at `ts`, which may be in any order and may repeat.

    It takes the place of `Problem.constraints` once the problem has been checked.
    """

    limits: HardSet
    ts: Float[Array, " T"]


def with_constraints(problem: Problem, constraints: HardSet | TimedLimits | None) -> Problem:
    """`problem` with other constraints, which are not checked."""
    changed = copy.copy(problem)
    vars(changed).update(constraints=constraints)
    return changed


def timed_limits(problem: Problem) -> TimedLimits | None:
    """The limits of a problem that went through `with_limit_times`."""
    limits: object = problem.constraints
    assert limits is None or isinstance(limits, TimedLimits)
    return limits


def _every_step(system: System, checks: Checks) -> Float[Array, " T"]:
    try:
        return even_times(system, 0)
    except ValueError:  # its times are traced, but it may know how many steps it was built with
        steps, dt = getattr(system, "_steps", None), system._dt
    if steps is None or dt is None:
        raise ValueError(
            "constraints hold at every step, so the number of steps must be known, but t0, t1 or "
            "dt was traced when the system was built. Build it with plain numbers for these."
        )
    checks.refuse(
        f"t1 must be {steps} steps after t0, as when the system was built, to have constraints",
        lambda t1, t0, dt: abs((t1 - t0) / dt - steps) > 0.5,
        system.t1,
        system.t0,
        dt,
    )
    return system.t0 + dt * as_float(np.arange(steps + 1), "steps")


def _read_at(sensor: Interval, readings: object) -> Float[Array, " T"]:
    """The times that stand for the readings of an `Interval`."""
    if not isinstance(readings, Signal):
        return jnp.linspace(sensor.start, sensor.end, _EVEN_TIMES)
    ts = jnp.where(readings.ts < sensor.start, sensor.start, readings.ts)
    return jnp.hstack([sensor.start, jnp.where(ts > sensor.end, sensor.end, ts), sensor.end])


@compiled
def _times_of_readings(problem: Problem, data: Data) -> Float[Array, " T"]:
    times = [sensor.ts for sensor in sampled_sensors(problem).values()]
    times += [_read_at(s, data[name]) for name, s in sensors_of_kind(problem, Interval).items()]
    return jnp.hstack([*times, problem.system.t0, problem.system.t1])


def with_limit_times(problem: Problem, data: Data, checks: Checks) -> Problem:
    """A checked problem whose constraints say when they hold.

    That is at every step in discrete time. In continuous time it is at t0, at t1 and at the time
    of each reading, even of one that is missing.
    """
    limits, system = problem.constraints, problem.system
    if limits is None:
        return problem
    ts = _times_of_readings(problem, data) if system._dt is None else _every_step(system, checks)
    return with_constraints(problem, TimedLimits(limits, ts))
