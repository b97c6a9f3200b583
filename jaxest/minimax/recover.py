"""Recovery of the initial state, the input and the state from readings: Theorem 2."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine.assemble import assemble
from ..engine.compiling import compiled
from ..engine.paths import paths, variances
from ..engine.request import Request, initial_centre
from ..engine.settings import Solver, as_solver
from ..engine.value import evaluate
from ..model.checks import Checks
from ..model.data import Data, Missing, as_data, declared_missing
from ..model.display import show_recovery
from ..model.prepare import checked_problem, checked_targets
from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from ..model.sensors import Points
from ..model.targets import Target
from .misfit import misfit_limit
from .queries import ask, input_centre, is_sampled_at, root_of
from .shared import sharing


class Recovery(eqx.Module):
    """What `recover` found. Times may be a vector, or a single time.

    Each sigma is the worst root-mean-square error over the stated sets, and is infinite for what
    neither prior nor readings determine. The estimate is then only one of the possible values.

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
    solver: Solver = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    @property
    def compatible(self) -> Bool[Array, ""]:
        """Whether the readings agree with the stated sets. If not, no sigma can be trusted."""
        return self.misfit <= self.misfit_limit

    def _ask(self, compute: Any, ts: Any) -> Any:
        request = Request(centred=True, data=self.data, missing=self.missing)
        return ask(compute, self.problem, request, ts, self.result, self.solver, self.throw)

    def state(self, ts: Any) -> Float[Array, "... n"]:
        """The state at `ts`."""
        for name, states in self._at_samples.items():
            if is_sampled_at(self.problem.sensors[name], ts):
                return states
        return self._ask(paths, ts).state[..., 0]

    def input(self, ts: Any) -> Float[Array, "... r"]:
        """The unknown input at `ts`. At a reading, its value before the jump; at t0, after."""
        return input_centre(self.problem, ts) + self._ask(paths, ts).input[..., 0]

    @property
    def x0_sigma(self) -> Float[Array, " k"]:
        """The guaranteed error of each component of `x0`."""
        return root_of(self._ask(variances, self.problem.system.t0).x0)

    def state_sigma(self, ts: Any) -> Float[Array, "... n"]:
        """The guaranteed error of each component of the state at `ts`."""
        return root_of(self._ask(variances, ts).state)

    def input_sigma(self, ts: Any) -> Float[Array, "... r"]:
        """The guaranteed error of the input at `ts`: infinite unless the prior has `Q2`."""
        return root_of(self._ask(variances, ts).input)

    def _targets(self, target: Target | Sequence[Target]) -> tuple[Array, Array]:
        checks = Checks()
        targets, single = checked_targets(self.problem, target, checks)
        request = Request(targets, True, self.data, self.missing)
        invalid = checks.failed | (self.result != RESULTS.successful)
        both, result = estimate_targets(self.problem, request, invalid, self.solver, single)
        return checks.finish(both, result, self.throw)

    def estimate(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed estimate of a target, or (K,) of a list."""
        return self._targets(target)[0]

    def sigma(self, target: Target | Sequence[Target]) -> Float[Array, "..."]:
        """The guaranteed error of `estimate`, for the readings that are not missing."""
        return self._targets(target)[1]

    def _repr_html_(self) -> str | None:
        return show_recovery(self)


@compiled
def estimate_targets(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver, single: bool
) -> tuple[tuple[Array, Array], RESULTS]:
    """The estimates of the request's targets, and their sigmas."""
    assembly = assemble(problem, request, solver)
    matrix, _, health = evaluate(assembly, solver, slice(1, None))
    result, which = assembly.result(invalid, health), 1 if single else slice(1, None)
    return spoil((matrix[0, which], root_of(jnp.diagonal(matrix)[which])), result), result


@compiled
def _recover(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Solver
) -> tuple[Any, RESULTS]:
    assembly = assemble(problem, request, solver)
    matrix, (x, _, _), health = evaluate(assembly, solver, slice(0), solution=True)
    n, k = problem.system.state_size, problem.system.initial_size
    at_samples = {
        name: assembly.at(("reading", name), x[:n, 0])
        for name, sensor in problem.sensors.items()
        if isinstance(sensor, Points)
    }
    x0, result = initial_centre(problem) + x[:k, 0, 0], assembly.result(invalid, health)
    limit = misfit_limit(problem, request.data or {}, assembly.samples)
    return spoil((x0, -matrix[0, 0], limit, at_samples), result), result


def recover(
    problem: Problem,
    data: Mapping[str, Any],
    *,
    missing: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Recovery:
    """The guaranteed estimate of everything unknown, from readings.

    Args:
        problem: with an `Ellipsoid` or `Gaussian` prior.
        data: by sensor name: (N, m), or (N,) for one row; for an `Interval`, a `Signal`, a
            function of t or a constant. NaN means missing.
        missing: by sensor name, masks that say which readings are missing, in place of NaN; `{}`
            if none is. With it, `vmap` over data sets always shares the factorisation.
        solver: `Sweep(...)` or `Dense(...)`.
        throw: raise on failure. If false, see `result`; the numbers are then NaN.
    """
    checks, solver = Checks(), as_solver(solver)
    problem = checked_problem(problem, checks)
    readings = as_data(problem, data, checks)
    gaps = declared_missing(problem, readings, missing, checks)
    request = Request((), True, readings, gaps)
    found, result = sharing(_recover, problem, request, checks.failed, solver)
    x0, misfit, limit, at_samples = checks.finish(found, result, throw)
    return Recovery(x0, misfit, limit, result, problem, readings, gaps, at_samples, solver, throw)
