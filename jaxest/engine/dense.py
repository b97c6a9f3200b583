"""The chain as one dense algebraic system: slow and plain, for checking the sweeps."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .careful import allowed_error
from .chain import Chain, Health, Solution, Sources, multiply


def _matrix(chain: Chain) -> Float[Array, "size size"]:
    m, n, N = chain.H.shape
    one = Solution(jnp.zeros((n, 1, N + 1)), jnp.zeros((n, 1, N + 1)), jnp.zeros((m, 1, N)))
    flat, unravel = ravel_pytree(one)
    return jax.jacfwd(lambda u: ravel_pytree(multiply(chain, unravel(u)))[0])(flat)


def dense_solve(chain: Chain, sources: Sources) -> tuple[Solution, Health]:
    """The solution by Gaussian elimination, with one refinement that also measures its error."""
    n, K, _ = sources.b.shape
    right = jnp.concatenate([jnp.moveaxis(x, 1, -1).reshape(-1, K) for x in sources])
    matrix = _matrix(chain)
    lu = jsl.lu_factor(matrix)
    found = jsl.lu_solve(lu, right)
    change = jsl.lu_solve(lu, right - matrix @ found)
    accurate = jnp.all(jnp.abs(change) <= allowed_error(found) * jnp.max(jnp.abs(found), axis=0))
    parts = jnp.split(found + change, [sources.b.size // K, 2 * sources.b.size // K])
    shaped = (
        jnp.moveaxis(part.reshape(len(like), like.shape[2], K), -1, 1)
        for part, like in zip(parts, sources, strict=True)
    )
    return Solution(*shaped), Health(~accurate, jnp.zeros((), bool), jnp.zeros((n, K)))


def dense_covariance(chain: Chain) -> tuple[Float[Array, "n n N+1"], Health]:
    """The smoothed covariance at each node: the response of x there to a unit source there."""
    m, n, N = chain.H.shape
    unit = jnp.eye(n * (N + 1)).reshape(n, N + 1, -1).swapaxes(1, 2)
    solution, health = dense_solve(chain, Sources(0 * unit, unit, jnp.zeros((m, len(unit[0]), N))))
    return jnp.einsum("ijkk->ijk", solution.x.reshape(n, n, N + 1, N + 1)), health
