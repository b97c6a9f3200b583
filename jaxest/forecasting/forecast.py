"""`Forecast`, and the one function behind every `forecast` method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..calls.standard_form import padded
from ..engine import sizes_of
from ..model.arguments import CoefficientLike, Times
from ..model.arrays import as_times
from ..model.checks import Checks
from ..model.prepare import shaped_like
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensors import Points
from ..nonlinear.validity import warn_if_curved
from ..numerics.loops import tree_where
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.fall_back import fall_back, until_integrated
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed
from ..runtime.route import Form, Route
from ..runtime.sigmas import sigmas_of
from .ahead import checked_plan, stretch_ahead, without_end
from .limits import leaves_limits
from .next_input import holds_next_input, with_next_input
from .outputs import Outputs, readings_from, sensor_at
from .prediction import State, predicted, smoothed

NO_FAMILY = (
    "A family has no forecast: its estimator is tuned for a target within the horizon. Give the "
    "members a longer horizon and ask `recover` about those times, or forecast with one member."
)


class Forecast(eqx.Module):
    """The state, or a sensor's readings, at `ts`. For a single time there is no axis Q.

    `forecast(ts)` of a `RunningFilter`, `Filtered`, `Recovery` or `Fit` gives it. A running filter
    carries on from its present time, and the others from t1. They take these options:

    - `sensor`: the name of a `Points` sensor, for its readings in place of the state.
    - `known`: (n,) the planned control, constant or varying. A running filter adds it to the
      system's own, as `update` does. The others take it as the system's `known` from t1 on.
    - `problem`: what holds from then on, with the same states. Its t1 and its x0 are not used.

    Limits never clip a forecast or shrink its sigma. If its mean leaves them at one of `ts`, the
    result is `forecast_outside_limits`.

    Attributes:
        ts: (Q,).
        mean: (Q, n), or (Q, m) for a sensor.
        cov: (Q, n, n) or (Q, m, m) the covariance of its error, with a sensor's noise. It is
            infinite for what nothing determines.
        result: how the computation ended.
    """

    ts: Float[Array, "*Q"]
    mean: Float[Array, "*Q n"]
    cov: Float[Array, "*Q n n"]
    result: RESULTS

    @property
    def sigma(self) -> Float[Array, "*Q n"]:
        """The standard deviation of each component's error."""
        return sigmas_of(self.cov)


class Present(NamedTuple):
    """What a running filter knows: its state at the time `t`."""

    t: Float[Array, ""]
    state: State


class Record(NamedTuple):
    """What an estimator of a whole record knows: a problem, and the request that holds its data.

    Within the horizon it answers as the smoother if it `smooths`, and else as the filter.
    A recovery gives the linear problem of its last step, and how to run it `again` on another.
    Under limits, the estimate is that of the `limited` problem, and the errors are the first's.
    """

    problem: Problem
    request: Request
    smooths: bool = False
    again: Callable[[Problem], "Estimate"] | None = None
    limited: tuple[Problem, Request] | None = None


class Estimate(NamedTuple):
    """What a forecast starts from. `problem` is the user's, and `result` that of the estimator."""

    problem: Problem
    knowledge: Present | Record
    result: RESULTS
    route: Route
    throw: bool


def forecast_from(
    estimate: Estimate,
    ts: Times,
    sensor: str | None,
    known: CoefficientLike | None,
    problem: Problem | None,
) -> Forecast:
    """The forecast at `ts`. `Forecast` describes the arguments."""
    checks, (own, knowledge, result, route, throw) = Checks(), estimate
    route = route.using(form=Form.EITHER) if route.form is Form.DENSE else route
    times, is_running = as_times(ts, "ts"), isinstance(knowledge, Present)
    now = knowledge.t if isinstance(knowledge, Present) else own.system.t1
    has_plan = known is not None or problem is not None
    plan = own if problem is None else checked_plan(own, problem, now, checks)
    _check_times(own, plan, now, times, checks, is_running)
    if has_plan and not is_running:
        message = "known= and problem= hold from t1 on, so some of ts must lie beyond t1"
        checks.refuse(message, lambda ts, t1: (ts <= t1) & (ts.max() <= t1), times, now)
    reader = None if sensor is None else sensor_at(_at_all_times(own, plan), sensor, times, checks)
    stretch, later, earlier = stretch_ahead(own, plan, now, times, known, is_running, checks)

    # The extended filter takes no Q2, but the smoother that found the estimate does.
    is_filtered = plan.system._matrix is not None or getattr(plan.prior, "Q2", None) is None
    if not is_filtered:
        if has_plan or isinstance(knowledge, Present) or knowledge.again is None:
            raise ValueError(
                "A nonlinear system with Q2 takes no known= or problem=. Put the plan in a problem "
                "with a longer horizon and call recover, or give a Matern as V."
            )
        longer = knowledge.again(eqx.tree_at(lambda p: p.system.t1, own, stretch.system.t1))
        knowledge, earlier = longer.knowledge, times
        result = earlier_failure_or(result, longer.result)

    invalid, ahead = checks.failed_after(result), None
    if isinstance(knowledge, Present):
        within, state = None, knowledge.state
    else:
        within, state, outcome = _through_record(knowledge, earlier, reader, invalid, route)
        result = earlier_failure_or(result, outcome)
    if is_filtered:
        if plan is not own and holds_next_input(plan):
            state = with_next_input(state, own, plan, now)
        request = Request(centred=True, data={}, times=later, horizon=_length(own, stretch))
        run = partial(predicted, stretch, request, reader, state, invalid)
        ahead, outcome, _ = until_integrated(run, route)
        result = earlier_failure_or(result, outcome)
    parts = within, ahead.outputs if ahead else cast(Outputs, within)
    moments, result = _joined((own, stretch), reader, parts, times, result)
    mean, cov = checks.finish(moments, result, throw)
    if throw and ahead and plan.system._matrix is None:
        warn_if_curved(ahead.nonlinearity)
    return Forecast(*shaped_like(ts, (times, mean, cov)), result)


def _check_times(
    own: Problem, plan: Problem, now: Array, ts: Array, checks: Checks, is_running: bool
) -> None:
    t0, dt = own.system.t0, own.system._dt
    if not len(ts):
        raise ValueError("ts must hold at least one time.")
    checks.finite("ts", ts)
    if is_running:
        message = "ts must not come before the filter's time"
        is_past = lambda ts, now, t0: ts < now - time_rounding(t0, now - t0)
        checks.refuse(message, is_past, ts, now, t0)
    without_end(own).system.check_times(checks, "ts", ts)
    if dt is not None and plan is not own:
        message = "problem must have the dt of the estimate's system"
        checks.refuse(message, lambda a, b: a != b, plan.system._dt, dt)


def _at_all_times(own: Problem, plan: Problem) -> Problem:
    """The plan, with a horizon that holds every time that may be asked for."""
    return eqx.tree_at(lambda p: p.system.t0, without_end(plan), own.system.t0)


@compiled
def _length(own: Problem, stretch: Problem) -> Float[Array, ""]:
    return stretch.system.t1 - own.system.t0


@compiled
def _is_any_before(ts: Array, t1: Array) -> Bool[Array, ""]:
    return jnp.any(ts < t1)


def _through_record(
    record: Record, ts: Array, sensor: Points | None, invalid: Bool[Array, ""], route: Route
) -> tuple[Outputs, State, RESULTS]:
    """The answer at `ts` within the horizon, and the state at its end."""
    request = dataclasses.replace(record.request, times=None, covariances=False, states_only=False)
    problem, request = padded(record.problem, request, route)
    request = dataclasses.replace(request, times=ts, after=True)
    run = partial(predicted, problem, request, sensor, None, invalid)
    (outputs, state, _), result, _ = until_integrated(run, route)
    if record.smooths:  # at the end of the horizon, the filter's answer is the smoother's
        choices = [
            lambda: (outputs, result),
            lambda: smoothed(problem, request, sensor, invalid, route),
        ]
        is_needed = _is_any_before(ts, problem.system.t1)
        outputs, later = fall_back(lambda choice: choice(), choices, lambda _: is_needed)
        result = earlier_failure_or(result, later)
    if record.limited is None:
        return outputs, state, result
    limited = Record(*record.limited, record.smooths)
    moved, end, later = _through_record(limited, ts, sensor, invalid, route)
    state = state | {"mean": _with_mean_of(record.problem, state["mean"], end["mean"])}
    return outputs._replace(mean=moved.mean), state, earlier_failure_or(result, later)


@compiled
def _with_mean_of(problem: Problem, mean: Array, other: Array) -> Array:
    """`mean` with the `other`'s x and input states. What follows those may differ in length."""
    n, _, input_states, _ = sizes_of(problem)
    return mean.at[: n + input_states].set(other[: n + input_states])


@compiled
def _joined(
    problems: tuple[Problem, Problem],
    sensor: Points | None,
    parts: tuple[Outputs | None, Outputs],
    ts: Array,
    result: RESULTS,
) -> tuple[tuple[Array, Array], RESULTS]:
    """The mean and the covariance at each of `ts`, from the part of the time in which it lies."""
    (own, stretch), (within, ahead), now = problems, parts, problems[1].system.t0

    def moments(problem: Problem, found: Outputs) -> tuple[Array, Array]:
        return (found.mean, found.cov) if sensor is None else readings_from(problem, sensor, found)

    found = moments(stretch, ahead)
    if within is not None:
        found = jax.vmap(tree_where)(ts > now, found, moments(own, within))
    outside = jnp.any(leaves_limits(stretch, ts, ahead) & (ts > now))
    result = earlier_failure_or(result, first_failure((outside, RESULTS.forecast_outside_limits)))
    return nan_if_failed(found, result), result
