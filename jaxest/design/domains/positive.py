"""Positive numbers and positive definite matrices, searched by orders of magnitude."""

import numpy as np

from ...model.arguments import Numbers, Scalar
from ...numerics.tolerances import epsilon
from ...runtime.host import clip, largest, linalg, select, xp
from ..types import Flag, Rows, Tangent, Values, Vector
from .base import (
    Chart,
    Domain,
    Entries,
    bell,
    check_order,
    limit,
    limits,
    limits_on,
    may_be_nonzero,
    require,
)

# A quantity that has changed by a factor of exp(60), or 1e26, has run away.
_FAR = 60.0


class Positive(Domain):
    """Numbers above zero, searched on a logarithmic scale.

    Args:
        lower: a least value. If it is 0, it is tried only when the search heads there.
        upper: a greatest value.
    """

    lower: Values
    upper: Values

    def __init__(self, lower: Numbers = 0.0, upper: Numbers = np.inf) -> None:
        self.lower = limits(lower, "Positive: lower")
        self.upper = limits(upper, "Positive: upper", finite=False)
        check_order(self.lower, self.upper, "Positive")
        require(
            (self.lower >= 0) & (self.upper > 0),
            lambda: f"Positive: the limits must be positive, but are {lower} and {upper}.",
        )

    def _chart(self, value: Values) -> Chart:
        return Logarithms(value, *limits_on(value, self.lower, self.upper, (), "Positive"))


def _log(x: Values) -> Values:
    """The logarithm, with -inf and a derivative of 0 at 0."""
    return xp.where(x == 0, -np.inf, xp.log(xp.where(x == 0, 1.0, x)))


class Logarithms(Entries):
    """The coordinates are the logarithms of the entries."""

    def __init__(self, value: Values, lower: Values, upper: Values) -> None:
        above_zero = require(
            xp.maximum(value, lower) > 0,
            lambda: (
                f"Positive: the start must be above 0, but is {value}. For a full matrix, use "
                "PositiveDefinite."
            ),
        )
        super().__init__(xp.log(clip(value, lower, upper)), _log(lower), _log(upper))
        self.least, self.most = lower.ravel(), upper.ravel()
        self.scale, self.spread = np.ones(value.size), xp.where(self.finite, self.scale, 1.0)
        self.reach = xp.where(xp.isfinite(self.reach), _FAR, np.inf)
        self.may_vanish, self.valid = self.least == 0, above_zero & self.valid

    def value(self, u: Vector) -> Values:
        # A limit is reached exactly, though the exponential of its logarithm may differ from it.
        value = xp.where(u <= self.lower, self.least, clip(xp.exp(u), self.least, self.most))
        return xp.where(u >= self.upper, self.most, value).reshape(self.shape)

    def pull(self, u: Vector, gradient: Values) -> Vector:
        return self._flat(gradient) * xp.exp(u)

    def contains(self, value: Values) -> bool:
        return bool(np.all((value.ravel() >= self.least) & (value.ravel() <= self.most)))


class PositiveDefinite(Domain):
    """A symmetric positive definite matrix (m, m), or a stack of them (N, m, m).

    Args:
        trace: a budget: the trace, summed over a stack.
        floor: the least eigenvalue. The best matrix under a budget is often singular, so with
            `trace` the default is 1e-8 of the mean eigenvalue. Without, it is 0.
    """

    trace: float | None
    floor: float | None

    def __init__(self, *, trace: Scalar | None = None, floor: Scalar | None = None) -> None:
        self.trace = None if trace is None else limit(trace, "PositiveDefinite: trace", least=0)
        self.floor = None if floor is None else limit(floor, "PositiveDefinite: floor", least=0)

    def _chart(self, value: Values) -> Chart:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(
                f"PositiveDefinite needs square matrices, but the free array has shape "
                f"{value.shape}. Start from a full matrix, or use Positive for a diagonal."
            )
        return TriangularFactors(self, value)


class TriangularFactors(Chart):
    """The matrix is floor I + (L T)(L T)', where L L' is the start and T is lower triangular.

    The coordinates are the entries of T. With a floor, T may become singular to reach it.
    Without one, T is a unit triangle whose columns are scaled by exponentials.
    """

    def __init__(self, domain: PositiveDefinite, value: Values) -> None:
        self.shape, self.trace, self.eye = value.shape, domain.trace, np.eye(value.shape[-1])
        count = value.size // value.shape[-1]
        usual = 0.0 if self.trace is None else 1e-8 * self.trace / count
        self.floor = usual if domain.floor is None else domain.floor
        self.spare = None if self.trace is None else self.trace - count * self.floor
        self.valid = xp.all(self.floor >= 0) & require(
            self.spare is None or self.spare > 0,
            lambda: f"PositiveDefinite: trace={self.trace:g} must exceed {count} times the floor.",
        )
        least = linalg.eigvalsh(value)[..., :1, None]
        symmetric = largest(value - value.mT) <= max(1e-9, 10 * epsilon()) * largest(value)
        self.valid &= require(
            symmetric & (least > 0),
            lambda: (
                f"PositiveDefinite: the start must be symmetric positive definite, but is {value}."
            ),
        )
        self.root = linalg.cholesky(value - self.eye * xp.where(least > self.floor, self.floor, 0))
        self.kept = np.broadcast_to(np.tri(len(self.eye), dtype=bool), self.shape)
        self.places = np.maximum(self.kept.cumsum() - 1, 0).reshape(self.shape)
        self.logarithmic = self.trace is None and not may_be_nonzero(self.floor)
        diagonal = np.broadcast_to(self.eye, self.shape)[self.kept]
        self.start, self.scale = diagonal * (not self.logarithmic), np.ones(len(diagonal))
        far = np.where(diagonal * self.logarithmic, _FAR / 2, 1e13)
        self.reach = far if self.trace is None else np.inf
        self.may_vanish = diagonal * self.logarithmic > 0

    def _triangle(self, u: Vector) -> tuple[Values, Values]:
        """T, and the scale of its columns."""
        T = xp.where(self.kept, u[self.places], 0.0)
        if not self.logarithmic:
            return T, np.ones(())
        columns = xp.exp(xp.diagonal(T, axis1=-2, axis2=-1))[..., None, :]
        return (xp.tril(T, -1) + self.eye) * columns, columns

    def value(self, u: Vector) -> Values:
        factor = self.root @ self._triangle(u)[0]
        square = factor @ factor.mT * (1 if self.spare is None else self.spare / xp.sum(factor**2))
        return (square + square.mT) / 2 + self.floor * self.eye

    def pull(self, u: Vector, gradient: Values) -> Vector:
        T, columns = self._triangle(u)
        factor = self.root @ T
        slope = (gradient + gradient.mT) @ factor
        if self.spare is not None:
            size = xp.sum(factor**2)
            along = xp.sum(slope * factor, tuple(range(-factor.ndim, 0)), keepdims=True)
            slope = (slope - factor * along / size) * self.spare / size
        slope = self.root.mT @ slope
        if self.logarithmic:
            slope = xp.tril(slope * columns, -1) + self.eye * xp.sum(slope * T, -2, keepdims=True)
        return slope[..., self.kept]

    def project(self, v: Vector, at: Vector) -> Vector:
        return v

    def tangent(self, u: Vector, at: Vector) -> Tangent:
        return lambda moves: moves

    def constraints(self, u: Vector) -> tuple[Vector, Rows]:
        return np.zeros(0), np.zeros((0, len(u)))

    def sample(self, random: Vector, near: Vector, local: Flag) -> Vector:
        return select(local, near, self.start) + bell(random[: len(near)]) / 2

    def contains(self, value: Values) -> bool:
        trace = np.sum(value * self.eye)
        spent = self.trace is None or abs(trace - self.trace) <= 1e-12 * trace
        least = np.linalg.eigvalsh(value).min()
        return bool(spent and least > max(self.floor - 1e-14 * trace, 0))
