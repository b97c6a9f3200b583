"""The filter for constant matrices and continuous sensors: P at any time, and its limit.

The limit comes from the doubling algorithm (Anderson and Moore, "Optimal Filtering", section 6.7).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ...model.problem import Problem
from ...model.results import RESULTS, first_failure, spoil
from ...numerics.batched import (
    Stack,
    decorrelate,
    diagonal,
    eye,
    invert_weight,
    matmul,
    symmetrise,
    transpose,
)
from ...numerics.loops import batch_max
from ...numerics.ode import largest
from ...numerics.primitives import where
from ...numerics.tolerances import allowed_error, epsilon
from ...runtime.jit import compiled
from ..continuous.augmentation import coefficients_of
from ..continuous.coefficients import Coefficients
from ..continuous.rates import Rates, growth_rate
from ..discretise.conditioning import is_ill_conditioned
from ..discretise.doubling import (
    MOST_DOUBLINGS,
    TAYLOR_MARGIN,
    double,
    exact_span,
    repeat,
    taylor_step,
)
from ..discretise.span import Span
from ..kalman.covariance import FilterState, continuous_update, predict
from ..request import Request

_MOST_GAIN = 1e6
_MOST_PASSES = 8


class ConstantMatrices(NamedTuple):
    """dx/dt = A x + noise of intensity W, read as H x + noise of intensity R by all sensors."""

    A: Stack
    W: Stack
    H: Stack
    R: Stack


def _while_all_read(problem: Problem, alpha: Array | None) -> Coefficients:
    coefficients = coefficients_of(problem, Request(alpha=alpha))
    return coefficients.on_segment([jnp.ones((), int) for _ in coefficients.timed()])


def has_constant_matrices(problem: Problem) -> bool:
    """Whether no matrix of the system, the prior or an `Interval` varies in time."""
    coefficients = eqx.filter_eval_shape(coefficients_of, problem, Request())
    return not any(map(callable, coefficients.matrices()))


def constant_matrices(problem: Problem) -> ConstantMatrices:
    """The matrices of a problem whose sensors are all `Interval`s."""
    here, t = _while_all_read(problem, None), jnp.zeros(())
    readings, rates = [here.reading(sensor, t) for sensor in here.sensors], here.rates(t)
    H, R = jnp.vstack([r[0] for r in readings]), block_diag(*[r[1] for r in readings])
    return ConstantMatrices(rates.A, rates.W, H, R)


def riccati_span(A: Stack, W: Stack, S: Stack | None, h: Float[Array, ""]) -> Span:
    """The span of length `h` of dP/dt = A P + P A' + W - P S P."""
    none = jnp.zeros((len(A), 0))
    return exact_span(Rates(A, W, S, none, none, none[:0]), h, False, differentiable=True)


def covariance_after(span: Span, P: Stack) -> Stack:
    """P at the end of a span, from P at its start."""
    none = P[:, :0]
    return predict(continuous_update(FilterState(P, none), span.J, none), span.F, span.G, none).P


class _Doubled(NamedTuple):
    """The span of a short step, doubled `count` times."""

    span: Span
    step: Stack
    count: Int[Array, ""]
    gain: Stack  # the largest |F_ij F_ji|: a squared size of F that does not depend on units

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether P has forgotten its start, so that G is its limit."""
        return self.gain <= epsilon() ** 2


def _short_step(rates: Rates) -> Stack:
    """A length that suits `taylor_step`, and is not much shorter, whatever the units."""
    bound = largest(rates[:3]) + epsilon() ** 2
    rate, _ = lax.while_loop(
        lambda x: (x[0] < x[1] / 2) & (x[0] > epsilon() ** 4),
        lambda x: (growth_rate(rates, x[0] / 64, sweeps=16), x[0]),
        (bound, np.inf * bound),
    )
    return 1 / (2 * TAYLOR_MARGIN * rate)


def _double_until_settled(rates: Rates, most_gain: Stack) -> _Doubled:
    step = _short_step(rates)

    def twice(carry: Any) -> Any:
        span, ones, h = double(carry[0])
        F = span.F + eye(span.F) * ones
        return (span, ones, h), carry[1] + 1, jnp.max(jnp.abs(F * F.T))

    goes_on = lambda c: (c[1] < MOST_DOUBLINGS) & (c[2] > epsilon() ** 2) & (c[2] <= most_gain)
    first = taylor_step(rates, False, step), jnp.ones((len(rates.A), 1)), step
    (span, _, _), count, gain = lax.while_loop(goes_on, twice, (first, 0, jnp.ones(())))
    return _Doubled(span, step, count, gain)


def _about(rates: Rates, centre: Stack) -> Rates:
    """The Riccati equation of P - centre. Its W is the residual at `centre`."""
    if rates.S is None:
        return rates
    AP, PS = matmul(rates.A, centre), matmul(centre, rates.S)
    residual = AP + transpose(AP) + rates.W - symmetrise(matmul(PS, centre))
    return rates._replace(A=rates.A - PS, W=residual)


def _stabilising_centre(rates: Rates) -> tuple[Stack, _Doubled, Stack]:
    """A P from which the Riccati equation settles, how it does, and which variances are 0.

    Usually P = 0 serves. But from there a growing mode that no noise drives keeps a variance of 0,
    so the limit with a little more noise is found first. Each further pass starts from the last.
    """
    zero, n = jnp.zeros_like(rates.A), len(rates.A)
    if rates.S is None:
        return zero, _double_until_settled(rates, jnp.asarray(np.inf)), jnp.zeros((n, 1), bool)

    def one_pass(carry: Any) -> Any:
        _, passes, start, noise, scale, _ = carry
        shifted = _about(rates._replace(W=rates.W + noise), start)
        found = _double_until_settled(shifted, where(passes == 0, _MOST_GAIN, np.inf))
        P = start + found.span.G
        scale = where(passes == 1, diagonal(P), scale)
        vanishes = (passes > 1) & (jnp.abs(diagonal(P)) <= epsilon() ** 3 * scale)
        small = jnp.abs(diagonal(found.span.G)) <= allowed_error() * diagonal(P)
        refine = found.settled & (passes > 0) & ((passes == 1) | ~jnp.all(small | vanishes))
        grows = (passes == 0) & (found.gain > _MOST_GAIN)
        # What the sensors can just see in the time that the mode took to grow.
        seen = diagonal(found.span.J) * found.step * 2.0**found.count  # pyright: ignore
        noise = eye(P) * where(grows & (seen > 0), 1 / seen, 0.0)
        again = (grows | refine) & (passes + 1 < _MOST_PASSES)
        found = found._replace(gain=where(refine, np.inf, found.gain))
        return again, passes + 1, where(refine, P, zero), noise, scale, (start, found, vanishes)

    first = True, 0, zero, zero, diagonal(zero)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_pass, (*first, None))[-1])
    return lax.while_loop(lambda carry: carry[0], one_pass, (*first, blank))[-1]


def _solves_the_equation(rates: Rates, P: Stack) -> Bool[Array, ""]:
    """Whether each entry of the residual is small beside the terms that it is made of."""
    root = lambda M: jnp.sqrt(jnp.abs(diagonal(M)))
    quadratic = 0 * P if rates.S is None else matmul(P, matmul(rates.S, P))
    AP, others = matmul(rates.A, P), root(rates.W) + root(quadratic)
    terms = 2 * symmetrise(matmul(jnp.abs(rates.A), root(P)) * root(P).T) + others * others.T
    return jnp.all(jnp.abs(AP + transpose(AP) + rates.W - quadratic) <= allowed_error() * terms)


@compiled
def steady_covariance(
    problem: Problem, alpha: Array, invalid: Bool[Array, ""]
) -> tuple[Any, RESULTS]:
    """The stabilising solution of the algebraic Riccati equation, and the gains by sensor."""
    here = _while_all_read(problem, alpha)
    rates, n = here.rates(jnp.zeros(())), problem.system.state_size
    centre, found, vanishes = _stabilising_centre(lax.stop_gradient(rates))
    # The last pass once more, for its derivatives.
    first = taylor_step(_about(rates, centre), False, found.step), jnp.ones_like(centre[:, :1])
    most = batch_max(found.count)
    span, _, _ = repeat(double, most, (*first, found.step), differentiable=True)
    P = centre + span.G
    P -= where(vanishes | vanishes.T, lax.stop_gradient(P), 0.0)
    accurate = _solves_the_equation(rates, P)
    if rates.S is not None:  # it takes some tens of the filter's time constants to settle
        time_constant = found.step * 2.0**found.count / 50
        accurate &= ~is_ill_conditioned(diagonal(rates.S) * time_constant, diagonal(P))
    gains, singular = {}, jnp.zeros((), bool)
    for sensor in here.sensors:
        H, R, effort, _ = here.reading(sensor, jnp.zeros(()))
        gains[sensor.name] = (effort * P @ H.T @ invert_weight(R))[:n]
        singular |= jnp.any(decorrelate(R)[1] <= 0)
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (singular, RESULTS.singular_noise),
        (~found.settled, RESULTS.no_steady_state),
        (~accurate, RESULTS.lost_precision),
    )
    return spoil((P[:n, :n], gains), result), result
