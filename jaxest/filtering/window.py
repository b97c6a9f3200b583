"""The best path through the linear steps of a window, and the filter along it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..constrained.channels import ChannelModel, PerChannel
from ..constrained.derivative import differentiable
from ..constrained.search import search
from ..engine import (
    Diagnostics,
    Moments,
    Solution,
    Sources,
    StateSpace,
    kalman_filter,
    solve_model,
)
from ..model.outliers import Huber
from ..model.prepare import has_limits_or_outliers
from ..model.problem import Problem
from ..model.sensor_base import channels as channel_count
from ..numerics.batched import decorrelate, diagonal, eye, matmul, variances_through
from ..numerics.indexing import pad
from ..numerics.loops import steps_last
from ..numerics.tolerances import allowed_error, epsilon
from ..runtime.fall_back import fall_back, forms_of
from ..runtime.results import RESULTS, first_failure, is_result
from ..runtime.route import Route
from .stage import Limits, Linearised, held_limits, losses_with


class Posed(NamedTuple):
    """What stays as it is while a window's path is sought. Its K updates are on the leading axis.

    The first has left the window. It ended at these moments, and only its limits still count.
    """

    mean: Float[Array, " N"]
    cov: Float[Array, "N N"]
    limits: Limits
    losses: dict[str, list[Array]]


class Solved(NamedTuple):
    """The best path."""

    path: Float[Array, "K N"]
    guess: Float[Array, "K channels"]  # for the next search, as `search` takes it
    weights: Float[Array, "m 1 K"]  # of the readings
    misfit: Float[Array, ""]
    result: RESULTS


def has_correlated_channels(problem: Problem) -> bool:
    """Whether the noise of any sensor may be more than a diagonal."""
    weights = [(channel_count(s), s.noise._weight) for s in problem.sensors.values()]  # pyright: ignore
    return any(m > 1 and (callable(R) or R.ndim > 1) for m, R in weights)


def model_of(problem: Problem, posed: Posed, steps: Linearised) -> tuple[StateSpace, Sources]:
    """The window without its limits, with independent channels."""
    F, G, b, H, R, y, read = steps_last([steps[x] for x in ("F", "G", "b", "H", "R", "y", "read")])
    is_in = np.arange(F.shape[-1]) > 0
    F, G, b, read = jnp.where(is_in, F, eye(F)), G * is_in, b * is_in, read & is_in
    H, y = jnp.where(read[:, None], H, 0.0), jnp.where(read, y, 0.0)[:, None]
    R = jnp.where(read[:, None] & read, R, eye(R))
    d = diagonal(R)
    if has_correlated_channels(problem):
        E, d = decorrelate(R)
        H, y = matmul(E, H), matmul(E, y)
    b = jnp.hstack([posed.mean[:, None], b])[:, None]
    model = StateSpace(posed.cov, F, G, None, H, d, jnp.ones(len(is_in)), False)
    return model, Sources(b, jnp.zeros_like(b), y)


def _with_limits(
    problem: Problem, posed: Posed, steps: Linearised, model: StateSpace, sources: Sources
) -> ChannelModel:
    """The channels of the readings, and below them those of the limits."""
    limits, m = steps_last(posed.limits), len(model.H)
    held = held_limits(problem, limits["moves"])
    held = (held & (jnp.isfinite(limits["lower"]) | jnp.isfinite(limits["upper"])))[:, None]
    H = jnp.vstack([model.H, jnp.where(held, limits["rows"], 0.0)])
    d = jnp.vstack([model.R, jnp.ones(held.shape)])
    y = jnp.vstack([sources.y, jnp.where(held, -limits["offset"][:, None], 0.0)])
    is_limit = pad(held, (m, 0))
    lower, upper = (pad(limits[side][:, None], (m, 0)) for side in ("lower", "upper"))

    read = pad(steps["read"][1:].T[:, None], (0, len(held)), (0, 0), (1, 0)) & (d > 0)
    names = [name for name, s in sorted(problem.sensors.items()) for _ in range(channel_count(s))]
    losses, threshold, is_heavy = [], jnp.full(d.shape, np.inf), jnp.zeros(d.shape, bool)
    for name, noise in losses_with(problem, posed.losses).items():
        mask = read & np.array([x == name for x in names] + [False] * len(held))[:, None, None]
        losses.append((mask, noise))
        if isinstance(noise, Huber):
            threshold = jnp.where(mask, noise.threshold, threshold)
        else:
            is_heavy |= mask
    ends = jnp.where(is_limit, lower, -np.inf), jnp.where(is_limit, upper, np.inf)
    model, sources = dataclasses.replace(model, H=H, R=d), sources._replace(y=y)
    return ChannelModel(model, sources, is_limit, *ends, threshold, tuple(losses), is_heavy)


def _result_of(diagnostics: Diagnostics) -> RESULTS:
    return first_failure(
        (jnp.any(diagnostics.contradictory), RESULTS.singular_noise),
        (jnp.any(diagnostics.inaccurate), RESULTS.lost_precision),
    )


def _prior_misfit(model: StateSpace, point: Solution) -> Float[Array, ""]:
    covariances = jnp.concatenate([model.prior[..., None], model.G], axis=-1)
    return jnp.sum(point.z * matmul(covariances, point.z))


def solve_window(
    problem: Problem, posed: Posed, steps: Linearised, guess: Array, route: Route
) -> Solved:
    """The best path within the limits."""
    model, sources = model_of(problem, posed, steps)
    if not has_limits_or_outliers(problem):
        point, diagnostics = solve_model(model, sources, route=route)
        misfit = _prior_misfit(model, point) + jnp.sum(model.R * point.nu**2)
        weights = jnp.ones_like(model.R)
        return Solved(point.x[:, 0, 1:].T, guess, weights, misfit, _result_of(diagnostics))
    channels = _with_limits(problem, posed, steps, model, sources)
    fixed = lax.stop_gradient((channels, guess.T[:, None]))
    point, spread, result = fall_back(
        lambda route: search(*fixed, route),
        forms_of(route, small=False),
        lambda found: is_result(found.result, RESULTS.lost_precision),
    )
    point = differentiable(channels, spread, point, route)
    error = channels.value(point) / channels.sigma
    guess = lax.stop_gradient(jnp.where(channels.is_limit, point.nu, error))[:, 0].T
    misfit = _prior_misfit(model, point) + channels.misfit(point)
    weights = channels.weights(error)[: len(model.H)]
    return Solved(point.x[:, 0, 1:].T, guess, weights, misfit, result)


def filter_along(
    problem: Problem, posed: Posed, steps: Linearised, weights: PerChannel, route: Route
) -> tuple[Moments, RESULTS]:
    """The filter with no limits and with the readings' weights. Node k + 1 ends update k."""
    model, sources = model_of(problem, posed, steps)
    model = dataclasses.replace(model, R=model.R / weights)
    moments, _, diagnostics = kalman_filter(model, sources, None, route=route)
    # The next window starts from a covariance, which must not have been rounded away.
    spread = variances_through(model.H[..., 1], diagonal(moments.cov[2]))
    is_blurred = (epsilon() * spread > allowed_error() * model.R[..., 1]) & (model.R[..., 1] > 0)
    inaccurate = jnp.any(diagnostics.inaccurate) | jnp.any(is_blurred)
    return moments, _result_of(diagnostics._replace(inaccurate=inaccurate))
