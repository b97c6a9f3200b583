"""Which form of the filter runs.

The square-root form is always accurate, and alone it is the smaller program. So it serves short
records, where the wait is for the compiler. Long records, large models and batches take the
covariance form, which is many times quicker, and fall back on square roots where it lost digits.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...numerics.batched import SMALL
from ...numerics.loops import chunk_length, from_chunks, if_needed, to_chunks
from ...runtime.chunked_vmap import with_vmap_rule
from ..solvers import Attempt, Sweep
from .model import Diagnostics, StateSpace

# The most steps of a short record. Beyond them, the time to run begins to matter.
_SHORT, _SHORT_IN_A_DIRECT_CALL = 64, 256
_MOST_COLUMNS, _SMALL_BATCH = 16, 4


def has_fallback(solver: Sweep) -> bool:
    """Whether the program contains the square-root form, whatever the record."""
    return solver.careful and not (isinstance(solver, Attempt) and not solver.second)


def _is_short(model: StateSpace, columns: int, solver: Sweep) -> bool:
    n, _, steps = model.F.shape
    most = _SHORT_IN_A_DIRECT_CALL if isinstance(solver, Attempt) else _SHORT
    return n <= SMALL and steps <= most and columns <= _MOST_COLUMNS and not solver.uses_tree


def run_best_form(
    covariance_form: Callable[..., tuple[Any, Diagnostics]],
    sqrt_form: Callable[..., tuple[Any, Diagnostics]],
    solver: Sweep,
    model: StateSpace,
    *more: Any,
    columns: int = 0,
) -> tuple[Any, Diagnostics]:
    """The answer of one of the forms, each of which is called as `form(model, *more)`."""

    def covariance_first(model: StateSpace, *more: Any) -> tuple[Any, Diagnostics]:
        found = covariance_form(model, *more)
        # F and G enter the branch in their chunked layout, and are reordered only if it runs.
        n, _, steps = model.F.shape
        length = chunk_length(steps, n, solver.uses_tree)
        chunked = [to_chunks(x, length) for x in (model.F, model.G) if model.cache is None]

        def fall_back() -> tuple[Any, Diagnostics]:
            if not chunked:
                return sqrt_form(model, *more)
            F, G = (from_chunks(x, steps) for x in lax.optimization_barrier(chunked))
            return sqrt_form(dataclasses.replace(model, F=F, G=G), *more)

        return if_needed(jnp.any(found[1].inaccurate), fall_back, found)

    def for_a_batch(size: int, axes: Any, arguments: Any) -> Any:
        return jax.vmap(sqrt_form if size <= _SMALL_BATCH else covariance_first, axes)(*arguments)

    short = solver.careful and _is_short(model, columns, solver)
    if isinstance(solver, Attempt):  # a direct call compiles the fallback only when it is needed
        return (sqrt_form if short or solver.second else covariance_form)(model, *more)
    if short:
        return with_vmap_rule(sqrt_form, for_a_batch, (model, *more))
    return (covariance_first if solver.careful else covariance_form)(model, *more)
