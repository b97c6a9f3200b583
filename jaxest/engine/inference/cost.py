"""The cost of one target, with its gradient as in cost_gradient.py, arranged to be quick.

Under `jax.grad` without jit the inputs are concrete, so the compiled smoother is reused and only
the gradient is compiled. Under `vmap`, a long batch runs in tiles that fit the CPU's cache, and
each tile finishes its own gradient.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...model.arrays import indexed
from ...model.problem import Problem
from ...model.results import RESULTS, spoil
from ...model.sensors import Points
from ...numerics.batched import SMALL
from ...numerics.primitives import where
from ...runtime.chunked_vmap import in_tiles
from ...runtime.jit import compiled, is_direct_call
from ...runtime.padding import unpad_gradient
from ..continuous.augmentation import sampled_sensors, sizes_of
from ..discretise.assemble import discretise
from ..discretise.span import Span
from ..kalman.equations import stationary_form
from ..kalman.model import Solution
from ..request import Request
from ..solvers import Solver
from ..standard_form import StandardForm, standard_form, with_known_prior
from .cost_gradient import Question, cost_and_gradient
from .error_matrix import error_matrix
from .few_steps import suits_few_steps
from .smoothing import smooth, target_matrix
from .solve import no_tangent

_TILE_NUMBERS, _SMALLEST_TILE = 65_536, 16  # in one stack of matrices; in problems


def _tile_size(problem: Problem) -> int | None:
    """How many such problems make a tile; None where tiles do not help."""
    sensors, states = sampled_sensors(problem), sizes_of(problem).total
    if states > SMALL or len(sensors) < len(problem.sensors) or jax.default_backend() != "cpu":
        return None
    size = _TILE_NUMBERS // (states**2 * (1 + sum(len(s.ts) for s in sensors.values())))
    return size if size >= _SMALLEST_TILE else None


def _cost(question: Question, invalid: Any, solver: Solver) -> tuple[Float[Array, ""], RESULTS]:
    discretised = discretise(*question, solver)
    matrix, _, diagnostics = error_matrix(discretised, solver, targets=slice(None))
    result = discretised.equations.result(invalid, diagnostics)
    return spoil(matrix[0, 0], result), result


@compiled
def _traced_cost(question: Question, invalid: Any, solver: Solver) -> Any:
    return in_tiles(partial(_cost, solver=solver), _tile_size(question[0]), (question, invalid))


@compiled
def _traced_gradient(moving: Question, fixed: Question, invalid: Any, solver: Solver) -> Any:
    both = partial(cost_and_gradient, solver=solver)
    return in_tiles(both, _tile_size(eqx.combine(moving, fixed)[0]), (moving, fixed, invalid))


@compiled
def _gradient_from_solution(
    moving: Any,
    fixed: Any,
    request: Request,
    solution: Solution,
    spans: Span | None,
    column: int,
    solver: Solver,
) -> Any:
    """The gradient of the stationary form in `moving`, a part of (problem, target)."""
    solution = jax.tree.map(lambda x: x[:, column : column + 1], solution)

    def form(moving: Any) -> Float[Array, ""]:
        problem, target = eqx.combine(moving, fixed)
        targets = list(request.targets)
        targets[column - request.centred] = target
        asked = dataclasses.replace(request, targets=tuple(targets))
        discretised = discretise(problem, asked, solver, spans)
        sources = jax.tree.map(lambda x: x[:, column : column + 1], discretised.sources)
        value = stationary_form(discretised.model, sources, solution)
        return value[0, 0] + discretised.constant[column, column]

    return jax.grad(form)(moving)


def _smooth_and_differentiate(
    form: StandardForm, is_moving: Question, invalid: Any, solver: Solver, traced: bool
) -> tuple[Float[Array, ""], RESULTS, Any]:
    """The cost, its result, and its gradient in the moving parts of the problem and the target."""
    smoothed, result = smooth(form, invalid, solver, differentiable_states=traced)
    (column,), cost = form.columns, indexed(smoothed.matrix, (*form.columns, *form.columns))
    given = form.problem, form.request.targets[column - form.request.centred]
    flags = jax.tree.leaves((is_moving[0], is_moving[1].targets[0]))
    moving, fixed = eqx.partition(given, jax.tree.structure(given).unflatten(flags))
    is_points = lambda x: isinstance(x, Points)
    only_points = all(map(is_points, jax.tree.leaves(moving, is_leaf=is_points)))
    solution, spans = smoothed.solution, smoothed.spans if only_points and not traced else None
    gradient = _gradient_from_solution(moving, fixed, form.request, solution, spans, column, solver)
    return cost, result, gradient


def _many_states_gradient(
    question: Question, is_moving: Question, invalid: Any, solver: Solver
) -> Any:
    """As `_traced_gradient`, with the smoother apart, so that it can use its few distinct steps."""
    form = StandardForm(*question, [0], [])
    cost, result, gradient = _smooth_and_differentiate(form, is_moving, invalid, solver, True)
    finish = lambda slope: spoil(where(jnp.isinf(cost), 0.0, slope), result)
    return (cost, result), jax.tree.map(finish, gradient)


def _direct_gradient(question: Question, is_moving: Question, invalid: Any, solver: Solver) -> Any:
    """As `_traced_gradient`, from the smoother's run on the standard form of the question."""
    form = standard_form(*question, solver)
    cost, result, gradient = _smooth_and_differentiate(form, is_moving, invalid, solver, False)

    def finish(slope: Any, like: Array) -> Array:
        slope = unpad_gradient(slope, like)
        if not np.isfinite(value := np.asarray(cost)):  # a failure, or a cost that stays infinite
            slope = np.full_like(slope, np.nan if np.isnan(value) else 0)
        return jax.device_put(slope)

    likes = jax.tree.leaves(eqx.filter(question, is_moving))
    return (cost, result), list(map(finish, jax.tree.leaves(gradient), likes))


@jax.jit
def _inner_product(a: list[Array], b: list[Array]) -> Float[Array, ""]:
    return sum((jnp.sum(x * y) for x, y in zip(a, b, strict=True)), jnp.zeros(()))


@eqx.filter_custom_jvp
def _target_cost(
    question: Question, invalid: Bool[Array, ""], *, solver: Solver
) -> tuple[Float[Array, ""], RESULTS]:
    if not is_direct_call(question, invalid) and not suits_few_steps(*question, solver):
        return _traced_cost(question, invalid, solver)
    matrix, result = target_matrix(*question, invalid, solver)
    return indexed(matrix, (0, 0)), result


@_target_cost.def_jvp
def _target_cost_jvp(primals: Any, tangents: Any, *, solver: Solver) -> Any:
    (question, invalid), structure = primals, jax.tree.structure(primals[0])
    changes = structure.flatten_up_to(tangents[0])
    is_moving = structure.unflatten([change is not None for change in changes])
    if is_direct_call(primals) and not any(jax.tree.leaves(is_moving[1].missing)):
        found, gradient = _direct_gradient(question, is_moving, invalid, solver)
    elif suits_few_steps(question[0], question[1], solver):
        found, gradient = _many_states_gradient(question, is_moving, invalid, solver)
    else:
        found, gradient = _traced_gradient(*eqx.partition(question, is_moving), invalid, solver)
    change = _inner_product(jax.tree.leaves(gradient), jax.tree.leaves(changes))
    return found, (change, no_tangent(found[1]))


def target_cost(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[Float[Array, ""], RESULTS]:
    """The squared error of the request's one target."""
    return _target_cost((problem, with_known_prior(problem, request)), invalid, solver=solver)
