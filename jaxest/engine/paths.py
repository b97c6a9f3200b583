"""The solution at any times, in the user's terms: states, inputs and their covariances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from .assemble import assemble
from .compiling import compiled
from .dense import dense_covariance
from .moments import chain_moments
from .request import Request
from .settings import Dense, Solver
from .small import Stack, mm, tr
from .solve import solve_chain


class Paths(NamedTuple):
    """One column per column of the request. `x0` and `input` are less their centres."""

    x0: Float[Array, "k K"]
    state: Float[Array, "Q n K"]
    input: Float[Array, "Q r K"]


@compiled
def paths(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[Paths, RESULTS]:
    """x at `request.times`, and V (B' z + l0) there."""
    assembly = assemble(problem, request, solver)
    solution, health = solve_chain(assembly.chain, assembly.sources, solver=solver)
    n, _, drift, _ = assembly.field.sizes
    x, z = assembly.at("queries", solution.x), assembly.at("queries", solution.z)

    # z is continuous from the left, but t0 has no left: there the readings' jumps are taken off.
    chain, at_start = assembly.chain, assembly.timeline.times == 0
    jump = mm(tr(chain.H), jnp.where(at_start, chain.effort * solution.nu, 0)).sum(-1)
    z = z - assembly.at("queries", at_start)[:, None, None] * jump

    def white_input(passed: list[Array], t: Array, z: Stack) -> Stack:
        here = assembly.field.on_segment(passed)
        B, V = here.input_gain(t)
        return V @ (B.T @ z + here.input_weight(t))

    segments = assembly.segments_of("queries")
    f = x[:, n : n + drift] if drift else jax.vmap(white_input)(*segments, z)
    result = assembly.result(invalid, health)
    found = Paths(solution.x[: problem.system.initial_size, :, 0], x[:, :n], f)
    return spoil(found, result), result


@compiled
def variances(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[Paths, RESULTS]:
    """The squared guaranteed error of each component of x0, and of x and f at `request.times`."""
    assembly = assemble(problem, request, solver)
    if isinstance(solver, Dense):
        cov, health = dense_covariance(assembly.chain)
    else:
        chain, sources = assembly.chain, assembly.sources
        (_, cov, _), _, health = chain_moments(chain, sources, None, smooth=True, solver=solver)
    n, _, drift, _ = assembly.field.sizes
    variance = jnp.diagonal(cov).T
    x = assembly.at("queries", variance)

    def white_input(passed: list[Array], t: Array) -> Stack:
        V = assembly.field.on_segment(passed).input_gain(t)[1]
        return jnp.where(jnp.diagonal(V) > 0, jnp.inf, 0)

    f = x[:, n : n + drift] if drift else jax.vmap(white_input)(*assembly.segments_of("queries"))
    result = assembly.result(invalid, health, cov)
    return spoil(Paths(variance[: problem.system.initial_size, 0], x[:, :n], f), result), result
