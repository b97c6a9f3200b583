"""A quicker step where a few sensors watch many states.

Over a short span they see only a few directions, so J = Z'Z to rounding with far fewer rows in Z
than there are states. The span then acts as that many readings, and needs only a small solve.
"""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .roots import Matrix
from .small import diagonal, mm, tr

FEWEST_STATES = 32
"""With fewer, the general step is as quick."""


def thin_root(J: Float[Array, "n n"]) -> Float[Array, "rows n"]:
    """Z, by Cholesky's method with pivots; NaN if 3 n / 8 rows leave more than rounding."""
    n, whole = len(J), jnp.diagonal(J)
    rounding, size = 64 * jnp.finfo(J.dtype).eps, jnp.sqrt(jnp.where(whole > 0, whole, 1))
    J = J / size / size[:, None]  # the doublings that made it have left errors of that rounding

    def step(i: Array, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        Z, left = carry
        p = jnp.argmax(left)
        row = (J[p] - mm(Z[None, :, p], Z)[0]) * lax.rsqrt(left[p])
        row = jnp.where(left[p] > rounding, row, 0)
        return Z.at[i].set(row), left - row**2

    rows = 3 * n // 8
    Z, _ = lax.fori_loop(0, rows, step, (jnp.zeros((rows, n)), jnp.diagonal(J)))
    return jnp.where(jnp.all(jnp.abs(J - mm(tr(Z), Z)) <= 8 * rounding), Z * size, jnp.nan)


def thin_update(
    P: Matrix, mean: Matrix, J: Matrix, Z: Matrix, e: Matrix, general: Callable[[], Any]
) -> tuple[Matrix, Matrix, Float[Array, ""]]:
    """P and the mean once J and e have acted, and log det (I + P J).

    This form subtracts, and so loses the digits of P J. Where that is more than four of them, or
    there is no Z, the answer is that of `general()`.
    """

    def thin() -> tuple[Matrix, Matrix, Array]:
        PZ = mm(P, tr(Z))
        L = lax.linalg.cholesky(jnp.eye(len(Z)) + mm(Z, PZ), symmetrize_input=False)
        gain = lax.linalg.triangular_solve(L, PZ, lower=True, transpose_a=True)
        after = P - mm(gain, tr(gain))
        return after, mean + mm(after, e - mm(J, mean)), 2 * jnp.sum(jnp.log(diagonal(L)))

    mild = jnp.sum(diagonal(P) * diagonal(J)) <= jnp.finfo(P.dtype).eps ** -0.25
    return lax.cond(eqxi.unvmap_all(mild & ~jnp.isnan(Z[0, 0])), thin, general)
