"""Matrix algebra on stacks whose batch axes come last: shape (rows, columns, *batch).

XLA's CPU back end pays per operation and per LAPACK call. With the batch last, a product of tiny
matrices is one vectorised loop. Larger matrices go to BLAS and LAPACK.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Stack: TypeAlias = Float[Array, "..."]

SMALL = 8
"""The most states for which elementwise products beat BLAS."""


def mm(a: Stack, b: Stack) -> Stack:
    """a b. Both have the same number of batch axes, which broadcast."""
    sizes = (a.shape[0], a.shape[1], b.shape[1])
    if sizes[0] * sizes[1] * sizes[2] <= 2 * SMALL**3 or sizes[1] == 1:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.einsum("ij...,jk...->ik...", a, b, precision="highest")


def tr(a: Stack) -> Stack:
    """The transpose."""
    return jnp.swapaxes(a, 0, 1)


def sym(a: Stack) -> Stack:
    """The symmetric part."""
    return (a + tr(a)) / 2


def eye(like: Stack) -> Stack:
    """The identity with as many rows as `like`, ready to broadcast against it."""
    n = like.shape[0]
    return jnp.eye(n, dtype=like.dtype).reshape(n, n, *[1] * (like.ndim - 2))


def diagonal(a: Stack) -> Stack:
    """The diagonal as a column, (n, 1, *batch)."""
    return jnp.sum(jnp.where(eye(a) > 0, a, 0), axis=1, keepdims=True)


def solve(a: Stack, b: Stack) -> tuple[Stack, Stack]:
    """a^-1 b and log |det a|, with partial pivoting."""
    n, batch = a.shape[0], jnp.broadcast_shapes(a.shape[2:], b.shape[2:])
    if n == 1:
        return b / a, jnp.log(jnp.abs(a[0, 0]))
    a, b = (jnp.broadcast_to(x, x.shape[:2] + batch) for x in (a, b))
    if n > SMALL or not batch:
        lu = jsl.lu_factor(jnp.moveaxis(a, (0, 1), (-2, -1)))
        x = jsl.lu_solve(lu, jnp.moveaxis(b, (0, 1), (-2, -1)))
        pivots = jnp.diagonal(lu[0], axis1=-2, axis2=-1)
        return jnp.moveaxis(x, (-2, -1), (0, 1)), jnp.sum(jnp.log(jnp.abs(pivots)), axis=-1)
    rows = jnp.arange(n).reshape(n, 1, *[1] * len(batch))

    def eliminate(both: Stack, j: Int[Array, ""]) -> tuple[Stack, Stack]:
        size = jnp.where(rows >= j, jnp.abs(lax.dynamic_slice_in_dim(both, j, 1, 1)), -1)
        chosen = rows == jnp.min(jnp.where(size == size.max(0), rows, n - 1), axis=0)
        top = jnp.sum(jnp.where(chosen, both, 0), axis=0, keepdims=True)
        both = jnp.where(chosen, both[j], both)
        pivot = top[0, j]
        top = top / pivot
        both = jnp.where(rows == j, top, both - lax.dynamic_slice_in_dim(both, j, 1, 1) * top)
        return both, pivot

    both, pivots = lax.scan(eliminate, jnp.concatenate([a, b], axis=1), jnp.arange(n))
    return both[:, n:], jnp.sum(jnp.log(jnp.abs(pivots)), axis=0)


def decorrelate(R: Stack) -> tuple[Stack, Stack]:
    """E and d with E R E' = diag(d) and det E = 1, for a semidefinite R; d is (m, 1, *batch)."""
    m = R.shape[0]
    E = jnp.broadcast_to(eye(R), R.shape)
    if m <= 1:
        return E, R.reshape(m, 1, *R.shape[2:])
    rows = jnp.arange(m).reshape(m, 1, *[1] * (R.ndim - 2))
    rounding = 4 * m * jnp.finfo(R.dtype).eps * diagonal(R)

    def eliminate(both: tuple[Stack, Stack], j: Int[Array, ""]) -> tuple[Any, Stack]:
        rest, E = both
        pivot = rest[j, j]
        real = pivot > rounding[j, 0]
        factor = jnp.where((rows > j) & real, rest[:, j][:, None] / jnp.where(real, pivot, 1), 0)
        d = jnp.where(real, pivot, pivot - lax.stop_gradient(pivot))
        return (rest - factor * rest[j], E - factor * E[j]), d

    (_, E), d = lax.scan(eliminate, (R, E), jnp.arange(m))
    return E, d[:, None]


def scan_last(step: Callable[..., Any], carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    """`lax.scan` along the last axis."""
    xs = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), xs)
    carry, ys = lax.scan(step, carry, xs, reverse=reverse)
    return carry, jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), ys)


def cut(x: Array, length: int, fill: Any = 0) -> Array:
    """(..., N) as (..., N / length, length), padded at the end with `fill`."""
    count = -(-x.shape[-1] // length)
    padding = jnp.asarray(fill, x.dtype)
    padding = jnp.broadcast_to(padding, (*x.shape[:-1], count * length - x.shape[-1]))
    return jnp.concatenate([x, padding], axis=-1).reshape(*x.shape[:-1], count, length)


def join(x: Array, total: int) -> Array:
    """The inverse of `cut`."""
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])[..., :total]


def map_chunks(function: Callable[[Any], Any], xs: Any, length: int = 512) -> Any:
    """`function(xs)` over the last axis, in pieces that stay in a CPU's cache."""
    total = jax.tree.leaves(xs)[0].shape[-1]
    if total <= 2 * length or jax.default_backend() != "cpu":
        return function(xs)
    pieces = jax.tree.map(lambda x: jnp.moveaxis(cut(x, length, x[..., -1:]), -2, 0), xs)
    ys = lax.map(jax.checkpoint(function), pieces)
    return jax.tree.map(lambda y: join(jnp.moveaxis(y, 0, -2), total), ys)


def if_needed(needed: Bool[Array, ""], compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` where `needed`. Under vmap it runs only if some member needs it."""

    def replace() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    return lax.cond(eqxi.unvmap_any(needed), replace, lambda: otherwise)


def batch_max(count: Int[Array, "..."]) -> Int[Array, ""]:
    """The largest count, over vmapped axes too, so that a loop's length is not batched."""
    return eqxi.unvmap_max(jnp.max(count))
