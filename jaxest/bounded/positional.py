"""The online ("positional") estimator of section 6: warm-started dual simplex at each reading."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..engine import Anchors, Sweep, anchors_of, move, transition
from ..model.arrays import as_scalar
from ..model.checks import Checks
from ..model.data import as_reading
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure, spoil
from ..model.sensors import Points, channels, sample_rows
from ..model.signals import Signal, value_at
from ..runtime.jit import compiled, optimised
from .memory import Memory, absorb, empty_memory, report
from .program import (
    Readings,
    accuracy_of,
    all_finite,
    as_directions,
    check_count,
    check_problem,
    forms_from,
    prior_rows,
    reading_rows,
    readings_of,
    sensors_of,
)
from .rows import Rows, join, rescale, units_of
from .solve import accept_early_stop, finish, outcome


class LiveBounds(eqx.Module):
    """The bounds after one more reading. The leading axes are those of the directions.

    Attributes:
        time: of that reading.
        value: (...) as for `bounds`.
        state: (..., k), or (..., n) for the current state: the extremal state.
        support_times: (..., k) as for `bounds`, but in no order.
        steps: (...) how often this reading made the support change.
        exact: false once old readings have been dropped because `capacity` was exceeded. `value`
            is then still a valid bound, but may be loose.
        result: as for `bounds`. A failure persists in later updates; to recover, continue from the
            estimator as it was before the failure.
    """

    time: Float[Array, ""]
    value: Float[Array, "..."]
    state: Float[Array, "... n"]
    support_times: Float[Array, "... k"]
    steps: Int[Array, "..."]
    exact: Bool[Array, ""]
    result: RESULTS


class _Plan(NamedTuple):
    """Transition matrices and the scaling of the unknowns, computed before the first reading."""

    maps: dict[str, Float[Array, "n k+1 N"]]
    anchors: Anchors
    units: Float[Array, " k"]


class _Position(NamedTuple):
    """The part of the estimator that changes with each reading."""

    memory: Memory
    time: Float[Array, ""]
    map: Float[Array, "n k+1"]
    taken: dict[str, Int[Array, ""]]
    result: RESULTS


class PositionalEstimator(eqx.Module):
    """Hard bounds in real time. The estimator is immutable: `update` returns a new one.

    Args:
        problem: as for `bounds`, but with no unknown input.
        directions: (..., k) weights on x0, or (..., n) on the state with `current`.
        current: bound the state at the time of each reading, in place of x0.
        capacity: how many scalar readings are kept; by default one per sensor time and channel.
            Beyond that the oldest is dropped unless it is in a support, so a run of any length
            takes fixed memory and its bounds stay valid.
        solver: how time-varying coefficients are integrated.
    """

    problem: Problem
    directions: Float[Array, "... n"]
    _plan: _Plan
    _position: _Position
    current: bool = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    solver: Sweep | None = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        directions: Any,
        *,
        current: bool = False,
        capacity: int | None = None,
        solver: Sweep | None = None,
    ) -> None:
        checks = Checks()
        check_problem(problem, checks, "PositionalEstimator", inputs=False)
        system, sensors = problem.system, sensors_of(problem).values()
        size, of = (system.state_size, "the state") if current else (system.initial_size, "x0")
        self.directions = as_directions(directions, size, of, checks)
        if not sensors:
            raise ValueError("PositionalEstimator needs a problem with at least one sensor.")
        widest = max(map(channels, sensors))
        if capacity is None:
            capacity = max(sum(len(s.ts) * channels(s) for s in sensors), widest)
        check_count("capacity", capacity, widest)
        self.problem, self.current, self.capacity = problem, bool(current), int(capacity)
        self.solver = solver
        count = self.directions.size // size
        self._plan, self._position = _prepare(problem, count, self.capacity, solver, checks.failed)

    def update(
        self, y: Any, t: Any = None, *, sensor: str | None = None, throw: bool = True
    ) -> tuple["PositionalEstimator", LiveBounds]:
        """Take one reading. Returns the new estimator and its bounds, as `lax.scan` expects.

        Args:
            y: (m,), or a scalar for one channel; NaN is missing.
            t: its time, anywhere in the horizon. None: the next of the sensor's own times. In
                both cases, a per-sample H, error limit or effort advances by one sample.
            sensor: its name, which a problem with one sensor does not need.
            throw: raise on a failure, such as a reading that contradicts the earlier ones.
        """
        checks, names, system = Checks(), list(self.problem.sensors), self.problem.system
        name = names[0] if sensor is None and len(names) == 1 else sensor
        if name not in names:
            raise ValueError(f"sensor must be one of {names}, but is {sensor!r}.")
        source, label = sensors_of(self.problem)[name], f"the reading of sensor {name!r}"
        y = as_reading(y, label, channels(source))
        checks.refuse(f"{label} must be finite, or NaN if missing", lambda xp, y: xp.isinf(y), y)
        if t is not None:
            t = as_scalar(t, "t")
            checks.within("t", t, system.t0, system.t1)
            if isinstance(source.H, Signal):
                message = f"t must lie within the times of the H of sensor {name!r}"
                end = np.inf if source.H.hold else source.H.ts[-1]
                checks.refuse(
                    message, lambda xp, t, a, b: (t < a) | (t > b), t, source.H.ts[0], end
                )
        if t is None or _is_per_sample(source):
            message = (
                f"sensor {name!r} has only {len(source.ts)} times (to go on, pass t and give the "
                "sensor nothing per sample), so the count of its earlier readings must be lower"
            )
            if not len(source.ts):
                raise ValueError(f"sensor {name!r} has no times of its own: pass t.")
            checks.refuse(message, lambda xp, i: i >= len(source.ts), self._position.taken[name])
        position, found = _update(self, name, y, t, checks.failed)
        return eqx.tree_at(lambda e: e._position, self, position), finish(checks, found, throw)


def _is_per_sample(sensor: Points) -> bool:
    limits = sensor.noise.per_sample(channels(sensor))  # pyright: ignore[reportAttributeAccessIssue]
    rows = not callable(sensor.H) and sensor.H.ndim == 3
    effort = sensor.effort is not None and sensor.effort.ndim == 1
    return rows or effort or any(len(limit) != 1 for limit in limits)


@compiled
def _prepare(
    problem: Problem, directions: int, capacity: int, solver: Sweep | None, invalid: Array
) -> tuple[_Plan, _Position]:
    system, sensors, prior = problem.system, sensors_of(problem), prior_rows(problem)
    # Readings may come at any time, so the unknowns are scaled using the whole horizon.
    probes = system.t0 + (system.t1 - system.t0) * jnp.linspace(0, 1, 17) ** 3
    times = [probes, *(sensor.ts for sensor in sensors.values())]
    maps, ok = transition(system, jnp.concatenate(times), solver)
    probed, *maps = jnp.split(maps, np.cumsum([len(ts) for ts in times])[:-1], axis=-1)
    seen = [prior]
    for sensor in sensors.values():
        H = jnp.max(jnp.abs(sample_rows(sensor)), axis=0, initial=0)
        d = forms_from(jnp.abs(probed)[:, :, None], H.T[..., None]).d
        seen.append(Rows(jnp.where(jnp.isfinite(d), d, 0), *jnp.zeros((2, d.shape[1]))))
    units = units_of(jax.lax.stop_gradient(join(*seen)))
    anchors = anchors_of(system, solver)
    position = _Position(
        empty_memory(rescale(prior, units), directions, capacity),
        anchors.ts[0],
        anchors.maps[..., 0],
        {name: jnp.zeros((), jnp.int32) for name in sensors},
        first_failure((invalid, RESULTS.invalid_input), (~ok, RESULTS.integration_failed)),
    )
    return _Plan(dict(zip(sensors, maps, strict=True)), anchors, units), position


@optimised
def _update(
    estimator: PositionalEstimator, name: str, y: Array, t: Array | None, invalid: Array
) -> tuple[_Position, LiveBounds]:
    problem, (maps, anchors, units), before = (
        estimator.problem,
        estimator._plan,
        estimator._position,
    )
    sensor, i = sensors_of(problem)[name], before.taken[name]
    if t is None:
        t, now, ok = sensor.ts[i], maps[name][..., i], jnp.array(True)
    else:
        start = before.map[..., None], before.time[None]
        now, ok = move(problem.system, anchors, *start, t[None], estimator.solver)
        now = now[..., 0]
    H = jnp.atleast_2d(value_at(sensor.H, t))
    H = H[i] if H.ndim == 3 else H
    accuracy = accuracy_of(problem, estimator.solver, estimator.capacity)
    reading = Readings(*(x[0] for x in readings_of(sensor, y.reshape(1, -1), i)))
    rows = rescale(reading_rows(forms_from(now[..., None], H.T), reading, accuracy), units)

    *leading, size = estimator.directions.shape
    view = now if estimator.current else jnp.eye(size, size + 1)
    forms = forms_from(view[..., None], estimator.directions.reshape(-1, size).T)
    ps = forms.d.T * units[None]
    memory = absorb(before.memory, rows, t, ps, accuracy, estimator.capacity, estimator.current)
    value, x = report(memory, ps)
    state = (x * units[None]) @ view[:, :-1].T + view[None, :, -1]

    built = first_failure(
        (accept_early_stop(before.result) != RESULTS.successful, before.result),
        (~ok, RESULTS.integration_failed),
        (~all_finite(rows.d, now), RESULTS.unresolved_bounds),
    )
    result = outcome(invalid, built, memory.runs.status)
    fields = value + forms.offset, state, memory.support_times, memory.runs.steps
    fields = jax.tree.map(lambda x: x.reshape((*leading, *x.shape[1:])), fields)
    exact = memory.count <= estimator.capacity
    found = LiveBounds(t, *spoil(fields, accept_early_stop(result)), exact=exact, result=result)
    return _Position(memory, t, now, before.taken | {name: i + 1}, result), found
