"""A batch as one array with a row for each member.

Each array that is passed to a program costs as much time as a small objective.
The first column is 1 in the rows that are wanted, which come first, and 0 in the rest.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.arrays import working_dtype

Rows: TypeAlias = Float[Array | np.ndarray, "batch columns"]


def as_rows(members: Any, length: int) -> Rows:
    """A batch of this length, in which only the vectors in `members` are wanted."""
    rows = np.zeros((length, 1 + len(members[0])), working_dtype())
    rows[: len(members), 0], rows[: len(members), 1:] = 1, members
    rows[len(members) :, 1:] = members[0]
    return rows


def for_each_row(function: Callable[..., Array], batch: Rows, *more: Rows) -> Rows:
    """The batch of the vectors `function(member, *its members of more)`."""
    apply = lambda *rows: jnp.append(rows[0][0], function(*(row[1:] for row in rows)))
    if jax.default_backend() != "cpu":
        return jax.vmap(apply)(batch, *more)
    # On a CPU a loop does no work for the other rows, and takes one branch of each cond.
    one = jax.jit(lambda i: apply(*(rows[i] for rows in (batch, *more))), inline=True)
    count = jnp.count_nonzero(batch[:, 0])
    empty = jnp.zeros((len(batch), *one.eval_shape(count).shape), batch.dtype)
    fill = lambda i, rows: jax.lax.dynamic_update_index_in_dim(rows, one(i), i, 0)
    return jax.lax.fori_loop(0 * count, count, fill, empty)
