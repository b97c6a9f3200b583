"""Readings with `Huber` or `StudentT` noise: their likelihood, and what they tell a filter.

Each channel's error is whitened by R, and is then independent of the others. Where the parameters
fix the path, that gives the exact likelihood. In a filter the prediction is taken to be normal. The
reading's density is then exact, and its slope and curvature give the state's new mean and
covariance (Masreliez 1975).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..model.densities import density_of
from ..model.outliers import Huber, RobustNoise
from ..model.sensors import Points
from ..nonlinear.dynamics import efforts_of, nearest_equivalent, sample_noise
from ..numerics.batched import decorrelate
from ..numerics.tolerances import half_precision
from .heavy_tails import log_density_and_slopes

_SOFTNESS = 0.1  # of the floor under a curvature; a flat tail then counts with half of this


class RobustErrors(NamedTuple):
    """Each reading less its prediction, given the channels before it. All are (N, m).

    The last three are in units of the deviation, which is the root of `d`.
    """

    e: Array
    d: Array  # the prediction's variance, plus the noise's R
    read: Array
    noise_share: Array  # R / d
    log_density: Array
    pull: Array  # minus the slope of the log-density: for normal noise, the error itself
    curvature: Array
    weight: Array  # the pull as a fraction of the error


class Equivalent(NamedTuple):
    """Readings with normal noise that change a filter's state as the robust ones do."""

    readings: Float[Array, "N m"]
    added_noise: Float[Array, "N m m"]


def _one_channel(noise: RobustNoise, e: Array, R: Array, v: Array | None) -> RobustErrors:
    scale, d = jnp.sqrt(R), R if v is None else R + v
    value, pull, curvature = log_density_and_slopes(noise, e / scale, None if v is None else v / R)
    z, pull, curvature = e / jnp.sqrt(d), pull * jnp.sqrt(d / R), curvature * d / R
    is_clear = z**2 > half_precision()
    weight = jnp.where(is_clear, pull / jnp.where(is_clear, z, 1.0), curvature)
    read = jnp.ones_like(e, bool)
    return RobustErrors(e, d, read, R / d, value - jnp.log(scale), pull, curvature, weight)


def _information_taken(errors: RobustErrors, is_angle: bool) -> Array:
    """What the filter takes from a reading, as a fraction of what it would from a normal one.

    It is the curvature, but stays above 0: an equivalent reading cannot add to the state's
    variance. An angle must stay within its period, and so takes its weight.
    """
    if is_angle:
        return errors.weight
    floor = _SOFTNESS * (errors.weight - errors.curvature)
    return (errors.curvature + jnp.sqrt(errors.curvature**2 + floor**2)) / 2


def robust_errors(
    sensor: Points, y: Float[Array, "N m"], mean: Float[Array, "N m"], S: Array | None
) -> tuple[RobustErrors, Equivalent]:
    """The errors of readings `y`. A filter gives the covariance `S` of their prediction, with R."""
    noise, effort, m = sensor.noise, efforts_of(sensor), y.shape[1]
    assert isinstance(noise, RobustNoise)
    read = ~jnp.isnan(y) & (effort > 0)[:, None] & ~((S is not None) & jnp.isnan(mean))
    given, mean = jnp.where(read, y, 0.0), jnp.where(read, mean, 0.0)
    R = jax.vmap(sample_noise(sensor))(jnp.arange(len(y)), mean)
    R /= jnp.where(effort > 0, effort, 1.0)[:, None, None]
    is_angle = getattr(sensor.H, "period", None) is not None

    def of_sample(
        e: Array, R: Array, P: Array | None, read: Bool[Array, " m"]
    ) -> tuple[RobustErrors, Array, Array]:
        both = read & read[:, None]
        E, own = decorrelate(jnp.where(both, R, jnp.eye(m)))
        e, own = E @ e, own[:, 0]
        if P is None:
            return _one_channel(noise, e, own, None), jnp.zeros(m), jnp.zeros((m, m))

        def in_turn(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple]:
            e, P = carry
            v = jnp.where(P[j, j] >= 0, P[j, j], 0.0)  # a difference, which may round below 0
            one = _one_channel(noise, e[j], own[j], v)
            precision = _information_taken(one, is_angle) / one.d
            slope = one.pull / jnp.sqrt(one.d)
            after = e - P[j] * slope, P - jnp.outer(P[j], P[j]) * precision
            return after, (one, slope / precision - e[j], jnp.maximum(1 / precision - v, 0.0))

        start = e, E @ jnp.where(both, P, 0.0) @ E.T
        errors, shift, variance = lax.scan(in_turn, start, jnp.arange(m))[1]
        L = jnp.linalg.inv(E) if m > 1 else E
        return errors, L @ shift, jnp.where(both, L * (variance - own) @ L.T, 0.0)

    e = nearest_equivalent(sensor, given, mean) - mean
    errors, shift, added = jax.vmap(of_sample)(e, R, None if S is None else S - R, read)
    blank = RobustErrors(0.0, 1.0, False, 0.0, 0.0, 0.0, 0.0, 0.0)  # pyright: ignore
    errors = jax.tree.map(lambda x, none: jnp.where(read, x, none), errors, blank)
    return errors, Equivalent(y + jnp.where(read, shift, 0.0), added)


def level_rows(noise: RobustNoise, errors: RobustErrors) -> list[tuple[Array, Array]]:
    """Rows and weights for the information on the variance and on the density's shape.

    They are exact where the noise is all of the error, and where it is none of it.
    """
    density = density_of(noise)
    share, (*_, of_level, of_both, of_shape) = lax.stop_gradient((errors.noise_share, density))
    level = share * of_level + (1 - share) / 2
    coupled, alone = share * of_both / level, share**2 * (of_shape - of_both**2 / level)
    shape = jnp.broadcast_to(density.shape, share.shape)
    return [
        (jnp.log(errors.d) + coupled * shape, jnp.where(errors.read, jnp.sqrt(level), 0.0)),
        (shape, jnp.sqrt(jnp.maximum(alone, 0.0))),
    ]


class Pulls(NamedTuple):
    """Sums over a sensor's readings, from which its share of the standard errors follows."""

    count: Float[Array, ""]
    curvature: Float[Array, ""]
    square: Float[Array, ""]  # of the pulls, as they are
    expected_square: Float[Array, ""]  # if R is right for the errors that are no outliers
    of_density: Float[Array, ""]  # either of them, were the errors drawn from the loss's density


def pulls_of(noise: RobustNoise, errors: RobustErrors) -> Pulls:
    """The sums for the readings of one experiment."""
    read, share = errors.read, errors.noise_share
    expected = curvature = jnp.maximum(errors.curvature, 0.0)
    if isinstance(noise, Huber):
        k = noise.threshold
        inside = 1 - 2 * k * jax.scipy.stats.norm.pdf(k) / jax.scipy.special.erf(k / np.sqrt(2))
        flat = jnp.maximum(1 - curvature, 0.0)
        expected = curvature * (1 - share * (1 - inside)) + flat * errors.pull**2
    ideal = 1 - share * (1 - density_of(noise).of_location)
    return Pulls(*(jnp.sum(x * read) for x in (1.0, curvature, errors.pull**2, expected, ideal)))


def sandwich_factors(pulls: Pulls, is_level_fitted: Bool[Array, ""]) -> tuple[Array, Array]:
    """The mean curvature and the mean squared pull of a sensor's readings (Huber 1967).

    One more reading with the density's own values keeps a very short record from giving 0.
    """
    one = jnp.where(pulls.count > 0, pulls.of_density / jnp.maximum(pulls.count, 1), 1.0)
    square = jnp.where(is_level_fitted, pulls.square, pulls.expected_square)
    return (pulls.curvature + one) / (pulls.count + 1), (square + one) / (pulls.count + 1)
