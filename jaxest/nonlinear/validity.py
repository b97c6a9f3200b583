"""Whether a linearisation still holds at the states that were estimated with it."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..model.arrays import concrete, is_traced
from ..model.noise import Correlated, White
from ..model.problem import Problem
from ..model.sensors import Points, sample_weights
from ..numerics.batched import invert_weight, matmul, solve
from ..numerics.loops import batch_max
from ..runtime.jit import compiled
from .tangents import LinearisedField, LinearisedReading

States = Mapping[str, tuple[Float[Array, " Q"], Float[Array, "Q n"]]]


def _neglected(problem: Problem, sensor: Points, t: Array, z: Array) -> Float[Array, " m"]:
    """What the terms of second order add to a reading at the state z = [x; parameters; 1]."""
    A, H = problem.system.A, sensor.H
    assert isinstance(A, LinearisedField) and isinstance(H, LinearisedReading)
    n, rows, matrix = len(A.path.sizes), jnp.atleast_2d(H(t)), A(t)
    x, parameters = z[:n], z[n:-1]
    in_field = A.path.field.function(t, x, parameters) - matmul(matrix[:n], z[:, None])[:, 0]
    # The error of the field acts for one gap between samples. This step suits stiff fields too.
    gap = (problem.system.t1 - problem.system.t0) / len(sensor.ts)
    step = gap * matrix[:n, :n]
    drift = solve(jnp.eye(n) - step + matmul(step, step) / 2, gap * in_field[:, None])[0]
    linear = matmul(rows, z[:, None]) - matmul(rows[:, :n], drift)
    return H.function(t, x, parameters) - linear[:, 0]


@compiled
def _distance(problem: Problem, states: States) -> Float[Array, ""]:
    """The neglected terms in standard deviations of the noise, summed in squares over readings."""
    total = jnp.zeros(())
    for name, (ts, zs) in states.items():
        sensor = problem.sensors[name]
        assert isinstance(sensor, Points) and isinstance(sensor.noise, Correlated | White)
        weights, noise = jnp.moveaxis(sample_weights(sensor), 0, -1), sensor.noise
        weights = weights / noise.eps if isinstance(noise, Correlated) else invert_weight(weights)
        weights = weights * (1.0 if sensor.effort is None else sensor.effort)
        if weights.shape[-1] != len(ts):
            weights = weights.mean(-1, keepdims=True)
        errors = jax.vmap(lambda t, z, s=sensor: _neglected(problem, s, t, z), out_axes=-1)(ts, zs)
        squares = jnp.sum(errors[:, None] * matmul(weights, errors[:, None]), axis=(0, 1))
        # A state at which the model is not even defined is as far off as any.
        squares = jnp.where(jnp.isfinite(errors).all(0) | jnp.isnan(zs).any(1), squares, jnp.inf)
        total += jnp.nansum(squares) * min(1, len(sensor.ts) / len(ts))
    return jnp.sqrt(total)


def _warn(distance: Any) -> None:
    if (distance := float(np.max(distance))) > 1:
        warnings.warn(
            "The linearisation does not hold at the estimate: the terms that it neglects are "
            f"{distance:.3g} times the noise of the readings, so neither estimate nor sigma can be "
            "trusted. Linearise again about values nearer to the estimate.",
            stacklevel=4,
        )


def is_linearised(problem: Problem, name: str) -> bool:
    """Whether the system and this sensor are those that `linearise` made."""
    sensor, A = problem.sensors[name], problem.system.A
    sampled = isinstance(sensor, Points) and len(sensor.ts) > 0
    return sampled and isinstance(sensor.H, LinearisedReading) and isinstance(A, LinearisedField)


def warn_if_linearisation_fails(problem: Problem, states: States) -> None:
    """Warn if the model is far from linear at `states`: times and estimates, by sensor name."""
    states = {name: x for name, x in states.items() if is_linearised(problem, name) and len(x[0])}
    if not states:
        return
    distance = concrete(_distance(*lax.stop_gradient((problem, states))))
    if not is_traced(distance):
        return _warn(distance)
    worst = batch_max(jnp.ceil(jnp.minimum(distance, 1e9)).astype(jnp.int32))
    return lax.cond(worst > 1, lambda: jax.debug.callback(_warn, worst), lambda: None)
