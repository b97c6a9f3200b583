"""Every term of the misfit as one scalar channel of the engine's model.

A limit becomes a reading of G x or of the input, by a sensor that exists only here. Each channel
has a value v = h x - y, and a multiplier nu that pushes the state along h. At the optimum:

    a plain reading of variance d:   v + d nu = 0
    one that may be an outlier:      nu = -w v / d, where w is its weight
    a limit:                         lower <= v <= upper, with nu = 0 unless v is at one of them.
"""

import copy
import dataclasses
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import Discretised, Solution, Sources, StateSpace, independent_channels, sizes_of
from ..model.arrays import as_vector
from ..model.noise import White
from ..model.outliers import Huber, RobustNoise
from ..model.prepare import robust_noises
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensor_base import SampledSensor
from ..model.sensors import Averages, Points
from ..model.timed_limits import timed_limits
from ..numerics.batched import matmul
from ..numerics.indexing import pad
from ..numerics.tolerances import time_rounding

PerChannel: TypeAlias = Float[Array, "m 1 N"]
Mask: TypeAlias = Bool[Array, "m 1 N"]

AT_INSTANTS, OVER_GAPS = "(limits)", "(limits on the mean input)"  # the names of the added sensors


class Limit(NamedTuple):
    """A sensor whose exact readings must lie between limits, wherever those are `held`."""

    sensor: SampledSensor
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    held: Bool[Array, "T q"]


def limits_the_mean_input(problem: Problem) -> bool:
    """Whether the limited input is white, and so has a mean over a gap but no value at a time."""
    limits = getattr(problem.constraints, "limits", problem.constraints)
    return getattr(limits, "input", None) is not None and not sizes_of(problem).input_states


def limit_shapes(problem: Problem) -> dict[str, tuple[int, int]]:
    """The shape of each `held` in `limits_of`."""
    if (timed := timed_limits(problem)) is None:
        return {}
    system, limits, count = problem.system, timed.limits, len(timed.ts)
    q, r = limits._count(system.state_size), 0 if limits.input is None else system.input_size
    if limits_the_mean_input(problem):
        return {AT_INSTANTS: (count, q), OVER_GAPS: (count - 1, r)}
    return {AT_INSTANTS: (count, q + r)}


def limits_of(problem: Problem) -> dict[str, Limit]:
    """The constraints of a problem as sensors, by name."""
    if (timed := timed_limits(problem)) is None:
        return {}
    system, limits, ts = problem.system, timed.limits, jnp.sort(timed.ts, stable=True)
    n, r, slack = system.state_size, system.input_size, time_rounding(system.t0, ts - system.t0)
    is_first = jnp.diff(ts, prepend=-np.inf) > slack  # a repeated time counts once

    def limit(sensor: SampledSensor, lower: Array, upper: Array, held: Array) -> Limit:
        return Limit(sensor, lower, upper, held & (jnp.isfinite(lower) | jnp.isfinite(upper)))

    G = limits._rows(n)
    of_state = as_vector(limits.lower, len(G)), as_vector(limits.upper, len(G))
    state = limit(Points(ts, G, White(1.0)), *of_state, is_first[:, None])
    if limits.input is None:
        return {AT_INSTANTS: state}
    of_input = as_vector(limits.input[0], r), as_vector(limits.input[1], r)
    if limits_the_mean_input(problem):
        gaps, is_open = (ts[:-1], ts[1:]), is_first[1:]
        terms = {"effort": is_open.astype(ts.dtype), "feedthrough": jnp.eye(r)}
        means = Averages(*gaps, jnp.zeros((r, n)), White(1.0), overlap=1, **terms)
        return {AT_INSTANTS: state, OVER_GAPS: limit(means, *of_input, is_open[:, None])}
    held = is_first
    if system._dt is not None and all(s.feedthrough is None for s in problem.sensors.values()):
        held &= ts < system.t1 - system._dt / 2  # the input at t1 acts on nothing
    held = jnp.hstack([state.held, jnp.tile(held[:, None], r)])
    both = Points(ts, pad(G, (0, r)), White(1.0), feedthrough=pad(jnp.eye(r), (len(G), 0)))
    lower, upper = map(jnp.concatenate, zip(of_state, of_input, strict=True))
    return {AT_INSTANTS: limit(both, lower, upper, held)}


def with_sensors(problem: Problem, sensors: dict[str, SampledSensor]) -> Problem:
    """`problem` with these sensors added or replaced, and without its constraints."""
    changed = copy.copy(problem)
    vars(changed).update(sensors=problem.sensors | sensors, constraints=None)
    return changed


def reading_limits(
    problem: Problem, request: Request, limits: dict[str, Limit], readings: dict[str, Array]
) -> tuple[Problem, Request]:
    """The question in which the sensors of the limits give these readings."""
    missing = request.gaps(problem) | {name: ~limit.held for name, limit in limits.items()}
    request = dataclasses.replace(request, data=(request.data or {}) | readings, missing=missing)
    return with_sensors(problem, {name: limit.sensor for name, limit in limits.items()}), request


class ChannelModel(NamedTuple):
    """A model whose channels are independent and have an effort of 1, and what each one is."""

    model: StateSpace
    sources: Sources
    is_limit: Mask
    lower: PerChannel  # infinite for a reading
    upper: PerChannel
    threshold: PerChannel  # Huber's; else infinite
    losses: tuple[tuple[Mask, RobustNoise], ...]  # all that are not squares
    is_heavy: Mask  # the loss is not convex

    @property
    def variance(self) -> PerChannel:
        """d, which is 1 for a limit."""
        return self.model.R

    @property
    def sigma(self) -> PerChannel:
        """The root of d; 1 for a noise-free reading, which is never an outlier."""
        return jnp.sqrt(jnp.where(self.variance > 0, self.variance, 1.0))

    @property
    def has_heavy_tails(self) -> bool:
        """Whether any loss may be one that is not convex."""
        return any(not isinstance(noise, Huber) for _, noise in self.losses)

    def seen(self, x: Float[Array, "n 1 N+1"]) -> PerChannel:
        """h x."""
        return matmul(self.model.H, x[..., 1:])

    def value(self, point: Solution) -> PerChannel:
        """v = h x - y."""
        return self.seen(point.x) - self.sources.y

    def weights(self, error: PerChannel) -> PerChannel:
        """The weight of each whitened error."""
        weights = jnp.ones_like(error)
        for mask, noise in self.losses:
            weights = jnp.where(mask, noise._weights(error), weights)
        return weights

    def misfit(self, point: Solution) -> Float[Array, ""]:
        """What the readings add to the misfit."""
        error = self.value(point) / self.sigma
        terms = jnp.where(self.is_limit, 0.0, self.variance * point.nu**2)
        for mask, noise in self.losses:
            terms = jnp.where(mask, noise._loss(error), terms)
        return terms.sum()

    def with_variance(self, variance: PerChannel) -> StateSpace:
        """The model with other variances."""
        return dataclasses.replace(self.model, R=variance)


def on_nodes(discretised: Discretised, values: dict[str, Array], elsewhere: float) -> PerChannel:
    """Values (count or 1, m) by sensor, at the nodes of their samples."""
    placed = jnp.full(discretised.present.shape, elsewhere)
    for name, each in values.items():
        rows = pad(each.T, (0, len(placed) - each.shape[1]))
        placed = discretised.timeline.place(("reading", name), rows, placed)
    return jnp.where(discretised.present, placed, elsewhere)[:, None]


def at_samples(discretised: Discretised, name: str, values: PerChannel) -> Float[Array, "count m"]:
    """The inverse of `on_nodes`, for one sensor."""
    return discretised.at(("reading", name), values[: len(discretised.samples[name].H), 0])


def channels_of(
    problem: Problem, discretised: Discretised, limits: dict[str, Limit]
) -> ChannelModel:
    """The channels of a problem whose sensors include those of the `limits`."""
    model, independent = discretised.model, independent_channels(discretised.model)
    is_on = model.effort > 0
    d = independent.d / jnp.where(is_on, model.effort, 1.0)
    h, y = (
        jnp.where(is_on, x, 0.0) for x in (independent.h, independent.of(discretised.sources.y))
    )
    nowhere = jnp.zeros(d.shape, bool)

    def rows_of(name: str) -> Mask:
        return discretised.present[:, None] & discretised.timeline.belongs(("reading", name))

    losses = tuple((rows_of(name) & (d > 0), x) for name, x in robust_noises(problem).items())
    threshold, is_heavy = jnp.full(d.shape, np.inf), nowhere
    for mask, noise in losses:
        if isinstance(noise, Huber):
            threshold = jnp.where(mask, noise.threshold, threshold)
        else:
            is_heavy |= mask
    is_limit = nowhere
    for name in limits:
        is_limit |= rows_of(name)
    return ChannelModel(
        dataclasses.replace(model, H=h, R=d, effort=lax.full_like(model.effort, 1)),
        discretised.sources._replace(y=y),
        is_limit,
        on_nodes(discretised, {name: x.lower[None] for name, x in limits.items()}, -np.inf),
        on_nodes(discretised, {name: x.upper[None] for name, x in limits.items()}, np.inf),
        threshold,
        losses,
        is_heavy,
    )
