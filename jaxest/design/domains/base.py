"""A domain with the checks of its limits, and its chart: the coordinates in which a search moves.

Charts compute in NumPy on known values and in JAX on traced ones: see runtime/host.py.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from ...model.arguments import Numbers, Scalar
from ...model.arrays import as_float
from ...model.options import number, numbers, spread
from ...runtime.host import clip, is_traced, largest, select, xp
from ..types import Flag, Rows, Tangent, Values, Vector
from .random import index_below

# The logarithm that stands for 0: its exponential underflows.
AT_ZERO = -800.0
# How many random numbers `Chart.sample` is given, beyond one for each coordinate.
CHOICES = 7


class Chart(abc.ABC):
    """A domain for one array, in flat coordinates.

    Attributes:
        shape: of the array.
        start: the coordinates of the given array, moved into the domain if it was outside.
        scale: the size of a large move in each coordinate.
        reach: (2, n) how many scales down and up count as having run away; inf at a closed end.
        may_vanish: which coordinates are logarithms of quantities whose lower limit is 0.
        valid: false if traced limits or values leave no room. Known ones raise ValueError.
    """

    shape: tuple[int, ...]
    start: Vector
    scale: Vector
    reach: Float[np.ndarray, "2 n"] | float = np.inf
    may_vanish: Bool[np.ndarray, " n"] | bool = False
    valid: Flag = np.True_

    def value(self, u: Vector) -> Values:
        """The array with these coordinates. Unless a chart says otherwise, they are its entries."""
        return u.reshape(self.shape)

    def pull(self, u: Vector, gradient: Values) -> Vector:
        """A gradient in the array, or a stack of them, as a gradient in the coordinates."""
        return self._flat(gradient)

    def _flat(self, gradient: Values) -> Values:
        stack = gradient.shape[: gradient.ndim - len(self.shape)]
        return gradient.reshape(*stack, math.prod(self.shape))

    @abc.abstractmethod
    def project(self, v: Vector, at: Vector) -> Vector:
        """The point nearest `v` in a convex part of the domain that holds `at`."""

    @abc.abstractmethod
    def tangent(self, u: Vector, at: Vector) -> Tangent:
        """The orthogonal projector on the moves that keep the limits that `u` touches."""

    @abc.abstractmethod
    def constraints(self, u: Vector) -> tuple[Vector, Rows]:
        """The quantities that must not be negative near `u`, and their Jacobian."""

    @abc.abstractmethod
    def sample(self, random: Vector, near: Vector, local: Flag) -> Vector:
        """A point of the domain, or if `local` a change to a part of `near`.

        `random` holds a uniform number for each coordinate, and `CHOICES` more.
        """

    @abc.abstractmethod
    def contains(self, value: Values) -> bool:
        """Whether a known array meets the constraints, up to rounding."""


class Entries(Chart):
    """The coordinates are the entries, each between its own limits."""

    def __init__(self, value: Values, lower: Values, upper: Values) -> None:
        self.shape, self.lower, self.upper = value.shape, lower.ravel(), upper.ravel()
        self.start = clip(value.ravel(), self.lower, self.upper)
        self.valid = (self.lower <= self.upper).all()
        width = self.upper - self.lower
        self.finite = xp.isfinite(width)
        scale = xp.where(self.finite, width / 4, largest(self.start))
        self.scale = self.spread = xp.where(scale > 0, scale, 1.0)  # the spread is that of draws
        self.reach = xp.where(xp.isfinite(xp.stack([self.lower, self.upper])), np.inf, 1e15)

    def project(self, v: Vector, at: Vector) -> Vector:
        return clip(v, self.lower, self.upper)

    def tangent(self, u: Vector, at: Vector) -> Tangent:
        loose = (u > self.lower) & (u < self.upper)
        return lambda moves: moves * loose[:, None]

    def constraints(self, u: Vector) -> tuple[Vector, Rows]:
        return box_constraints(u, self.lower, self.upper)

    def sample(self, random: Vector, near: Vector, local: Flag) -> Vector:
        size, rows = len(near), (*self.shape, 1)[0]
        even = xp.where(self.finite, self.lower, 0) + 4 * self.spread * random[:size]
        u = xp.where(self.finite, even, self.start + self.spread * bell(random[:size]))
        one_row = np.arange(size) // (size // rows) == index_below(rows, random[size])
        return self.project(select(local, xp.where(one_row, u, near), u), u)

    def contains(self, value: Values) -> bool:
        return bool(np.all((value.ravel() >= self.lower) & (value.ravel() <= self.upper)))


def box_constraints(
    u: Vector, lower: Vector, upper: Vector, *others: tuple[Vector, Rows]
) -> tuple[Vector, Rows]:
    """`Chart.constraints` of limits on each coordinate, after any `others`."""
    axes = np.eye(len(u))
    rooms, rows = zip(*others, (u - lower, axes), (upper - u, -axes), strict=True)
    return xp.concatenate(rooms), xp.vstack(rows)


def bell(fraction: Values) -> Values:
    """A logistic variable of unit variance, from a uniform number."""
    return xp.log(fraction / (1 - fraction)) * (3**0.5 / np.pi)


class Domain(eqx.Module):
    """Where a `Free` quantity may move."""

    @abc.abstractmethod
    def _chart(self, value: Values) -> Chart:
        """Coordinates for an array like `value`. Raises ValueError if no such array fits."""


def require(holds: Bool[ArrayLike, "..."], message: Callable[[], str]) -> Flag:
    """Raise ValueError unless `holds` everywhere. If it is traced, that comes back as a flag."""
    everywhere = xp.all(holds)
    if not is_traced(everywhere) and not everywhere:
        raise ValueError(message())
    return everywhere


def joined(leaves: list[Numbers], name: str) -> Values:
    """The leaves of one `Free` as the array that its domain sees."""
    parts = [xp.asarray(as_float(leaf, name), float) for leaf in leaves]
    alike = len({part.shape for part in parts}) == 1
    whole = xp.stack(parts) if alike else xp.concatenate([part.ravel() for part in parts])
    require(
        whole.size > 0 and xp.isfinite(whole),
        lambda: f"{name} must start from finite numbers, but is {whole}.",
    )
    return parts[0] if len(parts) == 1 else whole


def as_values(x: Values) -> Values:
    """A NumPy array, unless it is traced."""
    return xp.asarray(x)


def expect_known(*trees: PyTree) -> None:
    """Raise if a design tool that runs in Python is given traced values."""
    if is_traced(*trees):
        raise ValueError(
            "Of the design tools only optimise runs inside jit, vmap or grad. Call this one in "
            "a Python loop: the same objective is not compiled again."
        )


def may_be_nonzero(x: Values | float) -> bool:
    """False only for a number that is known to be 0, so that what it asks for can be left out."""
    return is_traced(x) or bool(x)


def limits(value: Numbers, name: str, *, finite: bool = True) -> Values:
    """As `numbers`, but they may be traced. The domain's chart then checks their values."""
    return xp.asarray(value, float) if is_traced(value) else numbers(value, name, finite=finite)


def limit(value: Scalar, name: str, *, least: float = -np.inf) -> float:
    """As `number`, but it may be traced."""
    if not is_traced(value):
        return number(value, name, least=least)
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, but has shape {np.shape(value)}.")
    return xp.asarray(value, float)


def check_order(lower: Values | float, upper: Values | float, name: str) -> Flag:
    """`require` room between the limits."""
    return require(
        (lower <= upper) & (lower < np.inf) & (upper > -np.inf),
        lambda: f"{name}: lower must not exceed upper, but they are {lower} and {upper}.",
    )


def indices(fixed: Numbers, name: str) -> np.ndarray:
    """The argument `fixed` of a domain. It sets shapes, so it cannot be traced."""
    if is_traced(fixed):
        raise ValueError(f"{name}: fixed must be known outside jit and vmap, but is traced.")
    return np.asarray(fixed)


def fixed_mask(fixed: Numbers, shape: tuple[int, ...], name: str) -> Bool[np.ndarray, "..."]:
    """Which entries stay: `fixed` holds indices of the first axis, or is a mask."""
    mask, fixed = np.zeros(shape or (1,), bool), np.asarray(fixed)
    if fixed.size:
        try:
            mask[fixed] = True
        except IndexError:
            raise ValueError(
                f"{name}: fixed must hold indices into an array of shape {shape}, such as "
                f"[0, -1], or be a mask, but is {fixed}."
            ) from None
    return mask.reshape(shape)


def limits_on(
    value: Values, lower: Values, upper: Values, fixed: Numbers, name: str
) -> tuple[Values, Values]:
    """The limits of each entry of `value`. Both are the entry itself where that is `fixed`."""
    stays = fixed_mask(fixed, value.shape, name)
    lower = xp.where(stays, value, spread(lower, value.shape, f"{name}: lower"))
    return lower, xp.where(stays, value, spread(upper, value.shape, f"{name}: upper"))
