"""The cost of one target and its gradient, arranged to be quick.

Under `jax.grad` without jit the inputs are known, so the compiled smoother is reused and only the
gradient is compiled. Under `vmap`, a long batch runs in tiles that fit the CPU's cache, and each
tile finishes its own gradient.
"""

import dataclasses
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..engine import Solution, cost_at, cost_of
from ..model.problem import Problem
from ..model.request import Request
from ..model.targets import Target
from ..numerics.derivatives import no_tangent
from ..numerics.settings import with_own_settings
from ..numerics.vmap_rules import in_tiles
from ..runtime.compile import compiled
from ..runtime.host import indexed, is_direct_call, is_traced, on_host, xp
from ..runtime.padding import unpad_gradient
from ..runtime.plain import short_cuts
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .few_steps import suits_few_steps
from .smoothing import smooth, target_matrix
from .standard_form import standard_form, with_known_prior
from .tiles import tile_size

Question: TypeAlias = tuple[Problem, Request]
Cost: TypeAlias = tuple[Float[Array, "..."], RESULTS]


@compiled
def _cost(question: Question, invalid: Bool[Array, ""], route: Route) -> Cost:
    return in_tiles(partial(cost_of, route=route), tile_size(*question), (*question, invalid))


@compiled
def _cost_and_gradient(
    moving: Question, fixed: Question, invalid: Bool[Array, ""], route: Route
) -> tuple[Cost, Question]:
    def cost(moving: Question, fixed: Question, invalid: Bool[Array, ""]) -> Cost:
        return cost_of(*eqx.combine(moving, fixed), invalid, route)

    tile = tile_size(*eqx.combine(moving, fixed))
    return in_tiles(jax.value_and_grad(cost, has_aux=True), tile, (moving, fixed, invalid))


@compiled
def _gradient_at(
    moving: tuple[Problem, Target],
    fixed: tuple[Problem, Target],
    request: Request,
    solution: Solution,
    column: int,
    route: Route,
) -> tuple[Problem, Target]:
    """The gradient of a column's cost in a part of the problem and of that column's target."""

    def cost(moving: tuple[Problem, Target]) -> Float[Array, ""]:
        problem, target = eqx.combine(moving, fixed)
        targets = list(request.targets)
        targets[column - request.centred] = target
        asked = dataclasses.replace(request, targets=tuple(targets))
        return cost_at(problem, asked, solution, column, route)

    return jax.grad(cost)(moving)


def _from_smoother(
    question: Question, is_moving: Question, invalid: Bool[Array, ""], route: Route
) -> tuple[Cost, list[Array]]:
    """`_cost_and_gradient` from a run of the smoother, which takes its own short cuts."""
    form = standard_form(*question, route)
    smoothed, result = smooth(form, invalid, route, differentiable_states=is_traced(question))
    (column,), cost = form.columns, indexed(smoothed.matrix, (*form.columns, *form.columns))
    given = form.problem, form.request.targets[column - form.request.centred]
    flags = jax.tree.leaves((is_moving[0], is_moving[1].targets[0]))
    moving, fixed = eqx.partition(given, jax.tree.structure(given).unflatten(flags))
    gradient = _gradient_at(moving, fixed, form.request, smoothed.solution, column, route)
    likes = jax.tree.leaves(eqx.filter(question, is_moving))
    return (cost, result), _without_padding(jax.tree.leaves(gradient), likes, cost)


@on_host
def _without_padding(slopes: list[Array], likes: list[Array], cost: Array) -> list[Array]:
    """A failure has no gradient, and a cost that stays infinite has one of 0."""
    otherwise = xp.where(xp.isnan(cost), cost, xp.zeros_like(cost))
    return [xp.where(xp.isfinite(cost), x, otherwise) for x in map(unpad_gradient, slopes, likes)]


@jax.jit
def _inner_product(a: list[Array], b: list[Array]) -> Float[Array, ""]:
    return sum((jnp.sum(x * y) for x, y in zip(a, b, strict=True)), jnp.zeros(()))


@eqx.filter_custom_jvp
def _target_cost(question: Question, invalid: Bool[Array, ""], *, route: Route) -> Cost:
    if not is_direct_call(question, invalid) and not suits_few_steps(*question, route):
        return _cost(question, invalid, route)
    matrix, result = target_matrix(*question, invalid, route)
    return indexed(matrix, (0, 0)), result


@_target_cost.def_jvp
@with_own_settings
def _target_cost_jvp(primals: PyTree, tangents: PyTree, *, route: Route) -> PyTree:
    (question, invalid), structure = primals, jax.tree.structure(primals[0])
    changes = structure.flatten_up_to(tangents[0])
    is_moving = structure.unflatten([change is not None for change in changes])
    is_known = is_direct_call(primals) and not any(jax.tree.leaves(is_moving[1].missing))
    if (is_known and short_cuts.value) or suits_few_steps(question[0], question[1], route):
        found, gradient = _from_smoother(question, is_moving, invalid, route)
    else:
        found, gradient = _cost_and_gradient(*eqx.partition(question, is_moving), invalid, route)
    change = _inner_product(jax.tree.leaves(gradient), jax.tree.leaves(changes))
    return found, (change, no_tangent(found[1]))


def target_cost(
    problem: Problem, request: Request, invalid: Bool[Array, ""], route: Route
) -> tuple[Float[Array, ""], RESULTS]:
    """The squared error of the request's one target."""
    return _target_cost((problem, with_known_prior(problem, request)), invalid, route=route)
