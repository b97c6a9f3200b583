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
from ..discretise.assemble import Discretised, discretise
from ..kalman.equations import stationary_form
from ..kalman.model import Diagnostics, Solution
from ..request import Request
from ..solvers import Solver
from .error_matrix import checked_matrix
from .solve import solve_model

Question: TypeAlias = tuple[Problem, Request]


@as_program
def _discretise(moving: Question, fixed: Question, solver: Solver) -> Any:
    """What the cost depends on, the pullback from there to `moving`, and what its checks need."""

    def parts(moving: Question) -> tuple[Discretised, Discretised]:
        whole = discretise(*eqx.combine(moving, fixed), solver)
        checks = whole.with_only("conditioning", "integration_failed")
        return whole.with_only("model", "sources", "constant"), checks

    return eqx.filter_vjp(parts, moving, has_aux=True)


@as_program
def _solve(discretised: Discretised, solver: Solver) -> tuple[Solution, Diagnostics]:
    return solve_model(discretised.model, discretised.sources, solver=solver)


@as_program
def _differentiate(
    discretised: Discretised,
    pullback: Any,
    checks: Discretised,
    solved: tuple[Solution, Diagnostics],
    invalid: Any,
) -> Any:
    @eqx.filter_value_and_grad(has_aux=True)
    def cost(discretised: Discretised) -> tuple[Float[Array, ""], RESULTS]:
        whole = checks._replace(
            model=discretised.model, sources=discretised.sources, constant=discretised.constant
        )
        value = stationary_form(whole.model, whole.sources, solved[0])
        matrix, _, diagnostics = checked_matrix(whole, value, *solved, slice(None))
        result = whole.result(invalid, diagnostics)
        return spoil(matrix[0, 0], result), result

    found, slopes = cost(discretised)
    return found, pullback(slopes)[0]


def cost_and_gradient(
    moving: Question, fixed: Question, invalid: Any, solver: Solver
) -> tuple[tuple[Float[Array, ""], RESULTS], Question]:
    """The cost with its result, and its gradient in the `moving` part of the question."""
    discretised, pullback, checks = _discretise(moving, fixed, solver)
    return _differentiate(discretised, pullback, checks, _solve(discretised, solver), invalid)
