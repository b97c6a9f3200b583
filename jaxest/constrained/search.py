"""The search for the optimum: Newton's steps, and the interior-point method where they wander.

From a good guess of the active set, Newton's steps alone end in two or three smoothings. Without
one, or if the set keeps changing, the interior-point method finds it. The steps that follow put
the active values exactly at their limits.

Student's loss is not convex. Its search descends by reweighted least squares from the optimum under
Huber's loss. It does so for a few thresholds, and keeps the least misfit: a low one leads to minima
that set many readings aside, and a high one to those that follow them.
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
from ..runtime.results import RESULTS, first_failure, has_failed
from ..runtime.route import Route
from .channels import ChannelModel, PerChannel, largest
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

_PATIENCE = 12  # Newton's steps without progress, before the interior-point method takes over
_MOST_RESTARTS, _MOST_HEAVY_RESTARTS = 3, 20
_MOST_STEPS = 2000
_FIRST_THRESHOLDS = 1.0, 0.1, 10.0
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
    worst = largest(outside)
    return (worst > allowed_error()) & (largest(push) * regularisation() > worst / 100)


def _descend(
    channels: ChannelModel,
    spread: PerChannel,
    guess: PerChannel,
    first_threshold: Array,
    route: Route,
) -> Found:
    """One minimum. A cold start puts Huber's loss with `first_threshold` for each heavy tail."""
    is_limit, is_heavy, is_cold = channels.is_limit, channels.is_heavy, jnp.isnan(guess).all()
    nothing = ActiveSet(*[jnp.zeros_like(is_limit)] * 2)
    most_restarts = _MOST_HEAVY_RESTARTS if channels.has_heavy_tails else _MOST_RESTARTS

    def weights_at(error: PerChannel) -> PerChannel:
        return jnp.where(is_heavy, channels.weights(error), 1.0)

    def restarted(point: Solution, state: _State) -> tuple[Solution, Bool[Array, ""]]:
        threshold = jnp.where(is_heavy & (state.count == 0), first_threshold, channels.threshold)
        tolerance = jnp.where(state.restarts == 0, epsilon() ** 0.35, epsilon() ** 0.8)
        point = interior_point(channels, spread, state.weights, threshold, point, tolerance, route)
        return point, _is_infeasible(channels, spread, point)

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
        error = jnp.maximum(largest(moved), wrong)
        # An error that no longer falls is rounding.
        stalled = (error <= allowed_error() / 10) & (error >= state.error) & ~restart
        converged = (error <= agreement_tolerance()) | stalled

        needed = restart & (wrong > agreement_tolerance())
        as_it_is = point, jnp.array(False)
        point, infeasible = if_needed(needed, lambda: restarted(point, state), as_it_is)
        new = active_set(channels, spread, point)
        settled = jnp.all(new.below == active.below) & jnp.all(new.above == active.above)
        progress = error < state.error / 2
        if channels.has_heavy_tails:  # reweighting descends, however slowly
            progress |= settled & jnp.isfinite(error)
        idle = jnp.where(restart, 0, state.idle + ~(progress & (settled | (error < _NEAR))))
        again = (idle >= _PATIENCE) | ~jnp.isfinite(error)
        weights = weights_at(channels.value(point) / channels.sigma)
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
        (last.infeasible, RESULTS.infeasible_limits),
        (~last.converged & (last.count >= _MOST_STEPS), RESULTS.not_converged),
        (~last.converged, RESULTS.lost_precision),
    )
    return Found(last.point, spread, result)


def search(channels: ChannelModel, guess: PerChannel, route: Route) -> Found:
    """The optimum, by one form of the smoother. It has no derivative.

    `guess` has the multiplier of each limit and the whitened value of each reading. If all of it
    is NaN, the search starts cold.
    """
    spread, thresholds = spread_of(channels, route), jnp.array(_FIRST_THRESHOLDS)
    if not channels.has_heavy_tails:
        return _descend(channels, spread, guess, thresholds[0], route)

    def one_start(state: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
        count, least, best = state
        found = _descend(channels, spread, guess, thresholds[count], route)
        misfit = jnp.where(has_failed(found.result), np.inf, channels.total_misfit(found.point))
        is_better = (count == 0) | (misfit + allowed_error() * (1 + jnp.abs(misfit)) < least)
        return count + 1, *tree_where(is_better, (misfit, found), (least, best))

    starts, x = jnp.where(jnp.isnan(guess).all(), len(thresholds), 1), channels.sources.b
    nothing = Found(Solution(x, x, guess), spread, RESULTS.not_converged)
    first = jnp.zeros((), int), jnp.array(np.inf), nothing
    return iterate(lambda state: state[0] < starts, one_start, first)[2]
