"""The terms that a field is made of."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.noise import Correlated, White
from ..model.signals import Coefficient, Signal
from .small import Stack, eye, invert


class Window(eqx.Module):
    """A stretch of time on which something is active."""

    ts: Float[Array, " 2"]


class Watch(eqx.Module):
    """An `Interval` sensor. `missing` is NaN where its readings are."""

    window: Window
    H: Coefficient
    noise: Correlated | White
    effort: Coefficient | None
    missing: Signal | None
    name: str = eqx.field(static=True)


class Source(eqx.Module):
    """A vector that enters through a port, in one column of the sources.

    The ports are "known", "f0", "state" and "l0" (weights of a target), and for an `Interval`
    ("data", name), ("weights", name) and ("noise", name): a user's own weights, as they act on the
    state and on the errors.
    """

    value: Coefficient
    window: Window | None
    port: Hashable = eqx.field(static=True)
    column: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    scale: Float[Array, ""] | None = None


class Piece(eqx.Module):
    """A signal or a window on one segment: `passed` of its times lie behind."""

    whole: Any
    passed: Int[Array, ""]


class Sizes(NamedTuple):
    """The parts of the longer state."""

    state: int
    input: int
    drift: int  # the input's size under a prior on its rate, else 0
    total: int


def is_timed(x: Any) -> bool:
    """Whether `x` brings times of its own to the timeline."""
    return isinstance(x, Signal | Window)


def inverse(weight: Stack) -> Stack:
    """The inverse of a scalar, diagonal or matrix weight, in the same form."""
    return 1 / weight if weight.ndim < 2 else invert(weight)


def without(R: Stack, gone: Bool[Array, "m ..."]) -> Stack:
    """A covariance in which the channels that are `gone` stand apart, with variance 1."""
    return jnp.where(gone[:, None] | gone[None], eye(R), R)
