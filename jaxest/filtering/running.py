"""The filter as a state that takes readings as they come."""

from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..calls.standard_form import routes_in_turn
from ..engine import Gate
from ..forecasting.forecast import Estimate, Forecast, Present, forecast_from
from ..forecasting.next_input import holds_next_input, with_next_input
from ..model.arguments import CoefficientLike, Scalar, Times
from ..model.arrays import as_float
from ..model.checks import Checks
from ..model.data import Data, check_names
from ..model.problem import Problem
from ..model.request import Request
from ..model.signals import Coefficient
from ..nonlinear.validity import warn_if_curved
from ..runtime.compile import compiled
from ..runtime.fall_back import fall_back
from ..runtime.memo import Memo, memo_field
from ..runtime.plain import short_cuts
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed
from ..runtime.sigmas import sigmas_of
from ..runtime.solvers import Solver
from .arrivals import Arrivals, as_arrivals
from .bookkeeping import (
    as_numbers,
    check_clock,
    checked_update,
    counted,
    next_stretch,
    of_the_state,
    rejections,
    runs_now,
)
from .control_loop import FilterLoop, HorizonLoop, holds_at_all_times, is_time_invariant
from .filter import filter_route, filterable
from .horizon import Horizon, Window, advance_horizon
from .innovations import Innovations
from .last_update import layout_of, no_update, unpacked
from .new_numbers import with_structure_of
from .past import Past, check_of_record, start_of_update, with_update
from .stretch import State, filter_stretch
from .window import needs_square_roots


class RunningFilter(eqx.Module):
    """The filter at time `t`. `update` costs the same however many readings came before.

    With no window it gives what `kalman_bucy` gives for the whole record. Make one with
    `start_filter`, and run it in a Python loop or under `scan`.
    `save` and `load` keep it, so that it can be resumed.

    Attributes:
        t: the present time.
        result: how the updates so far ended.
        problem: the last that it was given.
    """

    t: Float[Array, ""]
    result: RESULTS
    problem: Problem = eqx.field(repr=False)
    alpha: Float[Array, ""]
    _state: State = eqx.field(repr=False)
    _taken: dict[str, Int[Array, ""]] = eqx.field(repr=False)  # of sensors with values per sample
    solver: Solver = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    _past: Past | None = eqx.field(default=None, repr=False)
    _gate: Gate | None = eqx.field(default=None, repr=False)
    _window: Window | None = eqx.field(default=None, repr=False)
    _memo: Memo = memo_field()

    def __post_init__(self) -> None:
        if "last_update" not in self._state:  # as in the files of earlier releases
            blank = no_update(layout_of(self.problem)) + np.zeros((*self.t.shape, 1))
            self._state = self._state | {"last_update": as_float(blank, "last_update")}

    def __getattribute__(self, name: str) -> Any:
        # Equinox binds a method as a new module, which takes as long as a small update itself.
        if name == "update":
            return jax.tree_util.Partial(RunningFilter.update, self)
        return object.__getattribute__(self, name)

    @property
    def mean(self) -> Float[Array, " n"]:
        """The estimate of the state."""
        return of_the_state(self.problem, self._state["mean"], 1)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """Its claimed covariance."""
        return of_the_state(self.problem, self._state["cov"], 2)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of the readings so far."""
        return self._state["log_likelihood"]

    @property
    def sigma(self) -> Float[Array, " n"]:
        """The claimed standard deviation of each component."""
        return sigmas_of(self.cov)

    @property
    def rejected(self) -> dict[str, Bool[Array, ""]]:
        """By sensor name, whether the gate set aside its reading in the last update."""
        return rejections(self.problem, self._state["last_update"])

    def innovations(self, name: str) -> Innovations:
        """A sensor's innovation in the last update: (m,) values, (m, m) cov and (n, m) gain.

        If the update left the sensor out, the first two are NaN.
        """
        check_names(self.problem, {name: None}, "innovations", complete=False)
        return unpacked(layout_of(self.problem), name, self.t, self._state["last_update"])

    def update(
        self,
        t: Scalar,
        data: Arrivals | None = None,
        *,
        known: CoefficientLike | None = None,
        problem: Problem | None = None,
    ) -> "RunningFilter":
        """The filter at a later time `t`, within the horizon.

        Args:
            t: the new time; it may equal the present one.
            data: by sensor name. For `Points`, one reading (m,) taken at `t`; the sensor's own ts
                are ignored, and values given per sample are used in turn. For an `Interval`, its
                readings from the present time to `t`. NaN or None is a missing reading, and a
                sensor that gave nothing may be left out.
            known: (n,) the control since the present time, constant or varying. It is added to
                dx/dt or, for a `DiscreteSystem`, to x at each step.
            problem: what holds since the present time, and until another is given. It has the
                structure of the filter's own, with other numbers, also in what its functions close
                over. Its initial state is ignored.
        """
        data = as_arrivals(data)
        if self.t.dtype.itemsize < 8:
            check_clock(self.problem, self.t, t)
        if problem is not None:
            return _update_with(self, t, data, known, problem)
        return _quick_update(self, t, data, known) or _update(self, t, data, known, Checks())

    def forecast(
        self,
        ts: Times,
        *,
        sensor: str | None = None,
        known: CoefficientLike | None = None,
        problem: Problem | None = None,
    ) -> Forecast:
        """The `Forecast` at `ts`, from the present on. `known` and `problem` act as in `update`."""
        present, route = Present(self.t, self._state), filter_route(self.solver)
        estimate = Estimate(self.problem, present, self.result, route, self.throw)
        return forecast_from(estimate, ts, sensor, known, problem)


def _changed(running: RunningFilter, **fields: object) -> RunningFilter:
    """A copy that shares the memo. The constructor would take as long as a small update."""
    new = object.__new__(RunningFilter)
    vars(new).update(vars(running), **fields)
    return new


def _update_with(
    running: RunningFilter, t: Scalar, data: Arrivals, known: CoefficientLike | None, new: Problem
) -> RunningFilter:
    checks, old, state = Checks(), running.problem, running._state
    new = filterable(new, checks, may_be_endless=True, has_window=running._window is not None)
    new = with_structure_of(old, new, running.t, checks)
    if holds_next_input(new):
        state = with_next_input(state, old, new, running.t)
    running = _changed(running, problem=new, _state=state, _memo=Memo())
    return _quick_update(running, t, data, known) or _update(running, t, data, known, checks, True)


def _update(
    running: RunningFilter,
    t: Scalar,
    arrivals: Arrivals,
    known: CoefficientLike | None,
    checks: Checks,
    is_new: bool = False,
) -> RunningFilter:
    """The general update. `is_new` says that the problem is not that of the last one."""
    problem, route = running.problem, filter_route(running.solver)
    t, data, known = checked_update(problem, running.t, running._taken, t, arrivals, known, checks)
    if running._window is not None:
        return _horizon_update(running, t, data, known, checks)
    start, state, past = running.t, running._state, running._past
    if past is not None and known is None and not is_new:
        start, state = start_of_update(past, start, state, data)
    stretch, data, horizon = next_stretch(problem, start, running._taken, t, data, known, checks)
    request = Request(centred=True, data=data, alpha=running.alpha, horizon=horizon)
    posed = stretch, request, state, running._gate, checks.failed, route
    found, result = filter_stretch(*posed, layout_of(problem), not problem.is_linear)
    state, gate, used, nonlinearity, misfit = found
    result = earlier_failure_or(running.result, result)
    if past is not None:
        past, suspect = with_update(problem, past, t, state, used, known, misfit, is_new)
        lost = check_of_record(problem, past, running.alpha, suspect, route)
        state, result = nan_if_failed(state, lost), earlier_failure_or(result, lost)
        past = past._replace(state=nan_if_failed(past.state, lost))
    state = checks.finish(state, result, running.throw)
    if running.throw and not problem.is_linear:
        warn_if_curved(nonlinearity)
    taken = counted(running._taken, data)
    return _changed(running, t=t, result=result, _state=state, _taken=taken, _past=past, _gate=gate)


def _horizon_of(running: RunningFilter) -> Horizon:
    window = cast(Window, running._window)
    return Horizon(running.t, running._state, running._gate, window, running.result)


def _with_horizon(running: RunningFilter, horizon: Horizon, nonlinearity: Array) -> RunningFilter:
    if running.throw and not running.problem.is_linear:
        warn_if_curved(nonlinearity)
    t, state, gate, window, result = horizon
    return _changed(running, t=t, result=result, _state=state, _gate=gate, _window=window)


def _horizon_update(
    running: RunningFilter, t: Array, data: Data, known: Coefficient | None, checks: Checks
) -> RunningFilter:
    problem, varying = running.problem, known if callable(known) else None
    if varying is not None and not problem.is_linear:
        raise ValueError(
            "known varies in time, but a nonlinear moving horizon keeps one constant control for "
            "each update. Give shorter updates, or make it the system's own known."
        )
    _, data, _ = next_stretch(problem, running.t, running._taken, t, data, known, checks)
    numbers = as_numbers(problem, t, data, None if callable(known) else known)
    invalid = first_failure((checks.failed, RESULTS.invalid_input))
    old = _horizon_of(running)._replace(result=earlier_failure_or(running.result, invalid))
    posed = problem, running.alpha, running._taken, varying, old, numbers
    horizon, nonlinearity = fall_back(
        lambda route: compiled(advance_horizon, optimise=True)(route, *posed),
        routes_in_turn(filter_route(running.solver), False, posed),
        lambda found: needs_square_roots(found[0].result),
    )
    horizon = horizon._replace(state=checks.finish(horizon.state, horizon.result, running.throw))
    running = _changed(running, _taken=counted(running._taken, data))
    return _with_horizon(running, horizon, nonlinearity)


def _loop_for(running: RunningFilter) -> FilterLoop | HorizonLoop | None:
    problem, alpha = running.problem, running.alpha
    if running.t.ndim or not short_cuts.value:
        return None
    if running._window is not None:
        route = filter_route(running.solver)
        return HorizonLoop(problem, alpha, route) if holds_at_all_times(problem) else None
    serves = is_time_invariant(problem) and not running.solver.always_integrate
    return FilterLoop(problem, alpha) if serves else None


def _quick_update(
    running: RunningFilter, t: Scalar, data: Arrivals, known: CoefficientLike | None
) -> RunningFilter | None:
    """`_update` by a control loop, where one serves. A failed state is NaN, and is not served."""
    if not runs_now():
        return None
    fields = vars(running)
    memo = fields["_memo"]
    if "loop" not in memo:
        memo["loop"] = _loop_for(running)
    if type(loop := memo["loop"]) is HorizonLoop:
        moved = loop.update(_horizon_of(running), t, data, known)
        return moved and _with_horizon(running, *moved)
    present = fields["t"], fields["_state"], fields["_gate"]
    if not (found := loop and loop.update(*present, t, data, known)):
        return None
    return _changed(running, t=found[0], _state=found[1], _gate=found[2])
