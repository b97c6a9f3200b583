"""Which form of the filter runs.

The covariance form is the quick one, so it runs first. The square-root form takes over where that
lost digits. A direct call compiles the second only when it is needed, but a traced program has to
hold both, unless the record is so short that square roots alone cost no noticeable time.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ...numerics.backend import when
from ...numerics.batched import SMALL
from ...runtime.chunked_vmap import with_vmap_rule
from ...runtime.one_kernel import one_kernel
from ..solvers import Attempt, Sweep, chunks_of
from .model import Diagnostics, StateSpace
from .parallel_scan import in_chunked_layout

_SHORT = 64  # steps times states
_MOST_COLUMNS, _SMALL_BATCH = 16, 4


def has_fallback(solver: Sweep) -> bool:
    """Whether the program contains the square-root form, whatever the record."""
    return solver.careful and not (isinstance(solver, Attempt) and not solver.second)


@partial(one_kernel, sequential=True)
def _call(form: Callable[..., Any], *arguments: Any) -> Any:
    return form(*arguments)


def _in_one_kernel(form: Callable[..., Any], model: StateSpace, *more: Any) -> Any:
    """A kernel's arguments are all written to memory, so it gets no matrices that a cache holds."""
    if model.cache is not None:
        model = dataclasses.replace(model, F=None, G=None, J=None)
    return _call(form, model, *more)


def run_best_form(
    covariance_form: Callable[..., tuple[Any, Diagnostics]],
    sqrt_form: Callable[..., tuple[Any, Diagnostics]],
    solver: Sweep,
    model: StateSpace,
    *more: Any,
    columns: int = 0,
) -> tuple[Any, Diagnostics]:
    """The answer of one of the forms, each of which is called as `form(model, *more)`."""
    if not has_fallback(solver):
        return covariance_form(model, *more)
    in_one_kernel = partial(_in_one_kernel, sqrt_form)
    if isinstance(solver, Attempt):
        return in_one_kernel(model, *more)

    def covariance_first(model: StateSpace, *more: Any) -> tuple[Any, Diagnostics]:
        found, same_model = (
            covariance_form(model, *more),
            in_chunked_layout(model, chunks_of(solver)),
        )
        return when(jnp.any(found[1].inaccurate), lambda: in_one_kernel(same_model(), *more), found)

    def for_a_batch(size: int, axes: Any, arguments: Any) -> Any:
        return jax.vmap(sqrt_form if size <= _SMALL_BATCH else covariance_first, axes)(*arguments)

    n, _, steps = model.F.shape
    if n * steps <= _SHORT and n <= SMALL and columns <= _MOST_COLUMNS and not solver.uses_tree:
        return with_vmap_rule(sqrt_form, for_a_batch, (model, *more))
    return covariance_first(model, *more)
