"""The smoother: x0, input and state from readings (Nakonechnyi and Podlipenko 2019, Theorem 2)."""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..calls.posterior import Posterior
from ..calls.standard_form import padded
from ..model.arguments import Masks, Numbers, Readings, Scalar, Times
from ..model.arrays import as_float, as_times, expect_shape
from ..model.checks import Checks
from ..model.data import Data, Missing, as_data, declared_missing
from ..model.display import show_recovery
from ..model.misfit import misfit_limit
from ..model.prepare import checked_problem, checked_targets, shaped_like
from ..model.problem import Problem, has_only, sampled_sensors
from ..model.regularised import regularised
from ..model.request import Request
from ..model.sensor_base import SampledSensor
from ..model.targets import StateAt, Target
from ..nonlinear.best_path import about_the_best_path, path_and_covariances
from ..nonlinear.gauss_newton import Linear
from ..nonlinear.validity import curvature, warn_if_curved, warn_if_linearisation_fails
from ..runtime.fall_back import until_integrated
from ..runtime.host import concrete, indexed, is_direct_call, is_traced, on_host, xp
from ..runtime.memo import Memo, memo_field
from ..runtime.padding import first_rows
from ..runtime.plain import short_cuts
from ..runtime.results import RESULTS, earlier_failure_or, nan_if_failed
from ..runtime.route import Form, Route
from ..runtime.sigmas import root_of, sigmas_of
from ..runtime.solvers import Solver
from .many import solve_shared
from .queries import Answer, ask, input_centre, is_sampled_at


class Recovery(eqx.Module):
    """What `recover` found. Times may be a vector, or a single time.

    Each sigma is the worst root-mean-square error over the stated sets, and is infinite for what
    neither prior nor readings determine. The estimate is then only one of the possible values.

    The result keeps the smoother's factorisation, so asking it about other times is cheap.

    Attributes:
        x0: (k,) the initial state.
        misfit: the least sum of the sets' quadratic forms, each divided by its eps, that explains
            the readings. For `Gaussian` and `White` it is the usual chi-square.
        misfit_limit: the largest misfit that the stated sets make plausible.
        result: how the computation ended.
    """

    x0: Float[Array, " k"]
    misfit: Float[Array, ""]
    misfit_limit: Float[Array, ""]
    result: RESULTS
    problem: Problem
    data: Data
    missing: Missing | None
    _at_samples: dict[str, Float[Array, "N n"]] = eqx.field(repr=False)
    _linear: Linear | None = eqx.field(repr=False)
    _route: Route = eqx.field(static=True, repr=False)
    throw: bool = eqx.field(static=True)
    _memo: Memo = memo_field()

    @property
    def solver(self) -> Solver:
        """The solver that was asked for."""
        return self._route.solver

    @property
    def compatible(self) -> Bool[Array, ""]:
        """Whether the readings agree with the stated sets. If not, no sigma can be trusted."""
        return on_host(lambda a, b: a <= b)(self.misfit, self.misfit_limit)

    @property
    def nonlinearity(self) -> Float[Array, ""]:
        """How large the terms are that sigma neglects, beside what it counts; 0 if linear.

        They are taken two sigmas from the estimate. Above 1, sigma cannot be trusted.
        """
        if self._linear is None:
            return jnp.zeros(())
        ts, mean, cov = path_and_covariances(self._linear, self._route)
        if not is_traced(cov) and np.isnan(np.asarray(cov)).any():
            cov = self.state_cov(ts)
        return curvature(padded(self.problem, Request(), self._route)[0], ts, mean, cov)

    @property
    def _posterior(self) -> Posterior:
        if "posterior" not in (memo := self._memo):
            request = Request(centred=True, data=self.data, missing=self.missing)
            memo["posterior"] = Posterior(*self._linear or (self.problem, request), self._route)
        return memo["posterior"]

    def _ask(self, compute: Callable[[Array, Array], tuple[Answer, RESULTS]], ts: Times) -> Answer:
        return ask(compute, self.problem, ts, self.result, self.throw)

    def state(self, ts: Times) -> Float[Array, "... n"]:
        """The state at `ts`."""
        for name, states in self._at_samples.items():
            if is_sampled_at(self.problem.sensors[name], ts):
                return states
        return indexed(self._ask(self._posterior.path, ts).state, (..., 0))

    def input(self, ts: Times) -> Float[Array, "... r"]:
        """The unknown input at `ts`. At a reading, its value before the jump; at t0, after."""
        centre, path = input_centre(self.problem, ts), self._ask(self._posterior.path, ts)
        return on_host(lambda f0, f: f0 + f[..., 0])(centre, path.input)

    @property
    def x0_cov(self) -> Float[Array, "k k"]:
        """The error matrix of `x0`: c' x0 has the squared guaranteed error c' x0_cov c."""
        checks = Checks()
        found = self._posterior.x0_covariance(checks.failed_after(self.result))
        return checks.finish(*found, self.throw)

    @property
    def x0_sigma(self) -> Float[Array, " k"]:
        """The guaranteed error of each component of `x0`."""
        return sigmas_of(self.x0_cov)

    def state_cov(self, ts: Times) -> Float[Array, "... n n"]:
        """The error matrix of the state at each of `ts`: the smoother's covariance."""
        return self._ask(self._posterior.covariances, ts).state

    def state_sigma(self, ts: Times) -> Float[Array, "... n"]:
        """The guaranteed error of each component of the state at `ts`."""
        return sigmas_of(self.state_cov(ts))

    def output_sigma(self, H: Numbers, ts: Times) -> Float[Array, "... m"]:
        """The guaranteed error of each row of H x at `ts`, for a matrix `H` of shape (m, n).

        It is `sigma(StateAt(row, t))`, and so is finite for a sum that the readings determine,
        even if they leave its terms open. Under jit, vmap or grad it takes a sweep for each time.
        """
        H, times = as_float(H, "H"), as_times(ts, "ts")
        expect_shape("H", H.shape, (len(H) if H.ndim > 1 else 1, self.problem.system.state_size))
        Checks().finite("H", H)
        if not is_direct_call(self, H, times):
            found = lax.map(lambda t: self.sigma([StateAt(row, t) for row in H]), times)
            return shaped_like(ts, found)
        rows, times, cov = map(np.asarray, (H, times, self.state_cov(times)))
        open_terms = np.isinf(cov.diagonal(0, 1, 2)).astype(int) @ (rows != 0).T
        cov = np.where(np.isinf(cov), 0, cov)
        variance, terms = np.sum(rows @ cov * rows, -1), cov.diagonal(0, 1, 2) @ rows.T**2
        found = np.where(open_terms, np.inf, np.sqrt(abs(variance)))
        # The covariances cannot tell where infinite terms may cancel, or where finite ones do.
        for i, j in np.argwhere((open_terms > 1) | ((open_terms == 0) & (variance < terms / 1000))):
            found[i, j] = self.sigma(StateAt(rows[j], times[i]))
        return shaped_like(ts, jax.device_put(found))

    def input_sigma(self, ts: Times) -> Float[Array, "... r"]:
        """The guaranteed error of the input at `ts`: infinite if the input is white."""
        return sigmas_of(self._ask(self._posterior.covariances, ts).input)

    def draw_states(
        self, key: PRNGKeyArray, ts: Times, count: int = 1
    ) -> Float[Array, "count ... n"]:
        """`count` random paths of the state at `ts`, about `state` with covariance `state_cov`.

        For a `Gaussian` prior and `White` noise they are draws from the posterior. Other sets are
        read as the Gaussians with the same error matrices. What nothing determines is NaN.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of at least 1, but is {count!r}.")
        draws = self._ask(partial(self._posterior.draws, key, int(count)), ts)
        return on_host(lambda x: xp.moveaxis(x, -1, 0))(draws)

    def _estimates(self, target: Target | Sequence[Target], row: int) -> Float[Array, "..."]:
        """The targets' estimates if `row` is 0, and the variances of their errors if it is 1."""
        checks = Checks()
        targets, single = checked_targets(self.problem, target, checks)
        both, result = self._posterior.estimates(targets, checks.failed_after(self.result))
        return checks.finish(indexed(both, (row, 0) if single else row), result, self.throw)

    def estimate(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed estimate of a target, or (K,) of a list."""
        return self._estimates(target, 0)

    def sigma(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed error of `estimate`, for the readings that are not missing."""
        return root_of(self._estimates(target, 1))

    def _repr_html_(self) -> str | None:
        return show_recovery(self)


def recovery_of(
    problem: Problem,
    data: Readings,
    alpha: Scalar,
    missing: Masks | None,
    route: Route,
    throw: bool,
) -> Recovery:
    """`recover` for one problem with dense matrices."""
    checks = Checks()
    problem = regularised(checked_problem(problem, checks, may_be_nonlinear=True), alpha, checks)
    readings = as_data(problem, data, checks)
    gaps = declared_missing(problem, readings, missing, checks)
    request = Request(centred=True, data=readings, missing=gaps)
    linear, earlier, invalid = None, RESULTS.successful, checks.failed
    if not problem.is_linear:
        iterate = partial(about_the_best_path, problem, request, invalid)
        linear, earlier, route = until_integrated(iterate, route)
        if not is_traced(earlier):  # a failure need not wait for the smoother to compile
            checks.finish(None, earlier, throw)
        invalid = checks.failed_after(earlier)
    posterior = Posterior(*linear or (problem, request), route)
    if linear is None and _may_be_a_batch(problem, readings, route):
        (x0, misfit, states), result = solve_shared(problem, request, invalid, route)
    else:
        (x0, misfit, states), result = posterior.solve(invalid)
    if linear is not None:  # less the rows that padding added
        states = {name: first_rows(x, len(readings[name])) for name, x in states.items()}  # pyright: ignore
        result = earlier_failure_or(earlier, result)
    limit = on_host(misfit_limit)(*concrete((problem, readings, request.gaps(problem))))
    found = x0, misfit, states, nan_if_failed(limit, concrete(result))
    x0, misfit, states, limit = checks.finish(found, result, throw)
    recovery = Recovery(
        x0=x0,
        misfit=misfit,
        misfit_limit=limit,
        result=result,
        problem=problem,
        data=readings,
        missing=gaps,
        _at_samples=states,
        _linear=linear,
        _route=route,
        throw=throw,
    )
    recovery._memo["posterior"] = posterior
    if throw and linear is not None:
        fixed = lax.stop_gradient(recovery) if is_traced(recovery) else recovery
        warn_if_curved(fixed.nonlinearity)
    elif throw:
        sensors = sampled_sensors(problem)
        warn_if_linearisation_fails(problem, {k: (sensors[k].ts, x) for k, x in states.items()})
    return recovery


def _may_be_a_batch(problem: Problem, data: Data, route: Route) -> bool:
    """Whether vmap may be at work on data sets that could share one solve, or on many models."""
    suits = has_only(problem, SampledSensor) and route.form is not Form.DENSE and short_cuts.value
    return suits and is_traced(problem, data) and all(map(eqx.is_array, jax.tree.leaves(problem)))
