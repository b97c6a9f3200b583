"""The choice between the ways to discretise: exactly, by an ODE solver, or step by step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..continuous.coefficients import Coefficients
from ..continuous.terms import Passed
from ..kalman.distinct_steps import StepCache
from ..solvers import FewSteps, Solver
from .constant import constant_spans, few_constant_spans, is_piecewise_constant
from .discrete import steps_on, varying_steps, with_sampled_input
from .span import Span
from .varying import varying_spans


def is_integrated(coefficients: Coefficients, solver: Solver) -> bool:
    """Whether the spans come from diffrax, and so are only as exact as its tolerance."""
    if coefficients.dt is not None:
        return False
    return solver.always_integrate or not is_piecewise_constant(coefficients)


def has_constant_spans(coefficients: Coefficients, solver: Solver) -> bool:
    """Whether the spans come from constant.py, so that equal segments can share one."""
    return is_piecewise_constant(coefficients) and not is_integrated(coefficients, solver)


def spans_of(
    coefficients: Coefficients,
    passed: Passed,
    starts: Float[Array, " N"],
    ends: Float[Array, " N"],
    solver: Solver,
    known: Span | None = None,
) -> tuple[Span, StepCache | None, Bool[Array, ""] | bool]:
    """The spans of segments with no knot inside, their cache, and whether an integration failed.

    `known` is as in `constant_spans`.
    """
    if coefficients.dt is not None:
        first, count = steps_on(coefficients, starts, ends)
        coefficients = with_sampled_input(coefficients)
        if not is_piecewise_constant(coefficients):
            spans, failed = varying_steps(coefficients, passed, first, count)
            return spans, None, failed
        starts, ends, known = jnp.zeros_like(starts), count.astype(ends.dtype), None
    elif is_integrated(coefficients, solver):
        spans, failed = varying_spans(coefficients, passed, starts, ends, solver=solver)
        impulses = lambda passed: coefficients.on_segment(passed).impulse()
        if passed and (M := jax.vmap(impulses, out_axes=-1)(passed)) is not None:
            spans = spans._replace(F=spans.F + M)
        return spans, None, failed
    if isinstance(solver, FewSteps):
        return few_constant_spans(coefficients, passed, starts, ends)
    return *constant_spans(coefficients, passed, starts, ends, known), False
