"""The mean and covariance of a linear system that has long been running."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..numerics.batched import symmetrise
from ..numerics.lyapunov import fastest_rate, solve_lyapunov, solve_stein
from ..runtime.compile import compiled
from .arrays import as_columns, as_square, as_vector
from .matern import Matern, sampled_filter, shaping_filter
from .matrices import Implicit
from .system import System


@jax.tree_util.register_static
class Stationary(str):
    """The word "stationary" as a P0. Unlike a plain string, it is no leaf, so it passes jit."""

    __slots__ = ()


class Start(eqx.Module):
    """The moments at t0. The covariance is NaN if the system has no stationary state."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n+p n+p"]  # of x and then, under a `Matern`, of the input's states


def _varies(term: object) -> bool:
    return callable(term) and not isinstance(term, Implicit)


def check_stationary(system: System, V: object, x0: object, f0: object) -> None:
    """Raise unless a stationary start has one meaning for this system and input."""
    start = 'A "stationary" start needs'
    if system._matrix is None:
        raise ValueError(f"{start} a linear system, not a {type(system).__name__}. Give a P0.")
    if system.C is not None:
        raise ValueError(f"{start} a system without C, as the input spreads the whole state.")
    A, B = "AB" if system._dt is None else "FG"
    for name, term in ((A, system._matrix), (B, system.B), ("V", V)):
        if _varies(term):
            raise ValueError(f"{start} constant matrices, but {name} varies in time. Give a P0.")
    for name, term in (("known", system.known), ("f0", f0)):
        if x0 is None and _varies(term):
            raise ValueError(
                f"{start} the mean x0 if {name} varies in time, as nothing says what that was "
                "before t0. Give x0=0 if it begins at t0."
            )


@compiled
def stationary_start(
    A: Float[Array, "..."],
    B: Float[Array, "..."] | None,
    dt: Float[Array, ""] | None,
    V: Float[Array, "..."] | Matern | None,
    x0: Float[Array, "..."] | None,
    f0: Float[Array, "..."] | None,
    known: Float[Array, "..."] | None,
) -> Start:
    """The stationary moments. With a `dt`, A and B are F and G. A given `x0` is the mean."""
    A = jnp.atleast_2d(A)
    n = len(A)
    B = jnp.zeros((n, 0)) if B is None else as_columns(B)
    push = jnp.zeros(n)
    if known is not None:
        push += as_vector(known, n)
    if f0 is not None:
        push += B @ as_vector(f0, B.shape[1])
    if dt is None:
        # A state that is coupled to nothing, such as padding, stays at 0 as if it decayed.
        is_idle = ~((A != 0).any(0) | (A != 0).any(1) | (B != 0).any(1) | (push != 0))
        A -= fastest_rate(A) * jnp.diag(is_idle)
    if x0 is not None:
        mean = as_vector(x0, n)
    elif known is None and f0 is None:
        mean = push
    else:
        mean = jnp.linalg.solve(-A if dt is None else jnp.eye(n) - A, push)
    joint, W = _with_input(A, B, dt, V)
    cov = solve_lyapunov(joint, W) if dt is None else solve_stein(joint, W)
    return Start(mean, symmetrise(cov))


def _with_input(
    A: Float[Array, "n n"],
    B: Float[Array, "n r"],
    dt: Float[Array, ""] | None,
    V: Float[Array, "..."] | Matern | None,
) -> tuple[Float[Array, "n+p n+p"], Float[Array, "n+p n+p"]]:
    """The dynamics of x and the input's states together, and the white noise that drives them."""
    n, r = B.shape
    if V is None:
        return A, jnp.zeros((n, n))
    if not isinstance(V, Matern):
        return A, B @ as_square(V, r) @ B.T
    own, W, _ = shaping_filter(V, r) if dt is None else sampled_filter(V, r, dt)
    return block_diag(A, own).at[:n, n : n + r].set(B), block_diag(jnp.zeros((n, n)), W)
