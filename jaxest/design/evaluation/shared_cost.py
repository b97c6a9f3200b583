"""`minimax_cost` and its gradient as a program of their own, which many objectives share.

That is nearly all of a usual objective's program. With its samples padded to a multiple of 16, it
is not compiled again for another objective, or for a sample more or fewer. As in any direct call,
the square-root form is compiled only if some design needs it.

A question is the arguments of `target_cost` as one vector. Its answer is the vector of the cost,
the code of the result, and the gradient in the question.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...engine import Request, Solver, Sweep, attempts_of, sizes_of, target_cost, with_known_prior
from ...model.arrays import working_dtype
from ...model.problem import Problem
from ...model.results import RESULTS
from ...model.sensors import Points, channels
from ...model.system import LinearSystem
from ...numerics.backend import xp
from ...numerics.batched import SMALL
from ...runtime.jit import is_small
from ...runtime.padding import pad_sensor
from ...runtime.repeated import Repeated
from ..free import split
from .rows import Rows, as_rows, for_each_row

_SAMPLES = 16
_LOST = int(RESULTS.lost_precision._value)


class Form(NamedTuple):
    """All of a question but its numbers. The tuples have an entry for each array."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    moving: tuple[bool, ...]  # whether its gradient is wanted
    solver: Solver
    quick: bool  # whether a search ends sooner than a thorough compilation


def can_be_shared(problem: Problem, request: Request, solver: Solver) -> bool:
    """Whether the problem is small, and has no function of t that would be compiled into it."""
    arrays = all(map(eqx.is_array, jax.tree.leaves((problem, request), is_leaf=callable)))
    if not (arrays and type(solver) is Sweep and type(problem.system) is LinearSystem):
        return False
    return sizes_of(problem).total <= SMALL and is_small((problem, request))


def _padded(problem: Problem, request: Request) -> tuple[Problem, Request, int]:
    """Each `Points` gets missing copies of its last sample. Their total number comes back too."""
    points = {name: s for name, s in problem.sensors.items() if isinstance(s, Points) and len(s.ts)}
    step, missing = max(4, _SAMPLES // max(len(points), 1)), dict(request.missing or {})
    for name, sensor in points.items():
        count, more = len(sensor.ts), -len(sensor.ts) % step
        points[name] = pad_sensor(sensor, count + more)
        own = missing.get(name, np.zeros((count, channels(sensor)), bool))
        missing[name] = xp.concatenate([own, np.ones((more, channels(sensor)), bool)])
    problem = eqx.tree_at(lambda p: p.sensors, problem, problem.sensors | points)
    total = sum(len(sensor.ts) for sensor in points.values())
    return problem, dataclasses.replace(request, missing=missing), total


def question_of(
    problem: Problem, request: Request, invalid: Any, solver: Solver, *, moving: type
) -> tuple[Form, Float[Array, " m"]]:
    """The form and the vector of a question. Arrays of the type `moving` need a gradient."""
    problem, request, samples = _padded(problem, with_known_prior(problem, request))
    arrays, structure = jax.tree.flatten((problem, request, invalid))
    form = Form(
        structure,
        tuple(x.shape for x in arrays),
        tuple(str(jnp.result_type(x)) for x in arrays),
        tuple(type(x) is moving and eqx.is_inexact_array(x) for x in arrays),
        solver,
        samples <= _SAMPLES,
    )
    return form, jnp.concatenate([x.astype(working_dtype()).reshape(-1) for x in arrays])


@jax.custom_jvp
def _cost_in(answer: Array, question: Array) -> Array:
    return answer[0]


_cost_in.defjvp(lambda given, changes: (given[0][0], given[0][2:] @ changes[1]))


def cost_from(answer: Float[Array, " m+2"], question: Float[Array, " m"]) -> tuple[Array, RESULTS]:
    """What `target_cost` would return, with its first derivative in the question."""
    result = jax.tree.map(lambda code: answer[1].astype(code.dtype), RESULTS.successful)
    return _cost_in(answer, question), result


def _answers(form: Form, questions: Rows) -> Rows:
    def cost(moving: list[Any], fixed: list[Any]) -> tuple[Array, RESULTS]:
        problem, request, invalid = form.structure.unflatten(eqx.combine(moving, fixed))
        return target_cost(problem, request, invalid, form.solver)

    def answer(question: Array) -> Array:
        parts = zip(split(question, form.shapes), form.dtypes, strict=True)
        arrays = eqx.partition([x.astype(dtype) for x, dtype in parts], list(form.moving))
        (value, result), slopes = jax.value_and_grad(cost, has_aux=True)(*arrays)
        slopes = [
            np.zeros(math.prod(shape), value.dtype) if slope is None else slope.reshape(-1)
            for slope, shape in zip(slopes, form.shapes, strict=True)
        ]
        return jnp.concatenate([value[None], result._value[None].astype(value.dtype), *slopes])

    return for_each_row(answer, questions)


class SharedCost:
    """Answers batches of questions of one form: `first(questions)`, and then `with_fallback`."""

    def __init__(self, form: Form) -> None:
        forms = [form._replace(solver=solver) for solver in attempts_of(form.solver)]
        self.first, *self.fallbacks = (Repeated(_answers, one, quick=form.quick) for one in forms)

    def with_fallback(self, questions: Rows, answers: Rows) -> Rows:
        """`answers` itself, or a copy with square roots where it has lost precision."""
        for fallback in self.fallbacks:
            wanted, _, code = np.asarray(answers).T[:3]
            if (lost := (code == _LOST) & (wanted > 0)).any():
                again = as_rows(np.asarray(questions)[lost, 1:], len(answers))
                answers = np.array(answers)
                answers[lost] = np.asarray(fallback(again))[: lost.sum()]
        return answers
