"""The predicted readings: from a path that the parameters fix, or else from a filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..calls.standard_form import with_known_prior
from ..engine import discretise, kalman_filter, transition
from ..model.data import Data
from ..model.problem import Problem, initial_centre
from ..model.request import Request
from ..model.signals import count_up_to
from ..nonlinear.crossings import cut_at, find_crossings
from ..nonlinear.dynamics import (
    efforts_of,
    known_readings,
    path_integrator,
    sample_noise,
    sample_reading,
)
from ..nonlinear.extended_filter import extended_filter, why_not_filtered
from ..nonlinear.reference import nodes_of, ode_through, path_through
from ..nonlinear.sizes import with_found_sizes
from ..numerics.batched import diagonal, matmul, transpose
from ..numerics.events import Pieces
from ..numerics.ode import Ode
from ..numerics.ode_derivatives import with_sensitivities
from ..runtime.results import RESULTS
from ..runtime.route import Route

# By sensor name: the predicted readings (N, m), and the covariance of their errors (N, m, m).
Predictions = dict[str, tuple[Array, Array]]


def predictions_along(problem: Problem, states: Float[Array, "E n"]) -> Predictions:
    """The predictions from the states at `nodes_of(problem)`."""
    first, found = 0 if problem.system.jumps is None else len(problem.system.jumps.ts), {}
    sensors: dict[str, Any] = problem.sensors
    for name, sensor in sorted(sensors.items()):
        samples, effort = jnp.arange(len(sensor.ts)), efforts_of(sensor)[:, None, None]
        own, first = states[first : first + len(samples)], first + len(samples)
        mean = jax.vmap(sample_reading(sensor))(samples, own) + known_readings(problem, sensor)
        noise = jax.vmap(sample_noise(sensor))(samples, mean)
        found[name] = mean, noise / jnp.where(effort > 0, effort, 1.0)
    return found


def states_at_nodes(problem: Problem, route: Route) -> tuple[Float[Array, "E n"], Bool[Array, ""]]:
    """The states at `nodes_of(problem)`, and whether their integration failed."""
    nodes = nodes_of(problem)
    if problem.system._matrix is not None:
        maps, ok = transition(problem.system, nodes, route)
        return matmul(maps, jnp.append(initial_centre(problem), 1)[:, None, None])[:, 0].T, ~ok
    path, result = path_through(problem, nodes, None, route)
    return jax.vmap(path)(nodes), jnp.asarray(result != RESULTS.successful)


class Shot(NamedTuple):
    """One integration of a path, with its sensitivities to each parameter in its state."""

    at_ends: Float[Array, "K 1+p n"]  # after each breakpoint
    crossings: Pieces | None
    failed: Bool[Array, ""]


def shoot(
    problem_at: Callable[[Array], Problem], u: Array, scales: Array, route: Route, slack: ArrayLike
) -> Shot:
    """The path at `u`, and how it changes if a parameter moves by its one of `scales`."""

    def uncut_at(u: Array) -> Ode:
        return ode_through(problem := problem_at(u), nodes_of(problem))

    integrator = path_integrator(route)
    crossings = find_crossings(uncut_at(u), integrator)
    both = with_sensitivities(lambda u: cut_at(uncut_at(u), crossings), u, jnp.diag(scales))
    integrator = dataclasses.replace(
        integrator, rtol=slack * integrator.rtol, atol=slack * integrator.atol
    )
    solution, sizes = with_found_sizes(both, integrator, keep="nothing")
    failed = solution.failed if crossings is None else solution.failed | crossings.unresolved
    return Shot(solution.at_ends * sizes, crossings, failed)


def states_to_first_order(
    problem: Problem, shot: Shot, move: Float[Array, " p"]
) -> tuple[Float[Array, "E n"], Bool[Array, ""]]:
    """`states_at_nodes` of a problem whose parameters lie `move` scales from those of the shot."""
    nodes = nodes_of(problem)
    field, ends = cut_at(ode_through(problem, nodes), shot.crossings).args
    # The state at a node is that after every breakpoint at its time, carried back to it.
    passed = count_up_to(*lax.stop_gradient((field.ts, nodes)))
    rows = shot.at_ends[passed - 1]
    x = rows[:, 0] + jnp.sum(rows[:, 1:] * move[:, None], axis=1)
    rates = lax.stop_gradient(jax.vmap(field.rate)(passed, nodes, x))
    rates = jnp.where(jnp.isfinite(rates), rates, 0.0)
    return x + (nodes - ends[passed])[:, None] * rates, shot.failed


def filtered_predictions(
    problem: Problem, data: Data, route: Route
) -> tuple[Predictions, Array, RESULTS]:
    """The filter's predictions and log-likelihood. While the start is diffuse, they are NaN."""
    request = with_known_prior(problem, Request(centred=True, data=data))
    if not problem.is_linear:
        if reason := why_not_filtered(problem):
            raise ValueError(f"A nonlinear problem with {reason} cannot be fitted.")
        found, result = extended_filter(problem, request, False, route)
        return {name: x[:2] for name, x in found.predictions.items()}, found.log_likelihood, result
    discretised, predictions = discretise(problem, request, route), {}
    model, b = discretised.model, discretised.sources.b
    moments, _, diagnostics = kalman_filter(model, discretised.sources, None, route=route)
    for name, (H, R, effort, _, _) in discretised.samples.items():
        before = discretised.timeline.nodes_of(("reading", name))
        x, P = (jnp.moveaxis(x[before], 0, -1) for x in moments[:2])
        HF, finite = matmul(H, model.F[..., before]), jnp.isfinite(P)
        mean = matmul(HF, x) + matmul(H, b[..., before + 1])
        if name in discretised.offsets:
            mean += discretised.offsets[name].T[:, None]
        S = matmul(matmul(HF, jnp.where(finite, P, 0.0)), transpose(HF))
        S += R / jnp.where(effort > 0, effort, 1.0)
        S += matmul(matmul(H, model.G[..., before]), transpose(H))
        diffuse = matmul(jnp.abs(lax.stop_gradient(HF)), 1.0 * ~diagonal(finite)) > 0
        predictions[name] = jnp.where(diffuse, np.nan, mean)[:, 0].T, jnp.moveaxis(S, -1, 0)
    result = discretised.result(False, diagnostics, moments.cov)
    return predictions, discretised.log_likelihood(moments), result
