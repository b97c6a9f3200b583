"""Spans of all segments by diffrax, where a coefficient varies within them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...numerics.batched import diagonal, eye, materialise, matmul, symmetrise, transpose
from ...numerics.loops import map_in_order
from ...numerics.primitives import where
from ..continuous.coefficients import Coefficients
from ..continuous.rates import Rates, growth_rate
from ..continuous.terms import Passed
from ..solvers import Solver
from .span import Span, grow_end, grow_start

Times = Float[Array, " N"]


def _rates(coefficients: Coefficients, passed: Passed, t: Float[Array, ""]) -> Rates:
    here = coefficients.on_segment(passed)
    return here.rates(t).driven_by(here.drive(t))


def _all_rates(coefficients: Coefficients, passed: Passed, ts: Times) -> Rates:
    return jax.vmap(lambda passed, t: _rates(coefficients, passed, t), out_axes=-1)(passed, ts)


def _natural_sizes(coefficients: Coefficients, passed: Passed, starts: Times, ends: Times) -> Span:
    """About how large each entry of a span is, so that tolerances do not depend on units."""
    # An uneven fraction, which no symmetry of a user's function will make a zero.
    sampled = _all_rates(coefficients, passed, starts + 0.4142 * (ends - starts))
    rates = jax.tree.map(lambda x: jnp.max(jnp.abs(x), axis=-1), sampled)
    A, W, S, v, r, q = rates
    h = 1 / growth_rate(rates, 1 / jnp.mean(ends - starts))
    F = lax.fori_loop(0, 3, lambda _, F: matmul(F, F), eye(A) + h * A / 8)
    spread = matmul(F, jnp.sqrt(h * diagonal(W)))
    G, e = spread * transpose(spread), h * matmul(transpose(F), r)
    b = h * matmul(F, v) + matmul(G, e)
    sizes = Span(F, G, None, b, e, h * q + 2 * symmetrise(matmul(transpose(e), b)), None)
    if S is not None:
        sharpness = matmul(transpose(F), jnp.sqrt(h * diagonal(S)))
        sizes = sizes._replace(J=sharpness * transpose(sharpness), logdet=jnp.ones(()))
    return jax.tree.map(lambda x: where(x > 0, x, 1), sizes)


def integrate(
    slope: Callable[[Array, Any, Any], Any],
    start: Any,
    sizes: Any,
    args: Any,
    solver: Solver,
    differentiable: bool,
) -> tuple[Any, Bool[Array, ""]]:
    """y(1) of dy/ds = slope(s, y, args), and whether that failed. `sizes` scale the tolerances."""
    import diffrax  # slow to import, and constant coefficients never need it

    times, over = partial(jax.tree.map, jnp.multiply), partial(jax.tree.map, jnp.divide)
    scaled = lambda s, y, args: over(slope(s, times(y, args[0]), args[1]), args[0])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        solver.integrator or diffrax.Dopri8(),
        0.0,
        1.0,
        0.25,
        over(start, sizes),
        (sizes, args),
        stepsize_controller=diffrax.PIDController(*solver.tolerances, norm=_largest),
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
        max_steps=solver.max_steps,
        throw=False,
    )
    end = times(jax.tree.map(lambda y: y[0], solution.ys), sizes)
    return end, solution.result != diffrax.RESULTS.successful


def _largest(x: Any) -> Array:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]))


def _is_implicit(solver: Solver) -> bool:
    """Whether the integrator solves equations in its whole state."""
    return hasattr(solver.integrator, "root_finder")


def _integrate(
    coefficients: Coefficients,
    passed: Passed,
    starts: Times,
    ends: Times,
    solver: Solver,
    differentiable: bool,
) -> tuple[Span, Bool[Array, ""]]:
    if not coefficients.sources and coefficients.columns:  # b, e and k would stay zero
        bare = dataclasses.replace(coefficients, columns=0)
        spans, failed = _integrate(bare, passed, starts, ends, solver, differentiable)
        return spans.driven_by(jnp.zeros((0, coefficients.columns, 1))), failed
    sizes = _natural_sizes(*lax.stop_gradient((coefficients, passed, starts, ends)))
    empty = jax.tree.map(jnp.zeros_like, sizes)._replace(F=eye(sizes.F))

    # Each segment runs over [0, 1], which makes its ends ordinary parameters.
    def slope(s: Array, span: Span, args: Any) -> Span:
        coefficients, passed, start, length = args
        rates = jax.vmap(partial(_rates, coefficients))(passed, start + s * length)
        rates = rates._replace(A=materialise(rates.A, s))
        rates = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), rates)
        change = grow_end(span, rates._replace(A=materialise(rates.A, s)))
        return jax.tree.map(lambda x: x * length, change)

    def together(segments: Any) -> tuple[Span, Array]:
        passed, start, end = segments
        spread = lambda x: jnp.broadcast_to(x[..., None], (*x.shape, len(start)))
        first, scales = jax.tree.map(spread, empty), jax.tree.map(lambda x: x[..., None], sizes)
        args = (coefficients, passed, start, end - start)
        spans, failed = integrate(slope, first, scales, args, solver, differentiable)
        return spans, jnp.broadcast_to(failed, start.shape)

    # Segments of similar length share their steps, unless a step is cubic in their number.
    count = len(starts)
    groups = count if _is_implicit(solver) else max(-(-count // 64), min(count // 11, 4), 1)
    spans, failed = map_in_order(together, (passed, starts, ends), ends - starts, groups)
    return spans, jnp.any(failed)


@eqx.filter_custom_jvp
def varying_spans(
    coefficients: Coefficients, passed: Passed, starts: Times, ends: Times, *, solver: Solver
) -> tuple[Span, Bool[Array, ""]]:
    """The span of each segment, and whether the integration failed."""
    return _integrate(coefficients, passed, starts, ends, solver, differentiable=False)


@varying_spans.def_jvp
def _varying_spans_jvp(primals: Any, tangents: Any, *, solver: Solver) -> Any:
    """Both ends have their derivative in closed form; only parameters go through diffrax."""
    (coefficients, passed, starts, ends), (d_coefficients, _, d_starts, d_ends) = primals, tangents
    windows = lambda f: [x.ts for x in f.timed() if not callable(x)]
    # A window's ends matter only as ends of segments.
    moved = len(jax.tree.leaves(d_coefficients)) - len(jax.tree.leaves(windows(d_coefficients)))
    if moved:
        through = lambda coefficients: _integrate(coefficients, passed, starts, ends, solver, True)
        (span, failed), (d_span, _) = eqx.filter_jvp(through, (coefficients,), (d_coefficients,))
        d_span = jax.tree.map(lambda x, d: jnp.zeros_like(x) if d is None else d, span, d_span)
    else:
        span, failed = varying_spans(coefficients, passed, starts, ends, solver=solver)
        d_span = jax.tree.map(jnp.zeros_like, span)
    if d_ends is not None:
        slope = grow_end(span, _all_rates(coefficients, passed, ends))
        d_span = jax.tree.map(lambda d, s: d + s * d_ends, d_span, slope)
    if d_starts is not None:
        slope = grow_start(span, _all_rates(coefficients, passed, starts))
        d_span = jax.tree.map(lambda d, s: d - s * d_starts, d_span, slope)
    return (span, failed), (d_span, None)
