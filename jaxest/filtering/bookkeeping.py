"""The steps of a running filter that lie outside its programs: checks, counts and slices."""

from typing import TypeAlias, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..model.arguments import CoefficientLike, Scalar
from ..model.arrays import as_scalar, expect_shape
from ..model.checks import Checks
from ..model.coefficient_checks import check_coefficient, check_cover, check_signals_within
from ..model.data import Data, as_data, as_reading, check_names
from ..model.discrete import nearest_step
from ..model.problem import Problem
from ..model.sensor_base import SampledSensor, channels, per_sample_fields
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, Signal, shape_of, traced_coefficient
from ..model.system import System
from ..numerics.tolerances import time_rounding
from ..runtime.host import indexed, is_traced, on_host, reshaped, xp
from .arrivals import Arrivals, parts_of
from .last_update import layout_of, places
from .stretch import restricted

Taken: TypeAlias = dict[str, Int[Array, ""]]  # how many samples each sensor has given


def _is_before(t: Array, now: Array, t0: Array) -> Array:
    return t < now - time_rounding(t0, now - t0)


def _is_beyond(t: Array, ts: Array) -> Array:
    return t > ts[-1] + time_rounding(ts[0], ts[-1] - ts[0])


def _signals_in(tree: PyTree) -> list[Signal]:
    return [x for x in jax.tree.leaves(tree, callable) if isinstance(x, Signal)]


def _checked_time(system: System, now: Array, t: Scalar, checks: Checks) -> Float[Array, ""]:
    t = as_scalar(t, "t")
    checks.finite("t", t)
    t = nearest_step(system, t)
    system.check_times(checks, "t", t)
    checks.refuse("t must not come before the filter's time", _is_before, t, now, system.t0)
    return on_host(lambda t, now: xp.where(t < now, now, t))(t, now)


def _check_signals(stretch: Problem, checks: Checks) -> None:
    """The signals cover the stretch. With an endless horizon, that could not be checked before."""
    system = stretch.system
    for signal in _signals_in((system, stretch.prior)):
        check_cover(checks, "The system or the prior", signal, (system.t0, system.t1))
    for function in filter(callable, jax.tree.leaves((system, stretch.prior), callable)):
        states = system.state_size if function is system._function else 0
        check_signals_within(
            checks, "The system or the prior", function, (system.t0, system.t1), states
        )
    for name, sensor in stretch.sensors.items():
        for signal in _signals_in(sensor):
            if isinstance(sensor, Interval):
                check_cover(checks, f"sensor {name!r}", signal, (sensor.start, sensor.end))
            elif not signal.hold:
                message = f"t must lie within the times of each Signal of sensor {name!r}"
                checks.refuse(message, _is_beyond, system.t1, signal.ts)


@on_host
def _horizon(t0: Array, t1: Array, t: Array) -> Float[Array, ""]:
    """The length of the horizon or, if it has no end, the time so far."""
    return xp.where(xp.isinf(t1), t, t1) - t0


def checked_update(
    problem: Problem,
    now: Array,
    taken: Taken,
    t: Scalar,
    data: Arrivals,
    known: CoefficientLike | None,
    checks: Checks,
) -> tuple[Array, Data, Coefficient | None]:
    """The time, the readings and the control of an update, converted and checked."""
    t, n, data = (
        _checked_time(problem.system, now, t, checks),
        problem.system.state_size,
        dict(data),
    )
    if (known := None if known is None else traced_coefficient(known, "known")) is not None:
        expect_shape("known", shape_of(known, "known"), (n,), *([()] if n == 1 else []))
        check_coefficient(checks, "known", known, (now, t))
    check_names(problem, data, "data", complete=False)
    for name, y in data.items():
        sensor, label = problem.sensors[name], f"data of sensor {name!r}"
        if isinstance(sensor, Points):
            data[name] = reshaped(as_reading(y, label, channels(sensor)), (1, -1))
            if name in taken:
                message = f"sensor {name!r} has values for {len(sensor.ts)} samples and no more"
                checks.refuse(message, lambda k, n=len(sensor.ts): k >= n, taken[name])
    return t, cast(Data, data), known


def next_stretch(
    problem: Problem,
    start: Array,
    taken: Taken,
    t: Array,
    data: Data,
    known: Coefficient | None,
    checks: Checks,
) -> tuple[Problem, Data, Array]:
    """The problem from `start` to `t`, its data, and the length of the whole horizon."""
    stretch = restricted(problem, start, t, {x: taken.get(x) for x in data}, known)
    _check_signals(stretch, checks)
    horizon = _horizon(problem.system.t0, problem.system.t1, t)
    return stretch, as_data(stretch, data, checks), horizon


def first_stretch(problem: Problem) -> Problem:
    """The problem at t0 alone, with any jump there."""
    for name, sensor in problem.sensors.items():
        if isinstance(sensor, SampledSensor) and sensor._integrators:
            raise ValueError(
                f"Sensor {name!r} reads {type(sensor).__name__}, which need kalman_bucy."
            )
    t0 = problem.system.t0
    instant = restricted(problem, as_scalar(-np.inf, "t"), t0, {}, None)
    return eqx.tree_at(lambda p: p.system.t0, instant, t0)


def no_samples_taken(problem: Problem) -> Taken:
    """A count of 0 for each sensor that has values for each sample."""
    return {
        name: jax.device_put(np.zeros((), int))
        for name, sensor in problem.sensors.items()
        if isinstance(sensor, Points) and per_sample_fields(sensor)
    }


def counted(taken: Taken, data: Data) -> Taken:
    """The counts after an update with these readings."""
    return on_host(lambda taken: {k: n + (k in data) for k, n in taken.items()})(taken)


def check_clock(problem: Problem, now: Array, t: Scalar) -> None:
    """In 32 bits, the new time can be told from the present one."""
    if not is_traced(problem, now):
        problem.system._check_step(t, now)


def as_numbers(problem: Problem, t: Array, data: Data, control: Array | None) -> Array:
    """A checked update as the vector of arrivals.py."""
    parts = on_host(lambda *given: xp.hstack(parts_of(layout_of(problem), *given)).astype(t.dtype))
    return parts(t, data, control)


def of_the_state(problem: Problem, moment: Array, axes: int) -> Array:
    """The part for x of a mean, which has one axis of states, or of a covariance."""
    n = problem.system.state_size
    return moment if moment.shape[-1] == n else indexed(moment, (..., *[slice(n)] * axes))


def rejections(problem: Problem, kept: Float[Array, "*batch kept"]) -> dict[str, Array]:
    """Which sensors' readings were set aside, by the vector of last_update.py."""
    each = places(layout_of(problem)).items()
    return on_host(lambda kept: {name: kept[..., x.stop - 1] > 0 for name, x in each})(kept)
