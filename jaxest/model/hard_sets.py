"""Hard bounds: on the initial state, on the unknown input and on each error."""

import abc
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import Numbers
from .arrays import as_float, expect_shape
from .checks import Checks
from .noise import Noise
from .prior_base import Prior
from .signals import TimeSpan
from .system import System

Limits: TypeAlias = tuple[Float[Array, "..."], Float[Array, "..."]]


class HardSet(Prior):
    """The base of `Box` and `Polytope`: lower <= G x0 <= upper, and limits on the input."""

    lower: eqx.AbstractVar[Float[Array, "..."]]
    upper: eqx.AbstractVar[Float[Array, "..."]]
    input: eqx.AbstractVar[Limits | None]
    _is_hard: ClassVar[bool] = True

    @abc.abstractmethod
    def _rows(self, n: int) -> Float[Array, "q n"]:
        """G, for a vector of n entries."""

    @abc.abstractmethod
    def _count(self, n: int) -> int:
        """q, the number of those rows."""

    @abc.abstractmethod
    def _check_size(self, checks: Checks, name: str, size: int) -> None:
        """Check G and its limits, for a vector of this size."""

    def check(self, checks: Checks, system: System) -> None:
        self._check_size(checks, type(self).__name__, system.initial_size)
        self._check_input(checks, system)

    def _check_input(self, checks: Checks, system: System) -> None:
        name = type(self).__name__
        if self.input is None:
            if system.B is not None:
                raise ValueError(
                    f"The system has an unknown input (B), so {name} needs its limits: pass "
                    "input=(lower, upper). A known input goes in LinearSystem(known=...)."
                )
            return
        if system.B is None:
            raise ValueError(f"{name} limits the input, but the system has no B for an input.")
        _check_limits(checks, f"{name}: input", self.input, (), (system.input_size,))
        for limit in self.input:
            checks.finite(f"{name}: input", limit)


class Box(HardSet):
    """lower <= x0 <= upper. Limits may be equal or infinite.

    As the `constraints` of a `Problem`, it limits the state throughout the horizon.

    Args:
        lower: (k,), or a scalar for all entries.
        upper: the same.
        input: for a system with B, the limits (lower, upper) of f at every time, each (r,) or a
            scalar. A prior needs them, and they must be finite. In `constraints`, neither holds.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    input: Limits | None

    def __init__(
        self, lower: Numbers, upper: Numbers, *, input: tuple[Numbers, Numbers] | None = None
    ) -> None:
        self.lower = as_float(lower, "Box: lower")
        self.upper = as_float(upper, "Box: upper")
        self.input = _as_input(input, "Box")

    def __check_init__(self) -> None:
        size = max((1, *self.lower.shape)[-1], (1, *self.upper.shape)[-1])
        _check_limits(Checks(), "Box", (self.lower, self.upper), (), (size,))

    def _rows(self, n: int) -> Float[Array, "n n"]:
        return jnp.eye(n)

    def _count(self, n: int) -> int:
        return n

    def _check_size(self, checks: Checks, name: str, size: int) -> None:
        _check_limits(checks, name, (self.lower, self.upper), (), (size,))


class Polytope(HardSet):
    """lower <= G x0 <= upper. The set need not be bounded.

    As the `constraints` of a `Problem`, it limits G x throughout the horizon.

    Args:
        G: (q, k), or one row (k,).
        lower: (q,) or a scalar; by default there is no lower limit.
        upper: the same.
        input: as for `Box`.
    """

    G: Float[Array, "q k"]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    input: Limits | None

    def __init__(
        self,
        G: Numbers,
        lower: Numbers = -jnp.inf,
        upper: Numbers = jnp.inf,
        *,
        input: tuple[Numbers, Numbers] | None = None,
    ) -> None:
        self.G = jnp.atleast_2d(as_float(G, "Polytope: G"))
        self.lower = as_float(lower, "Polytope: lower")
        self.upper = as_float(upper, "Polytope: upper")
        self.input = _as_input(input, "Polytope")

    def __check_init__(self) -> None:
        self._check_size(Checks(), "Polytope", self.G.shape[-1])

    def _rows(self, n: int) -> Float[Array, "q n"]:
        return self.G

    def _count(self, n: int) -> int:
        return len(self.G)

    def _check_size(self, checks: Checks, name: str, size: int) -> None:
        expect_shape(f"{name}: G", self.G.shape, (len(self.G), size))
        checks.finite(f"{name}: G", self.G)
        _check_limits(checks, name, (self.lower, self.upper), (), (len(self.G),))


class Bounded(Noise):
    """lower <= error <= upper, where a reading is H x + error. Limits may be equal or infinite.

    Args:
        lower: a scalar, (m,) per channel, or (N, m) per sample; (N,) for a single channel.
        upper: the same.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    _is_hard: ClassVar[bool] = True

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower = as_float(lower, "Bounded: lower")
        self.upper = as_float(upper, "Bounded: upper")

    def _ranks(self) -> dict[str, int]:
        return {"lower": 2, "upper": 2}

    def check(self, checks: Checks, name: str, m: int, count: int | None, span: TimeSpan) -> None:
        assert count is not None
        shapes = [(), (m,), (count, m), *([(count,)] if m == 1 else [])]
        for side, limit in (("lower", self.lower), ("upper", self.upper)):
            expect_shape(f"{name}: Bounded: {side}", limit.shape, *shapes)
        limits = self.lower, self.upper
        if self.lower.ndim != self.upper.ndim and self.lower.ndim and self.upper.ndim:
            limits = self.per_sample(m)
        _check_order(checks, f"{name}: Bounded", limits)

    def per_sample(self, channels: int) -> Limits:
        """Both limits as (N, m), or with an axis of length 1 where they are shared."""
        lower, upper = (x.reshape(-1, channels if x.ndim else 1) for x in (self.lower, self.upper))
        return lower, upper


def check_constraints(constraints: object, checks: Checks, system: System) -> None:
    """Check a set as limits on the state. Those on the input may be absent or infinite."""
    if not isinstance(constraints, HardSet):
        raise ValueError(
            f"constraints must be a Box or a Polytope, not {type(constraints).__name__}."
        )
    constraints._check_size(checks, "constraints", system.state_size)
    if constraints.input is None:
        return
    if system.B is None:
        raise ValueError(
            "constraints limit the input, but the system has no unknown input. Leave out input=."
        )
    _check_limits(checks, "constraints: input", constraints.input, (), (system.input_size,))


def _as_input(limits: tuple[Numbers, Numbers] | None, name: str) -> Limits | None:
    if limits is None:
        return None
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"{name}: input must be a pair (lower, upper), but is {limits!r:.80}.")
    return as_float(limits[0], f"{name}: input"), as_float(limits[1], f"{name}: input")


def _check_limits(checks: Checks, name: str, limits: Limits, *shapes: tuple[int, ...]) -> None:
    expect_shape(f"{name}: lower", limits[0].shape, *shapes)
    expect_shape(f"{name}: upper", limits[1].shape, *shapes)
    _check_order(checks, name, limits)


def _check_order(checks: Checks, name: str, limits: Limits) -> None:
    lower, upper = limits
    checks.refuse(f"{name}: lower must be a number or -inf", lambda x: ~(x < np.inf), lower)
    checks.refuse(f"{name}: upper must be a number or inf", lambda x: ~(x > -np.inf), upper)
    checks.refuse(f"{name}: lower must not exceed upper", lambda a, b: a > b, lower, upper)
