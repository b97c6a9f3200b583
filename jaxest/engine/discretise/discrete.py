"""Spans of a system in discrete time. A segment holds the steps that start on it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compat.tracing import reversible_while_loop
from ...numerics.batched import eye
from ...numerics.reductions import batch_max
from ...numerics.tolerances import time_rounding
from ..continuous.coefficients import Coefficients
from ..continuous.rates import Rates
from ..continuous.terms import Passed
from .doubling import exact_span, repeat
from .span import Span

_MOST_VARYING_STEPS = 16**5  # in one segment


def _steps_before(coefficients: Coefficients, ts: Float[Array, " N"]) -> Int[Array, " N"]:
    """How many steps start before each of `ts`, which count from t0."""
    origin, dt, ts = lax.stop_gradient((coefficients.origin, coefficients.dt, ts))
    assert dt is not None
    slack = jnp.clip(2 * time_rounding(origin, ts + dt), 1e-6 * dt, dt / 2)
    return jnp.ceil((ts - slack) / dt).astype(int)


def steps_on(
    coefficients: Coefficients, starts: Float[Array, " N"], ends: Float[Array, " N"]
) -> tuple[Int[Array, " N"], Int[Array, " N"]]:
    """The first step of each segment, and how many it holds."""
    first = _steps_before(coefficients, starts)
    return first, jnp.maximum(_steps_before(coefficients, ends) - first, 0)


def sampled_filter(
    A: Float[Array, "p p"], W: Float[Array, "p p"], dt: Float[Array, ""]
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """The transition and the noise over `dt` of ds/dt = A s + noise of intensity W."""
    none = jnp.zeros((len(A), 0))
    span = exact_span(Rates(A, W, None, none, none, none[:0]), dt, False, differentiable=True)
    return span.F, span.G


def with_sampled_input(coefficients: Coefficients) -> Coefficients:
    """The coefficients with the filter of a `Matern` in discrete time too."""
    A, V, dt = coefficients.input_dynamics, coefficients.V, coefficients.dt
    if A is None:
        return coefficients
    F, G = sampled_filter(A, V, dt)  # pyright: ignore[reportArgumentType]
    return dataclasses.replace(coefficients, input_dynamics=F, V=G)


def _one_step(coefficients: Coefficients, rates: Rates) -> Span:
    """The span of one step. Integrators and targets gain dt times their integrands."""
    (A, W, _, v, r, q), dt, (n, _, input_states, _) = rates, coefficients.dt, coefficients.sizes
    assert dt is not None
    sums = (jnp.arange(len(A)) >= n + input_states).reshape(-1, *[1] * (A.ndim - 1))
    return Span(
        jnp.where(sums, eye(A) + dt * A, A),
        W,
        None,
        jnp.where(sums, dt * v, v),
        dt * r,
        dt * q,
        None,
    )


def _only_where(taken: Bool[Array, "*N"], span: Span) -> Span:
    """`span` where it is `taken`, and elsewhere that of no time."""
    kept = jax.tree.map(lambda x: jnp.where(taken, x, 0.0), span)
    return kept._replace(F=jnp.where(taken, span.F, eye(span.F)))


def equal_steps(
    coefficients: Coefficients, rates: Rates, count: Int[Array, "*N"], differentiable: bool
) -> Span:
    """The spans of `count` steps, by repeated squaring. The rates may lack its batch axis."""

    def next_bit(carry: tuple[Span, Span, Array]) -> tuple[Span, Span, Array]:
        total, power, count = carry
        # A power that is not needed could overflow, and make the derivatives NaN.
        power, count = _only_where(count > 1, power), count >> 1
        power = power.combine(power)
        return total.combine(_only_where(count & 1 == 1, power)), power, count

    def up_to_one(step: Span) -> Span:
        return _only_where(count & 1 == 1, step)

    def any_number(step: Span) -> Span:
        first = up_to_one(step), _only_where(count > 1, step), count
        return repeat(next_bit, bits, first, differentiable)[0]

    step = _one_step(coefficients, rates)
    step = jax.tree.map(lambda x: lax.expand_dims(x, range(x.ndim, 2 + count.ndim)), step)
    bits = jnp.iinfo(count.dtype).bits - lax.clz(batch_max(count) >> 1)
    return lax.cond(bits == 0, up_to_one, jax.checkpoint(any_number), step)


def varying_steps(
    coefficients: Coefficients, passed: Passed, first: Int[Array, " N"], count: Int[Array, " N"]
) -> tuple[Span, Bool[Array, ""]]:
    """The spans of `count` steps from `first` on, and whether one has too many to take."""

    def rates(passed: Passed, k: Int[Array, ""]) -> Rates:
        assert coefficients.dt is not None
        here, t = coefficients.on_segment(passed), k * coefficients.dt
        return here.rates(t).driven_by(here.drive(t))

    @jax.jit
    def step(taken: Int[Array, ""]) -> Span:
        # A segment with no step left reads one that exists: a function may be undefined elsewhere.
        k = jnp.maximum(first + jnp.minimum(taken, count - 1), 0)
        each = jax.vmap(rates, out_axes=-1)(passed, k)
        return _only_where(taken < count, _one_step(coefficients, each))

    def the_rest(total: Span) -> Span:
        return reversible_while_loop(
            lambda carry: carry[0] < most,
            lambda carry: (carry[0] + 1, carry[1].combine(step(carry[0]))),
            (jnp.ones((), int), total),
            _MOST_VARYING_STEPS,
        )[1]

    # A loop that reverse mode can undo copies its spans many times, even if it takes no step.
    most = batch_max(count)
    total = lax.cond(most > 1, jax.checkpoint(the_rest), lambda x: x, step(jnp.zeros((), int)))
    return total, jnp.max(count, initial=0) > _MOST_VARYING_STEPS
