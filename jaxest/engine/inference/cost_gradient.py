"""The gradient of one target's cost in a traced program, by the envelope theorem.

The model is discretised, then solved, and then the stationary form is differentiated with the
solution held fixed. The three are separate programs, which XLA compiles side by side.
"""

from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from ...model.problem import Problem
from ...model.results import RESULTS, spoil
from ...runtime.jit import as_program
from ..discretise.assemble import Equations, discretise
from ..kalman.equations import stationary_form
from ..kalman.model import Diagnostics, Solution
from ..request import Request
from ..solvers import Solver
from .error_matrix import checked_matrix
from .solve import solve_model

Question: TypeAlias = tuple[Problem, Request]


@as_program
def _discretise(moving: Question, fixed: Question, solver: Solver) -> tuple[Equations, Any]:
    """The equations, and the pullback from them to `moving`."""
    equations = lambda moving: discretise(*eqx.combine(moving, fixed), solver).equations
    return eqx.filter_vjp(equations, moving)


@as_program
def _solve(equations: Equations, solver: Solver) -> tuple[Solution, Diagnostics]:
    return solve_model(equations.model, equations.sources, solver=solver)


@as_program
def _differentiate(
    equations: Equations, pullback: Any, solved: tuple[Solution, Diagnostics], invalid: Any
) -> Any:
    @eqx.filter_value_and_grad(has_aux=True)
    def cost(equations: Equations) -> tuple[Float[Array, ""], RESULTS]:
        value = stationary_form(equations.model, equations.sources, solved[0])
        matrix, _, diagnostics = checked_matrix(equations, value, *solved, slice(None))
        result = equations.result(invalid, diagnostics)
        return spoil(matrix[0, 0], result), result

    found, slopes = cost(equations)
    return found, pullback(slopes)[0]


def cost_and_gradient(
    moving: Question, fixed: Question, invalid: Any, solver: Solver
) -> tuple[tuple[Float[Array, ""], RESULTS], Question]:
    """The cost with its result, and its gradient in the `moving` part of the question."""
    equations, pullback = _discretise(moving, fixed, solver)
    return _differentiate(equations, pullback, _solve(equations, solver), invalid)
