"""The covariance form with no check of its rounding, for iterations that correct their own errors.

Such an iteration smooths a short record some twenty times, and under vmap each member of the batch
has a model of its own. JAX would put the batch first, where XLA cannot vectorise over it. The rule
here puts it last, so that the records run side by side as the chunks of a long one do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...numerics.batched import SMALL, matmul
from ...numerics.loops import Chunks
from ...numerics.vmap_rules import with_vmap_rule
from .covariance import Adjoint, FilterState
from .covariance_driver import covariance_smoother, solve_once
from .model import Element, Solution, Sources, StateSpace, no_sources
from .parallel_scan import filter_and_smooth

_FEWEST_MEMBERS = 8


def _batch_last(axes: PyTree, arguments: tuple[StateSpace, Sources]) -> tuple[StateSpace, Sources]:
    """Each stack as (steps, rows, columns, members); what all members share has one member."""

    def moved(axis: int | None, x: Array | None) -> Array | None:
        if x is None:
            return None
        x = x[None] if axis is None else x
        return jnp.swapaxes(x, 0, -1) if x.ndim != 3 else jnp.moveaxis(x, 0, -1)  # or the prior

    return jax.tree.map(moved, axes, arguments, is_leaf=lambda axis: axis is None)


def _members_first(x: Array) -> Array:
    return jnp.swapaxes(x, 0, -1)


def _smoothed(
    count: int, axes: PyTree, arguments: tuple[StateSpace, Sources], covariances: bool
) -> Solution | Float[Array, "members N+1 n n"]:
    model, (b, r, y) = _batch_last(axes, arguments)
    each = lambda x: jnp.broadcast_to(x, (*x.shape[:-1], count))
    start = FilterState(each(model.prior), each(b[0]))
    elements = Element(model.F, model.G, model.J, b[1:], r[:-1], model.H, model.R, y, model.effort)
    end = Adjoint(each(r[-1]), jnp.zeros_like(start.P) if covariances else None)
    last, first, (_, _, _, steps) = filter_and_smooth(start, elements, end)
    if covariances:
        return jnp.moveaxis(jnp.concatenate([steps.cov, last.P[None]]), -1, 0)
    x = jnp.concatenate([steps.x, (last.mean + matmul(last.P, end.z))[None]])
    z = jnp.concatenate([first.z[None], steps.at_end.z])
    return Solution(*map(_members_first, (x, z, steps.nu)))


def _with_rule(
    one: Callable[[StateSpace, Sources], Any],
    model: StateSpace,
    sources: Sources,
    chunks: Chunks,
    covariances: bool,
) -> Any:
    n, _, steps = model.F.shape
    is_plain = not model.prior_is_information and model.R.shape[1] == 1 and model.cache is None
    if not (is_plain and n <= SMALL and chunks is Chunks.WIDE and chunks.length(steps, n) == steps):
        return one(model, sources)

    def many(count: int, axes: PyTree, arguments: tuple[StateSpace, Sources]) -> Any:
        if count < _FEWEST_MEMBERS:
            return jax.vmap(one, axes)(*arguments)
        return _smoothed(count, axes, arguments, covariances)

    return with_vmap_rule(one, many, (model, sources))


def rough_solution(model: StateSpace, sources: Sources, chunks: Chunks) -> Solution:
    """The solution of the model's system for each column."""
    solve = partial(solve_once, chunks=chunks, roughly=True)
    return _with_rule(lambda *arguments: solve(*arguments)[0], model, sources, chunks, False)


def rough_covariances(model: StateSpace, chunks: Chunks) -> Float[Array, "N+1 n n"]:
    """The smoothed covariance at each node."""
    one = lambda model, _: covariance_smoother(model, chunks)[0]
    return _with_rule(one, model, no_sources(model, 1), chunks, True)
