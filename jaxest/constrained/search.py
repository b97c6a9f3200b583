"""The search for the optimum: Newton's steps, and the interior-point method where they wander.

From a good guess of the active set, Newton's steps alone end in two or three smoothings. Without
one, or if the set keeps changing, the interior-point method finds it. The steps that follow put
the active values exactly at their limits.

Student's loss is not convex. Its search starts at the optimum under Huber's loss, and descends by
reweighted least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..engine import Solution
from ..numerics.loops import if_needed, tree_where
from ..numerics.tolerances import agreement_tolerance, allowed_error, epsilon
from ..runtime.iterate import iterate
from ..runtime.results import RESULTS, first_failure
from ..runtime.route import Route
from .channels import ChannelModel, PerChannel
from .interior_point import interior_point
from .newton import (
    ActiveSet,
    active_set,
    correction,
    curvature_of,
    optimality_error,
    regularisation,
    residual,
    spread_of,
    units_of,
    violation,
    with_forces,
)

_PATIENCE = 8  # Newton's steps without progress, before the interior-point method takes over
_MOST_RESTARTS, _MOST_HEAVY_RESTARTS = 3, 20
_MOST_STEPS = 2000
_NEAR = 1e-2  # the error below which Student's loss is given its curvature in place of its weight


class Found(NamedTuple):
    """Where the search ended."""

    point: Solution
    spread: PerChannel
    result: RESULTS


class _State(NamedTuple):
    point: Solution
    active: ActiveSet
    weights: PerChannel  # of the losses that are not convex
    error: Float[Array, ""]
    restart: Bool[Array, ""]  # the next step starts the interior-point method
    restarts: Int[Array, ""]
    idle: Int[Array, ""]  # steps without progress
    count: Int[Array, ""]
    converged: Bool[Array, ""]
    infeasible: Bool[Array, ""]


def _is_infeasible(channels: ChannelModel, spread: PerChannel, point: Solution) -> Bool[Array, ""]:
    """Whether a limit stays violated under a push that should have moved it vastly further."""
    outside = violation(channels, point) / units_of(channels, spread, point)
    push = jnp.where(channels.is_limit, jnp.abs(point.nu) * jnp.sqrt(spread), 0.0)
    worst = jnp.max(outside, initial=0)
    return (worst > allowed_error()) & (jnp.max(push, initial=0) * regularisation() > worst / 100)


def search(channels: ChannelModel, guess: PerChannel, route: Route) -> Found:
    """The optimum, by one form of the smoother. It has no derivative.

    `guess` has the multiplier of each limit and the whitened value of each reading. If all of it
    is NaN, the search starts cold.
    """
    spread, spread_is_accurate = spread_of(channels, route)
    is_limit, is_heavy, is_cold = channels.is_limit, channels.is_heavy, jnp.isnan(guess).all()
    nothing = ActiveSet(*[jnp.zeros_like(is_limit)] * 2)
    most_restarts = _MOST_HEAVY_RESTARTS if channels.has_heavy_tails else _MOST_RESTARTS

    def weights_at(error: PerChannel) -> PerChannel:
        return jnp.where(is_heavy, channels.weights(error), 1.0)

    def restarted(point: Solution, state: _State) -> Solution:
        threshold = jnp.where(is_heavy & (state.count == 0), 1.0, channels.threshold)
        tolerance = jnp.where(state.restarts == 0, epsilon() ** 0.4, epsilon() ** 0.8)
        return interior_point(channels, spread, state.weights, threshold, point, tolerance, route)

    def step(state: _State) -> _State:
        restart, curvature = state.restart, state.weights
        active = tree_where(restart, nothing, state.active)
        point = jax.tree.map(lambda x: jnp.where(restart, 0.0, x), state.point)
        if channels.has_heavy_tails:
            own = curvature_of(channels, channels.value(point) / channels.sigma)
            own = jnp.maximum(own, state.weights / 100)
            curvature = jnp.where((state.error < _NEAR) & ~restart, own, curvature)
        point = with_forces(channels, active, state.weights, point)
        lacking = residual(channels, active, point)
        change = correction(channels, spread, active, curvature, lacking, route)
        point = jax.tree.map(jnp.add, point, change)
        moved = jnp.abs(channels.seen(change.x)) / units_of(channels, spread, point)
        wrong = optimality_error(channels, spread, point)
        error = jnp.maximum(jnp.max(moved, initial=0), wrong)
        # An error that no longer falls is rounding.
        stalled = (error <= allowed_error() / 10) & (error >= state.error) & ~restart
        converged = (error <= agreement_tolerance()) | stalled

        needed = restart & (wrong > agreement_tolerance())
        point = if_needed(needed, lambda: restarted(point, state), point)
        infeasible = needed & _is_infeasible(channels, spread, point)
        new = active_set(channels, spread, point)
        settled = jnp.all(new.below == active.below) & jnp.all(new.above == active.above)
        progress = error < state.error / 2
        if channels.has_heavy_tails:  # reweighting descends, however slowly
            progress |= settled & jnp.isfinite(error)
        idle = jnp.where(restart, 0, state.idle + ~(progress & (settled | (error < _NEAR))))
        again = (idle >= _PATIENCE) | ~jnp.isfinite(error)
        weights = weights_at(channels.value(point) / channels.sigma)
        # DEBUG
        return _State(
            point,
            new,
            jnp.where((settled | restart) & ~again, weights, state.weights),
            jnp.where(needed, np.inf, error),
            again,
            state.restarts + restart,
            idle,
            state.count + 1,
            converged,
            infeasible,
        )

    def goes_on(state: _State) -> Bool[Array, ""]:
        gave_up = (state.restart & (state.restarts >= most_restarts)) | (state.count >= _MOST_STEPS)
        return ~(state.converged | state.infeasible | gave_up)

    guess, zero = jnp.where(jnp.isnan(guess), 0.0, guess), jnp.zeros((), int)
    below = jnp.where(
        is_limit, (guess > 0) & (channels.lower > -np.inf), guess > channels.threshold
    )
    above = jnp.where(
        is_limit, (guess < 0) & (channels.upper < np.inf), -guess > channels.threshold
    )
    x, no = jnp.zeros_like(channels.sources.b), jnp.array(False)
    first = _State(
        Solution(x, x, jnp.where(is_limit, guess, 0.0)),
        ActiveSet(below, above),
        jnp.where(is_cold, 1.0, weights_at(guess)),
        jnp.array(np.inf),
        is_cold,
        zero,
        zero,
        zero,
        no,
        no,
    )
    last = iterate(goes_on, step, first)
    result = first_failure(
        (last.infeasible & spread_is_accurate, RESULTS.infeasible_limits),
        (~last.converged & (last.count >= _MOST_STEPS), RESULTS.not_converged),
        (~last.converged, RESULTS.lost_precision),
    )
    return Found(last.point, spread, result)
