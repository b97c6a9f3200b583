"""The choice of the best channels of a sensor: check the arguments, search, and report."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from tqdm.auto import tqdm

from ...families.family import Family
from ...minimax.cost import minimax_cost
from ...model.arguments import Numbers, Scalar
from ...model.checks import Checks
from ...model.options import number, whole
from ...model.problem import Problem
from ...model.sensor_base import channels
from ...model.targets import Target
from ...numerics.tolerances import agreement_tolerance, allowed_error
from ...runtime.results import RESULTS
from ...runtime.route import as_route
from ...runtime.solvers import SolverLike
from ..exact.exchange import Members
from .arguments import check_losses, check_targets, checked_candidates, checked_kind
from .channels import with_channels
from .costs import Costs, criterion_of
from .dense_form import dense_form
from .limits import Deadline, Limits, as_indices, checked_limits
from .precision import rounding_error
from .readings import readings_of
from .result import Selection
from .tree import Search

_LOST_DIGITS = (
    "The best sets cost so much less than the prior's variance that rounding would decide between "
    "them. Narrow a vague prior, raise the smallest noise variance, shorten a horizon over which "
    "the system grows, and make sure that 64-bit floats are on. Or use best_subset."
)


def select_sensors(
    problem: Problem,
    target: Target | Sequence[Target],
    sensor: str,
    count: int | None = None,
    *,
    costs: Numbers | None = None,
    budget: Scalar | None = None,
    failures: int = 0,
    criterion: Literal["A", "D", "E", "worst"] = "A",
    gap: float = 0.01,
    time_limit: float | None = 60,
    progress: bool | None = None,
    solver: SolverLike = None,
) -> Selection:
    """The channels of one sensor that estimate `target` best, with a bound that no set can beat.

    Greedy choice and exchanges find the set, and branch and bound on a convex relaxation gives the
    proof. The problem's other sensors stay, and count. Call it directly, and not under jit.

    Args:
        problem: a linear one, dense or sparse, with a `Gaussian` or `Ellipsoid` prior that is not
            diffuse.
        target: one target, or a list.
        sensor: the name of the `Points` or `Averages` whose m channels (rows of H) are the
            candidates. A chosen channel is read at all of that sensor's times.
        count: the most channels to choose. Without it, the budget alone limits the choice.
        costs: (m,) the price of each channel, or one price for all. A price may be 0.
        budget: the most that the chosen channels' prices may sum to.
        failures: how many of the chosen channels may fail. A set costs what its worst loss leaves.
        criterion: for a list of targets, as in `criterion`.
        gap: stop once no set can save more than this fraction of the cost. 0 proves the best set.
        time_limit: stop after searching for so many seconds; None for no limit. Discretising the
            problem, the first greedy set and the final cost take their time besides.
        progress: whether to show a bar. By default, on a terminal after two seconds.
        solver: as for `minimax_cost`.

    Returns:
        A `Selection`, with `.indices`, `.cost`, `.lower_bound`, `.problem` and `.result`. If the
        time runs out, it holds the best set so far and a valid bound, and nothing is raised.
    """
    if isinstance(problem, Family):
        raise ValueError(
            "problem is a Family, but select_sensors takes one Problem. Choose for a typical "
            "member, and judge that choice with minimax_cost on the family."
        )
    checks, route = Checks(), as_route(solver)
    if (gap := number(gap, "gap", least=0)) >= 1:
        raise ValueError(f"gap must be a fraction below 1, such as 0.05 for 5%, but is {gap:g}.")
    checked, targets, inexact = dense_form(problem, target, gap, checks)
    candidates = checked_candidates(checked, sensor)
    failures = whole(failures, "failures", least=0)
    limits = checked_limits(channels(candidates), count, costs, budget, failures)
    check_losses(limits, failures)
    kind = checked_kind(criterion, len(targets))
    seconds = np.inf
    if time_limit is not None and time_limit != np.inf:
        seconds = number(time_limit, "time_limit", least=0)

    readings = readings_of(checked, targets, sensor, checks, route)
    check_targets(readings, kind)
    set_costs, allowed = (
        Costs(readings, kind, failures),
        max(allowed_error(), gap / 10, 10 * inexact),
    )
    search = _search(set_costs, limits, gap, seconds, progress, allowed)

    # The cost that is reported is that of the user's problem, which also checks the search's.
    indices, left = as_indices(search.best), set_costs.survivors(search.best)
    lost = ~np.isin(indices, left)
    missing = {sensor: np.tile(lost, (len(candidates.ts), 1))} if failures else None
    chosen = with_channels(problem, checked, sensor, indices)
    errors = minimax_cost(chosen, target, missing=missing, solver=solver)
    cost = float(criterion_of(np.atleast_2d(np.asarray(errors, float)), kind))
    error = max(abs(search.cost / cost - 1), rounding_error(readings, left, kind), inexact)
    if not error <= allowed:
        raise ValueError(_LOST_DIGITS)
    proved = 1.0 if search.is_within(0) else search.lower_bound / search.cost
    return Selection(
        indices,
        cost,
        float(cost * proved * (1 - 2 * error if error > agreement_tolerance() else 1)),
        chosen,
        RESULTS.successful if search.is_within(gap) else RESULTS.selection_unfinished,
        indices[lost],
        float(limits.prices[indices].sum()),
    )


def _search(
    costs: Costs, limits: Limits, gap: float, seconds: float, progress: bool | None, allowed: float
) -> Search:
    """The finished search. It refuses a problem whose costs have errors above `allowed`."""
    hidden, delay = None if progress is None else not progress, 0 if progress else 2
    bar = tqdm(desc="selection", unit=" steps", disable=hidden, delay=delay, leave=False)

    def checked_error(members: Members) -> float:
        error = rounding_error(costs.readings, costs.survivors(members), costs.kind)
        if not error <= allowed:
            raise ValueError(_LOST_DIGITS)
        return error

    def show(search: Search) -> None:
        proved = 1 - search.lower_bound / search.cost
        bar.set_postfix_str(f"cost {search.cost:.6g}, gap {proved:.2%}", refresh=False)
        bar.update()

    # A cost that rounding has made negative gives NaN, which `checked_error` then reports.
    with bar, np.errstate(all="ignore"):
        try:
            search = Search(costs, limits, Deadline(seconds), checked_error)
            search.run(gap, show)
            # Rounding will be taken off the bound, and the gap should still be met.
            if not search.is_within(tighter := gap - 4 * checked_error(search.best)):
                search.run(tighter, show)
        except np.linalg.LinAlgError:
            raise ValueError(_LOST_DIGITS) from None
    return search
