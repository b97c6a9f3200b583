"""The filter as a state that takes readings as they come."""

import dataclasses
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compat.tracing import is_tracing
from ..engine import Gate
from ..model.arguments import CoefficientLike, Scalar
from ..model.arrays import as_float, as_scalar, expect_shape
from ..model.checks import Checks
from ..model.coefficient_checks import check_coefficient, check_cover, check_signals_within
from ..model.data import Data, as_data, as_reading, check_names
from ..model.discrete import nearest_step
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensor_base import SampledSensor, channels, per_sample_fields
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, Signal, shape_of, traced_coefficient
from ..model.system import System
from ..nonlinear.validity import warn_if_curved
from ..numerics.tolerances import time_rounding
from ..runtime.host import indexed, is_traced, on_host, reshaped, xp
from ..runtime.memo import Memo, memo_field
from ..runtime.plain import short_cuts
from ..runtime.results import RESULTS, earlier_failure_or, nan_if_failed
from ..runtime.sigmas import sigmas_of
from ..runtime.solvers import Solver
from .control_loop import Arrivals, FilterLoop, is_time_invariant
from .filter import filter_route, filterable
from .innovations import Innovations
from .last_update import layout_of, no_update, places, unpacked
from .new_numbers import holds_next_input, with_next_input, with_structure_of
from .past import Past, check_of_record, start_of_update, with_update
from .stretch import State, filter_stretch, restricted

Taken: TypeAlias = dict[str, Int[Array, ""]]  # how many samples each sensor has given


class RunningFilter(eqx.Module):
    """The filter at time `t`. `update` costs the same however many readings came before.

    It gives what `kalman_bucy` gives for the whole record, in a Python loop or under `scan`. Make
    one with `start_filter`. `save` and `load` keep it, so that it can be resumed.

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
        mean, n = self._state["mean"], self.problem.system.state_size
        return mean if mean.shape[-1] == n else indexed(mean, np.s_[..., :n])

    @property
    def cov(self) -> Float[Array, "n n"]:
        """Its claimed covariance."""
        cov, n = self._state["cov"], self.problem.system.state_size
        return cov if cov.shape[-1] == n else indexed(cov, np.s_[..., :n, :n])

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
        each = places(layout_of(self.problem)).items()
        flags = lambda kept: {name: kept[..., place.stop - 1] > 0 for name, place in each}
        return on_host(flags)(self._state["last_update"])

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
        if self.t.dtype.itemsize < 8 and not is_traced(self):
            self.problem.system._check_step(t, self.t)
        if problem is not None:
            return _update_with(self, t, data, known, problem)
        return _quick_update(self, t, data, known) or _update(self, t, data, known, Checks())


def as_arrivals(data: Arrivals | None) -> Arrivals:
    """The readings of one update as a dict."""
    if data is not None and not hasattr(data, "keys"):
        raise ValueError(f'data must be a dict by sensor name, as in {{"y": {data!r:.40}}}.')
    return {} if data is None else dict(data)


def _is_before(t: Array, now: Array, t0: Array) -> Array:
    return t < now - time_rounding(t0, now - t0)


def _is_beyond(t: Array, ts: Array) -> Array:
    return t > ts[-1] + time_rounding(ts[0], ts[-1] - ts[0])


def _signals_in(tree: PyTree) -> list[Signal]:
    return [x for x in jax.tree.leaves(tree, callable) if isinstance(x, Signal)]


def _checked_time(system: System, now: Array, t: Scalar, checks: Checks) -> Float[Array, ""]:
    t = as_scalar(t, "t")
    checks.finite("t", t)
    t = nearest_step(system, t)
    system.check_times(checks, "t", t)
    checks.refuse("t must not come before the filter's time", _is_before, t, now, system.t0)
    return on_host(lambda t, now: xp.where(t < now, now, t))(t, now)


def _check_signals(stretch: Problem, checks: Checks) -> None:
    """The signals cover the stretch. With an endless horizon, that could not be checked before."""
    system = stretch.system
    for signal in _signals_in((system, stretch.prior)):
        check_cover(checks, "The system or the prior", signal, (system.t0, system.t1))
    for function in filter(callable, jax.tree.leaves((system, stretch.prior), callable)):
        states = system.state_size if function is system._function else 0
        check_signals_within(
            checks, "The system or the prior", function, (system.t0, system.t1), states
        )
    for name, sensor in stretch.sensors.items():
        for signal in _signals_in(sensor):
            if isinstance(sensor, Interval):
                check_cover(checks, f"sensor {name!r}", signal, (sensor.start, sensor.end))
            elif not signal.hold:
                message = f"t must lie within the times of each Signal of sensor {name!r}"
                checks.refuse(message, _is_beyond, system.t1, signal.ts)


@on_host
def _horizon(t0: Array, t1: Array, t: Array) -> Float[Array, ""]:
    """The length of the horizon or, if it has no end, the time so far."""
    return xp.where(xp.isinf(t1), t, t1) - t0


def checked_update(
    problem: Problem,
    now: Array,
    taken: Taken,
    t: Scalar,
    data: Arrivals,
    known: CoefficientLike | None,
    checks: Checks,
) -> tuple[Array, Data, Coefficient | None]:
    """The time, the readings and the control of an update, converted and checked."""
    t, n, data = (
        _checked_time(problem.system, now, t, checks),
        problem.system.state_size,
        dict(data),
    )
    if (known := None if known is None else traced_coefficient(known, "known")) is not None:
        expect_shape("known", shape_of(known, "known"), (n,), *([()] if n == 1 else []))
        check_coefficient(checks, "known", known, (now, t))
    check_names(problem, data, "data", complete=False)
    for name, y in data.items():
        sensor, label = problem.sensors[name], f"data of sensor {name!r}"
        if isinstance(sensor, Points):
            data[name] = reshaped(as_reading(y, label, channels(sensor)), (1, -1))
            if name in taken:
                message = f"sensor {name!r} has values for {len(sensor.ts)} samples and no more"
                checks.refuse(message, lambda k, n=len(sensor.ts): k >= n, taken[name])
    return t, cast(Data, data), known


def next_stretch(
    problem: Problem,
    start: Array,
    taken: Taken,
    t: Array,
    data: Data,
    known: Coefficient | None,
    checks: Checks,
) -> tuple[Problem, Data, Array]:
    """The problem from `start` to `t`, its data, and the length of the whole horizon."""
    stretch = restricted(problem, start, t, {x: taken.get(x) for x in data}, known)
    _check_signals(stretch, checks)
    horizon = _horizon(problem.system.t0, problem.system.t1, t)
    return stretch, as_data(stretch, data, checks), horizon


def _update_with(
    running: RunningFilter, t: Scalar, data: Arrivals, known: CoefficientLike | None, new: Problem
) -> RunningFilter:
    checks, old, state = Checks(), running.problem, running._state
    new = with_structure_of(old, filterable(new, checks, may_be_endless=True), running.t, checks)
    if holds_next_input(new):
        state = with_next_input(state, old, new, running.t)
    running = dataclasses.replace(running, problem=new, _state=state)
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
    taken = on_host(lambda taken: {k: n + (k in data) for k, n in taken.items()})(running._taken)
    new = dataclasses.replace(
        running, t=t, result=result, _state=state, _taken=taken, _past=past, _gate=gate
    )
    if running.throw and not problem.is_linear:
        warn_if_curved(nonlinearity)
    new._memo.update(running._memo)
    return new


def _quick_update(
    running: RunningFilter, t: Scalar, data: Arrivals, known: CoefficientLike | None
) -> RunningFilter | None:
    """`_update` by a `FilterLoop`, where one serves. A failed state is NaN, and is not served."""
    if is_tracing():
        return None
    fields = vars(running)
    memo = fields["_memo"]
    if "loop" not in memo:
        problem = running.problem
        exact = short_cuts.value and not running.solver.always_integrate
        serves = exact and not running.t.ndim and is_time_invariant(problem)
        memo["loop"] = FilterLoop(problem, running.alpha) if serves else None
    loop = memo["loop"]
    present = fields["t"], fields["_state"], fields["_gate"]
    if not (found := loop and loop.update(*present, t, data, known)):
        return None
    new = object.__new__(RunningFilter)  # its constructor would take as long as the update
    vars(new).update(fields, t=found[0], _state=found[1], _gate=found[2])
    return new


def first_stretch(problem: Problem) -> Problem:
    """The problem at t0 alone, with any jump there."""
    for name, sensor in problem.sensors.items():
        if isinstance(sensor, SampledSensor) and sensor._integrators:
            raise ValueError(
                f"Sensor {name!r} reads {type(sensor).__name__}, which need kalman_bucy."
            )
    t0 = problem.system.t0
    instant = restricted(problem, as_scalar(-np.inf, "t"), t0, {}, None)
    return eqx.tree_at(lambda p: p.system.t0, instant, t0)


def no_samples_taken(problem: Problem) -> Taken:
    """A count of 0 for each sensor that has values for each sample."""
    return {
        name: jax.device_put(np.zeros((), int))
        for name, sensor in problem.sensors.items()
        if isinstance(sensor, Points) and per_sample_fields(sensor)
    }
