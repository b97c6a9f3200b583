"""The coefficients of systems and sensors that are linearised along a path."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.breaks import Piecewise
from ..model.signals import count_up_to
from ..numerics.batched import matvec
from .dynamics import Drift
from .path import Path
from .steps import StepPath


class _AlongPath(Piecewise):
    """A coefficient whose pieces, which `piece_after` gives, follow a path."""

    path: Path

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        return self.piece(count_up_to(self.ts, t), t)

    def piece(self, passed: Int[Array, ""], t: Float[Array, ""]) -> Float[Array, "..."]:
        return cast(Array, self.piece_after(passed, 0.0, t))


class LinearisedDrift(_AlongPath):
    """A, or else `known`, of a `NonlinearSystem` to first order in its state."""

    is_slope: bool = eqx.field(static=True)

    @property
    def _repeats(self) -> int:
        """At a threshold the state jumps to first order, so A lists each time twice."""
        return 2 if self.is_slope and self.path.field.crossings is not None else 1

    @property
    def ts(self) -> Float[Array, " K"]:
        ts = self.path.field.ts
        return ts if self._repeats == 1 else jnp.repeat(ts, 2)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.path.sizes.shape * (2 if self.is_slope else 1)

    def piece_after(self, passed: Int[Array, ""], origin: Array | float, t: Array) -> Array:
        passed = passed if self._repeats == 1 else passed // 2
        field, x, t = (
            self.path.field,
            self.path.piece(passed, t, origin, to_linearise=True),
            origin + t,
        )
        drift = cast(Drift, field.function)
        # The breakpoints are the whole drift's, so the input's terms are traced and then dropped.
        free = dataclasses.replace(field, function=lambda t, x, line: drift.parts(t, x, line)[0])
        if self.is_slope:
            return jax.jacfwd(free.rate, 2)(passed, t, x)
        value, linear = jax.jvp(partial(free.rate, passed, t), (x,), (x,))
        return value - linear

    def impulse(self, passed: Int[Array, ""]) -> Float[Array, "n n+1"] | None:
        if self._repeats == 1:
            return None
        return jnp.where(passed % 2 == 1, saltation_at(self.path, passed // 2), 0.0)


def first_order(function: Callable[[Array, Array], Array], x: Array, parameters: Array) -> Array:
    """The matrix M with  function(x, parameters) = M [x; parameters; 1]  to first order."""

    def twice(z: Array) -> tuple[Array, ...]:
        return (jnp.asarray(function(z[: len(x)], z[len(x) :]), z.dtype),) * 2

    point = jnp.concatenate([x, parameters])
    slope, value = jax.jacfwd(twice, has_aux=True)(point)
    return jnp.concatenate([slope, (value - jnp.sum(slope * point, -1))[..., None]], axis=-1)


def start_to_first_order(
    x0: Float[Array, " n"], slopes: Float[Array, "n p"], parameters: Float[Array, " p"]
) -> tuple[Float[Array, "n+p+1 p"], Float[Array, " n+p+1"]]:
    """C and c with  [x0; parameters; 1] = C parameters + c  to first order."""
    count, offset = len(parameters), x0 - matvec(slopes, parameters)
    C = jnp.concatenate([slopes, jnp.eye(count + 1, count)])
    return C, jnp.concatenate([offset, jnp.zeros(count), jnp.ones(1)])


def saltation_at(path: Path, k: Int[Array, ""], parameters: Array | None = None) -> Array:
    """What the state gains if segment k ends at a threshold, as a matrix on [x; parameters; 1]."""
    t, span = path.ends[k + 1], path.ends[-1] - path.ends[0]

    def gain(x: Array, p: Array) -> Array:
        return path.field.across(k, t, x, span, None if parameters is None else p) - x

    x = path.at_fraction(k, jnp.ones(()))
    return first_order(gain, x, jnp.zeros(0) if parameters is None else parameters)


class LinearisedField(Piecewise):
    """The matrix of a system that `linearise` makes, whose state is z = [x; parameters; 1]."""

    @abc.abstractmethod
    def neglected(self, t: Array, z: Array) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        """The slope in x of the rate of change of x, and what the matrix misses of that rate."""


class LinearisedFlow(_AlongPath, LinearisedField):
    """That matrix in continuous time.

    Each breakpoint is listed twice. Between the two the state jumps: by a dose, and by what a shift
    of that time does, which is the change of dx/dt there times the shift (the saltation).
    """

    times: Float[Array, " 2*K"]
    jumps: Float[Array, "K n n+p+1"]  # as matrices on the state

    @property
    def ts(self) -> Float[Array, " 2*K"]:
        return self.times

    def piece_after(self, passed: Int[Array, ""], origin: Array | float, t: Array) -> Array:
        field, k = self.path.field, passed // 2
        x = self.path.piece(k, t, origin, to_linearise=True)
        rows = first_order(partial(field.rate, k, origin + t), x, field.parameters)
        return jnp.pad(rows, ((0, len(field.parameters) + 1), (0, 0)))

    def impulse(self, passed: Int[Array, ""]) -> Float[Array, "n+p+1 n+p+2"] | None:
        if not len(self.ts):
            return None
        _, n, whole = self.jumps.shape
        jump = jnp.where(passed % 2 == 1, self.jumps[passed // 2], 0.0)
        return jnp.pad(jump, ((0, whole - n), (0, 1)))

    def neglected(self, t: Array, z: Array) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        n = len(self.path.sizes)
        rows = self(t)[:n]
        return rows[:, :n], self.path.field.function(t, z[:n], z[n:-1]) - matvec(rows, z)


class LinearisedReading(eqx.Module):
    """H of a sensor on such a system."""

    function: Callable[[Array, Array, Array], Array]
    path: Path | StepPath
    parameters: Float[Array, " p"]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        return first_order(partial(self.function, t), self.path(t), self.parameters)
