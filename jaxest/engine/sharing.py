"""Spans of many states: segments of one length and one set of matrices share a span.

The distinct spans fill a table, from which the sweeps read them one at a time. Copying such
matrices into a stack with one per segment costs as much as sweeping over them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..model.arrays import batch_max
from .small import Stack
from .steps import Element


class Table(NamedTuple):
    """Segment k has the matrices in row `slot[k]`. Segment 0 alone has row 0. No derivatives."""

    F: Float[Array, "N n n"]
    G: Float[Array, "N n n"]
    J: Float[Array, "N n n"] | None
    Z: Float[Array, "N rows n"] | None
    slot: Int[Array, " N"]

    def starting_with(self, F: Stack) -> "Table":
        """The table with another F for segment 0."""
        return self._replace(F=self.F.at[0].set(lax.stop_gradient(F)))


def slots_of(table: Table | None) -> Int[Array, " N"] | None:
    """What a sweep must scan over, beside the elements, for `looked_up`."""
    return table and table.slot


def looked_up(table: Table | None, element: Element, slot: Int[Array, ""] | None) -> Element:
    """An element with its matrices from the table, if there is one. Its own are then unused."""
    if table is None or slot is None:
        return element
    take = lambda x: lax.dynamic_index_in_dim(x, slot, 0, False, allow_negative_indices=False)
    F, G, J, Z = jax.tree.map(take, table[:4])
    return element._replace(F=F, G=G, J=J, Z=Z)


def spread(rows: Any, slot: Int[Array, " N"]) -> Any:
    """Arrays with a row per distinct span, as stacks with one entry per segment."""
    take = lambda x: x.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.tree.map(lambda x: jnp.moveaxis(take(x), 0, -1), rows)


def group(
    regime: Int[Array, " N"], length: Float[Array, " N"]
) -> tuple[Int[Array, " N"], Int[Array, " N"]]:
    """Each segment's row, and for each row a segment that has it."""
    index = jnp.arange(len(length))
    regime = jnp.where(index == 0, -2, jnp.where(length == 0, -1, regime))
    regime, length, order = lax.sort((regime, length, index), num_keys=2)
    # Even steps differ by the rounding of the times that they came from.
    slack = jnp.minimum(2 * jnp.finfo(length.dtype).eps * jnp.sum(length), 1e-9 * length)
    fresh = (regime != jnp.roll(regime, 1)) | ~(length - jnp.roll(length, 1) <= slack)
    fresh |= ~(length - length[lax.cummax(jnp.where(fresh, index, 0))] <= slack)
    rows = jnp.cumsum(fresh.at[0].set(False))
    return index.at[order].set(rows), order[jnp.minimum(jnp.searchsorted(rows, index), index[-1])]


def fill(
    compute: Callable[[Int[Array, ""]], Any],
    slot: Int[Array, " N"],
    owner: Int[Array, " N"],
    differentiable: bool,
) -> Any:
    """`compute(segment)` for each row that is in use, along the leading axis."""
    used, count = batch_max(slot) + 1, len(slot)
    compute = jax.jit(compute)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, owner[0]))
    if differentiable:  # reverse mode needs a loop of fixed length
        row = lambda i: lax.cond(i < used, lambda: compute(owner[i]), lambda: blank)
        return lax.map(jax.checkpoint(row), jnp.arange(count))

    def write(i: Int[Array, ""], rows: Any) -> Any:
        put = lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0)
        return jax.tree.map(put, rows, compute(owner[i]))

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), blank)
    return lax.fori_loop(0, used, write, rows)
