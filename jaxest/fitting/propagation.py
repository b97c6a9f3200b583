"""The error of an estimate made with fitted parameters, by the delta method.

The error that `recover` states is uncorrelated with the readings, and so with the fitted
parameters. The two variances therefore add (Kackar and Harville, 1984).
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..forecasting.forecast import Estimate, Forecast, Record, forecast_from
from ..minimax.recover import recover
from ..minimax.recovery import Recovery
from ..model.arguments import CoefficientLike, Times
from ..model.checks import Checks
from ..model.prepare import checked_targets
from ..model.problem import Problem
from ..model.request import Request
from ..model.targets import Target
from ..nonlinear.reference import about_the_prior
from ..numerics.tolerances import epsilon
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from .likelihood import FitInputs
from .model import ModelLike, Packing
from .stand_ins import quantified, with_stand_ins

_Targets: TypeAlias = Target | Sequence[Target]
Question: TypeAlias = _Targets | Callable[[dict[str, Array]], _Targets]


def _step() -> float:
    """That of a central difference, in standard errors: 0.01."""
    return epsilon() ** (1 / 8)


@compiled
def fitted_experiments(source: FitInputs, values: Array) -> list[tuple[Problem, dict[str, Array]]]:
    """For these values of the parameters, each experiment's problem and its quantified readings."""
    experiments = source.experiments
    pairs = zip(experiments.model(values).each, experiments.data, strict=True)
    return [(problem, quantified(data, experiments.lloq)) for problem, data in pairs]


@compiled
def neighbours(layout: Packing, values: Array, cov: Array, null: Array, at_limit: Array) -> Array:
    """The values, and then those with each parameter a little lower, and a little higher."""
    size = jnp.where(values == 0, 1.0, jnp.abs(values))
    error = jnp.sqrt(jnp.abs(jnp.diagonal(cov)))
    # Of a parameter that is not determined, `cov` holds about the error with the others known.
    wide = jnp.where(error > 0, jnp.clip(size / 10, error, 100 * error), size / 10)
    error = jnp.where((null != 0).any(0), wide, error)
    error = jnp.where(layout.is_log, jnp.minimum(error, size), error)
    moves = jnp.diag(jnp.where(at_limit, 0.0, _step() * error))
    return jnp.clip(
        jnp.vstack([values, values - moves, values + moves]), layout.lower, layout.upper
    )


def _slopes(points: Array, estimates: Sequence[Array], null: Array) -> tuple[Array, Array]:
    """The slope of each estimate in each parameter, and which estimates are not determined."""
    centre, near = estimates[0].ravel(), jnp.asarray(estimates)[1:]
    (below, above), p = jnp.split(near.reshape(len(near), -1), 2), len(null)
    # The estimates were taken at fixed distances, so those must have no derivative here either.
    steps = lax.stop_gradient(jnp.diagonal(points[1 + p :] - points[1 : 1 + p]))[:, None]
    steps = jnp.where(steps > 0, steps, np.inf)
    slopes = (above - below) / steps
    # What changes with a combination that the data do not determine is not determined either.
    terms = jnp.abs(null) @ (jnp.abs(slopes) + 1e-4 * jnp.abs(centre) / steps)
    return slopes, (jnp.abs(null @ slopes) > 1e-4 * terms).any(0)


@compiled
def total_sigma(
    points: Array, estimates: Sequence[Array], sigma: Array, cov: Array, null: Array
) -> Array:
    """`sigma` with the parameters' share, from the estimates at the `points` of `neighbours`."""
    slopes, is_open = _slopes(points, estimates, null)
    variance = jnp.where(is_open, np.inf, jnp.sum(slopes * (cov @ slopes), axis=0))
    return jnp.sqrt(sigma**2 + variance.reshape(sigma.shape))


@compiled
def total_cov(
    points: Array, means: Sequence[Array], own: Float[Array, "... n n"], cov: Array, null: Array
) -> Float[Array, "... n n"]:
    """As `total_sigma`, for the covariance of a vector or of a stack of them."""
    slopes, is_open = _slopes(points, means, null)
    slopes, is_open = slopes.reshape(-1, *own.shape[:-1]), is_open.reshape(own.shape[:-1])
    total = own + jnp.einsum("p...i,pq,q...j->...ij", slopes, cov, slopes)
    return jnp.where(is_open[..., None] & is_open[..., None, :], np.inf, total)


def _unread(problem: Problem) -> Problem:
    return eqx.tree_at(lambda p: p.sensors, problem, {})


def forecast_at(
    source: FitInputs,
    values: Array,
    which: int,
    ts: Times,
    sensor: str | None,
    known: CoefficientLike | None,
    plan: ModelLike | None,
    throw: bool,
) -> Forecast:
    """The forecast of experiment number `which`, were these parameters the truth."""
    experiments, route = source.experiments, source.route
    problem, data = fitted_experiments(source, values)[which]
    is_plain = problem.is_linear and not (experiments.lloq or experiments.form.robust_sensors)
    record = Record(problem, Request(centred=True, data={**data}), smooths=True)
    if is_certain := experiments.form.is_certain[which]:  # the readings say no more of the path
        record = Record(_unread(problem), Request(centred=True, data={}))
    estimate = Estimate(problem, record, RESULTS.successful, route, throw)
    if not (is_certain or is_plain):
        found = recovery_at(source, values, None, which, throw)[0]
        estimate = found._as_estimate()._replace(problem=problem)
    ahead = None if plan is None else plan(experiments.layout.by_name(values))
    if isinstance(ahead, list | tuple) and len(ahead) == len(experiments.data):
        ahead = ahead[which]
    return forecast_from(estimate, ts, sensor, known, ahead)  # pyright: ignore


def recovery_at(
    source: FitInputs, values: Array, target: Question | None, which: int, throw: bool
) -> tuple[Recovery, _Targets]:
    """The recovery of experiment number `which` with these parameters, and its target there."""
    experiments, route = source.experiments, source.route
    problem, data = fitted_experiments(source, values)[which]
    asked = target(experiments.layout.by_name(values)) if callable(target) else target
    if asked is not None:  # so that a refusal need not wait for the recovery
        checked_targets(problem, asked, Checks())
    if experiments.form.is_certain[which]:
        if not problem.is_linear or experiments.form.robust_sensors:
            # The parameters fix the path, so there is no best one to search for.
            (problem, _, _), route = about_the_prior(_unread(problem), route, throw)
            data = {}
    elif experiments.lloq.keys() & data.keys():
        problem, data = with_stand_ins(problem, experiments.data[which], experiments.lloq, route)
    return recover(problem, data, solver=route, throw=throw), asked  # pyright: ignore
