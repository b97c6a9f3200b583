"""`recover` for a large sparse model. Each question is asked of projections until it settles."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..calls.estimates import estimates_and_variances
from ..forecasting.forecast import Forecast
from ..large.cost import expect_known
from ..large.directions import directions_of, joined, target_rows
from ..large.model import Space, SparseModel, checked_large
from ..large.priors import has_initial_field
from ..large.projection import Projection
from ..large.settle import TOLERANCE, Answer, Level, settle
from ..large.subspace import Subspace
from ..model.arguments import CoefficientLike, Masks, Readings, Scalar, Times
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.data import as_data, declared_missing
from ..model.matrices import MatrixLike
from ..model.prepare import checked_targets, checked_times, shaped_like, traced_problem
from ..model.problem import Problem, sampled_sensors
from ..model.regularised import regularised
from ..model.request import Request
from ..model.signals import constant_matrix
from ..model.targets import Target
from ..operators.probe import Probe
from ..runtime.results import RESULTS
from ..runtime.route import Route
from ..runtime.solvers import Solver
from .recovery import Recovery, recovery_of

# How closely a whole field settles, beside its largest entry, and each entry of its sigma.
_FIELD_TOLERANCE, _BAND_TOLERANCE = 1e-4, 2e-3

_Question = Callable[[Recovery, Projection], tuple[np.ndarray, np.ndarray]]


class LargeRecovery:
    """What `recover` found for a large sparse model. Its members are those of `Recovery`.

    They are the full model's, and each is computed when it is asked for. Estimates and their
    sigmas have about five digits, fields four, and the sigma of a whole field two. `state_cov`,
    `x0_cov`, `draw_states` and `forecast` need dense matrices, and so at most 2,048 states.
    """

    misfit: Float[Array, ""]
    misfit_limit: Float[Array, ""]
    result: RESULTS
    problem: Problem

    def __init__(
        self,
        problem: Problem,
        data: Readings,
        alpha: Scalar,
        missing: Masks | None,
        route: Route,
        throw: bool,
    ) -> None:
        expect_known(problem, data, alpha, missing)
        self.problem, self._throw = checked_large(problem, Checks()), throw
        self._alpha, self._route = alpha, route
        self.data = as_data(self.problem, data, Checks())
        self.missing = declared_missing(self.problem, self.data, missing, Checks())
        self._model = SparseModel(self.problem)
        spaces = self._model.for_sensors_of(self.problem, ())
        self._last_estimates: tuple[tuple[Target, ...], np.ndarray] | None = None

        def misfit(level: Level) -> Answer:
            found = self._recover(level)
            self.misfit_limit = found.misfit_limit
            value = np.asarray(found.misfit)
            return Answer(value, 10 * np.maximum(value, 1), found.result)

        settled = settle(Subspace(self._model), spaces, (), misfit)
        self.misfit, self.result = jax.device_put(settled.finish(throw)), settled.result
        self._start = settled.first

    def _recover(self, level: Level) -> Recovery:
        small, route = level.projection.problem(self.problem.sensors), level.route(self._route)
        return recovery_of(small, self.data, self._alpha, self.missing, route, False)

    def _settled(
        self,
        answer: Callable[[Level], Answer],
        tolerance: float,
        more: Sequence[Space],
        targets: Sequence[Target] = (),
    ) -> np.ndarray:
        """An answer of the full model, from the spaces of the sensors and `more`."""
        subspace, depths = self._start.subspace, self._start.depths
        settled = settle(subspace, more, targets, answer, tolerance, depths)
        return settled.finish(self._throw)

    def _ask(self, question: _Question, tolerance: float, more: Sequence[Space] = ()) -> np.ndarray:
        """`_settled` for a question to the small recovery, which gives values and their scale."""

        def answer(level: Level) -> Answer:
            found = self._recover(level)
            return Answer(*question(found, level.projection), found.result)

        return self._settled(answer, tolerance, more)

    def _field(self, read: Callable[[Recovery, Projection], np.ndarray], *more: Space) -> Array:
        def question(found: Recovery, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
            values = read(found, projection)
            return values, abs(values).max(initial=0)

        return jax.device_put(self._ask(question, _FIELD_TOLERANCE, more))

    def _times(self, ts: Times) -> Float[Array, " Q"]:
        expect_known(ts)
        return checked_times(self.problem, ts, Checks())

    @property
    def compatible(self) -> Bool[Array, ""]:
        """Whether the readings agree with the stated sets."""
        return self.misfit <= self.misfit_limit

    @property
    def solver(self) -> Solver:
        """The solver that was asked for."""
        return self._route.solver

    @property
    def nonlinearity(self) -> Float[Array, ""]:
        """0, as the problem is linear."""
        return jax.device_put(np.zeros(()))

    @functools.cached_property
    def residuals(self) -> dict[str, Float[Array, "N ..."]]:
        """By sampled sensor, each reading less its estimate, in standard deviations."""

        def of(name: str, found: Recovery, _: Projection) -> tuple[np.ndarray, np.ndarray]:
            values = np.nan_to_num(found.residuals[name], nan=np.inf)  # which equals itself
            return values, np.maximum(abs(values), 1)

        each = {
            name: self._ask(functools.partial(of, name), 10 * _FIELD_TOLERANCE)
            for name in sampled_sensors(self.problem)
        }
        return jax.device_put({k: np.where(np.isinf(x), np.nan, x) for k, x in each.items()})

    @property
    def weights(self) -> dict[str, Float[Array, "N ..."]]:
        """1 for each of the `residuals`, and NaN where that is."""
        return {name: 0 * x + 1 for name, x in self.residuals.items()}

    @functools.cached_property
    def x0(self) -> Float[Array, " k"]:
        """The initial state."""
        more = self._model.sources if self.problem.prior._is_stationary else []
        return self._field(lambda found, projection: projection.lift_x0(found.x0), *more)

    @functools.cached_property
    def _for_states(self) -> list[Space]:
        model = self._model
        if model.input_field is not None or model.initial_covariance is None:
            return model.sources
        return model.for_path_from(model.initial_state(np.asarray(self.x0)))

    def state(self, ts: Times) -> Float[Array, "... n"]:
        """The state at `ts`."""
        times = self._times(ts)
        read = lambda found, projection: projection.lift(found.state(times))
        return shaped_like(ts, self._field(read, *self._for_states))

    def input(self, ts: Times) -> Float[Array, "... r"]:
        """The unknown input at `ts`."""
        times = self._times(ts)
        read = lambda found, projection: projection.lift_input(found.input(times), times)
        return shaped_like(ts, self._field(read))

    def _estimates(self, target: Target | Sequence[Target], row: int) -> Float[Array, "..."]:
        def answer(level: Level) -> Answer:
            small = regularised(
                level.projection.problem(self.problem.sensors), self._alpha, Checks()
            )
            asked = Request(
                targets=level.projection.targets, centred=True, data=self.data, missing=self.missing
            )
            both, result = estimates_and_variances(
                traced_problem(small), asked, Checks().failed, level.route(self._route)
            )
            estimate, sigma = np.asarray(both)[0], np.sqrt(abs(np.asarray(both)[1]))
            scale = np.clip(abs(estimate), sigma, 100 * sigma), sigma
            return Answer(np.array([estimate, sigma]), np.array(scale), result)

        expect_known(target)
        targets, single = checked_targets(self.problem, target, Checks())
        if self._last_estimates is None or not eqx.tree_equal(self._last_estimates[0], targets):
            more = self._model.adjoint(target_rows(self.problem, targets))
            self._last_estimates = targets, self._settled(answer, TOLERANCE, more, targets)
        return jax.device_put(self._last_estimates[1][row, 0 if single else slice(None)])

    def estimate(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed estimate of a target, or (K,) of a list."""
        return self._estimates(target, 0)

    def sigma(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed error of `estimate`."""
        return self._estimates(target, 1)

    def output_sigma(self, H: MatrixLike, ts: Times) -> Float[Array, "... m"]:
        """The guaranteed error of each row of H x at `ts`, for a matrix or a `Probe`."""
        rows, times, n = constant_matrix(H, "H"), self._times(ts), self.problem.system.state_size
        expect_shape("H", rows.shape, (rows.shape[0] if rows.ndim > 1 else 1, n))
        rows = as_float(rows, "H") if isinstance(rows, Probe) else rows

        def question(found: Recovery, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
            sigmas = np.asarray(found.output_sigma(np.asarray(projection.rows(rows)), times))
            return sigmas, sigmas

        more = self._model.adjoint(joined([directions_of(rows, n, (times, times), -1)], n))
        return shaped_like(ts, jax.device_put(self._ask(question, 10 * TOLERANCE, more)))

    def state_sigma(self, ts: Times) -> Float[Array, "... n"]:
        """The guaranteed error of each component of the state at `ts`."""
        times = self._times(ts)

        def question(found: Recovery, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
            sigmas = np.stack(
                [projection.lift_sigma(cov) for cov in np.asarray(found.state_cov(times))]
            )
            return sigmas, np.maximum(sigmas, sigmas.max(axis=1, keepdims=True) / 100)

        found = self._ask(question, _BAND_TOLERANCE, self._model.sources)
        return shaped_like(ts, jax.device_put(found))

    def _sigma_of_few(self, read: Callable[[Recovery], Array]) -> Array:
        def question(found: Recovery, _: Projection) -> tuple[np.ndarray, np.ndarray]:
            return np.asarray(read(found)), np.asarray(read(found))

        return jax.device_put(self._ask(question, 10 * TOLERANCE))

    @property
    def x0_sigma(self) -> Float[Array, " k"]:
        """The guaranteed error of each component of `x0`."""
        system = self.problem.system
        if not has_initial_field(self.problem):
            return self._sigma_of_few(lambda found: found.x0_sigma)
        return self.state_sigma(system.t0) if system.C is None else self._dense.x0_sigma

    def input_sigma(self, ts: Times) -> Float[Array, "... r"]:
        """The guaranteed error of the input at `ts`: infinite if the input is white."""
        if self._model.input_field is not None:
            return self._dense.input_sigma(ts)
        return self._sigma_of_few(lambda found: found.input_sigma(ts))

    @functools.cached_property
    def _dense(self) -> Recovery:
        options = self._alpha, self.missing, self._route, self._throw
        return recovery_of(self.problem, self.data, *options)

    @property
    def x0_cov(self) -> Float[Array, "k k"]:
        """The error matrix of `x0`."""
        return self._dense.x0_cov

    def state_cov(self, ts: Times) -> Float[Array, "... n n"]:
        """The error matrix of the state at each of `ts`."""
        return self._dense.state_cov(ts)

    def draw_states(
        self, key: PRNGKeyArray, ts: Times, count: int = 1
    ) -> Float[Array, "count ... n"]:
        """`count` random paths of the state at `ts`."""
        return self._dense.draw_states(key, ts, count)

    def forecast(
        self,
        ts: Times,
        *,
        sensor: str | None = None,
        known: CoefficientLike | None = None,
        problem: Problem | None = None,
    ) -> Forecast:
        """The `Forecast` at `ts`. For a larger model, give the problem a longer horizon."""
        return self._dense.forecast(ts, sensor=sensor, known=known, problem=problem)

    def __repr__(self) -> str:
        return f"LargeRecovery({self.problem.system.state_size:,} states, misfit {self.misfit:.6g})"
