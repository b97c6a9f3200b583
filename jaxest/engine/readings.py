"""Sampled sensors on the nodes: their rows, their noise, and the integrators of averages."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.data import Missing
from ..model.noise import Correlated
from ..model.problem import Problem
from ..model.sensors import Averages, Interval, Points, channels, sample_rows, sample_weights
from .small import Stack, eye, invert
from .terms import Sizes, without
from .timeline import Timeline


class Sampled(NamedTuple):
    """One sensor's samples, along the last axis; an axis of length 1 is shared by all."""

    H: Float[Array, "m n #count"]
    R: Float[Array, "m m #count"]
    effort: Float[Array, " #count"]
    gone: Bool[Array, "m #count"]
    cleared: Bool[Array, "n count"] | None  # the integrators that start afresh with each window


def sampled_sensors(problem: Problem) -> dict[str, Points | Averages]:
    """The sensors that give separate samples, in a fixed order."""
    ordered = sorted(problem.sensors.items())
    return {name: sensor for name, sensor in ordered if not isinstance(sensor, Interval)}


def _integrator_of(sensor: Averages) -> Int[Array, " count"]:
    """For each window, an integrator that no other window needs while it is open."""
    starts, ends = lax.stop_gradient((sensor.starts, sensor.ends))
    order = jnp.argsort(starts)

    def assign(busy_until: Array, end: Array) -> tuple[Array, Array]:
        first_free = jnp.argmin(busy_until)
        return busy_until.at[first_free].set(end), first_free

    _, chosen = lax.scan(assign, jnp.full(sensor.overlap, -jnp.inf), ends[order])
    return chosen[jnp.argsort(order)]


def describe_samples(
    problem: Problem, sizes: Sizes, missing: Missing, alpha: Array | None
) -> dict[str, Sampled]:
    """Each sampled sensor in terms of the longer state, with alpha added to its noise."""
    described, first_integrator = {}, sizes.state + sizes.drift
    for name, sensor in sampled_sensors(problem).items():
        m, cleared = channels(sensor), None
        if isinstance(sensor, Points):
            H = jnp.moveaxis(sample_rows(sensor), 0, -1)
            H = jnp.pad(H, ((0, 0), (0, sizes.total - sizes.state), (0, 0)))
        else:
            place = first_integrator + m * _integrator_of(sensor) + jnp.arange(m)[:, None, None]
            mine = jnp.arange(sizes.total)[:, None] == place
            H, cleared = mine / (sensor.ends - sensor.starts), jnp.any(mine, axis=0)
            first_integrator += m * sensor.overlap
        R = jnp.moveaxis(sample_weights(sensor), 0, -1)
        if isinstance(sensor.noise, Correlated):
            R = sensor.noise.eps * invert(R)
        R = R if alpha is None else R + alpha * eye(R)
        effort = jnp.ones(1) if sensor.effort is None else jnp.atleast_1d(sensor.effort)
        gone = jnp.asarray(missing[name]).T if name in missing else jnp.zeros((m, 1), bool)
        described[name] = Sampled(H, R, effort, gone, cleared)
    return described


def on_nodes(
    timeline: Timeline, samples: dict[str, Sampled], sizes: Sizes
) -> tuple[Stack, Stack, Stack, Bool[Array, "m N"]]:
    """H, R and the effort at every node, and which channels are read there."""
    m, N = max((len(s.H) for s in samples.values()), default=0), len(timeline.times)
    H, R = jnp.zeros((m, sizes.total, N)), jnp.zeros((m, m, N))
    effort, present = jnp.ones(N), jnp.zeros((m, N), bool)
    for name, sample in samples.items():
        more, group = (0, m - len(sample.H)), ("reading", name)
        H = timeline.place(group, jnp.pad(sample.H, (more, (0, 0), (0, 0))), H)
        R = timeline.place(group, jnp.pad(sample.R, (more, more, (0, 0))), R)
        effort = timeline.place(group, sample.effort, effort)
        present = timeline.place(group, jnp.pad(~sample.gone, (more, (0, 0))), present)
    return jnp.where(present[:, None], H, 0), without(R, ~present), effort, present
