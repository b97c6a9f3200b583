"""Checks that a coefficient is finite, defined and, as a weight, definite throughout its window."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compat.jaxprs import name_of, operations_of
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.functions import Function
from .breaks import located_breaks
from .checks import Checks, finite_end, to_check
from .functions import traced_now
from .matrices import Implicit
from .observation import Observation
from .signals import Coefficient, Signal, TimeSpan, shape_of
from .switches import SIGNALS, Reader

Samples: TypeAlias = tuple[Float[Array, " T"], Float[Array, "T ..."]]  # times and values

_MUST_COVER = "the times of a Signal must cover the whole window in which it is used"


def _probes(function: Callable[..., Array], window: TimeSpan, count: int, *state: Array) -> Array:
    """Times in a window: its ends, two in each smooth piece, and `count` that share no period."""
    start, end = window[0], finite_end(*window)
    breaks = located_breaks(function, *state)[0].ts
    ends = jnp.hstack([start, jnp.clip(breaks, start, end), end])
    lengths, spread = jnp.diff(ends), np.arange(count) * (5**0.5 - 1) / 2 % 1
    inside = jnp.where(lengths > 0, ends[:-1] + np.array([[0.001], [0.5]]) * lengths, start)
    return jnp.hstack([start + spread * (end - start), inside.ravel(), end])


@compiled
def _samples(function: Callable[..., Array], window: TimeSpan, count: int) -> Samples:
    ts = _probes(function, window, count)
    return ts, jax.vmap(function)(ts)


def sampled(name: str, function: Callable[..., Array], window: TimeSpan) -> Samples:
    """A function at uneven times in the window, and in each of its smooth pieces."""
    count = min(max(2**16 // max(math.prod(shape_of(function, name)), 1), 32), 1024)
    return _samples(*to_check((traced_now(function, name), window)), count)


def _where_not_finite(name: str, function: Callable[..., Array], window: TimeSpan) -> str | None:
    ts, values = map(np.asarray, sampled(name, function, window))
    times = ts[~np.isfinite(values.reshape(len(ts), -1)).all(axis=1)]
    if not len(times):
        return None
    return (
        f"{name} is not finite at t = {times.min():.6g}. Check its function there. The rows of a "
        "structure are NaN at a place that is not on it."
    )


@compiled
def _first_extension(function: Function, window: TimeSpan, *state: Array) -> Float[Array, ""]:
    """A time in the window at which the function uses a `Signal` beyond its samples, or inf."""
    ts = _probes(function, window, 256, *state)
    traced = jax.make_jaxpr(lambda *xs: function(*xs))(ts[0], *state)

    def is_extended(t: Array) -> Bool[Array, ""]:
        plain, marked = (Reader(marks_extensions=x).read(traced, t, *state) for x in (False, True))
        return jnp.any(jnp.abs(marked - plain) > 1e-4 * jnp.abs(plain))

    return jnp.min(jnp.where(jax.vmap(is_extended)(ts) & (window[1] > window[0]), ts, jnp.inf))


def check_signals_within(
    checks: Checks, name: str, function: Callable[..., object], window: TimeSpan, states: int = 0
) -> None:
    """Each `Signal` of time that a user's function calls covers the window.

    A field takes a vector of `states` after the time.
    """
    function = traced_now(function, name, (), *[(states,)] * (states > 0))
    if not isinstance(function, Function):
        return
    if any(name_of(eqn) in SIGNALS for eqn in operations_of(function.program.jaxpr)):
        state = [cast(Array, np.linspace(0.7, 1.3, states, dtype=window[0].dtype))] * (states > 0)
        first = _first_extension(*to_check((function, window)), *state)
        message = (
            f"{name}: {_MUST_COVER}. This function calls a Signal, so t must stay within its times"
        )
        checks.refuse(message, lambda t: t < np.inf, first)


def check_coefficient(
    checks: Checks,
    name: str,
    coefficient: Coefficient | None,
    window: TimeSpan,
    *,
    definite: bool | None = None,
) -> None:
    """A coefficient is finite and defined throughout `window`.

    With `definite`, it is a weight: positive definite if true, semidefinite if false. A function
    can only be sampled, which is done in each of its smooth pieces and at up to 1,024 uneven times.
    """
    if coefficient is None or isinstance(coefficient, Implicit):
        return
    if isinstance(coefficient, Signal):
        coefficient.check_times(checks, name)
        check_cover(checks, name, coefficient, window)
        values = coefficient.values
    elif callable(coefficient):
        if isinstance(coefficient, Observation):
            return
        check_signals_within(checks, name, coefficient, window)
        if definite is None:
            checks.may_explain(partial(_where_not_finite, name, coefficient, window))
            return
        values = sampled(name, coefficient, window)[1]
    else:
        values = coefficient
    if definite is None:
        checks.finite(name, values)
    else:
        checks.weight(name, values, strict=definite, stacked=callable(coefficient))


def check_cover(checks: Checks, name: str, signal: Signal, window: TimeSpan) -> None:
    """A signal's samples cover `window`: nothing is ever extrapolated.

    Of an endless window only the start is checked. A running estimator checks each stretch.
    """

    def short(ts: Array, start: Array, end: Array) -> Array:
        last = finite_end(start, end)
        slack = time_rounding(start, last - start)
        late = (np.arange(len(ts)) == 0) & (ts > start + slack)
        early = (np.arange(len(ts)) == len(ts) - 1) & (ts < last - slack) & (not signal.hold)
        return (late | early) & (end > start)

    checks.refuse(f"{name}: {_MUST_COVER}", short, signal.ts, *window)


def check_window(checks: Checks, name: str, window: TimeSpan) -> None:
    """A window does not run backwards."""
    message = f"{name}: end must not come before start"
    checks.refuse(message, lambda end, start: ~(end >= start), window[1], window[0])
