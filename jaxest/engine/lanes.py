"""The fast sweeps over a whole chain, with long records cut into lanes that run side by side.

Each lane is reduced to one span, the spans are swept as a shorter chain, and then all lanes are
swept at once from their known ends. Short lanes, applied again and again, give logarithmic depth.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .loops import from_lanes, lane_length, to_lanes
from .sharing import Table, looked_up, slots_of
from .small import Stack, diagonal, eye, tr
from .steps import Adjoint, Belief, Element, Record, Smoothed, backward, forward


class Swept(NamedTuple):
    """Stacks with one entry per element. The last three are None without a way back."""

    last: Belief  # after the last element; no axis of elements
    filtered: Belief  # after each element
    record: Record
    seamless: Bool[Array, ""]  # whether neighbouring lanes agree where they meet
    first: Adjoint | None  # before the first element; no axis of elements
    after: Adjoint | None  # after each element
    smoothed: Smoothed | None


def _run(
    start: Belief, elements: Element, end: Adjoint | None, table: Table | None = None
) -> tuple[Any, ...]:
    """Both sweeps along the leading axis. The matrices come from `table` if there is one."""
    slots, whole = slots_of(table), partial(looked_up, table)

    def ahead(belief: Belief, step: tuple[Element, Array | None]) -> tuple[Belief, Any]:
        belief, record = forward(belief, whole(*step))
        return belief, (belief, record)

    def back(adjoint: Adjoint, step: tuple[Element, Array | None, Record]) -> tuple[Adjoint, Any]:
        before, smoothed = backward(adjoint, whole(*step[:2]), step[2])
        return before, (adjoint, smoothed)

    last, (filtered, record) = lax.scan(jax.checkpoint(ahead), start, (elements, slots))
    if end is None:
        return last, None, (filtered, record, None, None)
    first, behind = lax.scan(jax.checkpoint(back), end, (elements, slots, record), reverse=True)
    return last, first, (filtered, record, *behind)


def _reduce(elements: Element) -> tuple[Element, Belief]:
    """Each lane as one span: a filter that starts from a known state, kept as n more columns."""
    _, n, K, lanes = elements.b.shape
    wide = lambda x: jnp.pad(x, ((0, 0), (n, 0), (0, 0)))

    def step(belief: Belief, x: Element) -> tuple[Belief, None]:
        shake = None if x.shake is None else wide(x.shake)
        x = x._replace(b=wide(x.b), e=wide(x.e), y=wide(x.y), shake=shake)
        return forward(belief, x)[0], None

    start = Belief(
        jnp.zeros((n, n, lanes)),
        jnp.broadcast_to(jnp.eye(n, n + K)[..., None], (n, n + K, lanes)),
        jnp.zeros((n + K, n + K, lanes)),
        jnp.zeros(lanes),
    )
    (G, mean, k, logdet), _ = lax.scan(jax.checkpoint(step), start, elements)
    assert k is not None
    none = lambda width: jnp.zeros((0, width, lanes))
    shake = None if elements.shake is None else elements.shake[0]
    span = (mean[:, :n], G, -k[:n, :n], mean[:, n:], k[:n, n:])
    sums = Belief(G, mean, k[n:, n:], logdet)
    return Element(*span, none(n), none(1), none(K), jnp.ones(lanes), shake), sums


def _agree(a: Stack, b: Stack, size: Stack) -> Bool[Array, ""]:
    return jnp.all(jnp.abs(a - b) <= jnp.finfo(a.dtype).eps ** 0.6 * size)


def sweep(
    start: Belief, elements: Element, end: Adjoint | None, tree: bool, table: Table | None = None
) -> Swept:
    """Sweep forward from `start` and, given `end`, back. The elements lie along the last axis."""
    n, _, count = elements.F.shape
    length = lane_length(count, n, tree)
    if length == count:
        last, first, out = _run(
            start, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), elements), end, table
        )
        out = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), out)
        return Swept(last, out[0], out[1], jnp.ones((), bool), first, out[2], out[3])

    idle = jax.tree.map(lambda _: 0, elements)._replace(F=eye(elements.F), d=1)
    lanes = jax.tree.map(lambda x, fill: to_lanes(x, length, fill), elements, idle)
    spans, sums = _reduce(lanes)
    coarse = sweep(start, spans, end, tree)
    ends = coarse.filtered._replace(
        **{
            name: getattr(coarse.filtered, name) + jnp.cumsum(getattr(sums, name), axis=-1)
            for name in ("k", "logdet")
            if getattr(start, name) is not None
        }
    )
    shift = lambda first, rest: jnp.concatenate([first[..., None], rest[..., :-1]], axis=-1)
    last, first, out = _run(jax.tree.map(shift, start, ends), lanes, coarse.after)

    # A lane's own span has not met the prior, and loses digits if the system grows along it.
    spread = jnp.sqrt(jnp.abs(diagonal(last.P)))
    seamless = coarse.seamless & _agree(last.P, ends.P, spread * tr(spread))
    if elements.shake is None:
        seamless &= _agree(last.mean, ends.mean, jnp.abs(last.mean).max(-1, keepdims=True))
    if coarse.smoothed is not None and elements.shake is None:
        x = out[3].x[0]
        seamless &= _agree(x, coarse.smoothed.x, jnp.abs(x).max(-1, keepdims=True))
    out = jax.tree.map(lambda x: from_lanes(x, count), out)
    first, last = jax.tree.map(lambda x: x[..., 0], first), jax.tree.map(lambda x: x[..., -1], last)
    return Swept(last, out[0], out[1], seamless, first, out[2], out[3])
