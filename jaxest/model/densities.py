"""The probability densities of which Huber's and Student's losses are the logarithms.

A whitened error r has the density exp(-loss(r) / 2) / Z. The shape is the threshold, or the degrees
of freedom.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, erf, polygamma
from jaxtyping import Array, Float

from .noise import Noise
from .outliers import Huber, RobustNoise, StudentT


class Density(NamedTuple):
    """Its constants. The last four are the Fisher information of one error.

    That is on its location, on the logarithm of R, and on the shape. Only the last two are coupled.
    """

    log_normaliser: Float[Array, ""]
    variance: Float[Array, ""]
    shape: Float[Array, ""]
    of_location: Float[Array, ""]
    of_level: Float[Array, ""]
    of_both: Float[Array, ""]
    of_shape: Float[Array, ""]


def _huber(k: Array) -> Density:
    """A normal density with exponential tails, which hold the share `tails`."""
    beyond = 2 * jnp.exp(-(k**2) / 2) / k
    Z = np.sqrt(2 * np.pi) * erf(k / np.sqrt(2)) + beyond
    tails = beyond / Z
    return Density(
        log_normaliser=jnp.log(Z),
        variance=1 + tails * (1 + 2 / k**2),
        shape=k,
        of_location=1 - tails,
        of_level=(2 - tails * (k**2 + 1)) / 4,
        of_both=-tails * (k**2 + 1) / (2 * k),
        of_shape=tails * (2 - tails) / k**2,
    )


def _student(dof: Array) -> Density:
    trigammas = polygamma(1, dof / 2) - polygamma(1, (dof + 1) / 2)
    return Density(
        log_normaliser=jnp.log(dof) / 2 + betaln(dof / 2, 0.5),
        variance=jnp.where(dof > 2, dof / jnp.where(dof > 2, dof - 2, 1.0), np.inf),
        shape=dof,
        of_location=(dof + 1) / (dof + 3),
        of_level=dof / (2 * (dof + 3)),
        of_both=-1 / ((dof + 1) * (dof + 3)),
        of_shape=trigammas / 4 - (dof + 5) / (2 * dof * (dof + 1) * (dof + 3)),
    )


def density_of(noise: RobustNoise) -> Density:
    """The density of a whitened error."""
    if isinstance(noise, Huber):
        return _huber(noise.threshold)
    assert isinstance(noise, StudentT)
    return _student(noise.dof)


def variance_factor(noise: Noise) -> Float[Array, ""] | float:
    """The variance of an error, outliers included, as a multiple of what its matrix says."""
    return density_of(noise).variance if isinstance(noise, RobustNoise) else 1.0
