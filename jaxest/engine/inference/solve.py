"""The smoother as a linear solve, and its stationary value, with derivatives of any order.

The stationary value is that of the Lagrangian at the solution. The rules here never differentiate
through the filter: the derivative of the solution is one more solve, and that of the stationary
value needs the solution alone.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...numerics.batched import matmul, transpose
from ...numerics.derivatives import no_tangent
from ...numerics.indexing import pad
from ...numerics.reductions import transposable
from ...numerics.settings import with_own_settings
from ...runtime.route import Form, Route
from ..kalman.covariance_driver import solve_once
from ..kalman.dense import dense_solve
from ..kalman.equations import multiply, stationary_form
from ..kalman.forms import run_best_form
from ..kalman.model import Diagnostics, Solution, Sources, StateSpace, independent_channels
from ..kalman.refinement import covariance_solve
from ..kalman.sqrt_driver import sqrt_solve


@eqx.filter_jit
def _solve(model: StateSpace, sources: Sources, route: Route) -> tuple[Solution, Diagnostics]:
    if route.form is Form.DENSE:
        return dense_solve(model, sources)
    n, K, _ = sources.b.shape

    def covariance_form(model: StateSpace, sources: Sources) -> tuple[Solution, Diagnostics]:
        solution, accurate = covariance_solve(model, sources, route.chunks)
        return solution, Diagnostics(jnp.full(K, ~accurate), jnp.zeros(K, bool), jnp.zeros((n, K)))

    return run_best_form(covariance_form, sqrt_solve, route, model, sources, columns=K)


@eqx.filter_jit
def solve_unchecked(model: StateSpace, sources: Sources, route: Route) -> Solution:
    """One solve with no derivative, for an iteration that corrects its own rounding errors.

    The route must name one form.
    """
    if route.form is Form.COVARIANCE:
        return solve_once(model, sources, route.chunks)[0]
    return _solve(model, sources, route)[0]


@eqx.filter_custom_jvp
def solve_model(
    model: StateSpace, sources: Sources, *, route: Route
) -> tuple[Solution, Diagnostics]:
    """The smoothed state, its adjoint and the scaled residuals, for every column of `sources`."""
    return _solve(model, sources, route)


def _linear_solve(model: StateSpace, sources: Sources, route: Route) -> Solution:
    """The solution as a linear map of the sources, which JAX can transpose and differentiate."""
    fixed = lax.stop_gradient(model)

    def solve_fixed(sources: Sources) -> Solution:
        solution, diagnostics = _solve(fixed, sources, route)
        if route.form not in (Form.COVARIANCE, Form.GAINS):
            return solution
        # A derivative has no status code, so an inaccurate one becomes NaN.
        return jax.tree.map(
            lambda x: jnp.where(jnp.any(diagnostics.inaccurate), np.nan, x), solution
        )

    # One vector, since JAX transposes a solve only if all of its right side has a derivative.
    right, unravel = ravel_pytree(tuple(sources))
    flat = lambda parts: ravel_pytree(parts)[0]

    def forward(_: object, right: Array) -> Array:
        return flat(solve_fixed(Sources(*unravel(right))))

    def transposed(_: object, cotangent: Array) -> Array:
        # The system is symmetric once the equations of the readings are scaled by their efforts.
        # A reading with no effort is not coupled to the rest, and is solved for first.
        x, z, nu = unravel(cotangent)
        on, channels = fixed.effort > 0, independent_channels(fixed)
        uncoupled = jnp.where(on, 0.0, channels.back(channels.of(nu) / channels.d))
        r = x - pad(matmul(transpose(fixed.H), uncoupled), (0, 0), (0, 0), (1, 0))
        found = solve_fixed(
            Sources(z, r, jnp.where(on, -nu / jnp.where(on, fixed.effort, 1.0), 0.0))
        )
        return flat((found.z, found.x, uncoupled - fixed.effort * found.nu))

    def product(found: Array) -> Array:
        return flat(multiply(model, Solution(*unravel(found))))

    matvec = partial(transposable, product)
    return Solution(*unravel(lax.custom_linear_solve(matvec, right, forward, transposed)))


@solve_model.def_jvp
@with_own_settings
def _solve_model_jvp(primals: PyTree, tangents: PyTree, *, route: Route) -> PyTree:
    """If M u = s, then M du = ds - dM u."""
    model, sources = primals
    solution, diagnostics = solve_model(model, sources, route=route)

    def residual(model: StateSpace, sources: Sources) -> Sources:
        return jax.tree.map(jnp.subtract, sources, multiply(model, solution))

    _, change = eqx.filter_jvp(residual, primals, tangents)
    change = Sources(*(0 * x if d is None else d for x, d in zip(sources, change, strict=True)))
    return (solution, diagnostics), (_linear_solve(model, change, route), no_tangent(diagnostics))


@eqx.filter_custom_jvp
def stationary_value(
    model: StateSpace, sources: Sources, *, route: Route
) -> tuple[Float[Array, "K K"], Solution, Diagnostics]:
    """The Lagrangian at the solution, and the solution. Only the Lagrangian has a derivative."""
    solution, diagnostics = _solve(model, sources, route)
    return stationary_form(model, sources, solution), solution, diagnostics


@stationary_value.def_jvp
@with_own_settings
def _stationary_value_jvp(primals: PyTree, tangents: PyTree, *, route: Route) -> PyTree:
    """The envelope theorem: differentiate the Lagrangian with the solution held fixed."""
    solution, diagnostics = solve_model(*primals, route=route)
    value, change = eqx.filter_jvp(lambda m, s: stationary_form(m, s, solution), primals, tangents)
    return (value, solution, diagnostics), (change, *no_tangent((solution, diagnostics)))
