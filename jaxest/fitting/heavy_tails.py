"""The density of a normal error plus one with outliers: that of a robust sensor's innovation.

All is in units of the robust error's scale. The normal one has the variance `v`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

from ..model.densities import density_of
from ..model.outliers import Huber, RobustNoise
from ..numerics.tolerances import half_precision
from .errors import tail_below

_NODES = 96
_NEGLECTED = 25.0  # the integrand is left out where its logarithm has fallen by this


def _with_huber(k: Array, e: Array, v: Array) -> Array:
    """In closed form, from the error's two tails and its middle. It lacks the constant Z."""
    v, e = v + half_precision(), jnp.where(e < 0, -e, e)  # the pieces part at v = 0
    s, sides = jnp.sqrt(v), jnp.stack([e, -e])
    centre, width = e / (1 + v), s / jnp.sqrt(1 + v)
    u = (sides - k * (1 + v)) / s
    tail = tail_below(jnp.stack([*u, (k - centre) / width, (-k - centre) / width]))
    near = k**2 * (1 + v) / 2 - k * sides + tail.log_chance[:2]
    # The same, without the two large terms that cancel where u is far below 0.
    hazard = jnp.where(u < 0, -tail.mean[:2], 1.0)
    far = -(k**2 + (sides - k) ** 2 / v + np.log(2 * np.pi)) / 2 - jnp.log(hazard)
    below, beyond = tail.log_chance[2:]
    gap = jnp.minimum(beyond - below, -half_precision())  # they round alike far from the middle
    middle = below + jnp.log(-jnp.expm1(gap)) - (e * centre + jnp.log1p(v)) / 2
    return logsumexp(jnp.concatenate([jnp.where(u < 0, far, near), middle[None]]), 0)


def _with_student(dof: Array, e: Array, v: Array) -> Array:
    """By the trapezoidal rule. Student's error is normal, with a precision of gamma density."""
    a = dof / 2
    reach = _NEGLECTED / a + jnp.sqrt(2 * _NEGLECTED / a)
    low, high = lax.stop_gradient((-reach - jnp.log1p(e**2 / dof), jnp.log1p(reach)))
    x = low + (high - low) * jnp.linspace(0, 1, _NODES).reshape(-1, *[1] * e.ndim)
    variance = v + jnp.exp(-x)
    terms = a * (x - jnp.expm1(x)) - (e**2 / variance + jnp.log(2 * np.pi * variance)) / 2
    constant = a * jnp.log(a) - a - gammaln(a) + jnp.log((high - low) / (_NODES - 1))
    return logsumexp(terms, 0) + constant


def _log_density(noise: RobustNoise, e: Array, v: Array | None) -> Array:
    density = density_of(noise)
    if v is None:
        return -noise._loss(e) / 2 - density.log_normaliser
    if isinstance(noise, Huber):
        return _with_huber(noise.threshold, e, v) - density.log_normaliser
    return _with_student(density.shape, e, v)


def log_density_and_slopes(
    noise: RobustNoise, e: Array, v: Array | None
) -> tuple[Array, Array, Array]:
    """At each `e`: the log-density, and minus its first and second derivatives.

    With no `v`, the density is that of the robust error alone.
    """
    ones = jnp.ones_like(e)

    def with_slope(e: Array) -> tuple[Array, Array]:
        return jax.jvp(partial(_log_density, noise, v=v), (e,), (ones,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (e,), (ones,))
    return value, -slope, -curvature
