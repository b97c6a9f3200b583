"""The guaranteed squared error, which needs no data."""

from jaxtyping import Array, Float

from ..calls.cost import Cost, target_cost
from ..calls.smoothing import target_matrix
from ..families.family import Family, FamilyTargets
from ..families.models import Models
from ..large.choice import sparse_or_dense
from ..model.arguments import Masks, Scalar
from ..model.checks import Checks
from ..model.data import as_missing
from ..model.prepare import checked_problem, checked_targets
from ..model.problem import Problem
from ..model.regularised import regularised
from ..model.request import Request
from ..nonlinear.reference import about_the_prior
from ..runtime.route import Route, as_route
from ..runtime.solvers import SolverLike
from .family_guarantee import family_cost


def minimax_cost(
    problem: Problem | Family,
    target: FamilyTargets,
    *,
    alpha: Scalar = 0.0,
    missing: Masks | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> Float[Array, "..."]:
    """Sigma squared: the worst mean-square error of the best linear estimate of `target`.

    Args:
        problem: with an `Ellipsoid` or `Gaussian` prior. A nonlinear one is linearised about the
            path of the prior's centres. For a `Family`, the error is the worst over its members.
            For a large sparse model it is the full model's, to about five digits.
        target: one target, or a list of K. A family takes one, or a function from a member to it.
        alpha: Tikhonov's parameter: alpha I is added to each noise, as in `kalman_bucy`. The error
            is then that with this more noise, which bounds the true one.
        missing: by sensor name, a mask of the readings that will be missing, or data with NaN.
        solver: `Sweep(...)` or `Dense(...)`.
        throw: raise on failure. If false, the answer is then NaN.

    Returns:
        A scalar, or the (K, K) error matrix M: a combination c of the targets has the cost
        c' M c. It is infinite for what neither prior nor readings determine.
    """
    route = as_route(solver)
    if isinstance(problem, Family):
        return family_cost(Models(problem, alpha, route), target, missing, throw)

    def dense() -> Float[Array, "..."]:
        checks = Checks()
        found = dense_cost(problem, target, checks, alpha, missing, route, throw)
        return checks.finish(*found, throw)

    def small(problem: Problem, target: object, options: tuple, route: Route) -> Cost:
        alpha, missing = options
        return dense_cost(problem, target, Checks(), alpha, missing, route)

    def sparse() -> Float[Array, "..."]:
        from ..large.cost import full_cost

        return full_cost(problem, target, (alpha, missing), small, route, throw)

    return sparse_or_dense(problem, sparse, dense)


def dense_cost(
    problem: Problem,
    target: object,
    checks: Checks,
    alpha: Scalar = 0.0,
    missing: Masks | None = None,
    route: Route | None = None,
    throw: bool = False,
) -> Cost:
    """`minimax_cost` for one problem with dense matrices, and how it ended."""
    problem = regularised(checked_problem(problem, checks, may_be_nonlinear=True), alpha, checks)
    targets, single = checked_targets(problem, target, checks)
    request = Request(targets=targets, missing=as_missing(problem, missing))
    solve = target_cost if single else target_matrix
    linear, route = about_the_prior(problem, as_route(route), throw)
    return solve(linear.problem, request, checks.failed, route)
