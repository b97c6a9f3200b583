"""One run of the smoother for data and targets, as the program that most questions share."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...model.arrays import indexed, is_traced, with_numpy_if_known
from ...model.problem import Problem
from ...model.results import RESULTS, spoil
from ...model.sensors import Points
from ...runtime.jit import is_small
from ..continuous.augmentation import initial_centre
from ..discretise.assemble import discretise
from ..discretise.span import Span
from ..kalman.model import Diagnostics, Solution
from ..request import Request
from ..solvers import Solver, compiled_estimator
from ..standard_form import StandardForm, standard_form
from .error_matrix import error_matrix
from .few_steps import few_steps_first
from .interpolation import Segments, segments_of
from .trajectories import Nodes, nodes_from


class Smoothed(NamedTuple):
    """The output of one smoother run. After a failure, `matrix`, `x0` and `at_samples` are NaN."""

    matrix: Float[Array, "K K"]  # as in `ErrorMatrix`
    accurate: Bool[Array, " K"]  # for each column
    x0: Float[Array, " k"]  # for the first column
    at_samples: dict[str, Float[Array, "count n"]]  # its state at the times of each `Points`
    solution: Solution
    z_ends: Float[Array, "n 1 N"]  # its adjoint at the end of each segment
    segments: Segments
    spans: Span | None  # F, G and b of a small problem, for the gradient in its sample times
    nodes: Nodes | None  # if the request has times


@compiled_estimator
def _smooth(
    problem: Problem,
    request: Request,
    wanted: Bool[Array, " K"],
    invalid: Bool[Array, ""],
    differentiable_states: bool,
    solver: Solver,
) -> tuple[Smoothed, RESULTS]:
    discretised, system = discretise(problem, request, solver), problem.system
    matrix, solution, (inaccurate, contradictory, _) = error_matrix(
        discretised,
        solver,
        targets=slice(request.centred, None),
        differentiable_solution=differentiable_states,
    )
    diagnostics = Diagnostics(inaccurate & wanted, contradictory & wanted)
    result, x = discretised.equations.result(invalid, diagnostics), solution.x[:, 0]
    at_samples = {
        name: discretised.at(("reading", name), x[: system.state_size])
        for name, sensor in problem.sensors.items()
        if isinstance(sensor, Points)
    }
    x0 = initial_centre(problem) + x[: system.initial_size, 0]
    matrix, x0, at_samples = spoil((matrix, x0, at_samples), result)
    z_ends = discretised.before_resets(solution.z[:, :1, 1:])
    accurate = jnp.broadcast_to(~inaccurate, wanted.shape)
    segments, nodes = segments_of(discretised), nodes_from(discretised, solution, request, solver)
    spans = None
    if discretised.model.cache is None and is_small((problem, request)):
        spans = discretised.spans._replace(J=None, e=None, k=None, logdet=None)
    kept = solution, z_ends, segments, spans, nodes
    return Smoothed(matrix, accurate, x0, at_samples, *kept), result


def smooth(
    form: StandardForm,
    invalid: Bool[Array, ""],
    solver: Solver,
    *,
    differentiable_states: bool = False,
) -> tuple[Smoothed, RESULTS]:
    """Run the smoother. The result is about the columns that were asked for."""
    wanted: Any = np.isin(np.arange(form.request.columns), form.columns)
    arguments = form.problem, form.request, wanted, invalid, differentiable_states
    return few_steps_first(_smooth, *arguments, solver=solver)


def smoothed_nodes(
    problem: Problem, request: Request, solver: Solver
) -> tuple[Nodes, Float[Array, ""], RESULTS]:
    """The path at the nodes and the misfit, for a request with data and times."""
    form, valid = standard_form(problem, request, solver), cast(Any, np.zeros((), bool))
    found, result = smooth(form, valid, solver, differentiable_states=is_traced(problem, request))
    assert found.nodes is not None
    return found.nodes, with_numpy_if_known(lambda _, matrix: -matrix[0, 0], found.matrix), result


def submatrix(matrix: Float[Array, "K K"], columns: list[int]) -> Float[Array, "J J"]:
    """The rows and columns of an error matrix that are in a list."""
    return matrix if len(columns) == len(matrix) else indexed(matrix, np.ix_(columns, columns))


def target_matrix(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[Float[Array, "K K"], RESULTS]:
    """The matrix of `ErrorMatrix` for the columns of a request."""
    form = standard_form(problem, request, solver)
    smoothed, result = smooth(form, invalid, solver)
    return submatrix(smoothed.matrix, form.columns), result
