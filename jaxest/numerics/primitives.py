"""Plain array operations that are quick to trace and to compile.

Most functions of `jax.numpy` are compiled functions of their own, and tracing one for a new shape
takes about a millisecond. A filter has hundreds, so the commonest are written here with `lax`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_FEW_PAIRS = 4_096


def _broadcast(x: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    x = x if isinstance(x, jax.Array) and x.dtype == dtype else _converted(x, dtype)
    if x.shape == shape:
        return x
    return lax.broadcast_in_dim(x, shape, tuple(range(len(shape) - x.ndim, len(shape))))


def _converted(x: Any, dtype: Any) -> Any:
    return lax.convert_element_type(x, dtype) if isinstance(x, jax.Array) else np.asarray(x, dtype)


def where(condition: Any, a: Any, b: Any) -> Array:
    """`jnp.where`."""
    shape = np.broadcast_shapes(np.shape(condition), np.shape(a), np.shape(b))
    dtype = jnp.result_type(a, b)
    if np.ndim(condition):
        condition = _broadcast(condition, shape, bool)
    return lax.select(condition, _broadcast(a, shape, dtype), _broadcast(b, shape, dtype))


def pad(x: Any, *widths: tuple[int, int]) -> Array:
    """`x` with zeros before and after, on as many leading axes as there are `widths`."""
    if not np.any(widths):
        return x
    each = [(*width, 0) for width in widths] + [(0, 0, 0)] * (x.ndim - len(widths))
    return lax.pad(x, np.zeros((), x.dtype), each)


def identity(rows: int, columns: int, offset: int = 0) -> Array:
    """`jnp.eye(rows, columns, offset)`."""
    i, j = (lax.broadcasted_iota(np.int32, (rows, columns), axis) for axis in (0, 1))
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    return lax.convert_element_type(lax.eq(lax.add(i, np.int32(offset)), j), dtype)


def take(x: Array, index: Any, axis: int = 0) -> Array:
    """`x[index]` along an axis, for one index that is known to be in range."""
    if isinstance(index, int):
        return lax.index_in_dim(x, index, axis, keepdims=False)
    return lax.dynamic_index_in_dim(x, index, axis, False, allow_negative_indices=False)


def gather(x: Array, index: Int[Array, " count"], axis: int) -> Array:
    """`jnp.take` for a vector of indices. One that is out of range takes the nearest end."""
    few = jnp.issubdtype(x.dtype, jnp.floating) and x.size * len(index) < _FEW_PAIRS
    return (_gather_few if few else _gather)(x, index, axis % x.ndim)


def _gather(x: Array, index: Int[Array, " count"], axis: int) -> Array:
    others = tuple(i for i in range(x.ndim) if i != axis)
    numbers = lax.GatherDimensionNumbers(others, (axis,), (axis,))
    sizes = tuple(1 if i == axis else size for i, size in enumerate(x.shape))
    return lax.gather(x, lax.expand_dims(index, (1,)), numbers, sizes, mode="clip")


_gather_few = jax.custom_jvp(_gather, nondiff_argnums=(2,))


@_gather_few.defjvp
def _gather_few_jvp(axis: int, primals: Any, tangents: Any) -> Any:
    """Compare all pairs, so that the gradient is a sum and not a scatter, which is slow."""
    (x, index), dx = primals, jnp.expand_dims(tangents[0], axis)
    chosen = jnp.clip(index, 0, x.shape[axis] - 1)[:, None] == np.arange(x.shape[axis])
    chosen = lax.expand_dims(chosen, range(2, x.ndim - axis + 1))
    return _gather_few(x, index, axis), jnp.sum(where(chosen, dx, 0.0), axis + 1)


def outer(a: Array, b: Array) -> Array:
    """The outer product of two vectors."""
    return lax.mul(lax.expand_dims(a, (1,)), lax.expand_dims(b, (0,)))


def argmax(x: Float[Array, " n"]) -> Int[Array, ""]:
    """The place of the largest entry of a vector."""
    return lax.argmax(x, 0, np.int32)


def max_last(x: Array) -> Array:
    """The maximum over the last axis, with no call to a library. It has no derivative."""
    return lax.reduce(x, np.full((), -np.inf, x.dtype), _larger, [x.ndim - 1])


def _larger(a: Array, b: Array) -> Array:
    return lax.neg(lax.min(lax.neg(a), lax.neg(b)))


def sorting_order(values: Float[Array, " N"]) -> tuple[Int[Array, " N"], Int[Array, " N"]]:
    """The stable sorting permutation and its inverse."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    if len(values) <= 96:  # XLA's sort costs more than comparing all pairs
        earlier = (values < values[:, None]) | (
            (values == values[:, None]) & (index < index[:, None])
        )
        rank = jnp.sum(earlier, axis=1, dtype=jnp.int32)
        return jnp.sum(where(rank == index[:, None], index, 0), axis=1, dtype=jnp.int32), rank

    def sort() -> tuple[Array, Array]:
        order = jnp.argsort(values, stable=True).astype(jnp.int32)
        return order, index.at[order].set(index, unique_indices=True)

    return lax.cond(jnp.all(values[1:] >= values[:-1]), lambda: (index, index), sort)


@jax.custom_jvp
def _one_if_differentiated(x: Array) -> Float[Array, ""]:
    return jnp.zeros(())


_one_if_differentiated.defjvp(lambda x, dx: (jnp.ones(()), jnp.zeros(())))


def is_differentiated(x: Array) -> Bool[Array, ""]:
    """Whether a derivative in `x` is being taken. XLA drops a branch that this rules out."""
    return _one_if_differentiated(x) > 0
