"""Whether a linearisation still holds at the states that were estimated with it."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model.noise import Correlated, White
from ..model.observation import Observation
from ..model.problem import Problem
from ..model.sensor_base import Sensor, sample_weights
from ..model.sensors import Points
from ..numerics.batched import invert_weight, matmul, solve
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.warn import warn_above_one
from .dynamics import drift_of, efforts_of, known_readings, nearest_equivalent, sample_noise
from .tangents import LinearisedField, LinearisedReading

_FAR_FROM_NOMINAL = (
    "The linearisation does not hold at the estimate: the terms that it neglects are {} times the "
    "noise of the readings, so neither estimate nor sigma can be trusted. Linearise again about "
    "values nearer to the estimate, or describe the model as a NonlinearSystem."
)
_TOO_CURVED = (
    "The model is far from linear within the estimate's own uncertainty: its nonlinearity is {}, "
    "so sigma cannot be trusted. Narrow the prior, or add readings."
)

States = Mapping[str, tuple[Float[Array, " Q"], Float[Array, "Q n"]]]


def _neglected(problem: Problem, sensor: Points, t: Array, z: Array) -> Float[Array, " m"]:
    """What the terms of second order add to a reading at the state z = [x; parameters; 1]."""
    A, H = problem.system._matrix, sensor.H
    assert isinstance(A, LinearisedField) and isinstance(H, LinearisedReading)
    rows, (slope, in_field) = jnp.atleast_2d(H(t)), A.neglected(t, z)
    n = len(slope)
    x, parameters = z[:n], z[n:-1]
    # The error of the field acts for one gap between samples. This step suits stiff fields too.
    gap = (problem.system.t1 - problem.system.t0) / len(sensor.ts)
    step = gap * slope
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


def warn_if_curved(nonlinearity: Float[Array, ""]) -> None:
    """Warn of a nonlinearity above 1."""
    warn_above_one(nonlinearity, _TOO_CURVED)


def _is_linearised(problem: Problem, name: str) -> bool:
    """Whether the system and this sensor are those that `linearise` made."""
    sensor, A = problem.sensors[name], problem.system._matrix
    sampled = isinstance(sensor, Points) and len(sensor.ts) > 0
    return sampled and isinstance(sensor.H, LinearisedReading) and isinstance(A, LinearisedField)


def warn_if_linearisation_fails(problem: Problem, states: States) -> None:
    """Warn if the model is far from linear at `states`: times and estimates, by sensor name."""
    states = {name: x for name, x in states.items() if _is_linearised(problem, name) and len(x[0])}
    if states:
        warn_above_one(_distance(*lax.stop_gradient((problem, states))), _FAR_FROM_NOMINAL)


@compiled
def curvature(
    problem: Problem, ts: Float[Array, " Q"], mean: Float[Array, "Q n"], cov: Float[Array, "Q n n"]
) -> Float[Array, ""]:
    """The largest effect of the neglected terms, at two standard deviations from `mean`.

    That of the field acts since the last reading, and is divided by twice the state's own sigma.
    That of a reading is divided by twice the deviation of its noise.
    """
    system, free = problem.system, drift_of(problem).free
    sensors = [s for s in problem.sensors.values() if isinstance(s, Points) and len(s.ts)]
    ends = jnp.sort(jnp.hstack([system.t0, system.t1, *(sensor.ts for sensor in sensors)]))

    def ratio(effect: Array, sigma: Array) -> Array:
        return jnp.max(jnp.where(sigma > 0, effect / (2 * sigma), 0.0))

    def at(t: Array, x: Array, P: Array) -> Array:
        lost = jnp.isnan(P).any()
        P = jnp.where(jnp.isfinite(P), P, 0.0)  # an infinite sigma claims nothing
        sigma = jnp.sqrt(jnp.diag(P))
        moves = 2 * jnp.vstack([P, -P]) / jnp.tile(jnp.where(sigma > 0, sigma, 1), 2)[:, None]

        def neglected(f: Callable[[Array], Array]) -> Array:
            rest = jax.vmap(lambda move: f(x + move) - sum(jax.jvp(f, (x,), (move,))))(moves)
            return jnp.max(jnp.where(jnp.isnan(rest), jnp.inf, jnp.abs(rest)), axis=0)

        A, after = jax.jacfwd(free, 1)(t, x), jnp.clip(jnp.searchsorted(ends, t), 1, len(ends) - 1)
        acts = jnp.minimum(t - ends[after - 1], 1 / jnp.sqrt(jnp.max(jnp.abs(A * A.T), axis=1)))
        if system._dt is not None:  # a map acts for whole steps
            acts = jnp.where(acts > 0, jnp.maximum(acts, system._dt), 0.0)
        drift = jnp.where(acts > 0, acts * neglected(partial(free, t)), 0.0)
        worst = ratio(drift, sigma)
        for sensor in sensors:
            if isinstance(H := sensor.H, Observation):
                i, exact = jnp.argmin(jnp.abs(sensor.ts - t)), H(t, x)
                rest = neglected(
                    lambda x, s=sensor, H=H, y=exact: nearest_equivalent(s, H(t, x), y)
                )
                R = sample_noise(sensor)(i, exact + known_readings(problem, sensor)[i])
                noise = jnp.sqrt(jnp.diag(R) / efforts_of(sensor)[i])
                is_read = jnp.abs(sensor.ts[i] - t) <= time_rounding(system.t0, t - system.t0)
                worst = jnp.maximum(worst, jnp.where(is_read, ratio(rest, noise), 0))
        return jnp.where(lost, jnp.nan, worst)

    return jnp.max(jax.vmap(at)(ts, mean, cov), initial=0)


def folding(
    problem: Problem, sensor: Sensor, mean: Float[Array, "N n"], cov: Float[Array, "N n n"]
) -> Float[Array, ""]:
    """The curvature of a sensor before its samples, where two states could give the same reading.

    That is so if moves of two sigmas either way change the reading alike, as for x^2 near 0. An
    update then settles on one of the two states, and its sigma knows nothing of the other.
    """
    if not isinstance(H := sensor.H, Observation):
        return jnp.zeros(())
    assert isinstance(sensor, Points)

    def at(i: Array, x: Array, P: Array, known: Array, effort: Array) -> Array:
        t, sigma = sensor.ts[i], jnp.sqrt(jnp.diag(P))
        exact, moves = H(t, x), 2 * P / jnp.where(sigma > 0, sigma, 1)[:, None]
        noise = jnp.sqrt(jnp.diag(sample_noise(sensor)(i, exact + known)) / effort)

        def change(move: Array) -> Array:
            moved = nearest_equivalent(sensor, H(t, x + move), exact)
            return jnp.where(noise > 0, (moved - exact) / noise, 0.0)

        up, down = jax.vmap(change)(moves), jax.vmap(change)(-moves)
        return jnp.max(jnp.where(jnp.sum(up * down, 1) > 0, jnp.abs(up + down).max(1) / 4, 0.0))

    samples, known = jnp.arange(len(sensor.ts)), known_readings(problem, sensor)
    return jnp.max(jax.vmap(at)(samples, mean, cov, known, efforts_of(sensor)))
