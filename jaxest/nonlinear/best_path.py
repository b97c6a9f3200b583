"""The most plausible path of a nonlinear problem, by the iterated extended Kalman smoother.

The Gauss-Newton steps are damped. If they end at a misfit that the stated sets do not allow, they
are taken from other starts too: a poor model gives the same misfit again, and a local minimum does
not. A direct call takes them in a Python loop, with its record padded
to a standard length.

With limits or outliers, each step solves the linear problem that has them (constrained/optimum.py).
`descend` takes the steps from one given path and guess. Inside `compiled` it is a pure function
with fixed shapes, as a moving horizon needs.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..calls.smoothing import last_nodes_at, smoothed_nodes
from ..constrained.optimum import Guess, Linear, no_guess
from ..engine import Nodes
from ..model.discrete import spread_times
from ..model.misfit import misfit_limit
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensors import Points
from ..numerics.tolerances import epsilon
from ..runtime.compile import compiled
from ..runtime.host import (
    concrete,
    is_direct_call,
    is_traced,
    nonzero_or_one,
    on_host,
    select,
    to_numpy,
    xp,
)
from ..runtime.iterate import iterate
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, has_failed, is_result
from ..runtime.route import Route
from .fixed_point import about_fixed_point
from .gauss_newton import EVEN_NODES, AboutPath, about_path, next_iterate, solved
from .reference import Iterate, Reference, restarting
from .starts import STARTS, Start, blank_path, own_path, starting_path

_MOST_STEPS = 200
_MOST_LATER_STEPS = 60  # from any start but the first
_ENOUGH_ALIKE = 6  # starts that end at the least misfit
_LEAST_FRACTION = 2.0**-10  # of a step


class _Step(NamedTuple):
    """A Gauss-Newton step from `start` to `end`."""

    start: Reference
    end: Iterate
    merit: Float[Array, ""]  # about the misfit at the start
    length: Float[Array, ""]  # the largest change of a state, as a fraction of its peak
    result: RESULTS
    guess: Guess  # of the limits and outliers at the end


class _Iteration(NamedTuple):
    goes_on: Bool[ArrayLike, ""]
    count: Array | np.integer
    best: _Step
    fraction: Float[Array, ""]  # of the best step, which is tried next


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: Iterate
    fraction: Float[Array, ""]  # of a step, which was safe there
    misfit: Float[Array, ""]
    result: RESULTS
    guess: Guess


class _Starts(NamedTuple):
    count: Array | np.integer
    alike: Array | np.integer  # how many have ended at the best minimum
    best: Minimum


def _tolerance(route: Route) -> float:
    """The length of a step that ends the iteration. The misfit cannot resolve less than 1e-8."""
    return max(100 * route.rtol, epsilon() ** 0.5)


def _step_from(start: Reference, about: AboutPath, guess: Guess, route: Route) -> _Step:
    """The step from the path `start`, of which `about` is the linearisation."""
    linear, t0 = about.linear, to_numpy(about.linear.problem.system.t0)
    nodes, states, precisions, earlier = to_numpy(about[1:])
    start = restarting((states, start.inputs))
    if not is_traced(earlier) and has_failed(earlier):  # which need not wait for the smoother
        unknown = cast(Array, np.float64(np.nan))
        return _Step(start, start[:2], unknown, unknown, earlier, guess)
    found, misfit, result, guess = to_numpy(solved(linear, guess, route))
    end = next_iterate(found, t0, nodes, start.inputs is not None)
    change = end[0] - states
    merit = misfit + (change[..., None] * precisions * change[:, None]).sum()
    length = (abs(change) / nonzero_or_one(xp.maximum(abs(end[0]), abs(states)).max(0))).max()
    stiff = first_failure((is_result(result, RESULTS.integration_failed), RESULTS.no_trajectory))
    result = earlier_failure_or(earlier, earlier_failure_or(stiff, result))
    return _Step(start, end, merit, length, to_numpy(result), guess)


@np.errstate(all="ignore")
def descend(
    problem: Problem,
    request: Request,
    first: Reference,
    guess: Guess,
    route: Route,
    most: ArrayLike = _MOST_STEPS,
) -> Minimum:
    """Where at most `most` steps from the path `first` end. It has no derivative."""
    tolerance = _tolerance(route)

    def one_step(state: _Iteration) -> _Iteration:
        _, count, best, fraction = state
        moved = jax.tree.map(lambda a, b: a + fraction * (b - a), best.start[:2], best.end)
        start = best.start._replace(states=moved[0], inputs=moved[1])
        trial = _step_from(start, about_path(problem, request, start, route), best.guess, route)
        usable, is_first = is_result(trial.result, RESULTS.successful), count == 0
        slack = tolerance * (1 + abs(best.merit))
        lower, shorter = trial.merit < best.merit - slack, trial.length < best.length
        # Far from the answer the misfit must fall. Near it, its change is lost in rounding.
        near = shorter & (trial.merit < best.merit + 0.1 + slack)
        accepted = is_first | (usable & (lower | near | (fraction <= _LEAST_FRACTION)))
        # A state that is only rounding noise never settles, but changes no misfit.
        level = abs(trial.merit - best.merit) <= slack
        stalled = usable & ~shorter & level & (fraction <= 1 / 64)
        best = select(accepted, trial, best)
        converged = (best.length <= tolerance) | (stalled & (best.length <= tolerance**0.5))
        gave_up = (~usable & (is_first | (fraction <= _LEAST_FRACTION))) | (count + 1 >= most)
        failure = select(usable, RESULTS.not_converged, trial.result)
        result = select(converged & (usable | ~is_first), RESULTS.successful, failure)
        fraction = select(accepted, xp.minimum(1.5 * fraction, 1), fraction / 2)
        return _Iteration(~converged & ~gave_up, count + 1, best._replace(result=result), fraction)

    first = to_numpy(first)
    one = first.states.dtype.type(1)
    unknown = _Step(first, first[:2], one * np.inf, one * np.inf, RESULTS.successful, guess)
    last = iterate(lambda x: x.goes_on, one_step, _Iteration(np.True_, np.int32(0), unknown, one))
    return Minimum(last.best.end, last.fraction, last.best.merit, last.best.result, last.best.guess)


@np.errstate(all="ignore")
def _from_several_starts(problem: Problem, request: Request, route: Route) -> Minimum:
    """The least minimum that is found. One that is far too large must be found twice."""
    limit = to_numpy(on_host(misfit_limit)(problem, request.data or {}, request.gaps(problem)))
    cold = no_guess(problem)

    def goes_on(state: _Starts) -> Bool[ArrayLike, ""]:
        count, alike, best = state
        found = ~has_failed(best.result)
        may_improve = found | (count < 2) | is_result(best.result, RESULTS.not_converged)
        # Limits may be out of reach only for the problem that is linearised about a poor path.
        may_improve |= is_result(best.result, RESULTS.infeasible_limits)
        is_settled = found & ((best.misfit <= limit) | (alike >= _ENOUGH_ALIKE))
        return may_improve & ~is_settled & (count < STARTS)

    def one_start(state: _Starts) -> _Starts:
        count, alike, best = state
        first = starting_path(problem, request, count, route)
        most = xp.where(count == 0, _MOST_STEPS, _MOST_LATER_STEPS)
        new = descend(problem, request, first, cold, route, most)
        works, is_found = ~has_failed(new.result), ~has_failed(best.result)
        same = works & is_found & (abs(new.misfit - best.misfit) <= 1e-3 * (1 + best.misfit))
        better = works & ~same & ~(is_found & (best.misfit < new.misfit))
        alike = select(better, np.int32(1), alike + same)
        return _Starts(count + np.int32(1), alike, select(better | (count == 0), new, best))

    # Zeros of the right shapes. They are traced if the problem is.
    zero = xp.zeros_like(to_numpy(problem.system.t0))
    nothing = Minimum(blank_path(problem, zero), zero, zero, RESULTS.not_converged, cold)
    _, alike, best = iterate(goes_on, one_start, _Starts(np.int32(0), np.int32(0), nothing))
    unconfirmed = (best.misfit > 2 * limit) & (alike < 2)
    result = earlier_failure_or(best.result, first_failure((unconfirmed, RESULTS.not_converged)))
    return best._replace(result=result)


def _search(
    problem: Problem, request: Request, start: tuple[Start, Guess] | None, route: Route
) -> Minimum:
    if start is None:
        return _from_several_starts(problem, request, route)
    return descend(problem, request, own_path(problem, start[0]), start[1], route)


def least_misfit(
    problem: Problem, request: Request, route: Route, start: tuple[Start, Guess] | None = None
) -> Minimum:
    """The most plausible path, or the minimum that a given `start` leads to. No derivative."""
    known = concrete((problem, request, start))  # as they are under a plain `jax.grad`
    if is_direct_call(known):
        return _search(*known, route)
    return compiled(_search)(*lax.stop_gradient(known), route)


def about_the_best_path(
    problem: Problem,
    request: Request,
    start: tuple[Start, Guess] | None,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[tuple[Linear, Guess], RESULTS]:
    """The problem and its data to first order about the most plausible path, and its guess."""
    if is_direct_call(problem, request, start):
        # With the covariances, one program serves the steps and the check of their linearisation.
        request = dataclasses.replace(request, missing=request.gaps(problem), covariances=True)
        point, _, _, result, guess = least_misfit(problem, request, route, start)
        about = about_path(problem, request, restarting(point), route)
        linear, later = about.linear, about.result
    else:
        point, fraction, _, result, guess = least_misfit(problem, request, route, start)
        linear, later = about_fixed_point(problem, request, point, fraction, guess, route)
        linear = linear._replace(request=dataclasses.replace(linear.request, times=None))
    result = earlier_failure_or(first_failure((invalid, RESULTS.invalid_input)), result)
    return (linear, guess), earlier_failure_or(result, later)


def _checked_times(problem: Problem) -> Array:
    sampled = [sensor.ts for sensor in problem.sensors.values() if isinstance(sensor, Points)]
    return xp.concatenate([*sampled, spread_times(problem.system, EVEN_NODES)])


def path_and_covariances(linear: Linear, route: Route) -> tuple[Array, Array, Array]:
    """The times of the readings and some even ones, with the state and its covariance at each.

    The covariances are NaN if they lost their digits, which in a direct call another form may not.
    """
    (problem, request), ts = linear, on_host(_checked_times)(linear.problem)
    times = ts[-EVEN_NODES:] if request.times is None else request.times
    request = dataclasses.replace(request, times=times, covariances=True)
    found = smoothed_nodes(problem, request, route)[0]

    def at_times(found: Nodes, t0: Array, ts: Array) -> tuple[Array, Array, Array]:
        index = last_nodes_at(found, t0, ts)
        return ts, found.state[index], found.cov[index]  # pyright: ignore[reportOptionalSubscript]

    return on_host(at_times)(found, problem.system.t0, ts)
