"""What `linearise` makes of a map: a `DiscreteSystem` whose state is [x; parameters; 1]."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.discrete import DiscreteSystem
from ..model.signals import Coefficient, count_up_to
from ..model.system import Jumps
from ..numerics.batched import matvec
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from .steps import Grid, StepPath, run_map, steps_or_nan
from .tangents import LinearisedField, first_order, start_to_first_order


class LinearisedStep(LinearisedField):
    """F of that system. Each step is a piece, so that the engine has a node there."""

    function: Callable[[Array, Array, Array], Array]
    parameters: Float[Array, " p"]
    path: StepPath
    times: Float[Array, " room"]

    @property
    def ts(self) -> Float[Array, " room"]:
        return self.times

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "n+p+1 n+p+1"]:
        return self.piece(count_up_to(self.ts, t), t)

    def piece(self, passed: Int[Array, ""], t: Float[Array, ""]) -> Float[Array, "n+p+1 n+p+1"]:
        t = self.ts[jnp.maximum(passed - 1, 0)]
        rows = first_order(partial(self.function, t), self.path(t), self.parameters)
        return jnp.vstack([rows, jnp.eye(rows.shape[1])[len(rows) :]])

    def neglected(self, t: Array, z: Array) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        n, dt, t = self.path.states.shape[1], self.path.grid.dt, jnp.minimum(t, self.ts[-1])
        rows = self(t)[:n]
        error = self.function(t, z[:n], z[n:-1]) - matvec(rows, z)
        return (rows[:, :n] - jnp.eye(n)) / dt, error / dt


class LinearisedMap(DiscreteSystem):
    """That system. A jump at t0 adds to its initial state what C cannot: a constant."""

    jumps: Jumps  # pyright: ignore[reportIncompatibleVariableOverride, reportGeneralTypeIssues]

    def __init__(self, F: LinearisedStep, G: Coefficient | None, C: Array, offset: Array) -> None:
        grid = F.path.grid
        super().__init__(F, G, dt=grid.dt, t0=grid.t0, t1=grid.t1, C=C)
        self.jumps = Jumps(grid.t0, offset)


@compiled
def linearised_step(
    function: Callable[[Array, Array, Array], Array],
    parameters: Float[Array, " p"],
    x0: Float[Array, " n"],
    x0_slopes: Float[Array, "n p"],
    grid: Grid,
) -> tuple[tuple[LinearisedStep, Array, Array], RESULTS]:
    """F, C and the constant of the initial state, along the nominal path."""
    states = run_map(grid, lambda t, x: jnp.asarray(function(t, x, parameters), x.dtype), x0)
    path, result = steps_or_nan(grid, states)
    F = LinearisedStep(function, parameters, path, grid.starts)
    return (F, *start_to_first_order(x0, x0_slopes, parameters)), result
