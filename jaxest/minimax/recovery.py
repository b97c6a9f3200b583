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
from ..constrained.optimum import Linear
from ..constrained.residuals import smoothed_errors_of_readings, whitened
from ..forecasting.forecast import Estimate, Forecast, Record, forecast_from
from ..model.arguments import CoefficientLike, Masks, Numbers, Readings, Scalar, Times
from ..model.arrays import as_float, as_times, expect_shape
from ..model.checks import Checks
from ..model.data import Data, Missing, as_data, declared_missing
from ..model.display import show_recovery
from ..model.misfit import misfit_limit
from ..model.prepare import checked_problem, checked_targets, has_limits_or_outliers, shaped_like
from ..model.problem import Problem, has_only, sampled_sensors
from ..model.regularised import regularised
from ..model.request import Request
from ..model.sensor_base import SampledSensor
from ..model.targets import StateAt, Target
from ..nonlinear.best_path import path_and_covariances
from ..nonlinear.starts import Start
from ..nonlinear.validity import curvature, warn_if_curved, warn_if_linearisation_fails
from ..runtime.host import concrete, indexed, is_direct_call, is_traced, on_host, xp
from ..runtime.memo import Memo, memo_field
from ..runtime.padding import first_rows
from ..runtime.plain import short_cuts
from ..runtime.results import RESULTS, nan_if_failed
from ..runtime.route import Form, Route
from ..runtime.sigmas import root_of, sigmas_of
from ..runtime.solvers import Solver
from .iterated import Iterated, iterated, mean_input_at
from .many import solve_shared
from .queries import Answer, ask, input_centre, is_sampled_at
from .start import checked_start


class Recovery(eqx.Module):
    """What `recover` found. Times may be a vector, or a single time.

    Each sigma is the worst root-mean-square error over the stated sets, and is infinite for what
    neither prior nor readings determine. The estimate is then only one of the possible values.

    Limits move the estimates and leave the errors as they are without limits. Under `Huber` and
    `StudentT` the errors are those of readings that have the precision `weights` / R.

    The result keeps the smoother's factorisation, so asking it about other times is cheap.

    Attributes:
        x0: (k,) the initial state.
        misfit: the least sum of the sets' quadratic forms, each divided by its eps, that explains
            the readings. For `Gaussian` and `White` it is the usual chi-square. A reading that may
            be an outlier adds its loss in place of its square.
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
    _iterated: Iterated | None = eqx.field(repr=False)
    _start: Start | None = eqx.field(repr=False)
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
        if self.problem.is_linear or self._iterated is None:
            return jnp.zeros(())
        weighted, path = self._iterated.weighted, self._iterated.path
        ts, mean, cov = path_and_covariances(weighted, path, self._route)
        if not is_traced(cov) and np.isnan(np.asarray(cov)).any():
            cov = self.state_cov(ts)
        return curvature(padded(self.problem, Request(), self._route)[0], ts, mean, cov)

    @property
    def _plain(self) -> Iterated:
        """The plain linear problems that answer the questions."""
        request = Request(centred=True, data=self.data, missing=self.missing)
        return self._iterated or Iterated(Linear(self.problem, request))

    @property
    def _posterior(self) -> Posterior:
        """That which gives the errors."""
        if "posterior" not in (memo := self._memo):
            memo["posterior"] = Posterior(*self._plain.weighted, self._route)
        return memo["posterior"]

    @property
    def _limited(self) -> Posterior:
        """That which gives the estimates. It is the same one, unless there are limits."""
        if (equivalent := self._plain.equivalent) is None:
            return self._posterior
        if "limited" not in (memo := self._memo):
            memo["limited"] = Posterior(*equivalent, self._route)
        return memo["limited"]

    def _ask(self, compute: Callable[[Array, Array], tuple[Answer, RESULTS]], ts: Times) -> Answer:
        return ask(compute, self.problem, ts, self.result, self.throw)

    def state(self, ts: Times) -> Float[Array, "... n"]:
        """The state at `ts`."""
        for name, states in self._at_samples.items():
            if is_sampled_at(self.problem.sensors[name], ts):
                return states
        return indexed(self._ask(self._limited.path, ts).state, (..., 0))

    def input(self, ts: Times) -> Float[Array, "... r"]:
        """The unknown input at `ts`. At a reading, its value before the jump; at t0, after.

        Of a white input with limits, it is the mean between the two nearest times of the limits.
        """
        if (means := self._plain.mean_input) is not None:
            return self._ask(partial(mean_input_at, self.problem, means), ts)
        centre, path = input_centre(self.problem, ts), self._ask(self._limited.path, ts)
        return on_host(lambda f0, f: f0 + f[..., 0])(centre, path.input)

    def _of_readings(self, part: int) -> dict[str, Float[Array, "N ..."]]:
        """The residuals if `part` is 0, and the weights if it is 1."""
        checks, (weighted, equivalent) = Checks(), self._plain[:2]
        question = padded(*equivalent or weighted, self._route)
        found = smoothed_errors_of_readings(
            *question, checks.failed_after(self.result), self._route
        )
        errors, found = checks.finish(*found, self.throw), {}
        for name, sensor in sampled_sensors(self.problem).items():
            # Relative noise has its variances only in the linearised problem.
            own = sensor if sensor.noise._is_linear else sampled_sensors(weighted.problem)[name]
            both = whitened(own, first_rows(errors[name], len(own.ts)))
            values = first_rows(both[part], len(sensor.ts))
            found[name] = indexed(values, np.s_[:, 0]) if values.shape[1] == 1 else values
        return found

    @property
    def residuals(self) -> dict[str, Float[Array, "N ..."]]:
        """By sampled sensor, each reading less its estimate, in standard deviations of its noise.

        They are (N,) for one channel and else (N, m), with NaN where a reading is missing or has
        no effort. Correlated channels are whitened by the Cholesky factor of their noise.
        """
        return self._of_readings(0)

    @property
    def weights(self) -> dict[str, Float[Array, "N ..."]]:
        """How much each of the `residuals` counts: 1 in a sum of squares, near 0 for an outlier."""
        return self._of_readings(1)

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
        if self.problem.constraints is not None:
            raise ValueError(
                "draw_states cannot honour the problem's constraints: Gaussian paths would cross "
                "them. Draw from the recovery of the problem without constraints."
            )
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of at least 1, but is {count!r}.")
        draws = self._ask(partial(self._posterior.draws, key, int(count)), ts)
        return on_host(lambda x: xp.moveaxis(x, -1, 0))(draws)

    def _estimates(self, target: Target | Sequence[Target], row: int) -> Float[Array, "..."]:
        """The targets' estimates if `row` is 0, and the variances of their errors if it is 1."""
        checks = Checks()
        targets, single = checked_targets(self.problem, target, checks)
        posterior = self._posterior if row else self._limited
        both, result = posterior.estimates(targets, checks.failed_after(self.result))
        return checks.finish(indexed(both, (row, 0) if single else row), result, self.throw)

    def estimate(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed estimate of a target, or (K,) of a list."""
        return self._estimates(target, 0)

    def sigma(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed error of `estimate`, for the readings that are not missing."""
        return root_of(self._estimates(target, 1))

    def _as_estimate(self) -> Estimate:
        def again(longer: Problem) -> Estimate:
            return recovery_of(
                longer, self.data, 0, self.missing, self._route, False
            )._as_estimate()

        record = Record(*self._plain.weighted, True, again, self._plain.equivalent)
        return Estimate(self.problem, record, self.result, self._route, self.throw)

    def forecast(
        self,
        ts: Times,
        *,
        sensor: str | None = None,
        known: CoefficientLike | None = None,
        problem: Problem | None = None,
    ) -> Forecast:
        """The `Forecast` at `ts`. Within the horizon it is `state` and `state_cov`."""
        return forecast_from(self._as_estimate(), ts, sensor, known, problem)

    def _repr_html_(self) -> str | None:
        return show_recovery(self)


def recovery_of(
    problem: Problem,
    data: Readings,
    alpha: Scalar,
    missing: Masks | None,
    route: Route,
    throw: bool,
    start: object = None,
) -> Recovery:
    """`recover` for one problem with dense matrices."""
    checks = Checks()
    honoured = {"may_be_nonlinear": True, "may_have_limits": True, "may_have_outliers": True}
    problem = regularised(checked_problem(problem, checks, **honoured), alpha, checks)
    readings = as_data(problem, data, checks)
    gaps = declared_missing(problem, readings, missing, checks)
    request = Request(centred=True, data=readings, missing=gaps)
    start, plain = checked_start(problem, start, checks), None
    if has_limits_or_outliers(problem) or not problem.is_linear:
        plain, posterior, answer, result, route = iterated(
            problem, request, start, checks, route, throw
        )
    else:
        posterior = Posterior(problem, request, route)
        if _may_be_a_batch(problem, readings, route):
            answer, result = solve_shared(problem, request, checks.failed, route)
        else:
            answer, result = posterior.solve(checks.failed)
    limit = on_host(misfit_limit)(*concrete((problem, readings, request.gaps(problem))))
    found = answer, nan_if_failed(limit, concrete(result))
    (x0, misfit, states), limit = checks.finish(found, result, throw)
    recovery = Recovery(
        x0=x0,
        misfit=misfit,
        misfit_limit=limit,
        result=result,
        problem=problem,
        data=readings,
        missing=gaps,
        _at_samples=states,
        _iterated=plain,
        _start=start,
        _route=route,
        throw=throw,
    )
    recovery._memo["posterior"] = posterior
    if throw and not problem.is_linear:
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
