"""What a running filter of a nonlinear problem keeps of its past, in arrays of a fixed size.

Its update goes back to the last reading, as that of `kalman_bucy` does. And a filter is lost, if at
all, mostly while its prior is still wide: so it keeps its first updates, for the smoother to check.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.data import Data
from ..model.misfit import misfit_limit
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensor_base import channels, per_sample_fields
from ..model.signals import Coefficient, Signal
from ..numerics.loops import tree_where
from ..numerics.step_control import with_row
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .lost import checked_if, is_lost
from .stretch import State, restricted

_KEPT = 128  # updates


class Past(NamedTuple):
    """The filter at its last reading or control, and its first updates."""

    since: Float[Array, ""]
    state: State
    count: Int[Array, ""]  # of the updates; more than are kept once the record has ended
    times: Float[Array, " kept"]
    controls: Float[Array, "kept n"]
    data: dict[str, Float[Array, "kept m"]]
    misfit: Float[Array, ""]
    checked: Float[Array, ""]  # the misfit at the last check


@compiled
def no_past(problem: Problem, state: State) -> Past:
    """The past at t0."""
    zero, system = jnp.zeros(()), problem.system
    data = {
        name: jnp.full((_KEPT, channels(s)), jnp.nan, float) for name, s in problem.sensors.items()
    }
    record = jnp.full(_KEPT, system.t0), jnp.zeros((_KEPT, system.state_size)), data
    return Past(system.t0, state, jnp.zeros((), int), *record, zero, zero)


def _has_reading(data: Data) -> Bool[Array, ""]:
    return jnp.any(jnp.array([~jnp.isnan(jnp.asarray(y)).all() for y in data.values()], bool))


@compiled
def start_of_update(past: Past, now: Array, state: State, data: Data) -> tuple[Array, State]:
    """The time and the state from which an update with no control starts."""
    return tree_where(_has_reading(data), (past.since, past.state), (now, state))


def _is_recorded(problem: Problem) -> bool:
    """Whether the first updates can be posed as one problem."""
    return not any(map(per_sample_fields, problem.sensors.values()))  # pyright: ignore


@compiled
def _recorded(problem: Problem, past: Past, alpha: Array) -> tuple[Problem, Request]:
    """The first updates as one problem, with their readings."""
    t0, now = problem.system.t0, past.times.max()
    times = jnp.where(jnp.arange(_KEPT) < past.count, past.times, now)
    control = Signal(jnp.append(t0, times[:-1]), past.controls, hold=True)
    whole = restricted(problem, jnp.full_like(t0, -jnp.inf), now, {}, control)
    sensors = {name: eqx.tree_at(lambda s: s.ts, s, times) for name, s in problem.sensors.items()}
    whole = eqx.tree_at(lambda p: (p.system.t0, p.sensors), whole, (t0, sensors))
    return whole, Request(centred=True, data=dict(past.data), alpha=alpha)


@compiled
def with_update(
    problem: Problem,
    past: Past,
    t: Array,
    state: State,
    data: Data,
    known: Coefficient | None,
    misfit: Array,
    is_new: bool,
) -> tuple[Past, Bool[Array, ""]]:
    """The past after an update that added this `misfit`, and whether to check the filter now.

    That is so if the misfit is too large, and has doubled since the last check. The record ends
    where the problem `is_new`.
    """
    since, state = tree_where(
        _has_reading(data) | (known is not None or is_new), (t, state), (past.since, past.state)
    )
    control = jnp.zeros_like(past.controls[0]) + (0 if known is None or callable(known) else known)
    readings = {
        name: jnp.asarray(data[name]).ravel() if name in data else rows[0] * jnp.nan
        for name, rows in past.data.items()
    }
    row = lax.stop_gradient((t, control, readings))
    times, controls, kept = with_row((past.times, past.controls, past.data), row, past.count)
    count = jnp.minimum(past.count + (_KEPT + 1 if callable(known) or is_new else 1), _KEPT + 1)
    misfit = past.misfit + lax.stop_gradient(misfit)
    past = Past(since, state, count, times, controls, kept, misfit, past.checked)
    if not _is_recorded(problem):
        return past, jnp.zeros((), bool)
    whole, request = _recorded(problem, past, jnp.zeros(()))
    limit = misfit_limit(whole, request.data or {}, request.gaps(whole))
    suspect = (count <= _KEPT) & (past.misfit > jnp.maximum(limit, 2 * past.checked))
    return past._replace(checked=jnp.where(suspect, past.misfit, past.checked)), suspect


def check_of_record(
    problem: Problem, past: Past, alpha: Array, suspect: Array, route: Route
) -> RESULTS:
    """`filter_lost` if the smoother explains a `suspect` filter's first updates far better."""
    if not _is_recorded(problem):
        return RESULTS.successful
    return checked_if(
        suspect, lambda: is_lost(*_recorded(problem, past, alpha), past.misfit, route)
    )
