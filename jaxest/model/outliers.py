"""Errors with outliers: Huber's loss and Student's t, in place of the square of the error."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.batched import Stack
from .arguments import CoefficientLike, Scalar
from .arrays import as_scalar
from .checks import Checks
from .noise import MeanSquareNoise
from .signals import Coefficient, TimeSpan, as_coefficient


class RobustNoise(MeanSquareNoise):
    """The base of `Huber` and `StudentT`. Each error is whitened by R, and has its own loss."""

    R: eqx.AbstractVar[Coefficient]
    _letter: ClassVar[str] = "R"
    _is_set: ClassVar[bool] = False

    @abc.abstractmethod
    def _loss(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        """What each whitened error adds to the misfit, in place of its square."""

    @abc.abstractmethod
    def _weights(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        """The effort at which the square of each whitened error has the slope of its loss."""

    def _check_samples(
        self, checks: Checks, name: str, m: int, count: int | None, span: TimeSpan
    ) -> None:
        if count is None:
            raise ValueError(
                f"{name}: {type(self).__name__} judges each reading by itself, and an Interval has "
                "no separate readings. Use Points or Averages, or White noise."
            )
        self._check_weight(checks, name, m, count, span)

    def _covariance(self, weight: Stack) -> Stack:
        return weight


class Huber(RobustNoise):
    """As `White(R)`, but a whitened error r beyond the threshold k adds 2 k |r| - k^2, not r^2.

    Args:
        R: the covariance of an ordinary error, as for `White`.
        threshold: k, in standard deviations.
    """

    R: Coefficient
    threshold: Float[Array, ""]

    def __init__(self, R: CoefficientLike, threshold: Scalar = 1.345) -> None:
        self.R, self.threshold = as_coefficient(R, "R"), as_scalar(threshold, "threshold")
        Checks().positive("threshold", self.threshold)

    def check(self, checks: Checks, name: str, m: int, count: int | None, span: TimeSpan) -> None:
        self._check_samples(checks, name, m, count, span)
        checks.positive(f"{name}: threshold", self.threshold)

    def _loss(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        size, k = jnp.abs(error), self.threshold
        return jnp.where(size > k, 2 * k * size - k**2, error**2)

    def _weights(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.threshold / jnp.maximum(jnp.abs(error), self.threshold)


class StudentT(RobustNoise):
    """As `White(R)`, but a whitened error r adds (dof + 1) log(1 + r^2 / dof), not r^2.

    Args:
        R: the square of the scale, as for `White`.
        dof: the degrees of freedom. The fewer, the heavier the tails.
    """

    R: Coefficient
    dof: Float[Array, ""]

    def __init__(self, R: CoefficientLike, dof: Scalar = 4.0) -> None:
        self.R, self.dof = as_coefficient(R, "R"), as_scalar(dof, "dof")
        Checks().positive("dof", self.dof)

    def check(self, checks: Checks, name: str, m: int, count: int | None, span: TimeSpan) -> None:
        self._check_samples(checks, name, m, count, span)
        checks.positive(f"{name}: dof", self.dof)

    def _loss(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        return (self.dof + 1) * jnp.log1p(error**2 / self.dof)

    def _weights(self, error: Float[Array, "..."]) -> Float[Array, "..."]:
        return (self.dof + 1) / (self.dof + error**2)
