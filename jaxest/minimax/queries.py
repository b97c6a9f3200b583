"""The small steps that finish results and answer further questions, with no compilation."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..model.arguments import Times
from ..model.arrays import as_float, as_times
from ..model.checks import Checks
from ..model.prepare import checked_times, shaped_like
from ..model.problem import Problem, mean_square_prior
from ..model.sensor_base import SampledSensor, Sensor
from ..model.sensors import Points
from ..model.signals import Coefficient, Signal, count_up_to, value_at
from ..model.system import Jumps
from ..runtime.compile import compiled
from ..runtime.host import indexed, is_traced, on_host, xp
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed

Answer = TypeVar("Answer")


def _has_times(x: object) -> bool:
    return isinstance(x, SampledSensor | Jumps | Signal)


def ask(
    compute: Callable[[Float[Array, " Q"], Bool[Array, ""]], tuple[Answer, RESULTS]],
    problem: Problem,
    ts: Times,
    earlier: RESULTS,
    throw: bool,
) -> Answer:
    """`compute(ts, invalid)` with `ts` checked, for a result that itself ended as `earlier`."""
    checks = Checks()
    times = checked_times(problem, ts, checks)
    if is_traced(times):
        # The answer may serve as a function of t. These comparisons show where that one switches.
        for timed in filter(_has_times, jax.tree.leaves(problem, is_leaf=_has_times)):
            count_up_to(jnp.sort(timed.ts), times)
    return shaped_like(ts, checks.finish(*compute(times, checks.failed_after(earlier)), throw))


def raise_at_once(result: RESULTS, checks: Checks, throw: bool) -> None:
    """Apply `throw` now if the result is known. A traced one waits for the end of the call."""
    if not is_traced(result):
        checks.finish(None, result, throw)


def is_sampled_at(sensor: Sensor, ts: Times) -> bool:
    """Whether `ts` are the times of a `Points` sensor, as far as can be told while tracing."""
    if not isinstance(sensor, Points):
        return False
    return ts is sensor.ts or (not is_traced(ts, sensor.ts) and np.array_equal(ts, sensor.ts))


@compiled
def _values_at(function: Coefficient, ts: Float[Array, " Q"]) -> Float[Array, "Q _"]:
    return jax.vmap(lambda t: jnp.atleast_1d(value_at(function, t)))(ts)


def input_centre(problem: Problem, ts: Times) -> Float[Array, "... r"]:
    """f0 at a time or at a vector of times."""
    f0, r = mean_square_prior(problem).f0, problem.system.input_size
    if not r:
        raise ValueError("The system has no unknown input: its B is None.")
    times, shape = as_times(ts, "ts"), (*as_float(ts, "ts").shape, r)
    values = (
        _values_at(f0, times) if callable(f0) else np.zeros((), times.dtype) if f0 is None else f0
    )
    return on_host(lambda values: xp.broadcast_to(values, (len(times), r)).reshape(shape))(values)


@on_host
def plus_weighted(offset: Array, weights: PyTree, readings: PyTree) -> Array:
    """`offset` plus the weights times the readings (N, m) that are not NaN."""
    for name, y in readings.items():
        terms = weights[name].reshape(offset.shape + y.shape) * xp.where(xp.isnan(y), 0, y)
        offset = offset + terms.sum((-2, -1))
    return offset


def weighted_estimate(
    offset: Array, weights: PyTree, readings: PyTree, earlier: RESULTS, checks: Checks, throw: bool
) -> Array:
    """`plus_weighted`, unless a reading that has a weight is missing."""
    for name, y in readings.items():
        checks.refuse(
            f"data of sensor {name!r} must not be missing where the weights count on it (pass "
            "missing= to guarantee, or use recover)",
            lambda y, u: (y != y) & (u != 0).reshape(-1, *y.shape).any(0),
            y,
            weights[name],
        )
    result = earlier_failure_or(first_failure((checks.failed, RESULTS.invalid_input)), earlier)
    estimate = plus_weighted(offset, weights, readings)
    return checks.finish(nan_if_failed(estimate, result), result, throw)


def unpadded_weights(weights: Array, count: int, single: bool) -> Array:
    """The weights of the first `count` samples. For a list, the axis of targets comes first."""
    return indexed(weights, np.s_[:count] if single else np.s_[:, :count])
