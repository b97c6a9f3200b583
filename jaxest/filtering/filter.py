"""The Kalman-Bucy filter with W + alpha I in place of the noise W: Tikhonov's regularisation."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..calls.standard_form import at_own_times, padded
from ..calls.tiles import tile_size
from ..engine import Gate, discretise, kalman_filter
from ..forecasting.forecast import Estimate, Forecast, Record, forecast_from
from ..model.arguments import CoefficientLike, Masks, Scalar, Times
from ..model.checks import Checks
from ..model.data import as_missing, check_names
from ..model.display import show_filtered
from ..model.prepare import (
    checked_problem,
    checked_times,
    has_limits_or_outliers,
    robust_noises,
    shaped_like,
)
from ..model.problem import Problem
from ..model.regularised import checked_alpha
from ..model.request import Request
from ..nonlinear.extended_filter import extended_filter, why_not_filtered
from ..numerics.vmap_rules import in_tiles
from ..runtime.fall_back import compiled_estimator
from ..runtime.results import RESULTS, nan_if_failed
from ..runtime.route import Form, Route, as_route
from ..runtime.sigmas import sigmas_of
from ..runtime.solvers import Solver, SolverLike
from .gate import Rejected, gated
from .innovations import Innovations, innovations_of
from .lost import without_rejected


def filter_route(solver: SolverLike) -> Route:
    """The user's `solver` argument, for a filter."""
    route = as_route(solver)
    if route.form is Form.DENSE:
        raise ValueError("A filter is a forward sweep: pass solver=Sweep(...), not Dense.")
    return route


def filterable(
    problem: Problem, checks: Checks, *, may_be_endless: bool = False, has_window: bool = False
) -> Problem:
    """`problem`, converted and checked. A nonlinear one must suit the extended filter."""
    allowed = {"may_be_endless": may_be_endless, "may_have_limits": True, "may_have_outliers": True}
    problem = checked_problem(problem, checks, may_be_nonlinear=True, **allowed)
    if has_limits_or_outliers(problem) and not has_window:
        noises = [f"{type(x).__name__} noise" for x in robust_noises(problem).values()]
        raise ValueError(
            f"The problem has {noises[0] if problem.constraints is None else 'constraints'}, which "
            "a Kalman filter cannot honour. Use a moving horizon, as in start_filter(problem, "
            "window=20), or recover."
        )
    if not problem.is_linear and (reason := why_not_filtered(problem)):
        raise ValueError(f"A nonlinear problem with {reason} cannot be filtered. Use recover.")
    return problem


class Filtered(eqx.Module):
    """The filter at `ts`, each time given the readings up to and including it.

    Attributes:
        ts: (Q,).
        mean: (Q, n).
        cov: (Q, n, n) the error that the filter claims; infinite where nothing is known yet.
        log_likelihood: of all readings. With `Q0 = 0`, those that pin down the start count as
            given. For an `Interval` it lacks an infinite constant that depends on the noise.
        nonlinearity: as for `recover`, at the readings and at `ts`. Above 1, the claimed errors
            cannot be trusted.
        rejected: by the name of each sampled sensor, (N,) which readings the gate has set aside.
        result: how the computation ended.
    """

    ts: Float[Array, " Q"]
    mean: Float[Array, "Q n"]
    cov: Float[Array, "Q n n"]
    log_likelihood: Float[Array, ""]
    nonlinearity: Float[Array, ""]
    result: RESULTS
    problem: Problem
    _request: Request = eqx.field(repr=False)
    _route: Route = eqx.field(static=True, repr=False)
    throw: bool = eqx.field(static=True)
    rejected: dict[str, Bool[Array, " N"]] = eqx.field(repr=False)
    _gate: Gate | None = eqx.field(repr=False)

    @property
    def solver(self) -> Solver:
        """The solver that was asked for."""
        return self._route.solver

    @property
    def sigma(self) -> Float[Array, "Q n"]:
        """The claimed standard deviation of each component."""
        return sigmas_of(self.cov)

    def innovations(self, name: str) -> Innovations:
        """The innovations of a sensor, with their covariance and the gain."""
        check_names(self.problem, {name: None}, "innovations", complete=False)
        invalid = Checks().failed_after(self.result)
        posed = self.problem, self._request, invalid, self._route
        found, result = innovations_of(*posed, name, self._gate)
        return Checks().finish(found, result, self.throw)

    def forecast(
        self,
        ts: Times,
        *,
        sensor: str | None = None,
        known: CoefficientLike | None = None,
        problem: Problem | None = None,
    ) -> Forecast:
        """The `Forecast` at `ts`. Within the horizon it is the filter's answer."""
        posed = self.problem, self._request
        record = Record(*posed if self._gate is None else without_rejected(*posed, self.rejected))
        estimate = Estimate(self.problem, record, self.result, self._route, self.throw)
        return forecast_from(estimate, ts, sensor, known, problem)

    def _repr_html_(self) -> str | None:
        return show_filtered(self)


class FilterOutput(NamedTuple):
    """The filter at a request's times. Without data, there is only the covariance."""

    mean: Float[Array, "Q n"] | None
    cov: Float[Array, "Q n n"]
    log_likelihood: Float[Array, ""] | None
    nonlinearity: Float[Array, ""]
    misfit: Float[Array, ""] | None = None  # of the extended filter
    rejected: Rejected | None = None


@compiled_estimator
def run_filter(
    problem: Problem,
    request: Request,
    invalid: Bool[Array, ""],
    route: Route,
    gate: Gate | None = None,
) -> tuple[FilterOutput, RESULTS]:
    """The Kalman filter or, for a nonlinear problem, the extended one."""
    if problem.is_linear:
        # Only a traced call, which holds both forms of the filter, can be one of a batch.
        tile = tile_size(problem, request) if route.form is Form.EITHER else None
        return in_tiles(
            partial(_linear_filter, route=route), tile, (problem, request, invalid, gate)
        )
    n = problem.system.state_size
    whole, result = extended_filter(problem, request, invalid, route, gate=gate)
    mean, cov = whole.mean[:-1, :n], whole.cov[:-1, :n, :n]
    found = FilterOutput(mean, cov, whole.log_likelihood, whole.nonlinearity, whole.misfit)
    return nan_if_failed(found._replace(rejected=whole.rejected), result), result


def _linear_filter(
    problem: Problem, request: Request, invalid: Bool[Array, ""], gate: Gate | None, route: Route
) -> tuple[FilterOutput, RESULTS]:
    n = problem.system.state_size
    discretised, _, rejected = gated(discretise(problem, request, route), gate)
    model, sources = discretised.model, discretised.sources
    moments, _, diagnostics = kalman_filter(model, sources, None, route=route)
    result = discretised.result(invalid, diagnostics, moments.cov)
    cov = discretised.at("queries", moments.cov[:, :n, :n], nodes_first=True)
    found = FilterOutput(None, cov, None, jnp.zeros(()))
    if request.centred:
        mean = discretised.at("queries", moments.mean[:, :n, 0], nodes_first=True)
        found = found._replace(
            mean=mean, log_likelihood=discretised.log_likelihood(moments), rejected=rejected
        )
    return nan_if_failed(found, result), result


def riccati(
    problem: Problem,
    ts: Times,
    alpha: Scalar = 0.0,
    *,
    missing: Masks | None = None,
    solver: SolverLike = None,
    throw: bool = True,
) -> Float[Array, "Q n n"]:
    """The filter's covariance P at `ts`, which needs no data. See `kalman_bucy`."""
    checks, route = Checks(), filter_route(solver)
    problem = checked_problem(problem, checks)
    times, alpha = checked_times(problem, ts, checks), checked_alpha(alpha, checks)
    request = Request(missing=as_missing(problem, missing), times=times, after=True, alpha=alpha)
    found, result = run_filter(*padded(problem, request, route), checks.failed, route)
    return shaped_like(ts, checks.finish(at_own_times(found.cov, request), result, throw))
