"""Newton's step on the conditions of the optimum, for a given set of active limits.

An active limit is a noise-free reading, and an inactive one is no reading. An error beyond Huber's
threshold is no reading either, but a constant force. Variances of 0 and of infinity would ruin a
smoother, so the step takes ones that are only very small and very large. It solves for a
correction from the exact residual, so that this slows it a little and does not change where it
ends (the proximal method of multipliers; Rockafellar 1976).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine import Solution, Sources, all_covariances, multiply, solve_unchecked
from ..numerics.batched import diagonal, matmul, variances_through
from ..numerics.loops import steps_last
from ..numerics.reductions import max_last, sum_axes
from ..numerics.tolerances import epsilon
from ..runtime.route import Route
from .channels import ChannelModel, Mask, PerChannel


def regularisation() -> float:
    """The variance of an active limit in a step, as a fraction of its value's own: 1e-11."""
    return epsilon() ** 0.7


def spread_of(channels: ChannelModel, route: Route) -> tuple[PerChannel, Bool[Array, ""]]:
    """The variance of each channel's value without the limits, and whether it kept its digits.

    This is the unit in which limits are weighed, so that no step depends on the user's units. It
    is made positive and finite, and to lie well above the rounding of the smoother's covariances.
    """
    model, h = channels.model, channels.model.H
    unlimited = dataclasses.replace(model, H=jnp.where(channels.is_limit, 0.0, h))
    cov, diagnostics = all_covariances(unlimited, route)
    cov = steps_last(cov[1:])
    is_open = variances_through(h, jnp.isinf(diagonal(cov)).astype(h.dtype)) > 0
    cov = jnp.where(jnp.isinf(cov), 0.0, cov)
    terms = variances_through(h, jnp.abs(diagonal(cov)) + model.process_variance)
    spread = sum_axes(matmul(h, cov) * h, (1,))[:, None]
    spread = jnp.maximum(spread, 10 * epsilon() / regularisation() * terms)
    # A value that is known exactly, or not at all, takes its unit from the same row at other times.
    typical = max_last(jnp.where(channels.is_limit, spread, 0.0))[..., None]
    finite = lambda x: jnp.where(channels.is_limit & jnp.isfinite(x), jnp.abs(x), 0.0)
    size = max_last(finite(channels.lower) + finite(channels.upper))[..., None] ** 2
    typical = jnp.where(typical > 0, typical, jnp.where(size > 0, size, 1.0))
    spread = jnp.where(is_open | (spread == 0), typical, spread)
    return jnp.where(channels.is_limit, spread, spread + model.R), ~diagnostics.inaccurate.any()


class ActiveSet(NamedTuple):
    """Which channels press against their lower or upper end: of a limit, or of Huber's force."""

    below: Mask
    above: Mask

    @property
    def either(self) -> Mask:
        """Which channels are at one of their ends."""
        return self.below | self.above


def active_set(channels: ChannelModel, spread: PerChannel, point: Solution) -> ActiveSet:
    """The set that a point suggests. A limit is active if it is violated, or still pushes."""
    value, corner = channels.value(point), channels.threshold * channels.sigma
    free = value - spread * point.nu  # about where the value would go without its limit
    below = jnp.where(channels.is_limit, free <= channels.lower, value > corner)
    return ActiveSet(
        below, ~below & jnp.where(channels.is_limit, free >= channels.upper, value < -corner)
    )


def is_forced(channels: ChannelModel, active: ActiveSet) -> Mask:
    """Where the multiplier is a function of the value, and not an unknown."""
    return jnp.where(channels.is_limit, ~active.either, active.either | channels.is_heavy)


def with_forces(
    channels: ChannelModel, active: ActiveSet, weights: PerChannel, point: Solution
) -> Solution:
    """`point` with those multipliers set. `weights` are those of the losses that are not convex."""
    corner = jnp.where(active.either & ~channels.is_limit, channels.threshold, 0.0)
    error = channels.value(point) / channels.sigma
    pull = jnp.where(channels.is_heavy, weights * error, jnp.where(active.below, corner, -corner))
    return point._replace(
        nu=jnp.where(is_forced(channels, active), -pull / channels.sigma, point.nu)
    )


def residual(channels: ChannelModel, active: ActiveSet, point: Solution) -> Sources:
    """What the equations lack at a point whose forces are set."""
    model = channels.with_variance(jnp.where(channels.is_limit, 0.0, channels.variance))
    b, r, y = jax.tree.map(jnp.subtract, channels.sources, multiply(model, point))
    end = jnp.where(active.below, channels.lower, channels.upper)
    y += jnp.where(channels.is_limit & active.either, end, 0.0)
    return Sources(b, r, jnp.where(is_forced(channels, active), 0.0, y))


def curvature_of(channels: ChannelModel, error: PerChannel) -> PerChannel:
    """Half the second derivative of each loss, in its whitened error."""
    return jax.jvp(lambda r: r * channels.weights(r), (error,), (jnp.ones_like(error),))[1]


def correction(
    channels: ChannelModel,
    spread: PerChannel,
    active: ActiveSet,
    curvature: PerChannel,
    lacking: Sources,
    route: Route,
) -> Solution:
    """One smoothing for what the equations lack. `curvature` is of the losses that are not convex."""
    small, d = regularisation(), channels.variance
    of_limits = spread * jnp.where(active.either, small, 1 / small)
    of_readings = jnp.where(active.either, spread / small, d)
    of_readings = jnp.where(channels.is_heavy, d / curvature, of_readings)
    variance = jnp.where(channels.is_limit, of_limits, of_readings)
    return solve_unchecked(channels.with_variance(variance), lacking, route)


def units_of(channels: ChannelModel, spread: PerChannel, point: Solution) -> PerChannel:
    """What a change of each value is measured by: its deviation, or more if rounding hides that."""
    terms = matmul(jnp.abs(channels.model.H), jnp.abs(point.x[..., 1:]))
    return jnp.sqrt(spread) + epsilon() ** 0.25 * (terms + jnp.abs(channels.sources.y))


def violation(channels: ChannelModel, point: Solution) -> PerChannel:
    """How far each value is outside its limits."""
    value = channels.value(point)
    return jnp.abs(value - jnp.clip(value, channels.lower, channels.upper))


def optimality_error(
    channels: ChannelModel, spread: PerChannel, point: Solution
) -> Float[Array, ""]:
    """The largest error in a channel's own condition, in its units."""
    value, nu = channels.value(point), point.nu
    of_limits = value - jnp.clip(value - spread * nu, channels.lower, channels.upper)
    of_readings = channels.weights(value / channels.sigma) * value + channels.variance * nu
    error = jnp.where(channels.is_limit, of_limits, of_readings)
    return jnp.max(jnp.abs(error) / units_of(channels, spread, point), initial=0)
