"""From a problem to its channels, and from values of the channels back to the sensors."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..engine import Discretised, augmented_rows, discretise, independent_channels
from ..model.outliers import Huber
from ..model.output import known_part
from ..model.prepare import robust_noises
from ..model.problem import Problem, mean_square_prior
from ..model.request import Request
from ..model.sensor_base import sample_rows
from ..model.timed_limits import timed_limits
from ..numerics.indexing import gather, pad
from ..numerics.tolerances import time_rounding
from ..runtime.route import Route
from .channels import ChannelModel, Mask, PerChannel
from .limits import AT_INSTANTS, Limit, limits_of, reading_limits


class Layout(NamedTuple):
    """Where each sample is among the channels.

    The limits at instants are further rows, below those of the sensors. So they share the nodes of
    the samples, and a record has no more steps than without them.
    """

    discretised: Discretised  # without those rows
    request: Request
    limits: dict[str, Limit]
    limit_nodes: Int[Array, " T"] | None  # the node of each time of those limits

    def on_nodes(self, values: dict[str, Array], elsewhere: float | bool) -> Array:
        """Values (count or 1, m) by sensor as an array of channels, wherever they count."""
        present, timeline = self.discretised.present, self.discretised.timeline
        placed = jnp.full(present.shape, elsewhere)
        for name in sorted(values.keys() - {AT_INSTANTS}):
            rows = pad(values[name].T, (0, len(placed) - values[name].shape[1]))
            placed = timeline.place(("reading", name), rows, placed)
        placed = jnp.where(present, placed, elsewhere)
        if self.limit_nodes is None:
            return placed[:, None]
        held, count = self.limits[AT_INSTANTS].held, present.shape[1]
        own = jnp.where(held, values.get(AT_INSTANTS, elsewhere), elsewhere)
        nodes = jnp.where(held.any(1), self.limit_nodes, count)  # a repeated time is left out
        rows = jnp.full((count, held.shape[1]), elsewhere).at[nodes].set(own, mode="drop")
        return jnp.vstack([placed, rows.T])[:, None]

    def at_samples(self, name: str, values: PerChannel) -> Float[Array, "count m"]:
        """The inverse of `on_nodes`, for one sensor."""
        discretised = self.discretised
        if name == AT_INSTANTS and self.limit_nodes is not None:
            return gather(values[len(discretised.present) :, 0], self.limit_nodes, -1).T
        return discretised.at(("reading", name), values[: len(discretised.samples[name].H), 0])

    def rows_of(self, name: str) -> Mask:
        """The channels that a sensor reads."""
        shape = 1, len(self.discretised.samples[name].H)
        return self.on_nodes({name: jnp.ones(shape, bool)}, False)


def layout_of(problem: Problem, request: Request, route: Route) -> Layout:
    """The discretised problem, with a node at each time of its limits."""
    limits, timed, times = limits_of(problem), timed_limits(problem), request.times
    needs_input = times is not None
    if timed is not None:
        unread = timed.ts if timed.unread is None else timed.unread
        times = unread if times is None else jnp.concatenate([times, unread])
        needs_input |= timed.limits.input is not None
    sampled = {name: limit for name, limit in limits.items() if name != AT_INSTANTS}
    zeros = {name: jnp.zeros(limit.held.shape) for name, limit in sampled.items()}
    problem, request = reading_limits(problem, request, sampled, zeros)
    changes = {"times": times, "states_only": not needs_input, "covariances": False}
    request = dataclasses.replace(request, **changes)
    discretised, nodes = discretise(problem, request, route), None
    if timed is not None:
        t0, ts = lax.stop_gradient((problem.system.t0, limits[AT_INSTANTS].sensor.ts))
        latest = ts - t0 + time_rounding(t0, ts - t0)
        nodes = jnp.searchsorted(lax.stop_gradient(discretised.timeline.times), latest, "right") - 1
    return Layout(discretised, request, limits, nodes)


def _limit_rows(problem: Problem, layout: Layout, held: Mask) -> tuple[Array, PerChannel]:
    """h of the limits at instants, and y, which is minus the centre of the input."""
    sensor, sizes = layout.limits[AT_INSTANTS].sensor, layout.discretised.coefficients.sizes
    h = augmented_rows(sample_rows(sensor)[0], sensor.feedthrough, sizes)
    known = known_part(sensor, len(h), [mean_square_prior(problem).f0], sensor.ts)
    y = layout.on_nodes({} if known is None else {AT_INSTANTS: -known}, 0.0)
    return jnp.where(held[-len(h) :], h[..., None], 0.0), y[-len(h) :]


def channels_of(problem: Problem, layout: Layout) -> ChannelModel:
    """The channels of a problem."""
    (model, sources), limits = layout.discretised[:2], layout.limits
    independent, is_on = independent_channels(model), model.effort > 0
    d = independent.d / jnp.where(is_on, model.effort, 1.0)
    h, y = (jnp.where(is_on, x, 0.0) for x in (independent.h, independent.of(sources.y)))
    is_limit = layout.on_nodes({name: limit.held for name, limit in limits.items()}, False)
    if AT_INSTANTS in limits:
        rows, centres = _limit_rows(problem, layout, is_limit)
        h, y, d = map(jnp.concatenate, ([h, rows], [y, centres], [d, jnp.ones_like(centres)]))

    # R is in d by now, and may be a function, which a loop cannot carry.
    noises = {
        name: eqx.tree_at(lambda x: x.R, x, None) for name, x in robust_noises(problem).items()
    }
    losses = tuple((layout.rows_of(name) & (d > 0), noise) for name, noise in noises.items())
    threshold, is_heavy = jnp.full(d.shape, np.inf), jnp.zeros(d.shape, bool)
    for mask, noise in losses:
        if isinstance(noise, Huber):
            threshold = jnp.where(mask, noise.threshold, threshold)
        else:
            is_heavy |= mask
    return ChannelModel(
        dataclasses.replace(model, H=h, R=d, effort=jnp.ones_like(model.effort)),
        sources._replace(y=y),
        is_limit,
        layout.on_nodes({name: limit.lower[None] for name, limit in limits.items()}, -np.inf),
        layout.on_nodes({name: limit.upper[None] for name, limit in limits.items()}, np.inf),
        threshold,
        losses,
        is_heavy,
    )
