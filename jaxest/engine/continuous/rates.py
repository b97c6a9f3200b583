"""The coefficients of the Hamiltonian system at one instant.

    dx/dt = A x + W z + v,     -dz/dt = A' z - S x + r

x is the state and z its adjoint. W = B V B' is the intensity of the process noise, and S the rate
at which continuous sensors gather information. The sources v and r have one column per data set or
target. All arrays are stacks (see numerics/batched.py).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...numerics.batched import Stack, matmul, transpose


class Rates(NamedTuple):
    """The coefficients at an instant. S is None where no sensor reads continuously."""

    A: Stack
    W: Stack
    S: Stack | None
    v: Stack
    r: Stack
    q: Stack  # what the sources add to the stationary value by themselves

    def driven_by(self, u: Stack) -> "Rates":
        """The same system with the columns of its sources combined by `u`."""
        return self._replace(
            v=matmul(self.v, u), r=matmul(self.r, u), q=matmul(transpose(u), matmul(self.q, u))
        )


def growth_rate(rates: Rates, floor: Stack, sweeps: int = 5) -> Stack:
    """A bound on how fast anything changes, whatever the units of the states; (*batch,).

    It is the norm of the Hamiltonian matrix after balancing its rows against its columns, which
    also balances W against S. `floor` is added, so that nothing is divided by zero.
    """
    A, W, S = rates[:3]
    size = jnp.abs(A)
    if S is not None:
        size = jnp.abs(hamiltonian(A, W, S))
    weights = jnp.ones_like(size[:, :1] * floor)

    def balance(w: Stack, _: None) -> tuple[Stack, None]:
        if sweeps > 5:  # so many would overflow 32 bits
            w = lax.sqrt(w) * lax.sqrt(matmul(size, w) / floor + w)
            return w / jnp.sqrt(w.max(0)) / jnp.sqrt(w.min(0)), None
        return lax.sqrt(w * (matmul(size, w) / floor + w)), None

    weights, _ = lax.scan(balance, weights, length=sweeps)
    return jnp.max(matmul(size, weights) / weights, axis=(0, 1)) + floor


def hamiltonian(A: Stack, W: Stack, S: Stack) -> Stack:
    """The matrix that moves (x, z) forward."""
    return jnp.concatenate([jnp.concatenate([A, W], 1), jnp.concatenate([S, -transpose(A)], 1)])
