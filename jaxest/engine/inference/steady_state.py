"""The filter for constant matrices and continuous sensors: P at any time, and its limit.

The limit comes from the doubling algorithm (Anderson and Moore, "Optimal Filtering", section 6.7).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ...model.problem import Problem
from ...model.results import RESULTS, first_failure, spoil
from ...numerics.batched import Stack, decorrelate, diagonal, eye, invert_weight, matmul, transpose
from ...numerics.tolerances import allowed_error
from ...runtime.jit import compiled
from ..continuous.augmentation import coefficients_of
from ..continuous.coefficients import Coefficients
from ..continuous.rates import Rates, growth_rate
from ..discretise.conditioning import is_ill_conditioned
from ..discretise.doubling import double, exact_span, taylor_step
from ..discretise.span import Span
from ..kalman.covariance import FilterState, continuous_update, predict
from ..request import Request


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


def _settling_time(rates: Rates, start: Stack) -> tuple[Stack, Bool[Array, ""]]:
    """A time after which P has forgotten `start`, and whether there is one."""
    eps = jnp.finfo(start.dtype).eps
    h = 1 / (8 * growth_rate(rates, jnp.max(jnp.abs(rates.A)) * eps + eps**2))

    def step(carry: Any) -> Any:
        span, ones, h = double(carry[0])
        whole = span._replace(F=span.F + eye(span.F) * ones)
        one, two = (
            diagonal(covariance_after(whole, start)),
            diagonal(covariance_after(whole, 2 * start)),
        )
        settled = jnp.abs(one - two) <= eps**0.75 * one + eps**2 * diagonal(start)
        steady = jnp.abs(one - carry[3]) <= eps**0.4 * one + eps**2 * diagonal(start)
        return (span, ones, h), carry[1] + 1, jnp.all(settled & steady), one

    first = (taylor_step(rates, False, h), jnp.ones((len(start), 1)), h)
    carry = (first, 0, False, 0 * diagonal(start))
    (_, _, h), _, settled, _ = lax.while_loop(lambda c: ~c[2] & (c[1] < 47), step, carry)
    return h, settled


@compiled
def steady_covariance(
    problem: Problem, alpha: Array, invalid: Bool[Array, ""]
) -> tuple[Any, RESULTS]:
    """The stabilising solution of the algebraic Riccati equation, and the gains by sensor."""
    here = _while_all_read(problem, alpha)
    rates, n = here.rates(jnp.zeros(())), problem.system.state_size
    # Any start that is uncertain in every direction leads to the stabilising solution.
    size = jnp.max(jnp.abs(rates.W)) + (0 if rates.S is None else 1 / (1 + jnp.max(rates.S)))
    start = lax.stop_gradient(size + (size == 0)) * eye(rates.A)
    h, settled = _settling_time(lax.stop_gradient(rates), start)
    P = covariance_after(exact_span(rates, h, False, differentiable=True), start)

    AP, quadratic = matmul(rates.A, P), 0 * P if rates.S is None else matmul(P, matmul(rates.S, P))
    terms = matmul(jnp.abs(rates.A), jnp.abs(P)) + jnp.abs(rates.W) + jnp.abs(quadratic)
    residual = jnp.abs(AP + transpose(AP) + rates.W - quadratic)
    accurate = (
        jnp.max(residual) <= allowed_error() * jnp.max(terms) + jnp.finfo(P.dtype).eps ** 2 * size
    )
    if rates.S is not None:  # it takes some tens of the filter's time constants to settle
        accurate &= ~is_ill_conditioned(diagonal(rates.S) * h / 30, diagonal(P))
    gains, singular = {}, jnp.zeros((), bool)
    for sensor in here.sensors:
        H, R, effort, _ = here.reading(sensor, jnp.zeros(()))
        gains[sensor.name] = (effort * P @ H.T @ invert_weight(R))[:n]
        singular |= jnp.any(decorrelate(R)[1] <= 0)
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (singular, RESULTS.singular_noise),
        (~settled, RESULTS.no_steady_state),
        (~accurate, RESULTS.lost_precision),
    )
    return spoil((P[:n, :n], gains), result), result
