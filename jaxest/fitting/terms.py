"""What the readings of one sensor add to the log-likelihood and to the information."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.outliers import RobustNoise
from ..model.sensors import Points
from .errors import errors_of, tail_below
from .robust import Pulls, level_rows, pulls_of, robust_errors, sandwich_factors


class Rows(NamedTuple):
    """The square of each row's slope times its weight is a term of the information."""

    values: Float[Array, " R"]
    weights: Float[Array, " R"]
    is_mean: Bool[Array, " R"]  # and not a variance
    robust: Int[Array, " R"]  # the place of its sensor among the robust ones, or -1
    plain: Float[Array, " R"]  # the weight that a robust reading would have, were its noise normal


def _rows(
    values: Array, weights: Array, is_mean: bool, robust: int = -1, plain: Array | None = None
) -> Rows:
    parts = values, weights, is_mean, robust, weights if plain is None else plain
    return Rows(*(jnp.broadcast_to(x, values.shape).ravel() for x in parts))


def sandwich_of(slopes: Float[Array, "R p"], rows: Rows, pulls: Pulls) -> Float[Array, "2 p p"]:
    """The information, with each robust sensor's mean curvature and with its mean squared pull."""
    mine = rows.robust == jnp.arange(len(pulls.count))[:, None]
    is_level_fitted = (mine & ~rows.is_mean & (rows.plain > 0) & (slopes != 0).any(1)).any(1)
    factors = jnp.stack(sandwich_factors(pulls, is_level_fitted))[:, rows.robust]
    factors = jnp.where(rows.is_mean & (rows.robust >= 0), factors, 1.0) * rows.plain**2
    return jnp.einsum("ri,kr,rj->kij", slopes, factors, slopes)


class SensorTerms(NamedTuple):
    """The residuals and their weights are NaN where a reading is not quantified."""

    log_likelihood: Float[Array, ""]  # less what a filter has counted
    rows: list[Rows]
    residuals: Float[Array, "N m"]
    weights: Float[Array, "N m"]


def normal_terms(
    sensor: Points, y: Array, lloq: Array | None, mean: Array, S: Array, is_certain: bool
) -> SensorTerms:
    """For readings `y` with normal noise, whose prediction has this `mean` and covariance `S`."""
    errors = errors_of(sensor, y, lloq, mean, S, not is_certain)
    (e, d, read, censored), z = errors, errors.z
    total = errors.log_density if is_certain else jnp.zeros(())
    rows = [
        _rows(e, jnp.where(read, 1 / jnp.sqrt(d), 0.0), True),
        _rows(jnp.log(d), jnp.where(read, 0.5**0.5, 0.0), False),
    ]
    if lloq is not None:
        tail = tail_below(jnp.where(censored, z, 0.0))
        total += jnp.sum(jnp.where(censored, tail.log_chance, 0.0))
        rows.append(_rows(z, jnp.where(censored, jnp.sqrt(tail.information), 0.0), True))
    return SensorTerms(total, rows, jnp.where(read, z, np.nan), jnp.where(read, 1.0, np.nan))


def robust_terms(
    sensor: Points, y: Array, mean: Array, S: Array, is_certain: bool, place: int
) -> tuple[SensorTerms, Pulls]:
    """As `normal_terms`, for the sensor that has this `place` among the robust ones."""
    noise, errors = sensor.noise, robust_errors(sensor, y, mean, None if is_certain else S)[0]
    assert isinstance(noise, RobustNoise)
    read, plain = errors.read, errors.read / jnp.sqrt(errors.d)
    reweighted = plain * jnp.sqrt(jnp.where(read, errors.weight, 1.0))
    rows = [_rows(errors.e, reweighted, True, place, plain)]
    rows += [_rows(values, weights, False, place) for values, weights in level_rows(noise, errors)]
    shown = (jnp.where(read, x, np.nan) for x in (errors.e * plain, errors.weight))
    return SensorTerms(errors.log_density.sum(), rows, *shown), pulls_of(noise, errors)
