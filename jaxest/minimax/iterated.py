"""Recoveries that take more than one smoothing: nonlinear ones, and those with limits or outliers.

Each ends as plain linear problems, which answer all later questions.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..calls.posterior import Posterior
from ..calls.standard_form import padded
from ..constrained.optimum import Guess, Linear, MeanInput, no_guess, optimum
from ..model.checks import Checks
from ..model.outliers import Huber
from ..model.prepare import has_limits_or_outliers, robust_noises
from ..model.problem import Problem, sampled_sensors
from ..model.request import Request
from ..model.signals import Signal
from ..model.timed_limits import with_constraints, with_limit_times
from ..nonlinear.best_path import about_the_best_path
from ..nonlinear.starts import Start
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.fall_back import until_integrated
from ..runtime.padding import first_rows
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed
from ..runtime.route import Route
from .queries import raise_at_once
from .start import guess_along, in_order


class Iterated(NamedTuple):
    """The plain problems that an iteration ended at. They may be padded."""

    weighted: Linear  # without limits, and with each reading's weight; it gives the errors
    equivalent: Linear | None = None  # with limits: the problem that has the same best path
    mean_input: MeanInput | None = None


class Answer(NamedTuple):
    """What every recovery computes at once."""

    x0: Float[Array, " k"]
    misfit: Float[Array, ""]
    at_samples: dict[str, Float[Array, "N n"]]


def _free_path(problem: Problem, x0: Float[Array, " k"], route: Route) -> Signal:
    """The path of a linear system from x0 under the input's centre, at the times of the samples."""
    ts = jnp.hstack([problem.system.t0, *(s.ts for s in sampled_sensors(problem).values())])
    places = lambda p: (p.prior.x0, p.sensors)
    free = eqx.tree_at(places, problem, (x0, {}), is_leaf=lambda x: x is None)
    posterior = Posterior(with_constraints(free, None), Request(centred=True, data={}), route)
    return in_order(ts, posterior.path(ts, jnp.array(False))[0].state[..., 0])


def _guess_from(problem: Problem, request: Request, start: Start | None, route: Route) -> Guess:
    """Only a loss that is not convex has minima for a start to choose from."""
    if start is None or all(isinstance(x, Huber) for x in robust_noises(problem).values()):
        return no_guess(problem)
    if not isinstance(start, Signal):
        if not problem.is_linear:
            return no_guess(problem)
        start = _free_path(lax.stop_gradient(problem), start, route)
    return guess_along(problem, request.data or {}, start)


def iterated(
    problem: Problem,
    request: Request,
    start: Start | None,
    checks: Checks,
    route: Route,
    throw: bool,
) -> tuple[Iterated, Posterior, Answer, RESULTS, Route]:
    """The plain problems, the posterior of the weighted one, and the route that served."""
    data, earlier = request.data or {}, RESULTS.successful
    timed = with_limit_times(problem, data, checks)
    invalid: Bool[Array, ""] = checks.failed
    linear = Linear(
        *padded(timed, dataclasses.replace(request, missing=request.gaps(problem)), route)
    )
    guess = _guess_from(*linear, start, route)
    if not problem.is_linear:
        own = None if start is None else (start, guess)
        (linear, guess), earlier, route = until_integrated(
            partial(about_the_best_path, *linear, own, invalid), route
        )
        raise_at_once(earlier, checks, throw)  # a failure need not wait for the smoother to compile
    if has_limits_or_outliers(problem):
        found, result = optimum(*linear, guess, route)
        result = earlier_failure_or(
            first_failure((invalid, RESULTS.invalid_input)), earlier, result
        )
        equivalent = None if problem.constraints is None else found.equivalent
        plain = Iterated(found.weighted, equivalent, found.mean_input)
        posterior, answer = Posterior(*plain.weighted, route), nan_if_failed(found[:3], result)
    else:
        plain, posterior = Iterated(linear), Posterior(*linear, route)
        answer, result = posterior.solve(checks.failed_after(earlier))
        result = earlier_failure_or(earlier, result)
    x0, misfit, states = answer
    states = {name: first_rows(x, len(data[name])) for name, x in states.items()}  # pyright: ignore
    return plain, posterior, Answer(x0, misfit, states), result, route


@compiled
def mean_input_at(
    problem: Problem, mean_input: MeanInput, ts: Float[Array, " Q"], invalid: Bool[Array, ""]
) -> tuple[Float[Array, "Q r"], RESULTS]:
    """The input's mean over the gap that holds each time. A gap includes its end."""
    t0, (ends, means) = problem.system.t0, mean_input
    gap = jnp.searchsorted(ends, ts - time_rounding(t0, ts - t0))
    result = first_failure((invalid, RESULTS.invalid_input))
    return nan_if_failed(means[jnp.minimum(gap, jnp.argmax(ends))], result), result
