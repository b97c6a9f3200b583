"""`recover`, which takes a problem, a family or a large model to its own kind of recovery."""

from functools import partial
from typing import TYPE_CHECKING, overload

from ..families.family import Family, FamilyTargets
from ..families.models import Models
from ..large.choice import sparse_or_dense
from ..model.arguments import CoefficientLike, Masks, Readings, Scalar
from ..model.problem import Problem
from ..runtime.route import as_route
from ..runtime.solvers import SolverLike
from .family_recovery import FamilyRecovery, family_recovery
from .recovery import Recovery, recovery_of

if TYPE_CHECKING:
    from .large_recovery import LargeRecovery


@overload
def recover(
    problem: Problem,
    data: Readings,
    *,
    alpha: Scalar = 0.0,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    start: "Recovery | CoefficientLike | None" = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> Recovery: ...


@overload
def recover(
    problem: Family,
    data: Readings,
    *,
    alpha: Scalar = 0.0,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    start: "Recovery | CoefficientLike | None" = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> FamilyRecovery: ...


def recover(
    problem: Problem | Family,
    data: Readings,
    *,
    alpha: Scalar = 0.0,
    tuned_for: FamilyTargets | None = None,
    missing: Masks | None = None,
    start: "Recovery | CoefficientLike | None" = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> "Recovery | FamilyRecovery | LargeRecovery":
    """The guaranteed estimate of everything unknown, from readings.

    For a nonlinear problem it is the most plausible path, and each sigma is that of the problem
    linearised about it. For a large sparse model the result is a `LargeRecovery`.

    Args:
        problem: with an `Ellipsoid` or `Gaussian` prior, or a `Family`.
        data: by sensor name: (N, m), or (N,) for one row; for an `Interval`, a `Signal`, a
            function of t or a constant. NaN means missing.
        alpha: as for `minimax_cost`.
        tuned_for: with a family, the target whose worst error is to be least, or a list of them
            for the sum of their errors. For one problem, the same estimator is best for all.
        missing: by sensor name, masks that say which readings are missing, in place of NaN; `{}`
            if none is. With it, `vmap` over data sets always shares the factorisation.
        start: for a nonlinear problem or `StudentT`, where to descend from, in place of the starts
            that are tried by default: a value of x0, a path of the state as a `Signal` or a
            function of t, or an earlier `Recovery`.
        solver: `Sweep(...)` or `Dense(...)`.
        throw: raise on failure. If false, see `result`; the numbers are then NaN.
    """
    route = as_route(solver)
    if isinstance(problem, Family):
        if start is not None:
            raise ValueError("A Family's estimator is linear, and takes no start. Leave it out.")
        return family_recovery(Models(problem, alpha, route), data, tuned_for, missing, throw)
    arguments = problem, data, alpha, missing, route, throw

    def sparse() -> "LargeRecovery":
        from .large_recovery import LargeRecovery

        return LargeRecovery(*arguments)

    return sparse_or_dense(problem, sparse, partial(recovery_of, *arguments, start))
