"""Lyapunov and Stein equations, by doubling (Smith, "Matrix equation XA + BX = C", 1968).

The solution is the sum of F^k W F'^k, and each doubling takes twice as many terms. It needs only
matrix products, so it runs on any device. A derivative is one more equation of the same kind.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .tolerances import epsilon, smallest_size

Square = Float[Array, "n n"]
State = tuple[Square, Array, Square, Array]  # E, ones, the sum so far, and the count of doublings


def _most_doublings() -> int:
    """Enough for a mode that decays 3e12 times slower than the fastest moves.

    That is too few for a mode that only rounding damps.
    """
    return math.ceil(math.log2(-4 * math.log(smallest_size()) * epsilon() ** -0.8))


def _sum_of_powers(E: Square, ones: Float[Array, " n"], W: Square) -> Square:
    """The sum of F^k W F'^k for F = E + diag(ones); NaN unless the powers of F vanish.

    As with expm1, keeping the ones apart keeps a slow mode accurate beside a stiff one.
    """

    def size(state: State) -> Float[Array, ""]:
        return jnp.abs(state[0] + jnp.diag(state[1])).max()

    def double(state: State) -> State:
        E, ones, P, count = state
        decayed = ones * (jnp.diag(E) < -0.5)
        E, ones = E + jnp.diag(decayed), ones - decayed
        F = E + jnp.diag(ones)
        return F @ E + E * ones[None], ones, P + F @ P @ F.T, count + 1

    last = lax.while_loop(
        lambda state: (size(state) > smallest_size()) & (state[3] < _most_doublings()),
        double,
        (E, ones, W, jnp.zeros((), int)),
    )
    return jnp.where(size(last) <= smallest_size(), last[2], jnp.nan)


def fastest_rate(A: Square) -> Float[Array, ""]:
    """About the size of A's largest eigenvalue, whatever the units of the states; never 0."""
    root = jnp.sqrt(jnp.abs(lax.stop_gradient(A)))
    rate = (root * root.T).max()
    return jnp.where(rate > 0, rate, 1)


def _by_cayley_transform(A: Square, W: Square) -> Square:
    """F = (I - h A)^-1 (I + h A) turns the Lyapunov equation into a Stein equation, for any h."""
    h, I = 1 / (4 * fastest_rate(A)), jnp.eye(len(A))
    step = h * A
    # The inverse less I. A product gives its small entries the digits that elimination does not.
    rest = step + step @ (jnp.linalg.inv(I - step) @ step)
    return _sum_of_powers(2 * rest, jnp.diag(I), 2 * h * (I + rest) @ W @ (I + rest).T)


def solve_lyapunov(A: Square, W: Square) -> Square:
    """P with A P + P A' + W = 0; NaN unless every mode of A decays."""
    return lax.custom_linear_solve(
        lambda P: -(A @ P + P @ A.T),
        W,
        lambda _, W: _by_cayley_transform(A, W),
        lambda _, W: _by_cayley_transform(A.T, W),
    )


def solve_stein(F: Square, W: Square) -> Square:
    """P with P = F P F' + W; NaN unless every mode of F decays."""
    return lax.custom_linear_solve(
        lambda P: P - F @ P @ F.T,
        W,
        lambda _, W: _sum_of_powers(F, jnp.zeros(len(F)), W),
        lambda _, W: _sum_of_powers(F.T, jnp.zeros(len(F)), W),
    )
