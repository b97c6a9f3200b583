"""Square roots of covariances, and the row operations on them that keep every row's digits.

A root's rows stand for independent variables of unit variance, and its columns for quantities
that depend on them. Rows may differ in size by any factor, so every operation pivots.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Matrix = Float[Array, "rows columns"]


class Factored(NamedTuple):
    """A semidefinite M as root' root. Rows of `null` span its null space; the rest are zero."""

    root: Matrix
    inverse: Matrix  # inverse' inverse is a generalised inverse of M
    null: Matrix


def flush(value: Array, size: Array, tolerance: Any) -> Array:
    """`value`, or 0 where it is only what rounding leaves of terms that add up to `size`."""
    return jnp.where(jnp.abs(value) <= tolerance * size, 0, value)


def product(a: Matrix, b: Matrix, tolerance: Any) -> Matrix:
    """a b, flushed."""
    exact = jnp.matmul(a, b, precision="highest")
    return flush(exact, jnp.abs(a) @ jnp.abs(b), tolerance)


def factor(M: Matrix, tolerance: Any) -> Factored:
    """Cholesky with pivots. A pivot below `tolerance` of its own diagonal entry counts as 0."""
    n, whole = len(M), jnp.diagonal(M)
    index = jnp.arange(n)

    def step(_: Any, carry: Any) -> Any:
        rest, E, root, scale = carry
        left = jnp.where((scale == 0) & (whole > 0), jnp.diagonal(rest) / whole, 0)
        # The largest of those that have not cancelled much, so that rows come out graded.
        p = jnp.argmax(jnp.where(left >= left.max() / 16, left * whole, -1))
        real = left[p] > tolerance
        over = jnp.where(real, lax.rsqrt(rest[p, p]), 0)
        row, here = jnp.where(scale == 0, rest[p] * over, 0), (index == p) & real
        E = E - jnp.where(here, 0, row * over)[:, None] * E[p]
        root = jnp.where(here[:, None], row, root)
        return rest - row[:, None] * row, E, root, jnp.where(here, over, scale)

    start = (M, jnp.eye(n), jnp.zeros_like(M), jnp.zeros(n))
    _, E, root, scale = lax.fori_loop(0, n, step, start)
    # NaN must not pass for a pivot of zero.
    root = jnp.where(jnp.isfinite(M).all(), root, jnp.nan)
    return Factored(root, E * scale[:, None], jnp.where(scale[:, None] == 0, E, 0))


def reflect(M: Matrix, column: Float[Array, " rows"], p: Int[Array, ""]) -> tuple[Matrix, Array]:
    """M after the reflection that takes `column` to row `p`, its largest; and what it becomes."""
    empty = column[p] == 0
    v = column / jnp.where(empty, 1, column[p])
    norm = jnp.sqrt(jnp.sum(v * v))
    v = v + norm * (jnp.arange(len(v)) == p)
    change = v[:, None] * (jnp.sum(v[:, None] * M, axis=0) / jnp.where(empty, 1, norm * v[p]))
    return flush(M - change, jnp.abs(change), 4 * jnp.finfo(M.dtype).eps), -norm * column[p]


def compress(M: Matrix, n: int) -> tuple[Matrix, Matrix]:
    """Rotate the rows until only n of them reach the first n columns.

    Returns those n rows, and all rows with those set to zero.
    """
    rows, columns = jnp.arange(M.shape[0]), jnp.arange(M.shape[1])

    def step(carry: tuple[Matrix, Bool[Array, " rows"]], _: Any) -> tuple[Any, Array]:
        M, free = carry
        size = jnp.where(free[:, None], jnp.abs(M[:, :n]), -1)
        p = jnp.argmax(size.max(axis=1))
        j = jnp.argmax(size[p])
        M, _ = reflect(M, jnp.where(free, M[:, j], 0), p)
        free = free & (rows != p)
        return (jnp.where(free[:, None] & (columns == j), 0, M), free), p

    (M, free), order = lax.scan(step, (M, jnp.ones(len(M), bool)), length=n)
    return M[order], jnp.where(free[:, None], M, 0)
