"""Solving a chain, and its stationary value, with derivatives of any order.

The fast route runs first, and the careful one only where the fast one doubts itself. Nothing is
differentiated through either: a derivative of the solution is one more solve.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .careful import careful_solve
from .chain import Chain, Health, Solution, Sources, independent_rows, multiply, stationary_form
from .dense import dense_solve
from .fast import fast_solve
from .loops import from_lanes, if_needed, lane_length, to_lanes
from .settings import Dense, Solver, Sweep
from .small import linear, mm, tr


def healthy(sources: Sources) -> Health:
    """Nothing to report."""
    return Health(jnp.zeros((), bool), jnp.zeros((), bool), jnp.zeros(sources.b.shape[:2]))


@eqx.filter_jit
def _route(chain: Chain, sources: Sources, solver: Solver) -> tuple[Solution, Health]:
    if isinstance(solver, Dense):
        return dense_solve(chain, sources)
    solution, accurate = fast_solve(chain, sources, solver.uses_tree)
    if not solver.careful:
        return solution, healthy(sources)._replace(inaccurate=~accurate)
    # The spans cross into the branch as the lanes hold them, and are put in order only there.
    n, _, count = chain.F.shape
    held = [to_lanes(x, lane_length(count, n, solver.uses_tree)) for x in (chain.F, chain.G)]

    def careful() -> tuple[Solution, Health]:
        F, G = (from_lanes(x, count) for x in lax.optimization_barrier(held))
        return careful_solve(dataclasses.replace(chain, F=F, G=G), sources)

    return if_needed(~accurate, careful, (solution, healthy(sources)))


@eqx.filter_custom_jvp
def solve_chain(chain: Chain, sources: Sources, *, solver: Solver) -> tuple[Solution, Health]:
    """The solution for every column of `sources`."""
    return _route(chain, sources, solver)


def _linear_solve(chain: Chain, sources: Sources, solver: Solver) -> Solution:
    """The solution as a linear map that JAX can transpose and differentiate."""
    fixed = lax.stop_gradient(chain)

    def route(sources: Sources) -> Solution:
        solution, health = _route(fixed, sources, solver)
        if isinstance(solver, Sweep) and not solver.careful:  # no result can speak for a derivative
            return jax.tree.map(lambda x: jnp.where(health.inaccurate, jnp.nan, x), solution)
        return solution

    # One vector, since JAX transposes a solve only if all of its right side has a derivative.
    right, unravel = ravel_pytree(tuple(sources))
    flat = lambda parts: ravel_pytree(parts)[0]

    def forward(_: Any, right: Array) -> Array:
        return flat(route(Sources(*unravel(right))))

    def transposed(_: Any, cotangent: Array) -> Array:
        # The system is symmetric once the equations of the readings are scaled by their efforts.
        # A reading with no effort stands alone, and is solved for first.
        x, z, nu = unravel(cotangent)
        on, rows = fixed.effort > 0, independent_rows(fixed)
        lone = jnp.where(on, 0, mm(tr(rows.E), mm(rows.E, nu) / rows.d))
        pushed = jnp.pad(mm(tr(fixed.H), lone), ((0, 0), (0, 0), (1, 0)))
        y = jnp.where(on, -nu / jnp.where(on, fixed.effort, 1), 0)
        found = route(Sources(z, x - pushed, y))
        return flat((found.z, found.x, lone - fixed.effort * found.nu))

    matvec = partial(linear, lambda found: flat(multiply(chain, Solution(*unravel(found)))))
    return Solution(*unravel(lax.custom_linear_solve(matvec, right, forward, transposed)))


@solve_chain.def_jvp
def _solve_chain_jvp(primals: Any, tangents: Any, *, solver: Solver) -> Any:
    chain, sources = primals
    solution, health = solve_chain(chain, sources, solver=solver)

    def residual(chain: Chain, sources: Sources) -> Sources:
        return jax.tree.map(jnp.subtract, sources, multiply(chain, solution))

    _, change = eqx.filter_jvp(residual, primals, tangents)
    change = Sources(*(0 * x if d is None else d for x, d in zip(sources, change, strict=True)))
    return (solution, health), (_linear_solve(chain, change, solver), Health(None, None, None))  # pyright: ignore


@eqx.filter_custom_jvp
def stationary_value(
    chain: Chain, sources: Sources, *, solver: Solver
) -> tuple[Float[Array, "K K"], Solution, Health]:
    """The stationary form at the solution, and that solution, which has no derivative here."""
    solution, health = _route(chain, sources, solver)
    return stationary_form(chain, sources, solution), solution, health


@stationary_value.def_jvp
def _stationary_value_jvp(primals: Any, tangents: Any, *, solver: Solver) -> Any:
    solution, health = solve_chain(*primals, solver=solver)
    value, change = eqx.filter_jvp(lambda c, s: stationary_form(c, s, solution), primals, tangents)
    none = jax.tree.map(lambda _: None, (solution, health))
    return (value, solution, health), (change, *none)
