"""Where a user wants the search for the best path to start."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..constrained.optimum import Guess, no_guess
from ..constrained.residuals import whitened
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.data import Data
from ..model.discrete import even_times
from ..model.prepare import robust_noises
from ..model.problem import Problem, sampled_sensors
from ..model.signals import Signal, shape_of, traced_coefficient, value_at
from ..nonlinear.dynamics import (
    known_readings,
    nearest_equivalent,
    sample_reading,
)
from ..nonlinear.gauss_newton import EVEN_NODES
from ..nonlinear.reference import nodes_of
from ..nonlinear.starts import Start
from ..runtime.compile import compiled


@compiled
def _node_times(problem: Problem) -> Float[Array, " E"]:
    ends = [sensor.ts for sensor in sampled_sensors(problem).values()]
    return jnp.sort(jnp.hstack([nodes_of(problem, EVEN_NODES, readings=False), *ends]))


def _times_of_rows(problem: Problem, rows: int) -> Float[Array, " rows"]:
    """The times that an array of states can stand for: those of one sensor, or every step."""
    times = [sensor.ts for sensor in sampled_sensors(problem).values() if len(sensor.ts) == rows]
    if len(times) == 1:
        return times[0]
    if problem.system._dt is not None and len(steps := even_times(problem.system, 0)) == rows:
        return steps
    raise ValueError(
        f"start has {rows} rows, which do not say at which times they hold. Give Signal(ts, states)."
    )


@compiled
def in_order(ts: Float[Array, " E"], states: Float[Array, "E n"]) -> Signal:
    """The path through states at times that may be in any order."""
    order = jnp.argsort(ts)
    return Signal(ts[order], states[order].reshape(len(ts), -1))


def checked_start(problem: Problem, start: object, checks: Checks) -> Start | None:
    """A user's `start` as a value of x0, or as a path."""
    if start is None:
        return None
    system, n = problem.system, problem.system.state_size
    if hasattr(start, "state_cov"):  # an earlier recovery
        start = start.state  # pyright: ignore[reportAttributeAccessIssue]
        ts = _node_times(problem) if system._dt is None else even_times(system, 0)
        states = start(ts)
    elif callable(start):
        path = traced_coefficient(start, "start")
        expect_shape("start", shape_of(path, "start"), (n,), *([()] if n == 1 else []))
        ts = path.ts if isinstance(path, Signal) else _node_times(problem)
        states = jax.vmap(lambda t: value_at(path, t))(ts)
    else:
        states, k = as_float(start, "start"), system.initial_size  # pyright: ignore[reportArgumentType]
        if states.ndim < 2 and (n > 1 or states.size <= k):
            expect_shape("start", states.shape, (k,), ())
            checks.finite("start", states)
            return lax.stop_gradient(jnp.broadcast_to(states, k))
        ts = _times_of_rows(problem, len(states))
    expect_shape("start", states.shape, (len(ts), n), *([(len(ts),)] if n == 1 else []))
    checks.finite("start", states)
    return in_order(*lax.stop_gradient((ts, states)))


@compiled
def guess_along(problem: Problem, data: Data, path: Signal) -> Guess:
    """The guess in which the readings that may be outliers have their errors about `path`.

    The middle of its window stands for a mean.
    """
    guess = no_guess(problem)
    for name in robust_noises(problem):
        sensor = sampled_sensors(problem)[name]
        states = jax.vmap(path)((sensor._starts + sensor.ts) / 2)
        predicted = jax.vmap(sample_reading(sensor))(jnp.arange(len(states)), states)  # pyright: ignore
        predicted += known_readings(problem, sensor)  # pyright: ignore[reportArgumentType]
        errors = nearest_equivalent(sensor, data[name], predicted) - predicted  # pyright: ignore
        guess[name] = whitened(sensor, errors)[0]
    return lax.stop_gradient(guess)
