"""What linear and nonlinear simulations share: random members of the sets, and the readings."""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.arrays import as_square
from ..model.discrete import SteppedSystem
from ..model.misfit import budget_of
from ..model.noise import Correlated
from ..model.output import known_part
from ..model.priors import Ellipsoid
from ..model.problem import Problem
from ..model.sensor_base import SampledSensor, Sensor, channels, is_one_row
from ..model.sensors import Interval
from ..model.signals import Signal, value_at
from ..nonlinear.dynamics import as_points, efforts_of, sample_noise
from ..numerics.batched import decorrelate, eye, matmul, solve
from ..numerics.sqrt import pivoted_cholesky
from ..numerics.tolerances import pivot_tolerance

_KNOTS, _WAVES = 65, 12


class Truth(NamedTuple):
    """What was drawn, with the exact readings of each sensor and the values of the targets."""

    x0: Float[Array, " k"]
    state: Float[Array, "Q n"]
    input: Float[Array, "Q r"] | None
    readings: dict[str, Float[Array, "N m"]]
    value: Float[Array, " K"]


def draw_normal(key: PRNGKeyArray, cov: Float[Array, "k k"]) -> Float[Array, " k"]:
    """A Gaussian vector of mean zero, whose covariance may be singular."""
    return jr.normal(key, (len(cov),)) @ pivoted_cholesky(cov, pivot_tolerance(len(cov))).root


def _input_energy(prior: Ellipsoid, g: Signal) -> Float[Array, "r r"]:
    """The terms of the ellipsoid's integral, by Gauss quadrature on each piece of `g`."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    r, width = g.values.shape[1], jnp.diff(g.ts)

    def density(t: Array, value: Array, slope: Array) -> Array:
        pairs = [(Q, x) for Q, x in ((prior.Q1, value), (prior.Q2, slope)) if Q is not None]
        return sum(as_square(value_at(Q, t), r) * jnp.outer(x, x) for Q, x in pairs)  # pyright: ignore

    def at(fraction: Array) -> Array:
        change = jnp.diff(g.values, axis=0) * (not g.hold)
        points = (g.ts[:-1] + fraction * width, g.values[:-1] + fraction * change)
        return jnp.tensordot(width, jax.vmap(density)(*points, change / width[:, None]), 1)

    return jnp.tensordot(weights / 2, jax.vmap(at)(jnp.asarray(nodes + 1) / 2), 1)


def draw_member(problem: Problem, key: PRNGKeyArray) -> tuple[Float[Array, " k"], Signal | None]:
    """The distance of x0 and of f from their centres, on the boundary of the ellipsoid."""
    system, prior, keys = problem.system, problem.prior, jr.split(key, 3)
    assert isinstance(prior, Ellipsoid)
    Q0, r = as_square(prior.Q0, system.initial_size), system.input_size
    x0 = jr.normal(keys[0], (len(Q0),)) @ pivoted_cholesky(Q0, pivot_tolerance(len(Q0))).inverse
    energy, g = x0 @ Q0 @ x0, None
    if r:
        along, waves = jnp.linspace(0, 1, _KNOTS), jnp.arange(_WAVES)
        ts = jnp.linspace(system.t0, system.t1, _KNOTS)
        g = jnp.cos(jnp.pi * along[:, None] * waves) / (1 + waves) @ jr.normal(keys[1], (_WAVES, r))
        if hold := isinstance(system, SteppedSystem):  # the input is drawn on runs of whole steps
            ts = system.t0 + system.dt * jnp.round((ts - system.t0) / system.dt)
            g = g.at[-1].set(0)
        terms = _input_energy(prior, Signal(ts, g, hold)) / (system.dt if hold else 1)
        sizes = jr.normal(keys[2], (r,)) / jnp.sqrt(jnp.diagonal(terms))
        energy, g = energy + sizes @ terms @ sizes, Signal(ts, g * sizes, hold)
    scale = jnp.sqrt(prior.eps / jnp.where(energy > 0, energy, 1))
    return scale * x0, None if g is None else Signal(g.ts, scale * g.values, g.hold)


def exact_reading(sensor: Sensor, t: Array, x: Array, f: Array) -> Float[Array, " m"]:
    """H x + feedthrough f + known, at the time `t`."""
    y = jnp.atleast_2d(value_at(sensor.H, t)) @ x
    known = known_part(sensor, len(y), [f], t[None])
    return y if known is None else y + known[0]


def with_errors(
    problem: Problem, exact: dict[str, Array], grids: dict[str, Array], key: PRNGKeyArray
) -> dict[str, Array]:
    """The exact readings (N, m) with random errors. Each `Interval` is read on its grid."""
    sensors, measures, data = {}, {}, {}
    totals: dict[tuple[str, str], Array | float] = defaultdict(float)  # of readings, by budget
    for name, sensor in sorted(problem.sensors.items()):
        if isinstance(sensor, Interval):
            measures[name] = jnp.convolve(jnp.diff(grids[name]), jnp.array([0.5, 0.5]))
            sensor = as_points(sensor, grids[name], 1.0)
        assert isinstance(sensor, SampledSensor)
        sensors[name], is_on = sensor, efforts_of(sensor) > 0
        totals[budget_of(problem, name)] += channels(sensor) * jnp.sum(
            measures.get(name, 1) * is_on
        )

    for index, (name, sensor) in enumerate(sensors.items()):
        y, budget, effort = exact[name], budget_of(problem, name), efforts_of(sensor)
        unit, measure = jr.normal(jr.fold_in(key, 2 * index), y.T.shape), measures.get(name, 1)
        if isinstance(sensor.noise, Correlated):
            keys = jr.split(jr.fold_in(key, 2 * list(totals).index(budget) + 1))
            angle, measure = jr.uniform(keys[0]) * jnp.pi / 2, totals[budget]
            unit = jnp.cos(angle) * unit + jnp.sin(angle) * jr.normal(keys[1])
        E, d = decorrelate(jax.vmap(sample_noise(sensor), out_axes=-1)(jnp.arange(len(y)), y))
        on = effort * measure > 0
        spread = jnp.where(d > 0, jnp.sqrt(jnp.where(d > 0, d, 1)), 0)
        unit = unit * lax.rsqrt(jnp.where(on, effort * measure, 1))
        errors = matmul(solve(E, eye(E))[0], spread * unit[:, None])[:, 0]
        y = y + jnp.where(on, errors, jnp.nan).T
        data[name] = y[:, 0] if is_one_row(sensor) else y
    return data
