"""The innovations of a filter: what each reading says that was not predicted, and its effect."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine import Compared, Discretised, Gate, Moments, discretise, kalman_filter
from ..model.arrays import as_vector
from ..model.output import known_part
from ..model.problem import Problem, mean_square_prior
from ..model.request import Request
from ..model.sensor_base import SampledSensor
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, value_at
from ..nonlinear.dynamics import efforts_of, nearest_equivalent
from ..nonlinear.extended_filter import ExtendedFilter, extended_filter
from ..numerics.batched import Stack, diagonal, eye, matmul, solve, transpose
from ..numerics.loops import steps_first, steps_last
from ..runtime.fall_back import compiled_estimator
from ..runtime.results import RESULTS, nan_if_failed
from ..runtime.route import Route
from .gate import gated


class Innovations(eqx.Module):
    """What one sensor adds to the filter: at its samples or, for an `Interval`, at the filter's ts.

    Readings at one time are taken in turn: by the sensors' names, and then as they were given.
    Those of a running filter are of its last update, and lack the axis N.

    Attributes:
        ts: (N,).
        values: (N, m) the reading less its prediction; NaN where there is no reading.
        cov: (N, m, m) the covariance of the values; for an `Interval` their intensity.
        gain: (N, n, m) what the values are multiplied by to correct the mean, or its rate. It is 0
            for a reading that a gate has set aside.
    """

    ts: Float[Array, " N"]
    values: Float[Array, "N m"]
    cov: Float[Array, "N m m"]
    gain: Float[Array, "N n m"]


def as_innovations(ts: Float[Array, " N"], compared: Compared) -> Innovations:
    """The innovations of N readings. One that was set aside keeps its value, and has no gain."""
    values, cov, cross, read, rejected = compared
    used, cov_last, cross = steps_last((read & ~rejected[:, None], cov, cross))
    cov_last = jnp.where(used[:, None] & used[None], cov_last, eye(cov_last))
    gain = solve(cov_last, jnp.where(used[:, None], transpose(cross), 0.0))[0]
    return Innovations(ts, jnp.where(read, values, jnp.nan), cov, gain.T)


def _compared(
    H: Stack,
    R: Stack,
    effort: Array,
    missing: Stack,
    y: Stack,
    mean: Stack,
    P: Stack,
    *,
    sampled: bool,
) -> Compared:
    """N readings y, on the last axis, beside the moments before them.

    Infinities are put in last, so that they spoil no derivative.
    """
    read, is_known = ~missing & (effort > 0), jnp.isfinite(P)
    cross = matmul(jnp.where(is_known, P, 0.0), transpose(H))
    cov = R / jnp.where(effort > 0, effort, 1.0) + (matmul(H, cross) if sampled else 0)
    unknown = jnp.any((H != 0) & ~diagonal(is_known)[None, :, 0], axis=1)
    cov = jnp.where((unknown[:, None] & unknown & sampled) | (effort == 0), jnp.inf, cov)
    values = jnp.where(read, y, 0.0) - matmul(H, mean)[:, 0]
    found = values, cov, jnp.where(unknown, jnp.nan, cross), jnp.broadcast_to(read, values.shape)
    return Compared(*steps_first(found), jnp.zeros(P.shape[-1], bool))


def compare_interval(
    problem: Problem, discretised: Discretised, name: str, data: Coefficient, ts: Array, at: Moments
) -> Compared:
    """An `Interval` at `ts`, `at` which the filter has these moments."""

    def reading(t: Array) -> tuple[Array, ...]:
        here = discretised.coefficients.at_time(t)
        found = here.reading(here.sensor(name), t - here.origin)
        m, f0 = len(found.H), mean_square_prior(problem).f0
        known = known_part(problem.sensors[name], m, [f0], t[None])
        y = as_vector(value_at(data, t), m) - (0 if known is None else known[0])
        return found.H, found.R, found.effort, found.missing, y

    return _compared(*jax.vmap(reading, out_axes=-1)(ts), *steps_last(at[:2]), sampled=False)


def compare_samples(discretised: Discretised, moments: Moments, name: str, data: Array) -> Compared:
    """The samples of a sensor. The request must have a query just before each."""
    # Node j of the timeline is node j + 1 of the model. So this is the node before each reading:
    # its query, or another reading at the same time.
    before = discretised.timeline.nodes_of(("reading", name))
    mean, P = steps_last((moments.mean[before], moments.cov[before]))
    y = (data - discretised.offsets.get(name, 0)).T
    return _compared(*discretised.samples[name][:4], y, mean, P, sampled=True)


def compare_extended(
    problem: Problem, request: Request, found: ExtendedFilter, name: str
) -> Compared:
    """The samples of a sensor, by the extended filter's last linearisation of each."""
    sensor, data = cast(Points, problem.sensors[name]), cast(dict[str, Array], request.data)[name]
    predicted, cov, gain = found.predictions[name]
    off = request.gaps(problem).get(name, False) | (efforts_of(sensor) == 0)[:, None]  # pyright: ignore
    read = jnp.broadcast_to(~off, data.shape)
    values = nearest_equivalent(sensor, jnp.where(read, data, 0.0), predicted) - predicted
    cross = steps_first(matmul(*steps_last((gain, cov))))
    return Compared(values, cov, cross, read, found.rejected[name])


@compiled_estimator
def innovations_of(
    problem: Problem,
    request: Request,
    invalid: Bool[Array, ""],
    route: Route,
    name: str,
    gate: Gate | None,
) -> tuple[Innovations, RESULTS]:
    """The innovations of one sensor, in the filter that `request` describes."""
    sensor, data = problem.sensors[name], cast(dict[str, Array], request.data)[name]
    if isinstance(sensor, SampledSensor) and problem.is_linear:
        request = dataclasses.replace(request, times=sensor.ts, after=False)
    ts = cast(Array, sensor.ts if isinstance(sensor, SampledSensor) else request.times)
    if problem.is_linear:
        discretised, _, rejected = gated(discretise(problem, request, route), gate)
        model, sources = discretised.model, discretised.sources
        moments, _, diagnostics = kalman_filter(model, sources, None, route=route)
        if isinstance(sensor, Interval):
            mean, P = (discretised.at("queries", x, nodes_first=True) for x in moments[:2])
            at = moments._replace(mean=mean, cov=P)
            compared = compare_interval(problem, discretised, name, data, ts, at)
        else:
            compared = compare_samples(discretised, moments, name, data)
            compared = compared._replace(rejected=rejected[name])
        result = discretised.result(invalid, diagnostics, moments.cov)
    else:
        whole, result = extended_filter(problem, request, invalid, route, gate=gate)
        compared = compare_extended(problem, request, whole, name)
    cross = compared.cross_covariance[:, : problem.system.state_size]
    found = as_innovations(ts, compared._replace(cross_covariance=cross))
    return Innovations(ts, *nan_if_failed((found.values, found.cov, found.gain), result)), result
