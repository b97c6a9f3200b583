"""The covariance-form filter and smoother over a whole record, as a blocked parallel scan.

A short record is two plain scans. A long one is cut into chunks. Each chunk is combined into one
step, all chunks at once; those steps are filtered and smoothed as a shorter record; then all chunks
run at once from their known ends. Short chunks, applied recursively, give logarithmic depth. The
combined steps are the scan elements of Sarkka and Garcia-Fernandez, "Temporal parallelization of
Bayesian smoothers", 2021.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ...numerics.batched import Stack, diagonal, eye, transpose
from ...numerics.indexing import pad
from ...numerics.loops import Chunks, from_chunks, steps_first, steps_last, to_chunks
from ...numerics.tolerances import agreement_tolerance
from .covariance import Adjoint, FilterState, SmoothedStep, StepRecord, filter_step, smoother_step
from .distinct_steps import StepCache, refuse_derivatives
from .model import Element, StateSpace


class Swept(NamedTuple):
    """The output of both passes. Stacks have one entry per step."""

    start: FilterState  # before the first step
    last: FilterState  # after the last step
    filtered: FilterState  # stacks: after each step
    records: StepRecord  # stacks
    chunks_agree: Bool[Array, ""]  # whether neighbouring chunks agree where they meet
    first: Adjoint | None  # before the first step; this and the next two need a backward pass
    after: Adjoint | None  # stacks: after each step
    smoothed: SmoothedStep | None  # stacks


Combined: TypeAlias = Callable[[], Element]
"""Computes the whole record as one step, with no readings at its end."""


def _scan(
    step: Callable[..., Any],
    carry: PyTree,
    elements: Element,
    more: Any,
    cache: StepCache | None,
    *,
    reverse: bool = False,
) -> PyTree:
    """Scan `step(carry, element, more)` along the leading axis, with matrices from any cache."""
    if cache is None:
        body = lambda carry, x: step(carry, *x)
        return lax.scan(jax.checkpoint(body), carry, (elements, more), reverse=reverse)

    def cached(carry: PyTree, x: Any) -> PyTree:
        element, more, slot = x
        F, G, J, Z = jax.tree.map(lambda rows: rows[slot], cache[:4])
        return step(carry, element._replace(F=F, G=G, J=J, Z=Z), more)

    return lax.scan(cached, carry, (elements, more, cache.slot), reverse=reverse)


def filter_and_smooth(
    start: FilterState, elements: Element, end: Adjoint | None, cache: StepCache | None = None
) -> tuple[Any, ...]:
    """Both passes along the leading axis: the last state, the first adjoint, and the stacks."""

    def forward(state: FilterState, element: Element, _: None) -> tuple[FilterState, Any]:
        state, record = filter_step(state, element)
        return state, (state, record)

    def backward(adjoint: Adjoint, element: Element, record: StepRecord) -> tuple[Adjoint, Any]:
        before, smoothed = smoother_step(adjoint, element, record)
        return before, (adjoint, smoothed)

    last, (filtered, records) = _scan(forward, start, elements, None, cache)
    if end is None:
        return last, None, (filtered, records, None, None)
    first, (after, smoothed) = _scan(backward, end, elements, records, cache, reverse=True)
    return last, first, (filtered, records, after, smoothed)


def _combine(elements: Element, cache: StepCache | None = None) -> tuple[Element, FilterState]:
    """The steps along the leading axis as one step, and their sums of the log-likelihood.

    This is a filter that starts from a known state, whose effect is carried as n more columns.
    """
    _, n, K, *batch = elements.b.shape
    wider = lambda x: None if x is None else pad(x, (0, 0), (n, 0))

    def step(state: FilterState, x: Element, _: None) -> tuple[FilterState, None]:
        x = x._replace(b=wider(x.b), e=wider(x.e), y=wider(x.y), probe=wider(x.probe))
        return filter_step(state, x)[0], None

    zeros = lambda *shape: jnp.zeros((*shape, *batch))
    P = zeros(n, n)
    start = FilterState(P, pad(P + eye(P), (0, 0), (0, K)), zeros(n + K, n + K), zeros())
    (G, mean, quadratic, logdet), _ = _scan(step, start, elements, None, cache)
    span = (mean[:, :n], G, -quadratic[:n, :n], mean[:, n:], quadratic[:n, n:])
    probe = None if elements.probe is None else elements.probe[0]
    combined = Element(*span, zeros(0, n), zeros(0, 1), zeros(0, K), zeros() + 1, probe)
    return combined, FilterState(G, mean, quadratic[n:, n:], logdet)


def _agree(a: Stack, b: Stack, size: Stack) -> Bool[Array, ""]:
    return jnp.all(jnp.abs(a - b) <= agreement_tolerance() * size)


def sweep(
    start: Callable[[Combined], FilterState],
    elements: Element,
    end: Adjoint | None,
    chunks: Chunks,
    cache: StepCache | None = None,
) -> Swept:
    """Filter the elements, which lie along the last axis, and given `end`, smooth them too.

    `start` gives the first state. It is offered the whole record as one step, from which it can
    estimate a diffuse x0.
    """
    n, _, count = elements.b.shape
    length = chunks.length(count, n)
    if length == count:
        if cache:
            refuse_derivatives(elements[:3])
            elements = elements._replace(F=None, G=None, J=None)
        elements = steps_first(elements)
        state = start(lambda: _combine(elements, cache)[0])
        last, first, stacks = filter_and_smooth(state, elements, end, cache)
        filtered, records, after, smoothed = steps_last(stacks)
        return Swept(state, last, filtered, records, jnp.ones((), bool), first, after, smoothed)

    empty_step = jax.tree.map(lambda _: 0, elements)._replace(F=eye(elements.F), d=1)
    cut = jax.tree.map(lambda x, fill: to_chunks(x, length, fill), elements, empty_step)
    combined, sums = _combine(cut)
    outer = sweep(start, combined, end, chunks)
    ends = outer.filtered._replace(
        **{
            name: getattr(outer.filtered, name) + jnp.cumsum(getattr(sums, name), axis=-1)
            for name in ("quadratic", "logdet")
            if getattr(outer.start, name) is not None
        }
    )
    shift = lambda first, rest: jnp.concatenate([first[..., None], rest[..., :-1]], axis=-1)
    starts = jax.tree.map(shift, outer.start, ends)
    last, first, stacks = filter_and_smooth(starts, cut, outer.after)

    # Chunks are combined starting from P = 0, which loses digits if the system is unstable.
    deviation = jnp.sqrt(jnp.abs(diagonal(last.P)))
    agree = outer.chunks_agree & _agree(last.P, ends.P, deviation * transpose(deviation))
    if elements.probe is None:
        agree &= _agree(last.mean, ends.mean, jnp.abs(last.mean).max(-1, keepdims=True))
    if outer.smoothed is not None and elements.probe is None:
        x = stacks[3].x[0]
        agree &= _agree(x, outer.smoothed.x, jnp.abs(x).max(-1, keepdims=True))
    filtered, records, after, smoothed = jax.tree.map(lambda x: from_chunks(x, count), stacks)
    first, last = jax.tree.map(lambda x: x[..., 0], first), jax.tree.map(lambda x: x[..., -1], last)
    return Swept(outer.start, last, filtered, records, agree, first, after, smoothed)


def in_chunked_layout(model: StateSpace, chunks: Chunks) -> Callable[[], StateSpace]:
    """A function that gives the model back, for use inside a branch or a loop.

    F and G enter there in the layout of the chunks, so that XLA need not reorder them on the way.
    """
    n, _, steps = model.F.shape
    length = chunks.length(steps, n)
    if model.cache is not None or length == steps:
        return lambda: model
    chunked = [to_chunks(x, length) for x in (model.F, model.G)]

    def restored() -> StateSpace:
        F, G = (from_chunks(x, steps) for x in lax.optimization_barrier(chunked))
        return dataclasses.replace(model, F=F, G=G)

    return restored
