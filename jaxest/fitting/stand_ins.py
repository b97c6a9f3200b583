"""Censored and robust readings in a filter, by matching moments (assumed-density filtering).

Such a reading changes the state's mean and covariance just as some ordinary reading with other
noise would. This stand-in follows from the reading's prediction, and so from the stand-ins before
it. The filter is repeated until they have all settled. Any filter or smoother can then take them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..model.data import Data
from ..model.noise import White
from ..model.prepare import robust_noises
from ..model.problem import Problem
from ..model.sensor_base import mean_square_noise, sample_weights
from ..model.sensors import Points
from ..nonlinear.dynamics import efforts_of
from ..numerics.loops import if_needed
from ..numerics.tolerances import half_precision
from ..runtime.compile import compiled
from ..runtime.results import RESULTS, has_failed
from ..runtime.route import Route
from .errors import errors_of, tail_below
from .predictions import Predictions, filtered_predictions
from .robust import robust_errors


class _StandIn(NamedTuple):
    """For one sensor."""

    readings: Float[Array, "N m"]  # the ordinary ones too; NaN where a censored one says nothing
    noise: Float[Array, "N m m"]  # the covariance that is added
    log_chance: Float[Array, "N m"]  # of being below the limit; of a robust reading, its density


class _Pass(NamedTuple):
    settled: Bool[Array, ""]
    stand_ins: dict[str, _StandIn]
    predictions: Predictions
    log_likelihood: Float[Array, ""]
    result: RESULTS


def _diagonal_matrices(variances: Float[Array, "N m"]) -> Float[Array, "N m m"]:
    return jax.vmap(jnp.diag)(variances)


def _replaced(problem: Problem, data: Data, stand_ins: dict[str, _StandIn]) -> tuple[Problem, Data]:
    sensors = dict(problem.sensors)
    for name, one in stand_ins.items():
        sensor = cast(Points, sensors[name])
        R = jax.vmap(mean_square_noise(sensor)._covariance)(sample_weights(sensor))
        R += one.noise * efforts_of(sensor)[:, None, None]
        noise = White(R, getattr(sensor.noise, "relative", None))
        sensors[name] = eqx.tree_at(lambda sensor: sensor.noise, sensor, noise)
    readings = {name: one.readings for name, one in stand_ins.items()}
    return eqx.tree_at(lambda problem: problem.sensors, problem, sensors), data | readings


def _for_censored(
    sensor: Points, y: Array, lloq: Array, mean: Array, S: Array
) -> tuple[_StandIn, Float[Array, ""]]:
    """The stand-ins, and the log-density of the quantified readings."""
    errors = errors_of(sensor, y, lloq, mean, S, True)
    tells = errors.censored & (errors.d > 0)
    d = jnp.where(tells, errors.d, 1.0)
    tail = tail_below(jnp.where(tells, errors.e, 0.0) / jnp.sqrt(d))
    reading = lloq - errors.e + jnp.sqrt(d) * tail.mean / tail.information
    return _StandIn(
        jnp.where(tells, reading, jnp.where(y < lloq, np.nan, y)),
        _diagonal_matrices(jnp.where(tells, d * jnp.maximum(1 / tail.information - 1, 0.0), 0.0)),
        jnp.where(tells, tail.log_chance, 0.0),
    ), errors.log_density


def _for_robust(sensor: Points, y: Array, mean: Array, S: Array) -> tuple[_StandIn, float]:
    errors, equivalent = robust_errors(sensor, y, mean, S)
    return _StandIn(*equivalent, errors.log_density), 0.0


def _replaceable(problem: Problem, lloq: dict[str, Array]) -> list[str]:
    """The sensors whose readings a Kalman filter cannot take as they are."""
    return [name for name in problem.sensors if name in lloq or name in robust_noises(problem)]


def _filtered(
    problem: Problem, data: dict[str, Array], lloq: dict[str, Array], route: Route
) -> _Pass:
    """The filter, with stand-ins that have settled."""

    @jax.jit  # so that it is traced once
    def one_pass(used: dict[str, _StandIn]) -> _Pass:
        predictions, total, result = filtered_predictions(
            *_replaced(problem, {**data}, used), route
        )
        found, settled = {}, jnp.array(True)
        for name, old in used.items():
            sensor, (mean, S) = cast(Points, problem.sensors[name]), predictions[name]
            total -= errors_of(sensor, old.readings, None, mean, S, True).log_density
            predictions[name] = mean, S - old.noise
            if name in lloq:
                new, own = _for_censored(sensor, data[name], lloq[name], *predictions[name])
            else:
                new, own = _for_robust(sensor, data[name], *predictions[name])
            found[name], total = new, total + own
            change = jnp.abs(new.log_chance - old.log_chance) / (1 + jnp.abs(new.log_chance))
            settled &= ~jnp.any(change > half_precision())
        return _Pass(settled | has_failed(result), found, predictions, total, result)

    def repeated(step: Callable[[_Pass], _Pass], state: _Pass) -> _Pass:
        def unless_settled(state: _Pass, _: None) -> tuple[_Pass, None]:
            return if_needed(~state.settled, partial(step, state), state), None

        return lax.scan(jax.checkpoint(unless_settled), state, length=width)[0]

    names = _replaceable(problem, lloq)
    above = {name: y for name, y in quantified(data, lloq).items() if name in names and y.size}
    first = {
        name: _StandIn(y, _diagonal_matrices(jnp.zeros(y.shape)), jnp.zeros(y.shape))
        for name, y in above.items()
    }
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_pass, first))._replace(stand_ins=first)
    # At worst two passes settle one more reading. Loops of a fixed length have reverse derivatives,
    # and two nested ones skip the passes that are not needed at little cost.
    width = math.isqrt(2 * sum(y.size for y in above.values())) + 1
    return repeated(partial(repeated, lambda state: one_pass(state.stand_ins)), blank)


def quantified(data: dict[str, Array], lloq: dict[str, Array]) -> dict[str, Array]:
    """The readings, with NaN for those below their sensor's limit of quantification."""
    return {name: jnp.where(y < lloq.get(name, -np.inf), np.nan, y) for name, y in data.items()}


def predictions_with_stand_ins(
    problem: Problem, data: dict[str, Array], lloq: dict[str, Array], route: Route
) -> tuple[Predictions, Array, RESULTS]:
    """`filtered_predictions` that count censored and robust readings, less their own terms."""
    if not _replaceable(problem, lloq):
        return filtered_predictions(problem, {**data}, route)
    return _filtered(problem, data, lloq, route)[2:]


@compiled
def with_stand_ins(
    problem: Problem, data: dict[str, Array], lloq: dict[str, Array], route: Route
) -> tuple[Problem, Data]:
    """The problem and its data, with ordinary readings in place of censored and robust ones."""
    return _replaced(problem, {**data}, _filtered(problem, data, lloq, route).stand_ins)
