"""A stationary random input with a size and a time scale, as the output of a linear filter.

The filter is that of Hartikainen and Sarkka, "Kalman filtering and smoothing solutions to temporal
Gaussian process regression models" (2010), with its states scaled to the size of the input.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import Numbers
from .arrays import as_float, as_vector, expect_shape
from .checks import Checks

_ORDERS = {0.5: 1, 1.5: 2, 2.5: 3, 3.5: 4}


class Matern(eqx.Module):
    """As the V of a `Gaussian`: an input that has a value, and a finite sigma, at each instant.

    With nu = 0.5, its covariance is sd^2 exp(-|lag| / time_scale). Several inputs are independent,
    and each argument but `nu` is one number for all, or one for each.

    Args:
        sd: the standard deviation about f0; 0 for an input that is known.
        time_scale: about how long the input takes to forget its value.
        nu: 0.5, 1.5, 2.5 or 3.5. The input has nu - 0.5 derivatives, and adds nu + 0.5 states.
        frequency: in radians per unit time. The covariance is multiplied by cos(frequency * lag),
            which centres the spectrum there and doubles the number of states.
    """

    sd: Float[Array, "..."]
    time_scale: Float[Array, "..."]
    nu: float = eqx.field(static=True)
    frequency: Float[Array, "..."] | None

    def __init__(
        self, sd: Numbers, time_scale: Numbers, nu: float = 0.5, frequency: Numbers | None = None
    ) -> None:
        if not isinstance(nu, float | np.floating) or nu not in _ORDERS:
            raise ValueError(f"Matern: nu must be 0.5, 1.5, 2.5 or 3.5, but is {nu!r:.60}.")
        self.sd = as_float(sd, "Matern: sd")
        self.time_scale = as_float(time_scale, "Matern: time_scale")
        self.nu = float(nu)
        self.frequency = None if frequency is None else as_float(frequency, "Matern: frequency")

    def __check_init__(self) -> None:
        self.check(Checks(), max(x.size for x in self._arrays().values()))

    def _arrays(self) -> dict[str, Array]:
        named = {"sd": self.sd, "time_scale": self.time_scale, "frequency": self.frequency}
        return {name: x for name, x in named.items() if x is not None}

    def check(self, checks: Checks, inputs: int) -> None:
        """Check shapes and values for this many inputs."""
        for name, x in self._arrays().items():
            expect_shape(f"Matern: {name}", x.shape, (), (inputs,))
            checks.positive(f"Matern: {name}", x, strict=name == "time_scale")


class ShapingFilter(NamedTuple):
    """ds/dt = A s + noise of intensity W, whose stationary covariance is P. The input is s[:r]."""

    A: Float[Array, "p p"]
    W: Float[Array, "p p"]
    P: Float[Array, "p p"]


def states_per_input(matern: Matern) -> int:
    """The order of the filter of one input."""
    return _ORDERS[matern.nu] * (1 if matern.frequency is None else 2)


def _unit_filter(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, W and P of 1 / (s + 1)^order in companion form, for an output of variance 1."""
    A, I = np.eye(order, k=1), np.eye(order)
    A[-1] = [-math.comb(order, j) for j in range(order)]
    W = np.diag(I[-1])
    P = np.linalg.solve(np.kron(A, I) + np.kron(I, A), -W.ravel()).reshape(order, order)
    return A, W / P[0, 0], (P + P.T) / (2 * P[0, 0])


def shaping_filter(matern: Matern, inputs: int) -> ShapingFilter:
    """The filter of all inputs together. Among its states, the inputs run fastest."""
    order = _ORDERS[matern.nu]
    A, W, P = _unit_filter(order)
    rate = math.sqrt(2 * matern.nu) / as_vector(matern.time_scale, inputs)
    variance = as_vector(matern.sd, inputs) ** 2
    each = lambda M, scale: jnp.kron(M, jnp.diag(scale))
    if matern.frequency is None:
        return ShapingFilter(each(A, rate), each(W, rate * variance), each(P, variance))
    # Two copies of the filter turn into each other.
    A, W, P = (np.kron(M, np.eye(2)) for M in (A, W, P))
    turning = each(np.kron(np.eye(order), [[0.0, -1], [1, 0]]), as_vector(matern.frequency, inputs))
    return ShapingFilter(each(A, rate) + turning, each(W, rate * variance), each(P, variance))


def sampled_filter(matern: Matern, inputs: int, dt: Float[Array, ""]) -> ShapingFilter:
    """The filter from one step to the next: s[k+1] = A s[k] + noise of covariance W."""
    order, P = _ORDERS[matern.nu], shaping_filter(matern, inputs).P
    lag = dt * math.sqrt(2 * matern.nu) / as_vector(matern.time_scale, inputs)
    turns = [(np.eye(1), 1.0)]
    if matern.frequency is not None:
        angle = dt * as_vector(matern.frequency, inputs)
        turns = [(np.eye(2), jnp.cos(angle)), (np.array([[0.0, -1], [1, 0]]), jnp.sin(angle))]
    # All poles of the unit filter are at -1, so the series of its exponential ends.
    nilpotent, A = _unit_filter(order)[0] + np.eye(order), jnp.zeros_like(P)
    for j in range(order):
        term = np.linalg.matrix_power(nilpotent, j) / math.factorial(j)
        for turn, weight in turns:
            A += jnp.kron(np.kron(term, turn), jnp.diag(weight * lag**j * jnp.exp(-lag)))
    return ShapingFilter(A, P - A @ P @ A.T, P)


def spectral_density(matern: Matern, omega: Float[np.ndarray, " w"]) -> Float[np.ndarray, "r w"]:
    """In NumPy, with a row for each input or one for all. Its integral over omega is 2 pi sd^2."""
    given = matern.sd, matern.time_scale, 0.0 if matern.frequency is None else matern.frequency
    (sd, time_scale, centre), nu = (np.reshape(np.asarray(x), (-1, 1)) for x in given), matern.nu
    rate = math.sqrt(2 * nu) / time_scale
    peaks = sum((1 + ((omega + x) / rate) ** 2) ** -(nu + 0.5) for x in (centre, -centre))
    return sd**2 / rate * math.sqrt(math.pi) * math.gamma(nu + 0.5) / math.gamma(nu) * peaks
