"""The derivative of the optimum, by the implicit function theorem.

Near the optimum the active set stays as it is, so the optimum solves the equations of newton.py.
They are the gradient of a Lagrangian, and so their Jacobian is symmetric. Newton's smoothing
inverts that almost, and iterative refinement does the rest.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from ..engine import Solution, Sources
from ..numerics.reductions import largest_entry
from ..numerics.settings import with_own_settings
from ..numerics.tolerances import agreement_tolerance, allowed_error
from ..runtime.fall_back import fall_back, forms_of
from ..runtime.iterate import iterate
from ..runtime.route import Route
from .channels import ChannelModel, PerChannel
from .newton import (
    ActiveSet,
    active_set,
    correction,
    curvature_of,
    is_forced,
    residual,
    with_forces,
)

_MOST_STEPS, _MOST_HEAVY_STEPS = 50, 2000


def _with_own_forces(channels: ChannelModel, active: ActiveSet, point: Solution) -> Solution:
    weights = channels.weights(channels.value(point) / channels.sigma)
    return with_forces(channels, active, weights, point)


def _gradient(channels: ChannelModel, active: ActiveSet, point: Solution) -> Array:
    """The Lagrangian's, as one vector. It is 0 at the optimum."""
    b, r, y = residual(channels, active, _with_own_forces(channels, active, point))
    return ravel_pytree(Solution(-r, -b, y))[0]


def _refined(
    channels: ChannelModel,
    spread: PerChannel,
    active: ActiveSet,
    point: Solution,
    route: Route,
    jacobian: Callable[[Array], Array],
    right: Array,
) -> Array:
    """The solution of `jacobian(x) = right`. A derivative that does not settle is NaN."""
    unravel, deviation = ravel_pytree(point)[1], jnp.sqrt(spread)
    error, forced = channels.value(point) / channels.sigma, is_forced(channels, active)
    curvature = jnp.maximum(curvature_of(channels, error), channels.weights(error) / 100)
    most = _MOST_HEAVY_STEPS if channels.has_heavy_tails else _MOST_STEPS

    def step(route: Route, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        x, before, count, _ = state
        r, b, y = unravel(right - jacobian(x))
        lacking = Sources(b, r, jnp.where(forced, 0.0, -y))
        change = correction(channels, spread, active, curvature, lacking, route)
        change = change._replace(nu=jnp.where(forced, 0.0, change.nu))
        x += ravel_pytree(change)[0]
        total = unravel(x)
        size = largest_entry((channels.seen(total.x) / deviation, total.nu * deviation))
        moved = largest_entry(channels.seen(change.x) / deviation) / jnp.where(size == 0, 1, size)
        stalled = (moved <= allowed_error() / 10) & (moved >= before)
        return x, moved, count + 1, (count > 0) & ((moved <= agreement_tolerance()) | stalled)

    def attempt(route: Route) -> tuple[Array, Bool[Array, ""]]:
        start = jnp.zeros_like(right), jnp.array(np.inf), jnp.zeros((), int), jnp.array(False)
        goes_on = lambda state: ~state[3] & (state[2] < most) & ~jnp.isnan(state[1])
        x, _, _, settled = iterate(goes_on, partial(step, route), start)  # pyright: ignore
        return x, settled

    x, settled = fall_back(attempt, forms_of(route, small=False), lambda found: ~found[1])
    return jnp.where(settled, x, np.nan)


@eqx.filter_custom_jvp
def _implicit(
    channels: ChannelModel, spread: PerChannel, point: Solution, *, route: Route
) -> Solution:
    return point


@_implicit.def_jvp
@with_own_settings
def _implicit_jvp(primals: PyTree, tangents: PyTree, *, route: Route) -> PyTree:
    channels, point = primals[0], _implicit(*primals, route=route)  # for higher derivatives
    fixed = lax.stop_gradient(primals)
    active, (flat, unravel) = active_set(*fixed), ravel_pytree(point)
    _, change = eqx.filter_jvp(lambda c: _gradient(c, active, point), (channels,), tangents[:1])
    if change is None:
        return point, jax.tree.map(jnp.zeros_like, point)
    _, jacobian = jax.linearize(lambda x: _gradient(channels, active, unravel(x)), flat)
    solve = partial(_refined, *fixed[:2], active, fixed[2], route)
    return point, unravel(lax.custom_linear_solve(jacobian, -change, solve, symmetric=True))


def differentiable(
    channels: ChannelModel, spread: PerChannel, point: Solution, route: Route
) -> Solution:
    """The optimum `point`, which was found with no derivative, as a function of the channels."""
    active = active_set(*lax.stop_gradient((channels, spread, point)))
    return _with_own_forces(channels, active, _implicit(channels, spread, point, route=route))
