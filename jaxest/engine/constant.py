"""Spans of all segments where the matrices are constant on each and the sources linear."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..model.signals import Signal
from .doubling import Series, exact_span, longest, series_of
from .field import Field
from .loops import lane_length, map_lanes, scan_last
from .sharing import Table, fill, group, spread
from .small import SMALL, mm, tr
from .span import Rates, Span, grow_end
from .terms import Source
from .thin import FEWEST_STATES, thin_root

Passed = list[Int[Array, " N"]]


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


def _stretched(field: Field, passed: Passed, h: Array, spans: Span, by: Array) -> Span:
    """How spans change, to first order, when they are longer `by` so much."""

    def change(x: tuple[Passed, Array, Span, Array]) -> Span:
        return jax.tree.map(lambda slope: slope * x[3], _slope(field, *x[:3]))

    if field.sizes.total <= SMALL:
        return change((passed, h, spans, by))
    # One at a time, and again on the way back, or each product would fill a stack.
    return scan_last(jax.checkpoint(lambda _, x: (None, change(x))), None, (passed, h, spans, by))[
        1
    ]


@jax.custom_jvp
def _is_differentiated(h: Array) -> Float[Array, ""]:
    """1 while a derivative in `h` is being taken, else 0."""
    return jnp.zeros(())


_is_differentiated.defjvp(lambda h, dh: (jnp.ones(()), jnp.zeros(())))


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


def _compute(
    field: Field, passed: Passed, h: Float[Array, " N"], differentiable: bool
) -> tuple[Span, Table | None]:
    series: Series | None = None
    if _is_shared(field) and (rates := _rates(field, passed)).S is None:
        series = series_of(
            rates, _has_ramps(field), longest(h if field.length is None else field.length)
        )

    def compute(passed: Passed, h: Float[Array, "..."]) -> Span:
        return exact_span(series or _rates(field, passed), h, _has_ramps(field), differentiable)

    if field.sizes.total <= SMALL:
        # On a CPU, one step of all the sweeps' lanes at a time: that stays in cache, and in place.
        length = lane_length(len(h), field.sizes.total, tree=False)
        pieces = length if length < len(h) and jax.default_backend() == "cpu" else 1
        return map_lanes(lambda x: compute(*x), (passed, h), pieces), None

    fixed = lax.stop_gradient(h)

    @jax.jit
    def whole(passed: Passed, h: Float[Array, ""]) -> tuple[Span, Array | None]:
        span = compute(passed, h)
        if span.J is None or len(span.J) < FEWEST_STATES:
            return span, None
        return span, thin_root(lax.stop_gradient(span.J))

    def of_segment(index: Int[Array, ""]) -> tuple[Span, Array | None]:
        mine, length = [counts[index] for counts in passed], fixed[index]
        shapes = jax.eval_shape(whole, mine, length)
        span, Z = jax.tree.map(jnp.zeros_like, shapes)
        empty = span._replace(F=jnp.eye(len(span.F))), Z
        return lax.cond(length == 0, lambda: empty, lambda: whole(mine, length))

    slot, owner = group(_regimes(field, passed, len(h)), fixed)
    rows, Z = fill(of_segment, slot, owner, differentiable)
    spans = spread(rows, slot)
    if differentiable:
        # This adds zero, but carries the mixed second derivatives in the length. XLA drops it from
        # a first derivative, whose memory it would otherwise raise by half.
        tied = lambda x: jax.tree.map(jnp.add, x, _stretched(field, passed, h, x, h - fixed))
        spans = lax.cond(_is_differentiated(h) > 0, tied, lambda x: x, spans)
    return spans, lax.stop_gradient(Table(rows.F, rows.G, rows.J, Z, slot))


@eqx.filter_custom_jvp
def _basis_spans(field: Field, passed: Passed, h: Float[Array, " N"]) -> tuple[Span, Table | None]:
    return _compute(field, passed, h, differentiable=False)


@_basis_spans.def_jvp
def _basis_spans_jvp(primals: Any, tangents: Any) -> Any:
    """Lengths have their derivative in closed form; only matrices go through the doubling."""
    (field, passed, h), (d_field, _, d_h) = primals, tangents
    if jax.tree.leaves(d_field):
        (span, table), (d_span, _) = eqx.filter_jvp(
            lambda f: _compute(f, passed, h, True), (field,), (d_field,)
        )
        d_span = jax.tree.map(lambda x, d: jnp.zeros_like(x) if d is None else d, span, d_span)
    else:
        span, table = _basis_spans(field, passed, h)
        d_span = jax.tree.map(jnp.zeros_like, span)
    if d_h is not None:
        d_span = jax.tree.map(jnp.add, d_span, _stretched(field, passed, h, span, d_h))
    return (span, table), (d_span, jax.tree.map(lambda _: None, table))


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
) -> tuple[Span, Table | None]:
    """The span of each segment, exact to rounding, and for many states their table."""

    def drive(passed: Passed, t: Float[Array, ""]) -> Array:
        here = field.on_segment(passed)
        if not _has_ramps(field):
            return here.drive(t)
        return jnp.concatenate(jax.jvp(here.drive, (t,), (jnp.ones_like(t),)))

    spans, table = _basis_spans(_matrices_only(field), passed, ends - starts)
    return spans.driven_by(jax.vmap(drive, out_axes=-1)(passed, starts)), table
