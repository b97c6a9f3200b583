"""Batch bounds from a whole record, problem (1.5): the maximum of p'x in each direction p."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..engine import Sweep
from ..model.arrays import as_scalar
from ..model.checks import Checks
from ..model.data import as_data
from ..model.display import show_bounds
from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from ..runtime.jit import compiled
from .conflicts import raise_if_contradictory
from .program import (
    Forms,
    as_directions,
    build,
    check_count,
    check_problem,
    locate,
    with_standard_lengths,
)
from .solve import accept_early_stop, finish, outcome, solve
from .support import OPTIMAL
from .tracking import tracker

METHODS = ("dual", "direct", "tracking")


class Certificate(eqx.Module):
    """The dual certificate of a bound: k rows, readings in time order and then limits of the prior.

    The potentials are the rows' Lagrange multipliers. Every feasible x0 has `row @ x0 <= limit`
    where the potential is positive, and `>=` where it is negative. Since `potentials @ rows` is the
    direction, weak duality gives the bound `potentials @ limits + offset`.

    Attributes:
        rows: (..., k, k); a reading's row times x0 is its error plus a known term.
        limits: (..., k).
        potentials: (..., k), the derivative of the bound in the limit of each row.
        offset: (...), what known inputs, and the margin for an unknown one, add to the bound.
        sensor: (..., k) places in `names`; -1 for the prior.
        sample: (..., k) the sample's index; for the prior, the entry of x0, or k + the row of G.
        channel: (..., k).
        names: the sensors' names, sorted.
    """

    rows: Float[Array, "... k k"]
    limits: Float[Array, "... k"]
    potentials: Float[Array, "... k"]
    offset: Float[Array, "..."]
    sensor: Int[Array, "... k"]
    sample: Int[Array, "... k"]
    channel: Int[Array, "... k"]
    names: tuple[str, ...] = eqx.field(static=True)


class Bounds(eqx.Module):
    """What `bounds` returns. The leading axes are those of the directions.

    Attributes:
        value: (...) the upper bound on p'x for each direction p; inf if it is unbounded.
        state: (..., k), or (..., n) with `at`: the extremal state. If `suboptimality` is positive
            or the value is inf it is just a feasible state, and NaN if none was found.
        x0: (..., k) the initial state that leads to it.
        suboptimality: (...) the true extreme is at most this far below `value`.
        support_times: (..., k) the times of the readings in the support, in order; then NaN for
            each limit of the prior in it.
        support: the `Certificate`.
        converged: (...) false where the steps ran out, so that `value` is valid but may be loose.
        steps: (...) how often the support (the LP basis) changed.
        labour: (...) the work of the iterations, in passes over the record: the paper's E.
        result: `successful`, `stopped_early`, or a failure, after which all numbers are NaN.
    """

    value: Float[Array, "..."]
    state: Float[Array, "... n"]
    x0: Float[Array, "... k"]
    suboptimality: Float[Array, "..."]
    support_times: Float[Array, "... k"]
    support: Certificate
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    labour: Float[Array, "..."]
    result: RESULTS

    @property
    def potentials(self) -> Float[Array, "... k"]:
        """The Lagrange multipliers of the support's rows, in the order of `support_times`."""
        return self.support.potentials

    def _repr_html_(self) -> str | None:
        return show_bounds(self)


def bounds(
    problem: Problem,
    data: Any,
    directions: Any,
    *,
    at: Any = None,
    method: Literal["dual", "direct", "tracking"] = "dual",
    tol: Any = 0.0,
    max_steps: int | None = None,
    pieces: int = 32,
    solver: Sweep | None = None,
    throw: bool = True,
) -> Bounds:
    """The largest p'x over all states that agree with the prior and every reading, for each p.

    Args:
        problem: with a `Box` or `Polytope` prior and `Points` sensors with `Bounded` errors.
        data: each sensor's readings by name; NaN is missing.
        directions: (..., k) weights p on x0, or (..., n) on the state with `at`. They need not
            have unit length. For a least value, negate both the direction and the answer.
        at: a time in the horizon. None asks about x0.
        method: "dual" (dual simplex), "direct" (keeps a feasible state at every step), or
            "tracking" (the paper's dual method, which follows local extrema of the residual).
        tol: the suboptimality at which the direct method stops. The others always go on to 0.
        max_steps: the most changes of the support. Reaching it is no error: see `converged`.
        pieces: an unknown input is resolved on this many equal pieces of the horizon. More pieces
            leave a smaller `suboptimality`, and each adds r rows to the support.
        solver: how time-varying coefficients are integrated.
        throw: raise on a failure, such as readings that contradict each other.
    """
    checks = Checks()
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but is {method!r}.")
    caller = 'bounds with method="tracking"' if method == "tracking" else "bounds"
    check_problem(problem, checks, caller, inputs=method != "tracking")
    readings = as_data(problem, data, checks)
    at, directions = check_question(problem, at, directions, checks)
    tol = as_scalar(tol, "tol")
    checks.positive("tol", tol, strict=False)
    check_count("pieces", pieces, 1)
    if max_steps is not None:
        check_count("max_steps", max_steps, 0)
    limit = np.asarray(-1 if max_steps is None else min(max_steps, 2**31 - 1), np.int32)
    # The tracking method counts its labour in the true number of readings.
    record = (
        (problem, readings) if method == "tracking" else with_standard_lengths(problem, readings)
    )
    found = _bounds(*record, directions, at, method, tol, limit, pieces, solver, checks.failed)
    if throw:
        raise_if_contradictory(found.result, problem, data, pieces, solver)
    return finish(checks, found, throw)


def check_question(
    problem: Problem, at: Any, directions: Any, checks: Checks
) -> tuple[Array | None, Array]:
    """A checked time, or None, and directions of the length that goes with it."""
    system = problem.system
    if at is None:
        return None, as_directions(directions, system.initial_size, "x0", checks)
    at = as_scalar(at, "at")
    checks.within("at", at, system.t0, system.t1)
    return at, as_directions(directions, system.state_size, "the state", checks)


def initial_forms(directions: Float[Array, "D k"], unknowns: int) -> Forms:
    """The linear forms p'x0, padded with zeros for the unknowns that follow x0."""
    zero = jnp.zeros_like(directions[:, 0])
    return Forms(jnp.pad(directions.T, ((0, unknowns - directions.shape[1]), (0, 0))), zero, zero)


@compiled
def _bounds(
    problem: Problem,
    data: dict[str, Any],
    directions: Array,
    at: Array | None,
    method: str,
    tol: Array,
    max_steps: Any,
    pieces: int,
    solver: Sweep | None,
    invalid: Array,
) -> Bounds:
    *leading, size = directions.shape
    # The forms asked for are the entries of the state itself, and then the directions.
    wanted = jnp.vstack([jnp.eye(size, dtype=directions.dtype), directions.reshape(-1, size)])
    program = build(problem, data, None if at is None else (at[None], wanted[None]), pieces, solver)
    rows = program.outer
    forms = initial_forms(wanted, len(rows.d)) if at is None else program.asked
    ps, offset = forms.d[:, size:].T, (forms.offset + forms.margin)[size:]

    def run(rows: Any) -> Any:
        start = tracker(problem, data, program, solver) if method == "tracking" else None
        stop = tol if method == "direct" else None
        return solve(rows, ps, program.accuracy, max_steps=max_steps, tol=stop, start=start)

    found = run(rows)
    value, x, gap = found.value + offset, found.x, found.gap
    if problem.system.B is not None:
        # An input that is constant on each piece is admissible, so it gives an inner bound.
        inner = run(program.rows)
        reached = (inner.status == OPTIMAL) & (inner.gap < jnp.inf)
        x = jnp.where(reached[:, None], inner.x, jnp.nan)
        attained = inner.value - inner.gap + forms.offset[size:]
        gap = jnp.where(reached, jnp.where(attained < jnp.inf, value - attained, 0), jnp.inf)

    times = program.times[found.index]
    order = jnp.lexsort((found.index, jnp.where(jnp.isnan(times), jnp.inf, times)), axis=-1)
    index, times, limits, potentials = (
        jnp.take_along_axis(part, order, axis=1)
        for part in (found.index, times, found.limits, found.potentials)
    )
    places = locate(problem, len(rows.lower), index)
    names = tuple(sorted(problem.sensors))
    proof = Certificate(rows.d.T[index], limits, potentials, offset, *places, names=names)
    known = ~jnp.isnan(x[:, :1])
    state = jnp.where(known, x, 0) @ forms.d[:, :size] + forms.offset[None, :size]
    state, x0 = jnp.where(known, state, jnp.nan), x[:, : problem.system.initial_size]
    fields = value, state, x0, gap, times, proof, found.status == OPTIMAL, found.steps, found.labour
    fields = jax.tree.map(lambda part: part.reshape((*leading, *part.shape[1:])), fields)
    result = outcome(invalid, program.result, found.status)
    return Bounds(*spoil(fields, accept_early_stop(result)), result=result)
