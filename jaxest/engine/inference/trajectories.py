"""States, inputs and their covariances at given times, by a smoother with nodes at those times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...model.problem import Problem
from ...model.request import Request
from ...numerics.batched import Stack, matmul, transpose
from ...runtime.fall_back import compiled_estimator
from ...runtime.results import RESULTS, nan_if_failed
from ...runtime.route import Form, Route
from ..continuous.coefficients import Coefficients
from ..continuous.terms import Passed
from ..discretise.assemble import Discretised, discretise
from ..kalman.dense import dense_covariance
from ..kalman.model import Diagnostics, Solution, StateSpace
from .moments import smoothed_covariances
from .solve import solve_model


class Trajectories(NamedTuple):
    """At each time, one column per column of the request. The input is less its centre."""

    state: Float[Array, "Q n K"]
    input: Float[Array, "Q r K"]


class Covariances(NamedTuple):
    """Smoothed covariances at each time. A white input has an infinite variance."""

    state: Float[Array, "Q n n"]
    input: Float[Array, "Q r r"]


class Nodes(NamedTuple):
    """The first column of a smoother's run at every node, and its input at the request's times."""

    elapsed: Float[Array, " N"]  # since t0
    state: Float[Array, "N n"]
    cov: Float[Array, "N n n"] | None  # if it was asked for; NaN if it lost its digits
    input: Float[Array, "Q r"]


def trajectories_from(
    coefficients: Coefficients, passed: Passed, ts: Float[Array, " Q"], x: Array, z: Array
) -> Trajectories:
    """The user's state and input, from the augmented state and its adjoint at `ts`: (Q, n, K)."""
    n, r, input_states, _ = coefficients.sizes
    if input_states:
        return Trajectories(x[:, :n], x[:, n : n + r])

    def white_input(passed: Passed, t: Array, z: Stack) -> Stack:
        here = coefficients.on_segment(passed)
        B, V = here.input_gain(t)
        return matmul(V, matmul(B.T, z) + here.input_weight(t))

    return Trajectories(x[:, :n], jax.vmap(white_input)(passed, ts, z))


def covariances_from(
    coefficients: Coefficients, passed: Passed, ts: Float[Array, " Q"], cov: Array
) -> Covariances:
    """The covariances of the user's state and input, from those of the augmented state."""
    n, r, input_states, _ = coefficients.sizes
    if input_states:
        return Covariances(cov[:, :n, :n], cov[:, n : n + r, n : n + r])

    def white_input(passed: Passed, t: Array) -> Stack:
        V = lax.stop_gradient(coefficients.on_segment(passed).input_gain(t)[1])
        return jnp.where(V == 0, 0.0, lax.sign(V) * np.inf)

    return Covariances(cov[:, :n, :n], jax.vmap(white_input)(passed, ts))


def all_covariances(model: StateSpace, route: Route) -> tuple[Float[Array, "N+1 n n"], Diagnostics]:
    """The smoothed covariance at each node, by whichever solver the route names."""
    if route.form is Form.DENSE:
        return dense_covariance(model)
    return smoothed_covariances(model, route=route)


def nodes_from(
    discretised: Discretised, solution: Solution, request: Request, route: Route
) -> Nodes | None:
    """What a solution gives at the nodes, for a request that has times."""
    if request.times is None:
        return None
    n, cov = discretised.coefficients.sizes.state, None
    if request.covariances:
        cov, diagnostics = all_covariances(discretised.model, route)
        cov = nan_if_failed(cov[1:, :n, :n], discretised.result(False, diagnostics, cov))
    x, z = (discretised.at("queries", part[:, :1]) for part in solution[:2])
    found = trajectories_from(discretised.coefficients, *discretised.segments_of("queries"), x, z)
    return Nodes(discretised.timeline.times, solution.x[:n, 0, 1:].T, cov, found.input[..., 0])


@compiled_estimator
def smoothed_trajectories(
    problem: Problem, request: Request, invalid: Bool[Array, ""], route: Route
) -> tuple[Trajectories, RESULTS]:
    """The smoothed x at `request.times`, and the input V (B' z + l0) there."""
    discretised = discretise(problem, request, route)
    model = discretised.model
    solution, diagnostics = solve_model(model, discretised.sources, route=route)
    x, z = discretised.at("queries", solution.x), discretised.at("queries", solution.z)
    # z is continuous from the left. At t0 there is no left, so it is z after all that is there.
    at_t0 = discretised.timeline.times == 0
    last = at_t0.sum() - 1
    H, effort, nu, z_last = (
        x[..., last] for x in (model.H, model.effort, solution.nu, solution.z[..., 1:])
    )
    after = z_last - matmul(transpose(H), effort * nu)
    z = jnp.where(discretised.at("queries", at_t0)[:, None, None], after, z)
    found = trajectories_from(discretised.coefficients, *discretised.segments_of("queries"), x, z)
    result = discretised.result(invalid, diagnostics)
    return nan_if_failed(found, result), result


@compiled_estimator
def smoothed_errors(
    problem: Problem, request: Request, invalid: Bool[Array, ""], route: Route
) -> tuple[tuple[Array, Covariances], RESULTS]:
    """The smoothed covariance of x0, and those of the state and the input at `request.times`."""
    discretised, k = discretise(problem, request, route), problem.system.initial_size
    cov, diagnostics = all_covariances(discretised.model, route)
    queried = discretised.at("queries", cov, nodes_first=True)
    found = covariances_from(discretised.coefficients, *discretised.segments_of("queries"), queried)
    result = discretised.result(invalid, diagnostics, cov)
    return nan_if_failed((cov[0, :k, :k], found), result), result
