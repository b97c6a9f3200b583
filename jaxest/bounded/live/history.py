"""The positional estimator with no unknown input: every reading is a row on x0 (section 6)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...engine import anchors_of, move, transition
from ...model.clock import pace_of
from ...model.problem import Problem
from ...model.sensor_base import sample_rows
from ...model.signals import value_at
from ...numerics.loops import if_needed
from ...numerics.tolerances import is_single
from ...runtime.results import RESULTS, first_failure
from ...runtime.route import as_route
from ..answers import LiveBounds
from ..dual import begin
from ..program import (
    accuracy_of,
    all_finite,
    forms_from,
    maps_at,
    prior_rows,
    reading_rows,
    replaced,
    sensors_of,
)
from ..rounding import map_error, may_underflow
from ..rows import Rows, finite_or_zero, join, rescale, units_of
from ..solve import outcome
from .memory import Buffer, absorb, empty_memory, report
from .stretch import Arrival, Fixed, PlannedMaps

# Without an end, the rows' rounding is taken to be that of this many steps.
_ENDLESS = 10**9


class History(NamedTuple):
    """What changes with each reading.

    Attributes:
        memory: the rows and the supports.
        map: from (x0, 1) to the state at the last reading, without the controls.
        forced: what the controls add to that state.
        steered: whether there has been a control.
    """

    memory: Buffer
    map: Float[Array, "n k+1"]
    forced: Float[Array, " n"]
    steered: Bool[Array, ""]


def empty_history(fixed: Fixed) -> tuple[PlannedMaps, History, Bool[Array, ""]]:
    """The plan, the history before any reading, and whether the integration succeeded."""
    problem = fixed.problem
    system, sensors, prior = problem.system, sensors_of(problem), prior_rows(problem)
    # Readings may come at any time, so the unknowns are scaled using the whole horizon.
    probes = system.t0 + _length(problem) * jnp.linspace(0, 1, 17) ** 3
    times = [probes, *(sensor.ts for sensor in sensors.values())]
    (probed, *maps), ok = maps_at(problem, times, fixed.solver)
    seen = [prior]
    for sensor in sensors.values():
        H = jnp.max(jnp.abs(sample_rows(sensor)), axis=0, initial=0)
        d = forms_from(jnp.abs(probed)[:, :, None], H.T[..., None]).d
        limits = jnp.concatenate([x.ravel() for x in jax.tree.leaves(sensor.noise)])
        level = jnp.full(d.shape[1], jnp.abs(finite_or_zero(limits)).max(initial=0))
        seen.append(Rows(jnp.where(jnp.isfinite(d), d, 0), -level, level))
    units = units_of(jax.lax.stop_gradient(join(*seen)))
    anchors = anchors_of(system, as_route(fixed.solver))
    memory = empty_memory(rescale(prior, units), len(fixed.ps), fixed.capacity)
    history = History(memory, anchors.maps[..., 0], jnp.zeros(system.state_size), jnp.array(False))
    return PlannedMaps(dict(zip(sensors, maps, strict=True)), anchors, units), history, ok


def _length(problem: Problem) -> Float[Array, ""]:
    """The horizon's length. For an endless one, a time in which the states show themselves."""
    system = problem.system
    assert system._matrix is not None
    if system._dt is not None:
        typical = system.state_size * system._dt
    else:
        rate = jnp.max(jnp.abs(value_at(system._matrix, system.t0)))
        typical = 1 / jnp.where(rate > 0, rate, 1)
    length = jnp.where(jnp.isinf(system.t1), typical, system.t1 - system.t0)
    if is_single():  # which could not bear units that suit only the end of a long growth
        last = jnp.concatenate([system.t0[None], *(s.ts for s in sensors_of(problem).values())])
        length = jnp.where(last.max() > system.t0, last.max() - system.t0, length)
        A = value_at(system._matrix, system.t0).reshape(1, system.state_size, -1)
        length = jnp.minimum(
            length, 4 * (1 / pace_of(A).fastest if system._dt is None else typical)
        )
    return jax.lax.stop_gradient(length)


def extend(fixed: Fixed, before: History, new: Arrival) -> tuple[History, LiveBounds]:
    """Take in one reading, and bound each of the directions."""
    problem, plan, _, current, capacity, solver = fixed
    assert plan is not None and new.planned is not None
    system, directions, units = problem.system, fixed.ps, plan.units

    def moved() -> tuple[Array, Array]:
        start = before.map[..., None], new.since[None]
        maps, ok = move(system, plan.anchors, *start, new.t[None], as_route(solver))
        return maps[..., 0], ok

    planned = new.planned, jnp.array(True)
    if isinstance(new.scheduled, bool):
        free, ok = planned if new.scheduled else moved()
    else:
        free, ok = if_needed(~new.scheduled, moved, planned)
    steered, steer = before.steered | new.steers, partial(_forced, fixed, before.forced, new)
    forced, integrated = if_needed(steered, steer, (before.forced, jnp.array(True)))
    ok &= integrated
    now = free.at[:, -1].add(forced)
    accuracies = (accuracy_of(problem, solver, more) for more in (_ENDLESS, capacity))
    accuracy = jnp.where(jnp.isinf(system.t1), *accuracies)
    if is_single():
        accuracy = map_error(system, solver, jnp.maximum(new.since, new.t), new.steps)
    peak = jnp.abs(before.map[:, -1:]) + jnp.abs(before.forced[:, None])
    rows = reading_rows(forms_from(now[..., None], new.rows.T, peak), new.readings, accuracy)
    rows = rescale(rows, units)

    view = now if current else jnp.eye(directions.shape[1], directions.shape[1] + 1)
    forms = forms_from(view[..., None], directions.T, peak if current else 0.0)
    ps = forms.d.T * units[None]
    memory = absorb(before.memory, rows, new.channels, new.t, ps, accuracy, capacity, current)
    value, x, tight = report(memory, ps, accuracy)
    value += forms.margins(x * units[None], accuracy)
    state = (x * units[None]) @ view[:, :-1].T + view[None, :, -1]
    lost = ~all_finite(rows.d, now) | may_underflow(units, new.t - system.t0)
    result = first_failure((~ok, RESULTS.integration_failed), (lost, RESULTS.unresolved_bounds))
    value, exact = value + forms.offset, (memory.count <= capacity) & tight
    steps, result = memory.runs.steps, outcome(False, result, memory.runs.status)
    found = LiveBounds(new.t, value, state, memory.support_times, steps, exact, result)
    return History(memory, free, forced, steered), found


def _forced(fixed: Fixed, forced: Array, new: Arrival) -> tuple[Array, Array]:
    """The controls' effect at the new time."""
    system, end = fixed.problem.system, jnp.where(new.t < new.since, new.since, new.t)
    alone = {} if system.jumps is None else {"jumps": None}
    known = None if new.known is None else system._rate_of(new.known)
    stretch = replaced(system, t0=new.since, t1=end, C=forced[:, None], known=known, **alone)
    maps, ok = transition(stretch, end[None], as_route(fixed.solver))
    return maps[..., 0].sum(axis=1), ok


def stored(history: History, fixed: Fixed) -> dict[str, Array]:
    """The history as plain arrays, with rows on x0 itself. The names are a stored format."""
    memory, (ring, units) = history.memory, _ring_and_units(fixed)

    def as_table(rows: Rows) -> Array:
        return jnp.concatenate([rows.d.mT / units, jnp.stack([rows.lower, rows.upper], -1)], -1)

    return {
        "rows": as_table(memory.rows.take(ring)),
        "times": memory.times[ring],
        "count": memory.count,
        "support_rows": as_table(memory.held),
        "support_times": memory.support_times,
        "support_places": memory.runs.support.index,
        "support_sides": memory.runs.support.side,
        "map": history.map,
        "forced": history.forced,
        "steered": history.steered,
    }


def restored(empty: History, fixed: Fixed, state: dict[str, Array]) -> History:
    """The inverse of `stored`. The next update solves again, from the stored supports."""
    ring, units = _ring_and_units(fixed)
    tables = state["rows"], state["support_rows"]
    rows, held = (Rows((x[..., :-2] * units).mT, x[..., -2], x[..., -1]) for x in tables)
    rows, times = jax.tree.map(
        lambda old, new: old.at[..., ring].set(new), empty.memory[:2], (rows, state["times"])
    )
    support = empty.memory.runs.support._replace(
        index=state["support_places"], rows=held, side=state["support_sides"]
    )
    runs = jax.vmap(begin)(support)
    memory = empty.memory._replace(rows=rows, times=times, count=state["count"], runs=runs)
    memory = memory._replace(held=held, support_times=state["support_times"])
    return History(memory, state["map"], state["forced"], state["steered"])


def _ring_and_units(fixed: Fixed) -> tuple[slice, Float[Array, " k"]]:
    assert fixed.plan is not None
    first = len(prior_rows(fixed.problem).lower)
    return slice(first, first + fixed.capacity), fixed.plan.units
