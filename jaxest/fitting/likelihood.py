"""The likelihood of readings, its gradient and the expected information, from their predictions.

Each reading is predicted from the parameters and from the readings before it, with a variance d.
With e the error of that prediction, and e_u and d_u the gradients in the parameters, the
information is the sum of e_u e_u' / d + d_u d_u' / (2 d^2)
(Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", section 3.4.5).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..model.checks import Checks
from ..model.data import as_data
from ..model.outliers import RobustNoise
from ..model.problem import Problem
from ..model.sensors import Points
from ..numerics.settings import working_dtype
from ..runtime.functions import Function
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, worst_of
from ..runtime.route import Route
from .model import Packing, Problems
from .predictions import Shot, predictions_along, shoot, states_at_nodes, states_to_first_order
from .priors import Priors
from .robust import Pulls
from .stand_ins import predictions_with_stand_ins
from .terms import Rows, normal_terms, robust_terms, sandwich_of

Record: TypeAlias = dict[str, Float[Array, "N m"]]  # of one experiment, by sensor name


class Experiments(eqx.Module):
    """A model with its readings, and by sensor name the limits below which they are censored."""

    model: Function  # from the vector of parameters to `Problems`
    layout: Packing
    data: tuple[Record, ...]
    lloq: dict[str, Float[Array, "..."]]
    priors: Priors | None

    @property
    def form(self) -> Problems:
        """What the model returns, with shapes in place of arrays."""
        return self.model.result

    @property
    def count(self) -> int:
        """How many readings there are, the missing ones included. A prior counts as one."""
        priors = 0 if self.priors is None else len(self.priors.sd)
        return sum(y.size for y in jax.tree.leaves(self.data)) + priors


class Likelihood(NamedTuple):
    """At one point. The residuals are in standard deviations, and NaN where not quantified.

    The first four count the priors too. The information is the curvature that the search steps by,
    in which a robust reading has its weight. `sandwich` then serves the standard errors.
    """

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    of_mean: Float[Array, " p"]  # the diagonal of the information, less what the variances tell
    residuals: tuple[Record, ...]
    times: tuple[dict[str, Float[Array, " N"]], ...]  # of the readings
    result: RESULTS
    log_prior: Float[Array, ""]
    weights: tuple[Record, ...] | None  # of the readings, if some sensor is robust
    sandwich: Float[Array, "2 p p"] | None  # then the mean curvature, and the gradient's covariance


def blank_likelihood(experiments: Experiments) -> Likelihood:
    """Zeros in the shapes that `likelihood_at` gives."""
    zeros, p = partial(np.zeros, dtype=working_dtype()), len(experiments.layout.is_log)
    residuals = jax.tree.map(lambda y: zeros(y.shape), experiments.data)
    times = jax.tree.map(lambda y: zeros(len(y)), experiments.data)
    numbers: Any = zeros(()), zeros(p), zeros((p, p)), zeros(p)
    robust = (residuals, zeros((2, p, p))) if experiments.form.robust_sensors else (None, None)
    return Likelihood._make((*numbers, residuals, times, RESULTS.successful, zeros(()), *robust))


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays])


def _padded_records(records: Sequence[Record], stack: Problem) -> dict[str, Float[Array, "S N m"]]:
    """The records of a pool with a leading axis, and with NaN where its sensors were padded."""

    def padded(name: str) -> Array:
        each, sensor = [record[name] for record in records], cast(Points, stack.sensors[name])
        counts, rows = np.array([[len(y)] for y in each]), np.arange(sensor.ts.shape[1])
        index = np.where(rows < counts, counts.cumsum(0) - counts + rows, -1)
        return jnp.concatenate([*each, jnp.full((1, each[0].shape[1]), np.nan)])[index]

    return {name: padded(name) for name in records[0]}


def likelihood_at(
    experiments: Experiments, route: Route, u: Array, scales: Array | None, slack: ArrayLike | None
) -> Likelihood:
    """The likelihood at `u`, where a change by `scales` is a large one.

    Given a `slack`, the paths of `Problems.is_shot` take a quicker route, with tolerances that are
    so many times the solver's. Only without one can the result be differentiated.
    """
    form, lloq, centre = experiments.form, experiments.lloq, u
    robust = form.robust_sensors

    def pool_at(index: int, u: Array) -> Problem:
        """The padded problems of a pool, with a leading axis, or its only one without."""
        found = experiments.model(experiments.layout.values(u))
        return found.stacks[index] or found.each[form.pools[index][0]]

    def shots_of(index: int) -> Shot | None:
        pool = form.pools[index]
        if not form.is_shot[pool[0]] or scales is None or slack is None:
            return None
        shoot_from = partial(shoot, u=u, scales=scales, route=route, slack=slack)
        if len(pool) == 1:
            return shoot_from(partial(pool_at, index))

        def of_member(place: Array) -> Shot:
            return shoot_from(lambda u: jax.tree.map(lambda x: x[place], pool_at(index, u)))

        return lax.map(of_member, jnp.arange(len(pool)))

    shots = [shots_of(index) for index in range(len(form.pools))]

    def of_experiment(i: int, u: Array, own: tuple[Problem, Record, Shot | None]) -> PyTree:
        """The log-likelihood, the rows of the information, and the residuals with their weights."""
        (problem, given, shot), total, checks = own, jnp.zeros(()), Checks()
        rows, pulls = [], jnp.zeros((len(robust), len(Pulls._fields)))
        problem.check(checks)
        data: Any = as_data(problem, given, checks, censored=lloq)
        residuals = dict(data)  # a sensor with no sample has no prediction
        weights = dict(data)
        if certain := form.is_certain[i]:
            if shot is None or scales is None:
                states, failed = states_at_nodes(problem, route)
            else:
                states, failed = states_to_first_order(problem, shot, (u - centre) / scales)
            predictions = predictions_along(problem, states)
            result = first_failure((failed, RESULTS.no_trajectory))
        else:
            predictions, total, result = predictions_with_stand_ins(problem, data, lloq, route)
        for name, prediction in predictions.items():
            sensor = cast(Points, problem.sensors[name])
            if isinstance(sensor.noise, RobustNoise):
                place = robust.index(name)
                terms, sums = robust_terms(sensor, data[name], *prediction, certain, place)
                pulls = pulls.at[place].set(jnp.stack(sums))
            else:
                terms = normal_terms(sensor, data[name], lloq.get(name), *prediction, certain)
            total, rows = total + terms.log_likelihood, rows + terms.rows
            residuals[name], weights[name] = terms.residuals, terms.weights
        result = earlier_failure_or(first_failure((checks.failed, RESULTS.invalid_input)), result)
        return (total, pulls, *map(_flat, zip(*rows, strict=True))), (residuals, weights), result

    def all_terms(u: Array) -> tuple[tuple[Array, Array], PyTree]:
        problems = experiments.model(experiments.layout.values(u))
        times = tuple({name: s.ts for name, s in x.sensors.items()} for x in problems.each)  # pyright: ignore
        found, records, result = [], {}, RESULTS.successful
        for pool, stack, shot in zip(form.pools, problems.stacks, shots, strict=True):
            one, given = partial(of_experiment, pool[0], u), [experiments.data[i] for i in pool]
            if stack is None:
                terms, records[pool[0]], outcome = one((problems.each[pool[0]], given[0], shot))
            else:  # in one loop, so that the program does not grow with the number of subjects
                terms, both, outcomes = lax.map(one, (stack, _padded_records(given, stack), shot))
                for place, (i, record) in enumerate(zip(pool, given, strict=True)):
                    records[i] = [
                        {name: own[name][place, : len(y)] for name, y in record.items()}
                        for own in both
                    ]
                outcome = worst_of(outcomes)
            found.append(terms)
            result = earlier_failure_or(result, outcome)
        totals, pulls, *rows = map(_flat, zip(*found, strict=True))
        pulls = Pulls(*pulls.reshape(len(totals), len(robust), len(Pulls._fields)).sum(0).T)
        in_order = tuple(zip(*(records[i] for i in range(len(times))), strict=True))
        return (totals.sum(), rows[0]), (totals.sum(), Rows(*rows), pulls, in_order, times, result)

    (gradient, slopes), rest = jax.jacfwd(all_terms, has_aux=True)(u)
    value, rows, pulls, (residuals, weights), times, result = rest
    slopes = jnp.where(rows.plain[:, None] > 0, slopes, 0.0)
    weighted = slopes * rows.weights[:, None]
    log_prior, slope, precision = jnp.zeros(()), 0.0, jnp.zeros(len(u))
    if experiments.priors is not None:
        log_prior, slope, precision = experiments.priors.terms(u)
    value, gradient = value + log_prior, gradient + slope
    information = weighted.T @ weighted + jnp.diag(precision)
    of_mean = jnp.where(rows.is_mean[:, None], weighted**2, 0.0).sum(0) + precision
    finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(information))
    result = earlier_failure_or(result, first_failure((~finite, RESULTS.no_finite_likelihood)))
    more = (
        (weights, sandwich_of(slopes, rows, pulls) + jnp.diag(precision))
        if robust
        else (None, None)
    )
    return Likelihood(
        value, gradient, information, of_mean, residuals, times, result, log_prior, *more
    )


class FitInputs(eqx.Module):
    """What a fit needs to be solved again. `values` are those at which its search ended."""

    experiments: Experiments
    values: Float[Array, " p"]
    route: Route = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
