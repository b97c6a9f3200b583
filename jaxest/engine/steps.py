"""One step of the fast sweeps, which carry covariances: forward as a filter, then back.

They lose digits when a reading shrinks a variance by many orders. Their callers measure that, and
fall back on square roots. Every array may have batch axes last, for lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .small import Stack, diagonal, eye, mm, solve_coupled, sym, tr
from .thin import thin_update


class Element(NamedTuple):
    """A span followed by a reading, whose channels (h, d, y) have independent errors."""

    F: Stack
    G: Stack
    J: Stack | None
    b: Stack
    e: Stack
    h: Stack  # (m, n)
    d: Stack  # (m, 1)
    y: Stack  # (m, K)
    effort: Stack
    shake: Stack | None = None  # (n, K), in standard deviations: see `forward`
    Z: Stack | None = None  # a root of J with few rows: see thin.py


class Belief(NamedTuple):
    """A covariance, one mean per column, and the sums that make up the likelihood."""

    P: Stack
    mean: Stack
    k: Stack | None = None
    logdet: Stack | None = None


class Record(NamedTuple):
    """What the way back needs from a step forward."""

    P: Stack  # at the start of the span, once its J and e have acted
    mean: Stack
    before: Stack  # the variances before the reading, were nothing in them to cancel
    gain: Stack  # (m, n, 1): P h
    variance: Stack  # (m, 1, 1)
    innovation: Stack  # (m, 1, K)


class Adjoint(NamedTuple):
    """z just after a node, and its covariance where smoothed covariances are wanted."""

    z: Stack
    N: Stack | None = None


def _over_channels(step: Callable[..., Any], carry: Any, xs: Any, reverse: bool = False) -> Any:
    if len(xs[0]) != 1:
        return lax.scan(step, carry, xs, reverse=reverse)
    carry, out = step(carry, jax.tree.map(lambda x: x[0], xs))
    return carry, jax.tree.map(lambda y: y[None], out)


def _watch(P: Stack, mean: Stack, J: Stack, e: Stack) -> tuple[Stack, Stack, Stack]:
    """P and the mean once a span's J and e have acted, and log det (I + P J)."""
    both, logdet = solve_coupled(P, mm(P, J), jnp.concatenate([P, mean + mm(P, e)], axis=1))
    return sym(both[:, : len(P)]), both[:, len(P) :], logdet


def forward(belief: Belief, element: Element) -> tuple[Belief, Record]:
    """The belief after an element.

    A column with `shake` is kicked by one standard deviation wherever P is rounded, so that its
    square follows the rounding error of P, in units of the machine epsilon.
    """
    P, mean, k, logdet = belief
    F, G, J, b, e, _, _, _, effort, shake, Z = element
    if shake is not None and J is not None:
        # Square roots cannot undo the rounding of J, so it counts for less.
        weight = jnp.finfo(P.dtype).eps ** 0.1
        e = e + weight * jnp.sqrt(jnp.abs(diagonal(J))) * shake[::-1]
    if J is None:
        shifted, z = mean + mm(P, e), e
    else:
        general = partial(_watch, P, mean, J, e)
        P, shifted, extra = general() if Z is None else thin_update(P, mean, J, Z, e, general)
        z, logdet = e - mm(J, shifted), None if logdet is None else logdet + extra
    if k is not None:
        k = k + mm(tr(z), mean) + mm(tr(shifted), e)
    start = (P, shifted)
    before = mm(F * F, diagonal(P)) + diagonal(G)
    P, mean = sym(mm(mm(F, P), tr(F))) + G, mm(F, shifted) + b
    if shake is not None:
        mean = mean + jnp.sqrt(jnp.abs(before)) * shake

    def read(belief: Belief, channel: Any) -> tuple[Belief, Any]:
        (P, mean, k, logdet), (h, d, y) = belief, (x[None] for x in channel)
        gain = mm(P, tr(h))
        variance, innovation = effort * mm(h, gain) + d, y - mm(h, mean)
        weight = effort / variance
        after = Belief(
            P - gain * tr(gain) * weight,
            mean + gain * (innovation * weight),
            None if k is None else k - tr(innovation) * innovation * weight,
            None if logdet is None else logdet + jnp.log(variance[0, 0]),
        )
        return after, (gain, variance, innovation)

    channels = (element.h, element.d, element.y)
    belief, readings = _over_channels(read, Belief(P, mean, k, logdet), channels)
    return belief, Record(*start, before, *readings)


class Smoothed(NamedTuple):
    """What one step back finds."""

    x: Stack  # at the start of the span
    z: Stack  # at its end, with the reading there
    nu: Stack
    cov: Stack | None  # of x


def backward(adjoint: Adjoint, element: Element, record: Record) -> tuple[Adjoint, Smoothed]:
    """The adjoint before an element."""
    F, J, effort = element.F, element.J, element.effort

    def unread(adjoint: Adjoint, channel: Any) -> tuple[Adjoint, Stack]:
        (z, N), (h, gain, variance, innovation) = adjoint, channel
        h = h[:, None]
        nu = (innovation - mm(tr(gain), z)) / variance
        if N is not None:
            keep = eye(N) - gain * tr(h) * (effort / variance)
            N = mm(tr(keep), mm(N, keep)) + h * tr(h) * (effort / variance)
        return Adjoint(z + h * (effort * nu), N), nu[0]

    channels = (element.h, record.gain, record.variance, record.innovation)
    (z, N), nu = _over_channels(unread, adjoint, channels, reverse=True)
    pulled, cov = mm(tr(F), z), None
    x = record.mean + mm(record.P, pulled)
    if N is not None:
        N = sym(mm(tr(F), mm(N, F)))
        cov = record.P - sym(mm(record.P, mm(N, record.P)))
        if J is not None:
            keep = eye(N) - mm(record.P, J)
            N = sym(mm(tr(keep), mm(N, keep)) + mm(J, keep))
    before = pulled + element.e if J is None else pulled + element.e - mm(J, x)
    return Adjoint(before, N), Smoothed(x, z, nu, cov)
