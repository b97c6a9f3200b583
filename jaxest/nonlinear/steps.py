"""Paths in discrete time, and the linear system about one.

A path is a table with a row for each step. Its length is fixed when the program is traced, and rows
beyond the horizon repeat the last one. A path that restarts at every step is multiple shooting at
its finest: no error is ever carried forward, however unstable the map.
"""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.discrete import DiscreteSystem, SteppedSystem
from ..model.problem import Problem, sampled_sensors
from ..model.signals import Signal
from ..numerics.batched import matvec
from ..numerics.loops import if_needed
from ..runtime.results import RESULTS, first_failure, nan_if_failed
from .dynamics import right_side

_LEAST_ROOM = 1024  # steps, for a horizon whose length is not known while tracing


class Grid(eqx.Module):
    """The times t0 + k dt for k up to `count`, in a table with room for `room` steps."""

    t0: Float[Array, ""]
    dt: Float[Array, ""]
    t1: Float[Array, ""]
    room: int = eqx.field(static=True)

    @property
    def count(self) -> Int[Array, ""]:
        """How many steps the horizon has."""
        return self.row_of(self.t1)

    def row_of(self, t: Float[Array, "..."]) -> Int[Array, "..."]:
        """The number of the step at `t`."""
        return jnp.rint(lax.stop_gradient((t - self.t0) / self.dt)).astype(int)

    @property
    def times(self) -> Float[Array, " room+1"]:
        """The time of each state."""
        return self.t0 + self.dt * jnp.minimum(jnp.arange(self.room + 1), self.count)

    @property
    def starts(self) -> Float[Array, " room"]:
        """The time at which each step starts. None starts at t1, where the map need not exist."""
        last = jnp.maximum(self.count - 1, 0)
        return self.t0 + self.dt * jnp.minimum(jnp.arange(self.room), last)


def room_for(system: SteppedSystem, samples: int) -> int:
    """For how many steps a table has room. If their number is traced, it is a guess."""
    return max(2 * samples, _LEAST_ROOM) if system._steps is None else max(system._steps, 1)


def step_rows(problem: Problem) -> int:
    """How many rows a table of the states at all steps has; 0 in continuous time."""
    if not isinstance(system := problem.system, SteppedSystem):
        return 0
    return 1 + room_for(system, sum(len(s.ts) for s in sampled_sensors(problem).values()))


def grid_of(problem: Problem) -> Grid:
    """The steps of a problem in discrete time."""
    system = cast(SteppedSystem, problem.system)
    return Grid(system.t0, system.dt, system.t1, step_rows(problem) - 1)


class StepPath(eqx.Module):
    """The state at each step."""

    grid: Grid
    states: Float[Array, "room+1 n"]

    def __call__(self, t: Float[Array, "..."]) -> Float[Array, "... n"]:
        return self.states[jnp.clip(self.grid.row_of(t), 0, self.grid.room)]


def run_map(
    grid: Grid, advance: Callable[[Array, Array], Array], x0: Float[Array, " n"]
) -> Float[Array, "room+1 n"]:
    """The states from `x0` on, where `advance(t, x)` is the state that follows x."""

    def one_step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        t, is_taken = row
        return (if_needed(is_taken, lambda: advance(t, x), x),) * 2

    rows = grid.starts, jnp.arange(grid.room) < grid.count
    return jnp.concatenate([x0[None], lax.scan(one_step, x0, rows)[1]])


def steps_or_nan(
    grid: Grid, states: Float[Array, "room+1 n"], failed: Bool[Array, ""] | bool = False
) -> tuple[StepPath, RESULTS]:
    """The path through `states`, and whether it is whole and finite. If not, it is NaN."""
    result = first_failure(
        (grid.count > grid.room, RESULTS.too_many_steps),
        (failed | ~jnp.isfinite(states).all(), RESULTS.no_trajectory),
    )
    return StepPath(grid, nan_if_failed(states, result)), result


def linear_steps(system: SteppedSystem, path: StepPath) -> DiscreteSystem:
    """`system` to first order about `path`.

    Its terms are signals, so the engine has a node at each step, and its work is linear in their
    number wherever the readings lie.
    """

    def first_order(t: Array, x: Array) -> tuple[Array, Array]:
        F, value = jax.jacfwd(lambda x: (right_side(system, t, x),) * 2, has_aux=True)(x)
        return F, value - matvec(F, x)

    ts = path.grid.starts
    F, known = (Signal(ts, values, hold=True) for values in jax.vmap(first_order)(ts, path(ts)))
    horizon = {"dt": system.dt, "t0": system.t0, "t1": system.t1}
    return DiscreteSystem(F, system.G, C=system.C, known=known, **horizon)
