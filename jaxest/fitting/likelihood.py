"""The likelihood of readings, its gradient and the expected information, from their predictions.

Each reading is predicted from the parameters and from the readings before it, with a variance d.
With e the error of that prediction, the information is the sum of de de' / d + dd dd' / (2 d^2)
(Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", section 3.4.5).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import (
    Request,
    Solver,
    discretise,
    initial_centre,
    kalman_filter,
    transition,
    with_known_prior,
)
from ..model.checks import Checks
from ..model.data import Data, as_data
from ..model.problem import Problem
from ..model.results import RESULTS, earlier_failure_or, first_failure
from ..model.signals import count_up_to
from ..model.system import LinearSystem
from ..nonlinear.dynamics import (
    efforts_of,
    nearest_equivalent,
    path_method,
    sample_noise,
    sample_reading,
)
from ..nonlinear.extended_filter import extended_filter, why_not_filtered
from ..nonlinear.path import solve_path, with_found_sizes
from ..nonlinear.reference import nodes_of, ode_through
from ..numerics.batched import decorrelate, diagonal, eye, matmul, transpose
from ..numerics.ode_derivatives import with_sensitivities
from ..numerics.primitives import where
from .model import Model
from .parameters import Layout


class Experiments(eqx.Module):
    """A model with its readings, and by sensor name the limits below which they are censored."""

    model: Model
    layout: Layout
    data: tuple[Data, ...]
    lloq: dict[str, Float[Array, "..."]]

    def problems(self, u: Float[Array, " p"]) -> tuple[Problem, ...]:
        """The problems at a point of the search."""
        return self.model(self.layout.values(u))


class Likelihood(NamedTuple):
    """At one point. The residuals are in standard deviations, and NaN where not quantified."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    residuals: tuple[dict[str, Float[Array, "N m"]], ...]
    result: RESULTS


# By sensor name: the predicted readings (N, m), and the covariance of their errors (N, m, m).
Predictions = dict[str, tuple[Array, Array]]


def quantified(xp: Any, data: Any, lloq: dict[str, Any]) -> Data:
    """The readings, with NaN for those below their sensor's limit of quantification."""
    return {name: xp.where(y < lloq.get(name, -np.inf), np.nan, y) for name, y in data.items()}


def _along(problem: Problem, states: Float[Array, "E n"]) -> Predictions:
    """The predictions from the states at `nodes_of(problem)`."""
    first, found = 0 if problem.system.jumps is None else len(problem.system.jumps.ts), {}
    sensors: dict[str, Any] = problem.sensors
    for name, sensor in sorted(sensors.items()):
        samples, effort = jnp.arange(len(sensor.ts)), efforts_of(sensor)[:, None, None]
        mean = jax.vmap(sample_reading(sensor))(
            samples, states[first : (first := first + len(samples))]
        )
        found[name] = (
            mean,
            jax.vmap(sample_noise(sensor))(samples, mean) / where(effort > 0, effort, 1.0),
        )
    return found


def _states(problem: Problem, solver: Solver) -> tuple[Float[Array, "E n"], Bool[Array, ""]]:
    """The states at `nodes_of(problem)`, and whether their integration failed."""
    nodes = nodes_of(problem)
    if isinstance(problem.system, LinearSystem):
        maps, ok = transition(problem.system, nodes, solver)
        return matmul(maps, jnp.append(initial_centre(problem), 1)[:, None, None])[:, 0].T, ~ok
    path, failed = solve_path(ode_through(problem, nodes), path_method(solver))
    return jax.vmap(path)(nodes), failed


def _states_to_first_order(
    problem_at: Callable[[Array], Problem], u: Array, scales: Array, solver: Solver
) -> Callable[[Array], tuple[Array, Array]]:
    """`_states` near `u`, from one integration that carries the sensitivities in its state."""
    ode_at = lambda u: ode_through(problem := problem_at(u), nodes_of(problem))
    both = with_sensitivities(ode_at, u, jnp.diag(scales))
    solution, sizes = with_found_sizes(both, path_method(solver), keep="nothing")

    def states(near: Array) -> tuple[Array, Array]:
        (field, ends), nodes = ode_at(near).args, nodes_of(problem_at(near))
        # The state at a node is that after every breakpoint at its time, carried back to it.
        passed = count_up_to(*lax.stop_gradient((field.ts, nodes)))
        rows = solution.at_ends[passed - 1] * sizes
        x = rows[:, 0] + jnp.sum(rows[:, 1:] * ((near - u) / scales)[:, None], axis=1)
        rates = lax.stop_gradient(jax.vmap(field.rate)(passed, nodes, x))
        return x + (nodes - ends[passed])[:, None] * where(
            jnp.isfinite(rates), rates, 0.0
        ), solution.failed

    return states


def _filtered(problem: Problem, data: Data, solver: Any) -> tuple[Predictions, Array, RESULTS]:
    """The filter's predictions and log-likelihood. While the start is diffuse, they are NaN."""
    request = with_known_prior(problem, Request(centred=True, data=data))
    if not problem.is_linear:
        if reason := why_not_filtered(problem):
            raise ValueError(f"A nonlinear problem with {reason} cannot be fitted.")
        found, result = extended_filter(problem, request, False, solver)
        return {name: x[:2] for name, x in found.predictions.items()}, found.log_likelihood, result
    discretised, predictions = discretise(problem, request, solver), {}
    model, b = discretised.model, discretised.sources.b
    moments, _, diagnostics = kalman_filter(model, discretised.sources, None, solver=solver)
    for name, (H, R, effort, _, _) in discretised.samples.items():
        before = discretised.timeline.nodes_of(("reading", name))
        x, P = (jnp.moveaxis(x[before], 0, -1) for x in moments[:2])
        HF, finite = matmul(H, model.F[..., before]), jnp.isfinite(P)
        mean = matmul(HF, x) + matmul(H, b[..., before + 1])
        S = matmul(matmul(HF, where(finite, P, 0.0)), transpose(HF)) + R / where(
            effort > 0, effort, 1.0
        )
        S += matmul(matmul(H, model.G[..., before]), transpose(H))
        diffuse = matmul(jnp.abs(lax.stop_gradient(HF)), 1.0 * ~diagonal(finite)) > 0
        predictions[name] = where(diffuse, np.nan, mean)[:, 0].T, jnp.moveaxis(S, -1, 0)
    result = discretised.result(False, diagnostics, moments.cov)
    return predictions, discretised.log_likelihood(moments), result


def _errors(sensor: Any, y: Array, lloq: Any, mean: Array, S: Array, filtered: bool) -> Any:
    """Uncorrelated errors and their variances, (N, m), and which are read and which censored."""
    present = ~jnp.isnan(y) & (efforts_of(sensor) > 0)[:, None] & ~(filtered & jnp.isnan(mean))
    censored = present & (y < lloq)
    read, y, mean = (
        present & ~censored,
        where(present, jnp.maximum(y, lloq), 0.0),
        where(present, mean, 0.0),
    )
    e, S = (nearest_equivalent(sensor, y, mean) - mean).T[:, None], jnp.moveaxis(S, 0, -1)
    alone = ~(read.T[:, None] & read.T) & (eye(S) == 0)
    E, d = decorrelate(where(present.T[:, None] & present.T & ~alone, S, eye(S)))
    return matmul(E, e)[:, 0].T, d[:, 0].T, read, censored


def likelihood_at(
    experiments: Experiments,
    u: Array,
    scales: Array,
    solver: Solver,
    *,
    differentiable: bool = False,
) -> Likelihood:
    """The likelihood at `u`, where a change by `scales` is a large one.

    Unless it must be `differentiable` itself, nonlinear paths take a quicker route.
    """
    model, lloq, near = experiments.model, experiments.lloq, {}
    for i, problem in enumerate(experiments.problems(u)):
        if model.is_certain[i] and not (differentiable or isinstance(problem.system, LinearSystem)):
            near[i] = _states_to_first_order(
                lambda u, i=i: experiments.problems(u)[i], u, scales, solver
            )

    def errors(u: Array) -> tuple[Any, Any]:
        total, parts, residuals, result, checks = (
            jnp.zeros(()),
            [],
            [],
            RESULTS.successful,
            Checks(),
        )
        for i, (problem, given) in enumerate(
            zip(experiments.problems(u), experiments.data, strict=True)
        ):
            problem.check(checks)
            data: Any = as_data(problem, given, checks)
            if certain := model.is_certain[i]:
                states, failed = near[i](u) if i in near else _states(problem, solver)
                predictions, outcome = (
                    _along(problem, states),
                    first_failure((failed, RESULTS.no_trajectory)),
                )
            else:
                predictions, value, outcome = _filtered(
                    problem, quantified(jnp, data, lloq), solver
                )
                total += value
            result = earlier_failure_or(result, outcome)
            residuals.append({})
            for name, prediction in predictions.items():
                e, d, read, censored = _errors(
                    problem.sensors[name],
                    data[name],
                    lloq.get(name, -np.inf),
                    *prediction,
                    not certain,
                )
                z = e * lax.rsqrt(d)
                if certain:
                    total -= jnp.sum(where(read, z**2 + jnp.log(2 * np.pi * d), 0.0)) / 2
                # Each row's square, with this weight, is a term of the information.
                parts += [(e, where(read, 1 / d, 0.0)), (d, where(read, 0.5 / d**2, 0.0))]
                if name in lloq:
                    log_chance = jax.scipy.special.log_ndtr(where(censored, z, 0.0))
                    total += jnp.sum(where(censored, log_chance, 0.0))
                    hazard = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_chance)
                    parts.append((z, where(censored, hazard * (z + hazard), 0.0)))
                residuals[-1][name] = where(read, z, np.nan)
        rows, weights = (
            jnp.concatenate([x.ravel() for x in xs]) for xs in zip(*parts, strict=True)
        )
        result = earlier_failure_or(first_failure((checks.failed, RESULTS.invalid_input)), result)
        return (total, rows), (total, weights, tuple(residuals), result)

    (gradient, slopes), (value, weights, residuals, result) = jax.jacfwd(errors, has_aux=True)(u)
    slopes = where(weights[:, None] > 0, slopes, 0.0)
    information = jnp.matmul(slopes.T * weights, slopes, precision="highest")
    finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(information))
    result = earlier_failure_or(result, first_failure((~finite, RESULTS.no_finite_likelihood)))
    return Likelihood(value, gradient, information, residuals, result)
