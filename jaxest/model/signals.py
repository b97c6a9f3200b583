"""Whatever may depend on time: an array, a sampled signal or a function of t."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics.settings import with_own_settings, working_dtype
from ..numerics.tolerances import time_rounding
from ..runtime.functions import Function
from .arguments import CoefficientLike, Numbers, Scalar, Times
from .arrays import as_float, as_times, check_area
from .checks import Checks
from .functions import as_function, traced_now
from .matrices import Implicit, MatrixLike, as_matrix
from .observation import Observation


@jax.jit
def count_up_to(ts: Float[Array, " N"], t: Float[Array, "..."]) -> Int[Array, "..."]:
    """How many of the sorted `ts` are not later than `t` by more than rounding."""
    if not len(ts):
        return jnp.zeros(jnp.shape(t), int)
    elapsed = jnp.minimum(jnp.abs(t), jnp.abs(t - ts[0]))
    return jnp.searchsorted(ts, t + time_rounding(t, elapsed), side="right")


class Signal(eqx.Module):
    """Samples of something that varies in time: linear between them, or held.

    Args:
        ts: (N,) times that never decrease. A repeated time is a jump.
        values: (N, ...) the value at each time.
        hold: keep each value until the next time, and the last one for ever.

    The times are breakpoints of every computation, so a short pulse is never stepped over.
    """

    ts: Float[Array, " N"]
    values: Float[Array, "N ..."]
    hold: bool = eqx.field(static=True)

    def __init__(self, ts: Times, values: Numbers, hold: bool = False) -> None:
        self.ts = as_times(ts, "Signal: ts")
        self.values = as_float(values, "Signal: values")
        self.hold = bool(hold)
        check_area(ts, self.ts, self.values, self.hold)

    def __check_init__(self) -> None:
        if self.values.shape[:1] != self.ts.shape:
            raise ValueError(
                f"Signal: {len(self.ts)} times need values of shape ({len(self.ts)}, ...), "
                f"but the values have shape {self.values.shape}."
            )
        if len(self.ts) < (1 if self.hold else 2):
            raise ValueError("Signal: needs two samples, or one with hold=True.")
        self.check_times(Checks(), "Signal")

    def check_times(self, checks: Checks, name: str) -> None:
        """The times are finite and in order."""
        checks.finite(f"{name}: ts", self.ts)
        checks.refuse(
            f"{name}: ts must never decrease",
            lambda ts: ts < ts[np.maximum(np.arange(len(ts)) - 1, 0)],
            self.ts,
        )

    def line(
        self, passed: Int[Array, "..."], origin: Float[ArrayLike, ""], elapsed: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Value and slope at `origin + elapsed` of the piece that follows `passed` samples.

        Both are NaN on a piece that touches a missing sample, with finite derivatives.
        """
        if self.hold:
            value = self.values[jnp.maximum(passed - 1, 0)]
            return value, jnp.zeros_like(value)
        left = jnp.clip(passed - 1, 0, len(self.ts) - 2)
        spread = (...,) + (None,) * (self.values.ndim - 1)
        first, second = self.values[left], self.values[left + 1]
        gone = jnp.isnan(first + second)
        first, second = jnp.where(gone, 0, first), jnp.where(gone, 0, second)
        width = (self.ts[left + 1] - self.ts[left])[spread]
        slope = jnp.where(width > 0, (second - first) / jnp.where(width > 0, width, 1), 0)
        value = jnp.where(width > 0, first, second)
        value = value + slope * (elapsed - (self.ts[left] - origin))[spread]
        return jnp.where(gone, jnp.nan, value), jnp.where(gone, jnp.nan, slope)

    def __call__(self, t: Times) -> Float[Array, "..."]:
        """The value at a time or at an array of times; beyond the ends, the nearest sample."""
        return (held_signal_at if self.hold else linear_signal_at)(self, as_float(t, "t"))


# switches.py finds these two by their names in a user's function.
@jax.jit
@with_own_settings
def held_signal_at(signal: Signal, t: Float[Array, "..."]) -> Float[Array, "..."]:
    """The value of a signal that is held."""
    return signal.line(count_up_to(signal.ts, t), 0.0, t)[0]


@jax.jit
@with_own_settings
def linear_signal_at(signal: Signal, t: Float[Array, "..."]) -> Float[Array, "..."]:
    """The value of a signal that is linear between its samples."""
    passed, first, last = count_up_to(signal.ts, t), signal.ts[0], signal.ts[-1]
    return signal.line(passed, 0.0, jnp.where(t < first, first, jnp.where(t > last, last, t)))[0]


Coefficient: TypeAlias = Float[Array, "..."] | Callable[..., Any]
TimeSpan: TypeAlias = tuple[Float[Array, ""], Float[Array, ""]]  # its start and its end


def as_coefficient(value: CoefficientLike, name: str) -> Coefficient:
    """An array, or something to call with t. An Equinox module stays as it is."""
    if isinstance(value, Observation):  # its sensor knows how to call it
        return value
    return as_function(value, name) if callable(value) else as_float(value, name)


def optional_coefficient(value: CoefficientLike | None, name: str) -> Coefficient | None:
    """As `as_coefficient`, and None stays None."""
    return None if value is None else as_coefficient(value, name)


def matrix_coefficient(
    value: "MatrixLike | None", name: str, *, may_be_operator: bool = False
) -> Any:
    """As `optional_coefficient`, but a large sparse matrix, an operator or a probe stays one.

    `prepare.traced_problem` makes arrays of those, so the estimators see only coefficients.
    """
    kept = as_matrix(value, name, may_be_operator=may_be_operator)
    return kept if isinstance(kept, Implicit) else optional_coefficient(kept, name)


def constant_matrix(value: "MatrixLike | None", name: str, *, may_be_operator: bool = False) -> Any:
    """As `matrix_coefficient`, for what cannot vary in time."""
    value = as_matrix(value, name, may_be_operator=may_be_operator)
    return value if isinstance(value, Implicit | None) else as_float(value, name)


def value_at(coefficient: Coefficient, t: Scalar) -> Float[Array, "..."]:
    """The value of a coefficient at one time."""
    if callable(coefficient):
        return as_float(coefficient(t), "the value of a function of t")
    return coefficient


class _Sum(eqx.Module):
    terms: tuple[Coefficient, Coefficient]

    def __call__(self, t: Scalar) -> Float[Array, "..."]:
        return value_at(self.terms[0], t) + value_at(self.terms[1], t)


def sum_of(a: Coefficient | None, b: Coefficient) -> Coefficient:
    """a + b. A `Signal` plus a constant stays a `Signal`, which is integrated exactly."""
    if a is None:
        return b
    a, b = (a, b) if callable(a) else (b, a)
    if isinstance(a, Signal) and not callable(b):
        values = a.values if a.values.ndim > b.ndim else a.values[:, None]
        return eqx.tree_at(lambda s: s.values, a, values + b)
    return _Sum((a, b)) if callable(a) else a + b  # pyright: ignore[reportOperatorIssue]


def shape_of(coefficient: Coefficient, name: str = "a coefficient") -> tuple[int, ...]:
    """The shape of a coefficient's value at one time."""
    if isinstance(coefficient, Signal):
        return coefficient.values.shape[1:]
    if isinstance(coefficient, Observation):
        if coefficient._shape is None:
            raise ValueError(f"{name} cannot be an Observation, which serves only as H of Points.")
        return coefficient._shape
    if not callable(coefficient):
        return coefficient.shape
    if hasattr(coefficient, "value_shape"):  # one that would be slow to trace
        return coefficient.value_shape  # pyright: ignore
    coefficient = traced_now(coefficient, name)
    if isinstance(coefficient, Function):
        return coefficient.result.shape
    return jax.eval_shape(value_at, coefficient, jax.ShapeDtypeStruct((), working_dtype())).shape


def traced_coefficient(value: CoefficientLike, name: str) -> Coefficient:
    """`as_coefficient` for an estimator: a user's module is traced too, as it is now."""
    return traced_now(value, name) if callable(value) else as_float(value, name)
