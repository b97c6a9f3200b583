"""Spans: what a stretch of time does to the boundary value problem.

    dx/dt = A x + W z + v,     -dz/dt = A' z - S x + r

is summarised over [s, t] by  x(t) = F x(s) + G z(t) + b  and  z(s) = F' z(t) - J x(s) + e.
The sources v and r have one column per data set or target. All arrays are stacks (small.py).
"""

from typing import NamedTuple

import jax.numpy as jnp

from .small import Stack, diagonal, mm, tr


class Rates(NamedTuple):
    """The coefficients at an instant. S is None where no sensor reads continuously."""

    A: Stack
    W: Stack
    S: Stack | None
    v: Stack
    r: Stack
    q: Stack  # what the sources add to the stationary value by themselves

    def driven_by(self, u: Stack) -> "Rates":
        """The same system with the columns of its sources combined by `u`."""
        return self._replace(v=mm(self.v, u), r=mm(self.r, u), q=mm(tr(u), mm(self.q, u)))


class Span(NamedTuple):
    """J and `logdet` are None where S is."""

    F: Stack
    G: Stack
    J: Stack | None
    b: Stack
    e: Stack
    k: Stack  # the stationary value with x(s) = 0 and z(t) = 0
    logdet: Stack | None  # the integral of Tr[G S], which the likelihood needs

    def driven_by(self, u: Stack) -> "Span":
        """The same span with the columns of its sources combined by `u`."""
        return self._replace(b=mm(self.b, u), e=mm(self.e, u), k=mm(tr(u), mm(self.k, u)))


def grow_end(span: Span, rates: Rates) -> Span:
    """The derivative of a span in its end, given the rates there."""
    (F, G, _, b, _, _, _), (A, W, S, v, r, q) = span, rates
    AG, rb = mm(A, G), mm(tr(r), b)
    dG, dk = AG + tr(AG) + W, q + rb + tr(rb)
    if S is None:
        return Span(mm(A, F), dG, None, mm(A, b) + mm(G, r) + v, mm(tr(F), r), dk, None)
    GS, Sb = mm(G, S), mm(S, b)
    return Span(
        mm(A - GS, F),
        dG - mm(GS, G),
        mm(tr(F), mm(S, F)),
        mm(A, b) + mm(G, r - Sb) + v,
        mm(tr(F), r - Sb),
        dk - mm(tr(b), Sb),
        jnp.sum(diagonal(GS), axis=(0, 1)),
    )


def grow_start(span: Span, rates: Rates) -> Span:
    """Minus the derivative of a span in its start: the mirror image of `grow_end`."""
    A, W, S, v, r, q = rates
    F, G, J, b, e, k, _ = span
    if S is None or J is None:
        ve, We = mm(tr(v), e), mm(W, e)
        dG, dk = mm(F, mm(W, tr(F))), q + ve + tr(ve) + mm(tr(e), We)
        return Span(mm(F, A), dG, None, mm(F, v + We), mm(tr(A), e) + r, dk, None)
    d = grow_end(Span(tr(F), J, G, e, -b, -k, None), Rates(tr(A), S, W, r, -v, -q))
    return Span(tr(d.F), d.J, d.G, -d.e, d.b, -d.k, d.logdet)  # pyright: ignore[reportArgumentType]


def growth_rate(rates: Rates, floor: Stack) -> Stack:
    """A bound on how fast anything changes, whatever the units of the states; (*batch,).

    It is the norm of the Hamiltonian matrix after balancing its rows against its columns, which
    also balances W against S. `floor` is added, so that nothing is divided by zero.
    """
    A, W, S = rates[:3]
    size = jnp.abs(A)
    if S is not None:
        size = jnp.abs(hamiltonian(A, W, S))
    weights = jnp.ones_like(size[:, :1] * floor)
    for _ in range(5):
        weights = jnp.sqrt(weights * (mm(size, weights) / floor + weights))
    return jnp.max(mm(size, weights) / weights, axis=(0, 1)) + floor


def hamiltonian(A: Stack, W: Stack, S: Stack) -> Stack:
    """The matrix that moves (x, z) forward."""
    return jnp.concatenate([jnp.concatenate([A, W], 1), jnp.concatenate([S, -tr(A)], 1)])
