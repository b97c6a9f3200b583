"""Many data sets on one problem: the recovered states are one matrix times the readings."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..engine.compiling import compiled
from ..engine.paths import paths
from ..engine.request import Request
from ..engine.settings import Solver, as_solver
from ..model.arrays import as_float, as_times, expect_shape
from ..model.checks import Checks
from ..model.data import as_missing, check_names
from ..model.prepare import checked_problem
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure
from ..model.sensors import Interval, channels


@compiled
def _affine_map(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[tuple[Array, Array], RESULTS]:
    """The states' response to each reading, (readings, Q n), and the states for readings of 0."""
    zero, unravel = ravel_pytree(request.data)

    def states(y: Array) -> tuple[Array, Any]:
        found, result = paths(
            problem, Request(**{**vars(request), "data": unravel(y)}), invalid, solver
        )
        return found.state.ravel(), (found.state.ravel(), result)

    matrix, (offset, result) = jax.jacfwd(states, has_aux=True)(zero)
    lost = first_failure((jnp.isnan(matrix).any(), RESULTS.lost_precision))
    return (matrix.T, offset), RESULTS.where(result == RESULTS.successful, lost, result)


def recover_states(
    problem: Problem,
    data: Mapping[str, Any],
    ts: Any,
    *,
    missing: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Float[Array, "S Q n"]:
    """`recover(...).state(ts)` for S data sets, as one matrix product.

    The matrix has a row per reading and a column per time and state. So this suits many short
    records; for long ones, `vmap` over `recover`.

    Args:
        problem: with sampled sensors only.
        data: by sensor name, (S, N, m), or (S, N) for one row.
        ts: (Q,) the times wanted.
        missing: by sensor name, a mask of the readings that every data set lacks.
        solver: as for `recover`.
        throw: raise on failure. If false, the answer is NaN where it is affected.
    """
    checks, late = Checks(), Checks()
    problem, ts = checked_problem(problem, checks), as_times(ts, "ts")
    checks.within("ts", ts, problem.system.t0, problem.system.t1)
    check_names(problem, data, "data", complete=True)
    if not data or any(isinstance(sensor, Interval) for sensor in problem.sensors.values()):
        raise ValueError("recover_states needs Points or Averages, and no Interval. Use recover.")
    gaps, zeros, rows = as_missing(problem, missing), {}, []
    for name, sensor in sorted(problem.sensors.items()):
        label, shape = f"data of sensor {name!r}", (len(sensor.ts), channels(sensor))  # pyright: ignore
        y = as_float(data[name], label)
        sets = rows[0].shape[:1] if rows else y.shape[:1]
        expect_shape(label, y.shape, sets + shape, *([sets + shape[:1]] if shape[1] == 1 else []))
        y = y.reshape(sets + shape)
        y = jnp.where(gaps[name], 0, y) if name in gaps else y  # pyright: ignore
        late.refuse(
            f"{label} must be finite unless `missing` says so", lambda xp, y: ~xp.isfinite(y), y
        )
        zeros[name] = jnp.zeros(shape)
        rows.append(y.reshape(len(y), -1))
    request = Request((), True, zeros, gaps, ts)
    found, result = _affine_map(problem, request, checks.failed, as_solver(solver))
    matrix, offset = late.finish(checks.finish(found, result, throw), RESULTS.successful, throw)
    # The offset joins the product, so that the large result is written only once.
    readings = jnp.hstack([*rows, jnp.ones((len(rows[0]), 1))])
    states = jnp.matmul(readings, jnp.vstack([matrix, offset]), precision="highest")
    return states.reshape(len(readings), len(ts), problem.system.state_size)
