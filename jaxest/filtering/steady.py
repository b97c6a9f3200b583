"""The steady state of the filter: the limit of P when the sensors read for ever."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine.careful import allowed_error
from ..engine.compiling import compiled
from ..engine.doubling import double, exact_span, taylor_step
from ..engine.request import Request, field_of
from ..engine.small import Stack, decorrelate, diagonal, eye, mm, solve_coupled, sym, tr
from ..engine.span import Rates, Span, growth_rate
from ..engine.terms import inverse
from ..engine.watching import is_blurred
from ..model.checks import Checks
from ..model.prepare import checked_problem
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure, spoil
from ..model.sensors import Interval
from .filter import checked_alpha


class SteadyState(eqx.Module):
    """The filter after a long time.

    Attributes:
        cov: (n, n) the stabilising solution of the algebraic Riccati equation.
        gains: by sensor name, (n, m).
        result: how the computation ended.
    """

    cov: Float[Array, "n n"]
    gains: dict[str, Float[Array, "n m"]]
    result: RESULTS


def _after(span: Span, P: Stack) -> Stack:
    """P at the end of a span, from P at its start."""
    P = P if span.J is None else solve_coupled(P, mm(P, span.J), P)[0]
    return sym(mm(span.F, mm(P, tr(span.F)))) + span.G


def _settling_time(rates: Rates, start: Stack) -> tuple[Stack, Bool[Array, ""]]:
    """A time after which P has forgotten `start`, and whether there is one."""
    eps = jnp.finfo(start.dtype).eps
    h = 1 / (8 * growth_rate(rates, jnp.max(jnp.abs(rates.A)) * eps + eps**2))

    def step(carry: Any) -> Any:
        span, ones, h = double(carry[0])
        whole = span._replace(F=span.F + eye(span.F) * ones)
        one, two = diagonal(_after(whole, start)), diagonal(_after(whole, 2 * start))
        settled = jnp.abs(one - two) <= eps**0.75 * one + eps**2 * diagonal(start)
        steady = jnp.abs(one - carry[3]) <= eps**0.4 * one + eps**2 * diagonal(start)
        return (span, ones, h), carry[1] + 1, jnp.all(settled & steady), one

    first = (taylor_step(rates, False, h), jnp.ones((len(start), 1)), h)
    carry = (first, 0, False, 0 * diagonal(start))
    (_, _, h), _, settled, _ = lax.while_loop(lambda c: ~c[2] & (c[1] < 47), step, carry)
    return h, settled


@compiled
def _steady(problem: Problem, alpha: Array, invalid: Bool[Array, ""]) -> tuple[Any, RESULTS]:
    field = field_of(problem, Request(alpha=alpha))
    here = field.on_segment([jnp.ones((), int) for _ in field.timed()])
    rates, n = here.rates(jnp.zeros(())), problem.system.state_size
    # Any start that is uncertain in every direction leads to the stabilising solution.
    size = jnp.max(jnp.abs(rates.W)) + (0 if rates.S is None else 1 / (1 + jnp.max(rates.S)))
    start = lax.stop_gradient(size + (size == 0)) * eye(rates.A)
    h, settled = _settling_time(lax.stop_gradient(rates), start)
    P = _after(exact_span(rates, h, False, differentiable=True), start)

    AP, quadratic = mm(rates.A, P), 0 * P if rates.S is None else mm(P, mm(rates.S, P))
    terms = mm(jnp.abs(rates.A), jnp.abs(P)) + jnp.abs(rates.W) + jnp.abs(quadratic)
    residual = jnp.abs(AP + tr(AP) + rates.W - quadratic)
    accurate = (
        jnp.max(residual) <= allowed_error(P) * jnp.max(terms) + jnp.finfo(P.dtype).eps ** 2 * size
    )
    if rates.S is not None:  # it takes some tens of the filter's time constants to settle
        accurate &= ~is_blurred(diagonal(rates.S) * h / 30, diagonal(P))
    gains, singular = {}, jnp.zeros((), bool)
    for watch in here.watches:
        H, R, effort, _ = here.reading(watch, jnp.zeros(()))
        gains[watch.name] = (effort * P @ H.T @ inverse(R))[:n]
        singular |= jnp.any(decorrelate(R)[1] <= 0)
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (singular, RESULTS.singular_noise),
        (~settled, RESULTS.no_steady_state),
        (~accurate, RESULTS.lost_precision),
    )
    return spoil((P[:n, :n], gains), result), result


def steady_state(problem: Problem, alpha: Any = 0.0, *, throw: bool = True) -> SteadyState:
    """The covariance and gains to which the filter settles if every sensor reads for ever.

    The matrices must be constant and the sensors `Interval`s, whose windows are ignored.
    """
    checks = Checks()
    problem = checked_problem(problem, checks)
    for name, sensor in problem.sensors.items():
        if not isinstance(sensor, Interval):
            raise ValueError(
                f"A steady state needs Interval sensors, but {name!r} is sampled. Call riccati at "
                "a late time instead."
            )
    if any(map(callable, field_of(problem, Request()).matrices())):
        raise ValueError("A steady state needs constant matrices, but one varies in time.")
    alpha = checked_alpha(alpha, checks)
    found, result = _steady(problem, alpha, checks.failed)
    cov, gains = checks.finish(found, result, throw)
    return SteadyState(cov, gains, result)
