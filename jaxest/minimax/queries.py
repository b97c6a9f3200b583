"""What results share when they are asked about further times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine.paths import Paths
from ..engine.request import Request, mean_square_prior
from ..engine.settings import Solver
from ..model.arrays import as_float, as_times, as_vector, is_traced
from ..model.checks import Checks
from ..model.problem import Problem
from ..model.results import RESULTS
from ..model.sensors import Points
from ..model.signals import value_at


def ask(
    compute: Callable[..., tuple[Paths, RESULTS]],
    problem: Problem,
    request: Request,
    ts: Any,
    before: RESULTS,
    solver: Solver,
    throw: bool,
) -> Paths:
    """`compute` at `ts`. A single time gives results without an axis for the times."""
    checks, times = Checks(), as_times(ts, "ts")
    checks.within("ts", times, problem.system.t0, problem.system.t1)
    request = dataclasses.replace(request, times=times)
    invalid = checks.failed | (before != RESULTS.successful)
    found, result = compute(problem, request, invalid, solver)
    found = checks.finish(found, result, throw)
    return found if as_float(ts, "ts").ndim else Paths(found.x0, found.state[0], found.input[0])


def is_sampled_at(sensor: Any, ts: Any) -> bool:
    """Whether `ts` are the times of a `Points` sensor, as far as can be told while tracing."""
    if not isinstance(sensor, Points):
        return False
    return ts is sensor.ts or (not is_traced(ts, sensor.ts) and np.array_equal(ts, sensor.ts))


def input_centre(problem: Problem, ts: Any) -> Float[Array, "... r"]:
    """f0 at a time or at a vector of times."""
    f0, r = mean_square_prior(problem).f0, problem.system.input_size
    if not r:
        raise ValueError("The system has no unknown input: its B is None.")
    at = lambda t: jnp.zeros(r) if f0 is None else as_vector(value_at(f0, t), r)
    ts = as_float(ts, "ts")
    return jax.vmap(at)(ts) if ts.ndim else at(ts)


def root_of(square: Array) -> Array:
    """The square root, with a derivative of 0, not NaN, at 0 and at infinity."""
    regular = (square != 0) & ~jnp.isinf(square)
    return jnp.where(
        regular, jnp.sqrt(jnp.where(regular, square, 1)), jax.lax.stop_gradient(square)
    )
