"""The stationary value of an assembly: misfit, estimates and squared errors in one matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .assemble import Assembly
from .careful import allowed_error
from .chain import Health, Solution, independent_rows, stationary_form
from .roots import product
from .settings import Solver
from .small import mm, total, tr
from .solve import solve_chain, stationary_value


class Value(NamedTuple):
    """The column of known sources against itself is minus the misfit, and against a target that
    target's estimate. Targets against each other are their error matrix."""

    matrix: Float[Array, "K K"]
    solution: Solution
    health: Health


def _spoilt(assembly: Assembly, solution: Solution) -> Float[Array, " K"]:
    """How far rounding in the spans can move the diagonal of the value."""
    chain, sources = lax.stop_gradient((assembly.chain, assembly.sources))
    x, z, nu = (jnp.abs(part) for part in lax.stop_gradient(solution))
    before, z = x[..., :-1], z[..., 1:]
    moved = mm(jnp.abs(chain.F), before) + mm(jnp.abs(chain.G), z) + jnp.abs(sources.b[..., 1:])
    size = total(z * moved, (0, 2)) + jnp.abs(jnp.diagonal(assembly.constant))
    size += total(chain.effort * nu * mm(jnp.abs(chain.H), x[..., 1:]), (0, 2))
    if chain.J is not None:
        size += total(before * mm(jnp.abs(chain.J), before), (0, 2))
    if (information := assembly.sharpness.information) is not None:
        size += total(information * x[..., 1:] ** 2, (0, 2)) / 4
    return 4 * jnp.finfo(x.dtype).eps * lax.stop_gradient(size)


def evaluate(assembly: Assembly, solver: Solver, targets: slice, solution: bool = False) -> Value:
    """The value. The columns `targets` are infinite where the readings do not determine them.

    Only with `solution` does the solution carry its derivative.
    """
    chain, sources = assembly.chain, assembly.sources
    if solution:
        found, health = solve_chain(chain, sources, solver=solver)
        matrix = stationary_form(chain, sources, found)
    else:
        matrix, found, health = stationary_value(chain, sources, solver=solver)
    matrix, eps = matrix + assembly.constant, jnp.finfo(matrix.dtype).eps
    if not range(len(matrix))[targets]:
        return Value(matrix, found, health)
    mine: Bool[Array, " K"] = jnp.zeros(len(matrix), bool).at[targets].set(True)
    loose = jnp.where(mine, health.loose, 0)
    unbounded = product(tr(loose), loose, eps**0.65)

    cost, error = lax.stop_gradient(jnp.diagonal(matrix)), _spoilt(assembly, found)
    # Noise-free readings can make a cost exactly zero, and then rounding is all there is to see.
    exact = jnp.any(independent_rows(lax.stop_gradient(chain)).d == 0)
    zero = mine & exact & (cost < 0) & (-cost <= 100 * error + eps**2)
    resolved = (error <= allowed_error(cost) * cost) | (
        exact & (jnp.abs(cost) <= 100 * error + eps**2)
    )
    resolved |= ~mine | (jnp.diagonal(unbounded) > 0)
    inaccurate = health.inaccurate | ~jnp.all(resolved) | ~jnp.all(jnp.isfinite(matrix))
    matrix = matrix - jnp.diag(jnp.where(zero, cost, 0))
    matrix = jnp.where(unbounded == 0, matrix, jnp.sign(unbounded) * jnp.inf)
    return Value(matrix, found, health._replace(inaccurate=inaccurate))
