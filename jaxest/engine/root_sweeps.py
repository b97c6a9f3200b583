"""The careful sweeps: square roots, and no inverse of anything.

The state is written as x = mean + U' w. The w are independent variables of unit variance or, for
directions of which nothing is known, flat. Each step changes those variables by rotations and
eliminations, and the way back undoes the changes. That serves a vague or absent prior, growth
with no input, and readings with no noise, all at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .roots import Matrix, compress, factor, flush, product, reflect
from .steps import Element


class Rounding(NamedTuple):
    """Below what relative size a pivot, and a dependence on a flat variable, count as zero."""

    pivot: Float[Array, ""]
    rank: Float[Array, ""]


class Root(NamedTuple):
    """U has a row per variable: n, or 2 n if some may be flat, in which case they come last.

    Its columns, and the rows of `mean`, are x and then the sum so far of r' x for each source.
    """

    U: Matrix
    mean: Matrix
    flat: Bool[Array, " rows"]


class Reading(NamedTuple):
    """What the way back needs of a scalar reading: its weight is `own - gain' z`."""

    h: Float[Array, " n"]
    gain: Float[Array, " n"]
    own: Float[Array, " K"]
    surprise: Float[Array, " K"]
    logdet: Float[Array, ""]
    clash: Bool[Array, ""]


class Step(NamedTuple):
    """The variables before a step are `shift + T' (those after) + D' (those dropped)`."""

    T: Matrix
    D: Matrix
    shift: Matrix  # with the mean that the sources give to those dropped
    dropped: Float[Array, " K"]  # the square of that mean
    watched: Reading | None
    read: Reading


def _condition(root: Root, channel: Any, n: int, tolerance: Array) -> tuple[Root, Reading]:
    """Take in y = h' x + an error of variance d. The error replaces the variable it pins down."""
    (h, d, y), mean = channel, root.mean
    M, flat = jnp.pad(root.U, ((0, 1), (0, 0))), jnp.pad(root.flat, (0, 1))
    index, terms = jnp.arange(len(M)), M[:, :n] * h
    c = flush(terms.sum(1), jnp.abs(terms).sum(1), jnp.where(flat | (d == 0), tolerance, 0))
    c = jnp.where(index == len(M) - 1, jnp.sqrt(d), c)
    innovation = y - jnp.sum(h[:, None] * mean[:n], 0)

    solvable = jnp.any(flat & (c != 0))
    p = jnp.argmax(jnp.where(flat == solvable, jnp.abs(c), -1))
    new, size = reflect(M, c, p)
    gain = new[p]
    if len(root.U) > n:  # a flat variable is simply solved for
        change = (c / jnp.where(solvable, c[p], 1))[:, None] * M[p]
        solved = flush(M - change, jnp.abs(change), jnp.where(flat, tolerance, 0)[:, None])
        new, size = jnp.where(solvable, solved, new), jnp.where(solvable, c[p], size)
        gain = jnp.where(solvable, M[p], gain)
    idle = size == 0  # a noise-free reading of what is already known exactly
    over = jnp.where(idle, 0, 1 / size)
    gain, surprise = gain * over, jnp.where(solvable, 0, innovation * over)
    used = (index == p) & ~idle
    scale = jnp.abs(y) + jnp.sum(jnp.abs(h[:, None] * mean[:n]), 0)
    reading = Reading(
        h,
        gain[:n],
        surprise * over - gain[n : n + len(y)],
        surprise,
        # A reading that has no density of its own gives back its share of 2 pi.
        2 * jnp.log(jnp.where(idle, 1, jnp.abs(size))) - (solvable | idle) * jnp.log(2 * jnp.pi),
        idle & jnp.any(jnp.abs(innovation) > jnp.finfo(M.dtype).eps ** 0.5 * scale),
    )
    U = jnp.where(used[:, None], new[-1], new)[:-1]
    return Root(U, mean + gain[:, None] * innovation, (flat & ~used)[:-1]), reading


def add_source(root: Root, r: Float[Array, "n K"], tolerance: Array) -> Root:
    """`root` with r' x added to the sums of its sources."""
    (n, K), strict = r.shape, jnp.where(root.flat, tolerance, 0)[:, None]
    added = product(root.U[:, :n], r, strict)
    U = root.U.at[:, n : n + K].set(flush(root.U[:, n : n + K] + added, jnp.abs(added), strict))
    return Root(U, root.mean.at[n : n + K].add(r.T @ root.mean[:n]), root.flat)


def advance(root: Root, element: Element, rounding: Rounding) -> tuple[Root, Step]:
    """The root after an element, whose rows h and data y are already scaled by its effort."""
    (n, K), rows = element.b.shape, len(root.U)
    condition = lambda root, channel: _condition(root, channel, n, rounding.rank)
    # Further columns follow the present variables themselves through the changes.
    root = add_source(root, element.e, rounding.rank)
    U, mean = jnp.hstack([root.U, jnp.eye(rows)]), jnp.pad(root.mean, ((0, rows), (0, 0)))
    root, watched = Root(U, mean, root.flat), None
    if element.J is not None:
        channels = (factor(element.J, rounding.pivot).root, jnp.ones(n), jnp.zeros((n, K)))
        root, watched = lax.scan(condition, root, channels)

    flat = root.flat[:, None]
    moved = product(root.U[:, :n], element.F.T, jnp.where(flat, rounding.rank, 0))
    U = root.U.at[:, :n].set(moved)
    fresh = jnp.pad(factor(element.G, rounding.pivot).root, ((0, 0), (0, K + rows)))
    kept, dropped = compress(jnp.vstack([jnp.where(flat, 0, U), fresh]), n)
    U = jnp.vstack([kept, jnp.where(flat, U, 0)[n:]])
    mean = root.mean.at[:n].set(element.F @ root.mean[:n] + element.b)

    channels = (element.h, element.d[:, 0], element.y)
    (U, mean, flat), read = lax.scan(condition, Root(U, mean, root.flat), channels)
    sources, D = dropped[:, n : n + K], dropped[:, n + K :]
    shift = mean[n + K :] + D.T @ sources
    step = Step(U[:, n + K :], D, shift, jnp.sum(sources**2, 0), watched, read)
    return Root(U[:, : n + K], mean[: n + K], flat), step


def _unread(z: Matrix, readings: Reading) -> tuple[Matrix, Matrix]:
    def step(z: Matrix, reading: Reading) -> tuple[Matrix, Array]:
        weight = reading.own - reading.gain @ z
        return z + reading.h[:, None] * weight, weight

    return lax.scan(step, z, readings, reverse=True)


def retreat(z: Matrix, element: Element, step: Step) -> tuple[Matrix, tuple[Matrix, Matrix]]:
    """z before an element from z after it; also z at its end, and the readings' weights."""
    at_end, weights = _unread(z, step.read)
    z = element.F.T @ at_end
    if step.watched is not None:
        z, _ = _unread(z, step.watched)
    return z + element.e, (at_end, weights)
