"""An objective's program, cut at its calls of `minimax_cost`: see shared_cost.py.

The objective and its gradient are traced once, with a placeholder for the answer to each call. Each
stage then takes the answers so far and gives the next question. The last one gives the cost and the
gradient. An objective without such a call has that stage alone.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ...engine import target_cost
from ...minimax.cost import single_cost
from ...model.failure_mode import failures_as_nan
from ..free import as_cost, split
from .rows import Rows, for_each_row
from .shared_cost import Form, can_be_shared, cost_from, question_of


class Template(NamedTuple):
    """All of (design, objective) but its arrays, and which of its leaves are free."""

    structure: Any
    others: tuple[Any, ...]
    slots: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]


class _Call(eqx.Module):
    form: Form = eqx.field(static=True)
    question: Array
    placeholder: Array


@functools.partial(jax.jit, static_argnums=0)
def _with_placeholders(template: Template, arrays: list[Any], row: Array) -> Any:
    """The calls that were cut out, and the cost followed by its gradient."""

    def cost(row: Array) -> tuple[Array, list[_Call]]:
        calls, outermost = [], jax.extend.core.get_opaque_trace_state()

        def cut_out(problem: Any, request: Any, invalid: Any, solver: Any) -> Any:
            # A call under the objective's own jit, vmap or loop stays where it is.
            nested = jax.extend.core.get_opaque_trace_state() != outermost
            if nested or not can_be_shared(problem, request, solver):
                return target_cost(problem, request, invalid, solver)
            form, question = question_of(problem, request, invalid, solver, moving=type(row))
            placeholder = lax.pad(lax.stop_gradient(question), row.dtype.type(0), [(2, 0, 0)])
            calls.append(_Call(form, question, placeholder))
            return cost_from(placeholder, question)

        leaves = [x if a is None else a for a, x in zip(arrays, template.others, strict=True)]
        for slot, part in zip(template.slots, split(row, template.shapes), strict=True):
            leaves[slot] = part
        design, objective = template.structure.unflatten(leaves)
        before = single_cost.set(cut_out)
        try:
            with failures_as_nan(True):
                return as_cost(objective(design)), calls
        finally:
            single_cost.reset(before)

    (value, calls), gradient = jax.value_and_grad(cost, has_aux=True)(row)
    return calls, jnp.append(value, gradient)


def _traced(template: Template, arrays: list[Any], batch: Rows) -> Any:
    row = jax.ShapeDtypeStruct((batch.shape[1] - 1,), batch.dtype)
    return _with_placeholders.trace(template, arrays, row)


def stage(template: Template, arrays: list[Any], batch: Rows, *answers: Rows) -> tuple[Any, Any]:
    """After these answers: the next questions and None, or None and the costs with gradients."""
    closed = _traced(template, arrays, batch).jaxpr
    whole, wanted = closed.jaxpr, 2 * len(answers)
    # The outputs are each call's question and placeholder, and then the result.
    placeholders = whole.outvars[1::2][: len(answers)]
    jaxpr = whole.replace(
        invars=[*whole.invars, *placeholders],
        eqns=[e for e in whole.eqns if not any(x in placeholders for x in e.outvars)],
    )
    needed = [i == wanted for i in range(len(whole.outvars))]
    jaxpr, _ = dce_jaxpr(jaxpr, needed, instantiate=True)
    one = lambda *own: jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arrays), *own)[0]
    rows = for_each_row(one, batch, *answers)
    return (None, rows) if needed[-1] else (rows, None)


def forms_of(template: Template, arrays: list[Any], batch: Rows) -> list[Form]:
    """The form of each stage's questions."""
    return [call.form for call in _traced(template, arrays, batch).out_info[0]]
