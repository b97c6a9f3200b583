"""Which form of the filter runs.

The covariance form is the quick one, so it runs first. The square-root form takes over where that
lost digits. A direct call compiles the second only when it is needed, but a traced program has to
hold both, unless the record is so short that square roots alone cost no noticeable time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...numerics.batched import SMALL
from ...numerics.loops import Chunks, if_needed
from ...numerics.vmap_rules import with_vmap_rule
from ...runtime.route import Form, Route
from .model import Diagnostics, StateSpace
from .parallel_scan import in_chunked_layout

_SHORT = 64  # steps times states
_MOST_COLUMNS, _SMALL_BATCH = 16, 4


def run_best_form(
    covariance_form: Callable[..., tuple[Any, Diagnostics]],
    sqrt_form: Callable[..., tuple[Any, Diagnostics]],
    route: Route,
    model: StateSpace,
    *more: Any,
    columns: int = 0,
) -> tuple[Any, Diagnostics]:
    """The answer of one of the forms, each of which is called as `form(model, *more)`."""
    if route.form in (Form.COVARIANCE, Form.GAINS):
        found, diagnostics = covariance_form(model, *more)
        if not route.judges_rounding:
            diagnostics = diagnostics._replace(inaccurate=jnp.zeros_like(diagnostics.inaccurate))
        return found, diagnostics
    if route.form is Form.SQUARE_ROOT:
        return sqrt_form(model, *more)

    def covariance_first(model: StateSpace, *more: Any) -> tuple[Any, Diagnostics]:
        found, same_model = (
            covariance_form(model, *more),
            in_chunked_layout(model, route.chunks),
        )
        return if_needed(
            jnp.any(found[1].inaccurate), lambda: sqrt_form(same_model(), *more), found
        )

    def for_a_batch(size: int, axes: PyTree, arguments: Any) -> PyTree:
        return jax.vmap(sqrt_form if size <= _SMALL_BATCH else covariance_first, axes)(*arguments)

    n, _, steps = model.F.shape
    if (
        n * steps <= _SHORT
        and n <= SMALL
        and columns <= _MOST_COLUMNS
        and route.chunks is Chunks.WIDE
    ):
        return with_vmap_rule(sqrt_form, for_a_batch, (model, *more))
    return covariance_first(model, *more)
