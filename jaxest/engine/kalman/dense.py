"""The model's equations as one dense algebraic system: slow and plain, for checking the sweeps."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...numerics.tolerances import allowed_error
from .equations import multiply
from .model import Diagnostics, Solution, Sources, StateSpace


def _matrix(model: StateSpace) -> Float[Array, "size size"]:
    m, n, N = model.H.shape
    one = Solution(jnp.zeros((n, 1, N + 1)), jnp.zeros((n, 1, N + 1)), jnp.zeros((m, 1, N)))
    flat, unravel = ravel_pytree(one)
    return jax.jacfwd(lambda u: ravel_pytree(multiply(model, unravel(u)))[0])(flat)


def dense_solve(model: StateSpace, sources: Sources) -> tuple[Solution, Diagnostics]:
    """The solution by Gaussian elimination, with one refinement that also measures its error."""
    K = sources.b.shape[1]
    right = jnp.concatenate([jnp.moveaxis(x, 1, -1).reshape(-1, K) for x in sources])
    matrix = _matrix(model)
    lu = jsl.lu_factor(matrix)
    found = jsl.lu_solve(lu, right)
    change = jsl.lu_solve(lu, right - matrix @ found)
    accurate = jnp.all(jnp.abs(change) <= allowed_error() * jnp.max(jnp.abs(found), axis=0))
    parts = jnp.split(found + change, [sources.b.size // K, 2 * sources.b.size // K])
    shaped = (
        jnp.moveaxis(part.reshape(len(like), like.shape[2], K), -1, 1)
        for part, like in zip(parts, sources, strict=True)
    )
    return Solution(*shaped), Diagnostics(~accurate, jnp.zeros((), bool))


def dense_covariance(model: StateSpace) -> tuple[Float[Array, "N+1 n n"], Diagnostics]:
    """The smoothed covariance at each node: the response of x there to a unit source there."""
    m, n, N = model.H.shape
    unit = jnp.eye(n * (N + 1)).reshape(n, N + 1, -1).swapaxes(1, 2)
    solution, diagnostics = dense_solve(
        model, Sources(0 * unit, unit, jnp.zeros((m, len(unit[0]), N)))
    )
    return jnp.einsum("ijkk->kij", solution.x.reshape(n, n, N + 1, N + 1)), diagnostics
