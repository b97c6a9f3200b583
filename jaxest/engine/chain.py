"""The boundary value problem on the nodes, as a linear system.

With a prime for the transpose and a for the effort, for k = 1, ..., N:

    x_k = F_k x_{k-1} + G_k z_k + b_k
    z_{k-1} = F_k' z_k - J_k x_{k-1} + r_{k-1} + a_{k-1} H_{k-1}' nu_{k-1}
    y_k = H_k x_k + R_k nu_k

and z_N = r_N + a_N H_N' nu_N. Node 0 holds x0 less its centre, and has no reading. Either
x_0 = prior z_0 + b_0, or, where the prior is a weight, prior x_0 joins J_1 x_0 and z_0 = 0.
The weights of the readings are a nu. Every array is a stack (small.py) along the nodes.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .sharing import Table, spread
from .small import Stack, decorrelate, diagonal, mm, sym, total, tr


class Chain(eqx.Module):
    """The matrix of the system, which does not depend on data or targets."""

    prior: Float[Array, "n n"]
    F: Float[Array, "n n N"]
    G: Float[Array, "n n N"]
    J: Float[Array, "n n N"] | None
    H: Float[Array, "m n N"]
    R: Float[Array, "m m N"]
    effort: Float[Array, " N"]
    prior_is_weight: bool = eqx.field(static=True)
    table: Table | None = None  # F, G and J once more, in the form that is quickest to sweep

    @property
    def added_variance(self) -> Float[Array, "n 1 N"]:
        """The diagonal of G, without its derivative."""
        if self.table is None:
            return lax.stop_gradient(diagonal(self.G))
        return spread(jax.vmap(diagonal)(self.table.G), self.table.slot)

    def starting_with(self, F: Float[Array, "n n"]) -> "Chain":
        """The chain with another map from node 0 to node 1, between which no time passes."""
        stack = jnp.where(jnp.arange(self.F.shape[-1]) == 0, F[..., None], self.F)
        return dataclasses.replace(self, F=stack, table=self.table and self.table.starting_with(F))


class Sources(NamedTuple):
    """The right-hand side, with one column per data set or target."""

    b: Float[Array, "n K N+1"]
    r: Float[Array, "n K N+1"]
    y: Float[Array, "m K N"]


class Solution(NamedTuple):
    """The unknowns."""

    x: Float[Array, "n K N+1"]
    z: Float[Array, "n K N+1"]
    nu: Float[Array, "m K N"]


class Health(NamedTuple):
    """What a solve found out besides its answer."""

    inaccurate: Bool[Array, ""]
    contradictory: Bool[Array, ""]  # noise-free readings disagree
    loose: Float[Array, "n K"]  # each column's dependence on what nothing determines


class Moments(NamedTuple):
    """Filtered or smoothed means and covariances at nodes 0 to N."""

    mean: Float[Array, "n K N+1"]
    cov: Float[Array, "n n N+1"]
    log_likelihood: Float[Array, " K"]  # without the constants of the spans


class Rows(NamedTuple):
    """The readings as channels with independent errors."""

    E: Float[Array, "m m N"]  # takes readings to channels
    h: Float[Array, "m n N"]
    d: Float[Array, "m 1 N"]


def independent_rows(chain: Chain) -> Rows:
    """The channels of a chain. A noise-free one that is switched off gets variance 1."""
    E, d = decorrelate(chain.R)
    return Rows(E, mm(E, chain.H), jnp.where((chain.effort == 0) & (d == 0), 1, d))


def _last(x: Stack) -> Stack:
    return jnp.pad(x, ((0, 0), (0, 0), (0, 1)))


def multiply(chain: Chain, solution: Solution) -> Sources:
    """The sources of which `solution` is the solution."""
    (x, z, nu), prior = solution, chain.prior[..., None]
    b = x[..., 1:] - mm(chain.F, x[..., :-1]) - mm(chain.G, z[..., 1:])
    back = -mm(tr(chain.F), z[..., 1:])
    back = back if chain.J is None else back + mm(chain.J, x[..., :-1])
    here = z[..., 1:] - chain.effort * mm(tr(chain.H), nu)
    if chain.prior_is_weight:
        b0, r0 = z[..., :1], mm(prior, x[..., :1])
    else:
        b0, r0 = x[..., :1] - mm(prior, z[..., :1]), z[..., :1]
    return Sources(
        jnp.concatenate([b0, b], axis=-1),
        jnp.concatenate([r0, here], axis=-1) + _last(back),
        mm(chain.H, x[..., 1:]) + mm(chain.R, nu),
    )


def pair(a: Stack, b: Stack) -> Float[Array, "K K"]:
    """The sum over nodes of a' b."""
    return total(mm(tr(a), b), (-1,))


def stationary_form(chain: Chain, sources: Sources, solution: Solution) -> Float[Array, "K K"]:
    """The quadratic form that the solution makes stationary, for each pair of columns.

    An error in the solution changes it only in second order, and its derivative in the chain and
    the sources needs no derivative of the solution.
    """
    (x, z, nu), (b, r, y) = solution, sources
    before, after, prior = x[..., :-1], x[..., 1:], chain.prior[..., None]
    moved = 2 * (mm(chain.F, before) + b[..., 1:] - after) + mm(chain.G, z[..., 1:])
    read = 2 * (mm(chain.H, after) - y) + mm(chain.R, nu)
    value = 2 * pair(x, r) + pair(z[..., 1:], moved) + pair(chain.effort * nu, read)
    if chain.J is not None:
        value = value - pair(before, mm(chain.J, before))
    x0, z0 = x[..., :1], z[..., :1]
    if chain.prior_is_weight:
        return sym(value - pair(x0, mm(prior, x0)))
    return sym(value + pair(z0, 2 * (b[..., :1] - x0) + mm(prior, z0)))
