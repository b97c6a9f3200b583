"""The guaranteed squared error, which needs no data."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from ..engine.assemble import assemble
from ..engine.compiling import compiled
from ..engine.request import Request
from ..engine.settings import Solver, as_solver
from ..engine.tiles import tile_size, tiled_scalar
from ..engine.value import evaluate
from ..model.arrays import is_traced
from ..model.checks import Checks
from ..model.data import as_missing
from ..model.prepare import checked_problem, checked_targets
from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from ..model.targets import Target


@compiled
def _cost(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver, single: bool
) -> tuple[Float[Array, "..."], RESULTS]:
    assembly = assemble(problem, request, solver)
    matrix, _, health = evaluate(assembly, solver, slice(None))
    result = assembly.result(invalid, health)
    return spoil(matrix[0, 0] if single else matrix, result), result


@eqx.filter_jit
def _tiled_cost(arguments: Any, solver: Solver, size: int) -> tuple[Float[Array, ""], RESULTS]:
    cost = lambda problem, request, invalid: _cost(problem, request, invalid, solver, True)
    return tiled_scalar(cost, size, arguments)


def minimax_cost(
    problem: Problem,
    target: Target | Sequence[Target],
    *,
    missing: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Float[Array, "..."]:
    """Sigma squared: the worst mean-square error of the best linear estimate of `target`.

    Args:
        problem: with an `Ellipsoid` or `Gaussian` prior.
        target: one target, or a list of K.
        missing: by sensor name, a mask of the readings that will be missing, or data with NaN.
        solver: `Sweep(...)` or `Dense(...)`.
        throw: raise on failure. If false, the answer is then NaN.

    Returns:
        A scalar, or the (K, K) error matrix M: a combination c of the targets has the cost
        c' M c. It is infinite for what neither prior nor readings determine.
    """
    checks = Checks()
    problem = checked_problem(problem, checks)
    targets, single = checked_targets(problem, target, checks)
    request = Request(targets, missing=as_missing(problem, missing))
    arguments, solver = (problem, request, checks.failed), as_solver(solver)
    plain = all(map(eqx.is_array, jax.tree.leaves(request)))
    if single and plain and is_traced(arguments) and (size := tile_size(problem)):
        cost, result = _tiled_cost(arguments, solver, size)
    else:
        cost, result = _cost(*arguments, solver, single)
    return checks.finish(cost, result, throw)
