"""Spans of all segments where the matrices are constant on each and the sources linear."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..model.signals import Signal
from .doubling import Series, exact_span, longest, series_of
from .field import Field
from .loops import lane_length, map_lanes
from .small import SMALL, eye, mm, tr
from .span import Rates, Span, grow_end
from .terms import Source

Passed = list[Int[Array, " N"]]
_MOST_REORDERED = 10**7  # entries of F in all


def is_exact(field: Field) -> bool:
    """Whether `constant_spans` applies."""
    steady = lambda x: not callable(x) or (isinstance(x, Signal) and x.hold)
    linear = lambda x: not callable(x) or isinstance(x, Signal)
    return all(map(steady, field.matrices())) and all(linear(s.value) for s in field.sources)


def _has_ramps(field: Field) -> bool:
    return any(isinstance(s.value, Signal) and not s.value.hold for s in field.sources)


def _is_shared(field: Field) -> bool:
    return not field.watches and not any(map(callable, field.matrices()))


def _rates(field: Field, passed: Passed) -> Rates:
    """The rates on each segment; without a batch axis where all share them."""
    at = lambda passed: field.on_segment(passed).rates(jnp.zeros(()))
    if _is_shared(field):
        return at([jnp.zeros((), int) for _ in passed])
    return jax.vmap(at, out_axes=-1)(passed) if passed[0].ndim else at(passed)


def _slope(field: Field, passed: Passed, h: Float[Array, "..."], span: Span) -> Span:
    """The derivative of spans in their length."""
    rates = _rates(field, passed)
    if rates.A.ndim < span.F.ndim:
        rates = jax.tree.map(lambda x: x[..., None], rates)
    if _has_ramps(field):
        L, spread = rates.v.shape[1], (...,) + (None,) * h.ndim
        rates = rates.driven_by(jnp.eye(L, 2 * L)[spread] + h * jnp.eye(L, 2 * L, L)[spread])
    # For constant matrices this form of dG/dt holds, and does not cancel when they are stiff.
    return grow_end(span, rates)._replace(G=mm(mm(span.F, rates.W), tr(span.F)))


def _regimes(field: Field, passed: Passed, count: int) -> Int[Array, " N"]:
    """A number per segment that changes whenever the matrices may."""
    if _is_shared(field):
        return jnp.zeros(count, int)

    def marks(passed: Passed) -> Array:
        here = field.on_segment(passed)
        held = [x.passed[None] for x in here.matrices() if not eqx.is_array(x)]
        return jnp.concatenate([*held, *[here.gone(watch) for watch in here.watches]])

    each = jax.vmap(marks)(passed)
    return jnp.cumsum(jnp.any(each != jnp.roll(each, 1, axis=0), axis=1))


def _one_by_one(
    field: Field,
    passed: Passed,
    h: Float[Array, " N"],
    compute: Callable[..., Span],
    differentiable: bool,
) -> Span:
    """Large spans, one after another, so that equal steps share one."""
    regime, length = _regimes(field, passed, len(h)), lax.stop_gradient(h)
    # Even steps differ by the rounding of the times that they came from.
    rounding = 2 * jnp.finfo(h.dtype).eps * jnp.sum(length)
    # Putting spans back in order copies them all. Very many are taken as they come instead.
    reorder = len(h) * field.sizes.total**2 <= _MOST_REORDERED
    order = jnp.lexsort((length, regime)) if reorder else jnp.arange(len(h))

    def step(carry: Any, index: Int[Array, ""]) -> tuple[Any, Span]:
        mine = [counts[index] for counts in passed]
        gap = jnp.abs(length[index] - carry[1])
        same = (regime[index] == carry[0]) & (gap <= jnp.minimum(rounding, 1e-9 * carry[1]))
        fresh = lambda: (regime[index], length[index], compute(mine, length[index]))
        instant = length[index] == 0
        carry = lax.cond(same | instant, lambda: carry, fresh)
        span = jax.tree.map(partial(jnp.where, instant), empty, carry[2])
        if differentiable:  # zero, but it carries the mixed second derivatives in the length
            ghost = h[index] - length[index]
            span = jax.tree.map(
                lambda x, d: x + ghost * d, span, _slope(field, mine, h[index], span)
            )
        return carry, span

    shapes = jax.eval_shape(compute, [counts[0] for counts in passed], length[0])
    empty = jax.tree.map(jnp.zeros_like, shapes)._replace(F=eye(shapes.F))
    _, spans = lax.scan(
        jax.checkpoint(step), (jnp.full((), -1, regime.dtype), length[0], empty), order
    )
    back = jnp.argsort(order) if reorder else slice(None)
    return jax.tree.map(lambda x: jnp.moveaxis(x[back], 0, -1), spans)


def _compute(field: Field, passed: Passed, h: Float[Array, " N"], differentiable: bool) -> Span:
    series: Series | None = None
    if _is_shared(field) and (rates := _rates(field, passed)).S is None:
        series = series_of(
            rates, _has_ramps(field), longest(h if field.length is None else field.length)
        )

    def compute(passed: Passed, h: Float[Array, "..."]) -> Span:
        return exact_span(series or _rates(field, passed), h, _has_ramps(field), differentiable)

    if field.sizes.total > SMALL:
        return _one_by_one(field, passed, h, compute, differentiable)
    # On a CPU, one step of all the sweeps' lanes at a time: that stays in cache, and in place.
    length = lane_length(len(h), field.sizes.total, tree=False)
    pieces = length if length < len(h) and jax.default_backend() == "cpu" else 1
    return map_lanes(lambda x: compute(*x), (passed, h), pieces)


@eqx.filter_custom_jvp
def _basis_spans(field: Field, passed: Passed, h: Float[Array, " N"]) -> Span:
    return _compute(field, passed, h, differentiable=False)


@_basis_spans.def_jvp
def _basis_spans_jvp(primals: Any, tangents: Any) -> tuple[Span, Span]:
    """Lengths have their derivative in closed form; only matrices go through the doubling."""
    (field, passed, h), (d_field, _, d_h) = primals, tangents
    if jax.tree.leaves(d_field):
        span, d_span = eqx.filter_jvp(lambda f: _compute(f, passed, h, True), (field,), (d_field,))
        d_span = jax.tree.map(lambda x, d: jnp.zeros_like(x) if d is None else d, span, d_span)
    else:
        span = _basis_spans(field, passed, h)
        d_span = jax.tree.map(jnp.zeros_like, span)
    if d_h is not None:
        d_span = jax.tree.map(lambda d, s: d + s * d_h, d_span, _slope(field, passed, h, span))
    return span, d_span


def _matrices_only(field: Field) -> Field:
    """`field` with no derivative in what moves only the nodes or the drive."""

    def freeze(source: Any) -> Any:
        frozen = lax.stop_gradient(source)
        keep = eqx.is_array(source.value)
        return eqx.tree_at(lambda s: s.value, frozen, source.value) if keep else frozen

    def clocks(f: Field) -> list[Any]:
        return [f.origin, *[x.ts for x in f.timed()]]

    field = eqx.tree_at(clocks, field, replace_fn=lax.stop_gradient)
    return jax.tree.map(
        lambda x: freeze(x) if isinstance(x, Source) else x,
        field,
        is_leaf=lambda x: isinstance(x, Source),
    )


def constant_spans(
    field: Field, passed: Passed, starts: Float[Array, " N"], ends: Float[Array, " N"]
) -> Span:
    """The span of each segment, exact to rounding."""

    def drive(passed: Passed, t: Float[Array, ""]) -> Array:
        here = field.on_segment(passed)
        if not _has_ramps(field):
            return here.drive(t)
        return jnp.concatenate(jax.jvp(here.drive, (t,), (jnp.ones_like(t),)))

    spans = _basis_spans(_matrices_only(field), passed, ends - starts)
    return spans.driven_by(jax.vmap(drive, out_axes=-1)(passed, starts))
