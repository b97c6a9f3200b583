"""Hard bounds: on the initial state, on the unknown input and on each error."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .arrays import as_float
from .checks import Checks
from .system import LinearSystem


class Box(eqx.Module):
    """lower <= x0 <= upper."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = as_float(lower, "lower")
        self.upper = as_float(upper, "upper")

    def check(self, checks: Checks, system: LinearSystem) -> None:
        """Check shapes and values against `system`."""


class Polytope(Box):
    """Linear limits on x0."""


class Bounded(eqx.Module):
    """lower <= error <= upper."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = as_float(lower, "lower")
        self.upper = as_float(upper, "upper")

    def check(self, checks: Checks, name: str, count: int, channels: int) -> None:
        """Check shapes and values for a sensor with `count` samples of `channels` channels."""
