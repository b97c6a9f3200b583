"""The problem for the time ahead, with the user's plan for it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..engine import sizes_of
from ..model.arguments import CoefficientLike
from ..model.arrays import as_scalar, expect_shape
from ..model.checks import Checks
from ..model.coefficient_checks import check_coefficient, check_cover, check_signals_within
from ..model.discrete import by_step, of_any_length
from ..model.prepare import checked_problem
from ..model.problem import Problem, mean_square_prior
from ..model.signals import Coefficient, Signal, shape_of, sum_of, traced_coefficient
from ..model.system import Jumps, System
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled

_AHEAD = "The system or the prior, in the time ahead (give a plan as known= or problem=)"


def without_end(problem: Problem) -> Problem:
    """`problem` with a t1 of infinity."""
    system = eqx.tree_at(
        lambda s: s.t1, of_any_length(problem.system, is_linear=True), as_scalar(np.inf, "t1")
    )
    return eqx.tree_at(lambda p: p.system, problem, system)


def checked_plan(own: Problem, plan: Problem, now: Float[Array, ""], checks: Checks) -> Problem:
    """The user's `problem=`, converted. It must carry on the states of the estimate's `own`."""
    plan = checked_problem(
        plan,
        checks,
        may_be_nonlinear=True,
        may_be_endless=True,
        may_have_limits=True,
        may_have_outliers=True,
    )
    mean_square_prior(plan)

    def described(problem: Problem) -> str:
        n, r, input_states, _ = sizes_of(problem)
        time = "continuous" if problem.system._dt is None else "discrete"
        inputs = f"{r} inputs with {input_states} of their own" if input_states else "no more"
        return f"{n} states and {inputs}, in {time} time"

    if described(plan) != described(own):
        raise ValueError(f"problem must have {described(own)}, but has {described(plan)}.")
    without_end(plan).system.check_times(checks, "problem: the start of the forecast", now)
    return plan


def _jumps_after(system: System, own: Jumps | None, now: Array, end: Array) -> Jumps:
    """The jumps up to `end`. One at `now` counts unless the estimate's `own` has one there."""
    assert system.jumps is not None
    ts, slack = system.jumps.ts, time_rounding(system.t0, now - system.t0)
    is_counted = False if own is None else jnp.any(jnp.abs(own.ts - now) <= slack)
    due = jnp.where(is_counted, ts > now + slack, ts >= now - slack)
    due &= ts <= end + time_rounding(system.t0, end - system.t0)
    sizes = system.jumps.sizes.reshape(-1, system.state_size) * due[:, None]
    inside = lax.stop_gradient(jnp.clip(ts, now, end))
    return Jumps(inside + (ts - lax.stop_gradient(ts)) * due, sizes)


@compiled
def _from_now_on(
    problem: Problem, own: Jumps | None, now: Array, ts: Array
) -> tuple[Problem, Array, Array]:
    system, later = problem.system, ts > now
    end = lax.stop_gradient(jnp.max(ts, initial=-np.inf))
    end = jnp.where(end > now, end, now)
    if system.jumps is not None:
        system = eqx.tree_at(lambda s: s.jumps, system, _jumps_after(system, own, now, end))
    system = eqx.tree_at(lambda s: (s.t0, s.t1), system, (now, end))
    stretch = eqx.tree_at(lambda p: (p.system, p.sensors), problem, (system, {}))
    return stretch, jnp.where(ts >= now, ts, now), jnp.where(later, now, ts)


@compiled
def _with_control(problem: Problem, known: Coefficient, adds: bool) -> Problem:
    system = problem.system
    total = sum_of(system.known if adds else None, system._rate_of(known))
    return eqx.tree_at(lambda p: p.system.known, problem, total, is_leaf=lambda x: x is None)


def _check_rows(system: System, end: Array, checks: Checks) -> None:
    """A `known` with a row for each step has become a held `Signal`, but says nothing of later."""
    known, steps = system.known, getattr(system, "_steps", None)
    if isinstance(known, Signal) and known.hold and steps and len(known.ts) - steps in (0, 1):
        checks.refuse(
            "The system's known has a row for each step, and none for the time ahead. Give those "
            "as known= or problem=, or else ts must end with its rows",
            lambda end, ts, dt: end > ts[-1] + 1.5 * dt,
            end,
            known.ts,
            system._dt,
        )


def stretch_ahead(
    own: Problem,
    plan: Problem,
    now: Float[Array, ""],
    ts: Float[Array, " Q"],
    known: CoefficientLike | None,
    adds: bool,
    checks: Checks,
) -> tuple[Problem, Float[Array, " Q"], Float[Array, " Q"]]:
    """The plan from `now` to the last of `ts`, with no sensor. `known` `adds` to its own, or not.

    With it come `ts` twice: with `now` for those before it, and for those after it.
    """
    unread = eqx.tree_at(lambda p: p.sensors, without_end(plan), {})
    stretch, later, earlier = _from_now_on(unread, own.system.jumps, now, ts)
    system, n = stretch.system, stretch.system.state_size
    window = system.t0, system.t1
    if known is None or adds:
        _check_rows(plan.system, system.t1, checks)
    if known is not None:
        known = traced_coefficient(known, "known")
        known = known if system._dt is None else by_step(system, known, n, "known")  # pyright: ignore
        assert known is not None
        expect_shape("known", shape_of(known, "known"), (n,), *([()] if n == 1 else []))
        check_coefficient(checks, "known", known, window)
    kept = system
    if known is not None and not adds:
        kept = eqx.tree_at(lambda s: s.known, system, None, is_leaf=lambda x: x is None)
    for function in filter(callable, jax.tree.leaves((kept, stretch.prior), callable)):
        if isinstance(function, Signal):
            check_cover(checks, _AHEAD, function, window)
        else:
            check_signals_within(
                checks, _AHEAD, function, window, n * (function is system._function)
            )
    return stretch if known is None else _with_control(stretch, known, adds), later, earlier
