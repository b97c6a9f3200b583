"""What is known of the errors of readings, in mean square."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .arrays import as_float, as_scalar
from .checks import Checks
from .signals import Coefficient, as_coefficient


class Correlated(eqx.Module):
    """Errors of zero mean and any correlation, with the sum or integral of Tr[D R] at most eps.

    R is the second moment of the error at one time. The set holds a bias common to all samples:
    N samples of variance s^2 are `Correlated(D=1 / s**2, eps=N)`.

    Args:
        D: a positive definite weight: scalar, diagonal or matrix, per sample or varying in time.
        eps: the budget.
        budget: a name. Sensors that give the same name share one budget, and may be correlated
            with each other; they must give the same `eps`. Other sensors are uncorrelated.
    """

    D: Coefficient
    eps: Float[Array, ""]
    budget: str | None = eqx.field(static=True)

    def __init__(self, D: Any, eps: Any, *, budget: str | None = None) -> None:
        self.D = as_coefficient(D, "D")
        self.eps = as_scalar(eps, "eps")
        self.budget = budget

    def __check_init__(self) -> None:
        checks = Checks()
        checks.positive("eps", self.eps)
        _check_matrix(checks, "D", self.D, strict=True)


class White(eqx.Module):
    """Errors uncorrelated in time, with covariance (for an `Interval`, intensity) at most R.

    Args:
        R: positive semidefinite: scalar, diagonal or matrix, per sample or varying in time.
        relative: for `Points`, a fraction, or one for each channel. The variance is then
            R + (relative * the predicted reading)^2, which makes the problem nonlinear.
    """

    R: Coefficient
    relative: Float[Array, "..."] | None

    def __init__(self, R: Any, relative: Any = None) -> None:
        self.R = as_coefficient(R, "R")
        self.relative = None if relative is None else as_float(relative, "relative")

    def __check_init__(self) -> None:
        _check_matrix(Checks(), "R", self.R, strict=False)


def _check_matrix(checks: Checks, name: str, weight: Coefficient, strict: bool) -> None:
    """What can be said of a weight before its sensor is known."""
    if callable(weight):
        return
    if weight.ndim >= 2 and weight.shape[-1] != weight.shape[-2]:
        raise ValueError(
            f"{name} has shape {weight.shape}, but must be a scalar, a diagonal (m,), a matrix "
            "(m, m) or one matrix per sample (N, m, m)."
        )
    checks.weight(name, weight, strict=strict)


def noise_weight(noise: Correlated | White) -> tuple[str, Coefficient]:
    """The name and value of the matrix that describes `noise`."""
    return ("D", noise.D) if isinstance(noise, Correlated) else ("R", noise.R)
