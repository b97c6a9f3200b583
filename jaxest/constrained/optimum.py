"""The best path of a linear problem with limits or outliers.

`optimum(problem, request, guess, route)` is the entry point. It is pure and has fixed shapes, so it
serves under jit, vmap and grad, and in a loop such as that of a moving horizon:

    problem  is checked and linear. Its constraints are None or `TimedLimits(limits, ts)`, which
             `model.timed_limits.with_limit_times` makes. Repeated times count once.
    request  is `Request(centred=True, data=...)`. With `times`, `Optimum.nodes` has the path.
    guess    is `Optimum.guess` of a similar problem, or `no_guess(problem)`. It has an array (N, m)
             for each sensor with outliers, and (T, q) for the limits in the order of their times.
             If a window moves, shift the rows and give 0 for the new ones. From a good guess the
             search takes about four smoothings, and from none about twenty.

For a nonlinear problem, `nonlinear.best_path.descend` repeats this about each new path.

Two plain problems come back too. `weighted` has no limits, and gives each reading its weight. Its
errors are the ones to report. `equivalent` also has readings that push as the limits do, so that
its smoothed path is the optimum, at all times and with the right derivatives.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..calls.standard_form import routes_in_turn
from ..engine import (
    Diagnostics,
    Discretised,
    Nodes,
    Solution,
    discretise,
    nodes_from,
    stationary_form,
)
from ..model.noise import White
from ..model.prepare import robust_noises
from ..model.problem import Problem, initial_centre, sampled_sensors, sensors_of_kind
from ..model.request import Request
from ..model.sensor_base import channels as channel_count
from ..model.sensors import Points
from ..numerics.batched import decorrelate, eye, matmul, solve, transpose
from ..numerics.settings import working_dtype
from ..runtime.compile import compiled
from ..runtime.fall_back import fall_back, forms_of
from ..runtime.results import RESULTS, earlier_failure_or, is_result
from ..runtime.route import Route
from .channels import (
    OVER_GAPS,
    ChannelModel,
    Limit,
    PerChannel,
    at_samples,
    channels_of,
    limit_shapes,
    limits_of,
    on_nodes,
    reading_limits,
    with_sensors,
)
from .derivative import differentiable
from .search import search

# By sensor, the residual of each reading in standard deviations, and the multiplier of each limit.
Guess: TypeAlias = dict[str, Float[Array, "N m"]]

_SMALL = 1000  # numbers in a problem; with more, the iterations are worth a full compilation


class Linear(NamedTuple):
    """A linear problem, and the request that recovers its path."""

    problem: Problem
    request: Request


class MeanInput(NamedTuple):
    """The mean of the input over each gap between the times of the limits."""

    ends: Float[Array, " T"]  # in order; an empty gap repeats the end of the one before it
    means: Float[Array, "T r"]


class Optimum(NamedTuple):
    """The best path, as the module describes it."""

    x0: Float[Array, " k"]
    misfit: Float[Array, ""]
    at_samples: dict[str, Float[Array, "N n"]]  # the state at the times of each `Points` sensor
    mean_input: MeanInput | None  # if the limited input is white
    nodes: Nodes | None
    guess: Guess
    weighted: Linear
    equivalent: Linear


def no_guess(problem: Problem) -> Guess:
    """The guess from which the search starts cold. A plain problem has an empty one."""
    sensors = sampled_sensors(problem)
    shapes = {
        name: (len(sensors[name].ts), channel_count(sensors[name]))
        for name in robust_noises(problem)
    }
    shapes |= limit_shapes(problem)
    return {name: np.full(shape, np.nan, working_dtype()) for name, shape in shapes.items()}  # pyright: ignore


def _misfit(discretised: Discretised, channels: ChannelModel, point: Solution) -> Float[Array, ""]:
    """That of the prior and of continuous sensors, and the losses of the sampled readings."""
    unread = point._replace(nu=jnp.zeros_like(point.nu))
    value = stationary_form(channels.model, channels.sources, unread) + discretised.constant
    return channels.misfit(point) - value[0, 0]


def _weighted(problem: Problem, discretised: Discretised, weights: PerChannel) -> Problem:
    """The problem in which each whitened error has its variance divided by its weight."""
    R = discretised.model.R
    if R.shape[1] == 1:
        R = R / weights * eye(R)
    elif robust_noises(problem):
        E, d = decorrelate(R)
        L = solve(E, eye(E))[0]
        R = matmul(L, d / weights * transpose(L))
    sensors = {}
    for name in robust_noises(problem):
        m = channel_count(sensor := problem.sensors[name])
        noise = White(discretised.at(("reading", name), R[:m, :m]))
        sensors[name] = eqx.tree_at(lambda s: s.noise, sensor, noise)
    return with_sensors(problem, sensors)


def _equivalent(
    weighted: Linear,
    limits: dict[str, Limit],
    discretised: Discretised,
    parts: tuple[PerChannel, PerChannel, PerChannel],
) -> Linear:
    """A reading v + R nu of variance R pushes with nu if the value is v, whatever R is."""
    sensors, readings = {}, {}
    for name, limit in limits.items():
        value, nu, spread = (at_samples(discretised, name, x) for x in parts)
        R = jnp.max(jnp.where(limit.held, spread, 0.0), axis=0)
        R = jnp.where(R > 0, R, 1.0)
        sensors[name] = eqx.tree_at(lambda x: x.sensor.noise.R, limit, R)
        readings[name] = value + R * nu
    return Linear(*reading_limits(*weighted, sensors, readings))


def _lost_precision(result: RESULTS) -> Array:
    return is_result(result, RESULTS.lost_precision)


def _optimum(
    problem: Problem, request: Request, guess: Guess, route: Route
) -> tuple[Optimum, RESULTS]:
    limits = limits_of(problem)
    zeros = {name: jnp.zeros(limit.held.shape) for name, limit in limits.items()}
    extended, asked = reading_limits(problem, request, limits, zeros)
    asked = dataclasses.replace(asked, states_only=asked.times is None, covariances=False)
    discretised = discretise(extended, asked, route)
    channels = channels_of(extended, discretised, limits)
    placed = on_nodes(discretised, guess, np.nan)
    fixed = lax.stop_gradient((channels, jnp.where(channels.is_limit, placed, -placed)))
    point, spread, result = fall_back(
        lambda route: search(*fixed, route),
        forms_of(route, small=False),
        lambda found: _lost_precision(found.result),
    )
    point = differentiable(channels, spread, point, route)

    value = channels.value(point)
    error = value / channels.sigma
    ended = lax.stop_gradient(jnp.where(channels.is_limit, point.nu, -error))
    weighted = Linear(_weighted(problem, discretised, channels.weights(error)), request)
    system, x, mean_input = problem.system, point.x[:, 0], None
    if (gaps := limits.get(OVER_GAPS)) is not None:
        ends = lax.cummax(jnp.where(gaps.held.any(1), lax.stop_gradient(gaps.sensor.ts), -np.inf))
        mean_input = MeanInput(ends, at_samples(discretised, OVER_GAPS, value))
    found = Optimum(
        initial_centre(problem) + x[: system.initial_size, 0],
        _misfit(discretised, channels, point),
        {
            name: discretised.at(("reading", name), x[: system.state_size])
            for name in sensors_of_kind(problem, Points)
        },
        mean_input,
        nodes_from(discretised, point, asked, route),
        {name: at_samples(discretised, name, ended) for name in guess},
        weighted,
        _equivalent(weighted, limits, discretised, (value, point.nu, spread)),
    )
    unchecked = Diagnostics(jnp.array(False), jnp.array(False))
    return found, earlier_failure_or(discretised.result(False, unchecked), result)


def optimum(
    problem: Problem, request: Request, guess: Guess, route: Route
) -> tuple[Optimum, RESULTS]:
    """The best path within the limits, and how the search for it ended."""
    return fall_back(
        lambda route: compiled(_optimum, small=_SMALL)(problem, request, guess, route),
        routes_in_turn(route, problem, request, guess),
        lambda found: _lost_precision(found[1]),
    )
