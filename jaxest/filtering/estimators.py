"""The filter as users call it: on a whole record or running, for one problem or a family."""

from functools import partial
from typing import cast, overload

import numpy as np

from ..calls.standard_form import at_own_times, padded
from ..families.family import Family, FamilyTargets
from ..families.models import Models
from ..model.arguments import Masks, Readings, Scalar, Times
from ..model.checks import Checks
from ..model.data import as_data, declared_missing
from ..model.prepare import checked_times
from ..model.problem import Problem, sampled_sensors
from ..model.regularised import checked_alpha
from ..model.request import Request
from ..nonlinear.validity import warn_if_curved, warn_if_linearisation_fails
from ..runtime.fall_back import until_integrated
from ..runtime.padding import first_rows
from ..runtime.results import earlier_failure_or, nan_if_failed
from ..runtime.solvers import SolverLike
from .bookkeeping import first_stretch, no_samples_taken
from .family_filter import (
    FamilyFilter,
    FamilyFiltered,
    family_filtered,
    refuse_for_a_family,
    start_family_filter,
)
from .filter import Filtered, filter_route, filterable, run_filter
from .first_window import check_window, with_window
from .gate import checked_gate
from .last_update import layout_of
from .lost import can_be_lost, checked_if, is_lost, is_suspect, without_rejected
from .new_numbers import ready_for_new_numbers
from .past import no_past
from .running import RunningFilter
from .stretch import filter_stretch


@overload
def kalman_bucy(
    problem: Problem,
    data: Readings,
    ts: Times,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> Filtered: ...


@overload
def kalman_bucy(
    problem: Family,
    data: Readings,
    ts: Times,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> FamilyFiltered: ...


def kalman_bucy(
    problem: Problem | Family,
    data: Readings,
    ts: Times,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> Filtered | FamilyFiltered:
    """The state at `ts` from the readings so far, by a filter that adds alpha I to each noise.

    Args:
        problem: with a `Gaussian` or `Ellipsoid` prior. For a nonlinear one this is the iterated
            extended Kalman filter, which takes `Points`. It may be a `Family`.
        data: as for `recover`.
        ts: the times wanted, in any order.
        alpha: Tikhonov's parameter. It may be 0 unless an `Interval` has singular noise.
        tuned_for: as for `recover`. Only the readings up to the targets' time count for it.
        missing: as for `recover`.
        gate: a probability, such as 0.999. A sample whose innovation lies beyond that point of its
            chi-square distribution is set aside, and listed in `rejected`. After five such in a
            row, a sensor's readings are taken until one falls within the gate again.
        solver: `Sweep(...)`.
        throw: raise on failure. If false, see `result`; the numbers are then NaN.
    """
    checks, route = Checks(), filter_route(solver)
    if isinstance(problem, Family):
        refuse_for_a_family(gate=gate)
        return family_filtered(Models(problem, alpha, route), data, ts, tuned_for, missing, throw)
    problem = filterable(problem, checks)
    ts, alpha = checked_times(problem, ts, checks), checked_alpha(alpha, checks)
    readings = as_data(problem, data, checks)
    gaps = declared_missing(problem, readings, missing, checks)
    request = Request(centred=True, data=readings, missing=gaps, times=ts, after=True, alpha=alpha)
    posed, test = padded(problem, request, route), checked_gate(gate, problem, checks)
    run = lambda route: run_filter(*posed, checks.failed, route, test)
    output, result, route = until_integrated(run, route)
    if output.misfit is not None and can_be_lost(problem, route):
        posed = posed if test is None else without_rejected(*posed, output.rejected)
        check = partial(is_lost, *posed, output.misfit, route)
        lost = checked_if(is_suspect(*posed, output.misfit), check)
        output, result = nan_if_failed(output, lost), earlier_failure_or(result, lost)
    mean, cov, likelihood, nonlinearity, _, rejected = checks.finish(output, result, throw)
    rejected = {
        name: first_rows(rejected.get(name, np.zeros(0, bool)), len(sensor.ts))
        for name, sensor in sampled_sensors(problem).items()
    }
    mean, cov = at_own_times((mean, cov), request)
    if throw and not problem.is_linear:
        warn_if_curved(nonlinearity)
    elif throw:
        warn_if_linearisation_fails(problem, dict.fromkeys(problem.sensors, (ts, mean)))
    found = ts, mean, cov, likelihood, nonlinearity, result
    return Filtered(*found, problem, request, route, throw, rejected, test)  # pyright: ignore


@overload
def start_filter(
    problem: Problem,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    window: int | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> RunningFilter: ...


@overload
def start_filter(
    problem: Family,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    window: int | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> FamilyFilter: ...


def start_filter(
    problem: Problem | Family,
    alpha: Scalar = 0.0,
    *,
    tuned_for: FamilyTargets | None = None,
    window: int | None = None,
    gate: Scalar | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> RunningFilter | FamilyFilter:
    """The running filter at t0, before any reading. Its other arguments are those of `kalman_bucy`.

    The system's t1 may be `inf`. A family is tuned on the times that its sensors list.

    Args:
        window: a number of updates. Each update then finds the best path over so many, within the
            problem's `constraints` and under `Huber` or `StudentT` noise: a moving horizon. For a
            linear problem with neither, that is the Kalman filter.
    """
    checks, route = Checks(), filter_route(solver)
    if isinstance(problem, Family):
        refuse_for_a_family(gate=gate, window=window)
        return start_family_filter(Models(problem, alpha, route, True), tuned_for, throw)
    problem = filterable(problem, checks, may_be_endless=True, has_window=window is not None)
    problem, is_moving = ready_for_new_numbers(problem), check_window(window, problem)
    alpha, t0 = checked_alpha(alpha, checks), problem.system.t0
    first, test = first_stretch(problem), checked_gate(gate, problem, checks)
    posed = first, Request(centred=True, data={}, alpha=alpha), None, None, checks.failed, route
    found, result = filter_stretch(*posed, layout_of(problem), not problem.is_linear)
    state, taken = checks.finish(found.state, result, throw), no_samples_taken(problem)
    past = no_past(problem, state) if can_be_lost(problem, route) and not is_moving else None
    running = RunningFilter(
        t0, result, problem, alpha, state, taken, route.solver, throw, past, test
    )
    return with_window(running, cast(int, window)) if is_moving else running
