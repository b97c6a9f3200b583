"""The smoother for a family of models, with errors that hold for every member."""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..calls.posterior import Posterior
from ..families.family import FamilyTargets, Member, naming, targets_for
from ..families.models import Models
from ..families.outputs import Outputs, Reading
from ..families.tuning import Tuned, Weights, blocks_of, checked_record, tune, weights_of
from ..forecasting.forecast import NO_FAMILY
from ..model.arguments import Masks, Readings, Times
from ..model.checks import Checks
from ..model.data import Data, Missing
from ..model.misfit import misfit_limit
from ..model.problem import Problem
from ..model.request import Request
from ..model.targets import Functional, Target
from ..runtime.compile import compiled
from ..runtime.results import RESULTS, earlier_failure_or
from ..runtime.sigmas import root_of
from .queries import is_sampled_at, plus_weighted


class FamilyRecovery(eqx.Module):
    """What `recover` found for a `Family`. Each sigma is the worst error over the members.

    All answers come from one smoother, which is the best for the targets that it was tuned for.
    A target or an `H` may be a function of the member.
    """

    _tuned: Tuned = eqx.field(repr=False)
    _data: Data = eqx.field(repr=False)
    _gaps: Missing = eqx.field(repr=False)
    _throw: bool = eqx.field(static=True, repr=False)

    @property
    def result(self) -> RESULTS:
        """How the computation ended."""
        return self._tuned.result

    @property
    def members(self) -> tuple[Member, ...]:
        """Those that the smoother is built on."""
        return self._tuned.members

    @property
    def shares(self) -> Float[Array, " K"]:
        """How much each of `members` counts."""
        return self._tuned.scales.noise

    def _reading(self, ts: Times) -> Reading:
        sensors = self._tuned.problems[0].sensors
        own = next((name for name in sensors if is_sampled_at(sensors[name], ts)), None)
        return Reading(self._tuned, self._data, self._gaps, smooth=True, sampled_by=own)

    def state(self, ts: Times) -> Float[Array, "... n"]:
        """The state at `ts`, if it means the same in all members."""
        return self.output(None, ts)

    def forecast(self, ts: Times, **plan: object) -> NoReturn:
        """Refused, with what to do instead."""
        raise ValueError(NO_FAMILY)

    def state_sigma(self, ts: Times) -> Float[Array, "... n"]:
        """The error of each component of `state`."""
        return self.output_sigma(None, ts)

    def output(self, H: Outputs, ts: Times) -> Float[Array, "... m"]:
        """Each row of H x at `ts`, for a matrix `H` of shape (m, n)."""
        return self._reading(ts).estimate(H, ts, self._throw)

    def output_sigma(self, H: Outputs, ts: Times) -> Float[Array, "... m"]:
        """The error of `output`. A range is judged on a grid, which is refined as needed."""
        return self._reading(ts).sigma(H, ts, self._throw)

    def _for_each(
        self, target: FamilyTargets, answer: Callable[..., tuple[Array, RESULTS]]
    ) -> Array:
        """`answer(index, estimator, checks)` for each target, one at a time."""
        tuned, checks, asked = self._tuned, Checks(), []
        for i, pair in enumerate(zip(tuned.members, tuned.problems, strict=True)):
            with naming(i, pair[0]):
                asked.append(targets_for(*pair, target, checks))
        request, route, found, result = (
            Request(missing=self._gaps),
            tuned.models.route,
            [],
            tuned.result,
        )
        for index, own in enumerate(zip(*(targets for targets, _ in asked), strict=True)):
            blocks, later = blocks_of(tuned.problems, request, checks, route, [(x,) for x in own])
            earlier = earlier_failure_or(result, later)
            estimator, result = weights_of(tuned.problems[0], blocks, tuned.scales, earlier, route)
            value, later = answer(index, estimator, checks)
            found, result = [*found, value], earlier_failure_or(result, later)
        return checks.finish(found[0] if asked[0][1] else jnp.stack(found), result, self._throw)

    def estimate(self, target: FamilyTargets) -> Float[Array, "..."]:
        """The estimate of a target, or (K,) of a list."""

        def applied(_: int, found: Weights, checks: Checks) -> tuple[Array, RESULTS]:
            return plus_weighted(found.offsets, found.weights, self._data)[0], RESULTS.successful

        return self._for_each(target, applied)

    def sigma(self, target: FamilyTargets) -> Float[Array, "..."]:
        """The error of `estimate`. A range is searched anew for each target."""
        models, like = self._tuned.models, self._tuned.problems[0]

        def worst(index: int, found: Weights, checks: Checks) -> tuple[Array, RESULTS]:
            weights, offsets, costs = found
            if models.family.members is not None:
                return costs[0], RESULTS.successful
            measure = models.error_of(target, index)
            _, cost, result = models.largest(measure, like, checks, weights, offsets)
            return jnp.maximum(cost, costs[0]), result

        return root_of(self._for_each(target, worst))

    @property
    def _parts_of_x0(self) -> list[Target]:
        return list(map(Functional, np.eye(self._tuned.problems[0].system.initial_size)))

    @property
    def x0(self) -> Float[Array, " k"]:
        """The initial state, if it means the same in all members."""
        return self.estimate(self._parts_of_x0)

    @property
    def x0_sigma(self) -> Float[Array, " k"]:
        """The error of each component of `x0`."""
        return self.sigma(self._parts_of_x0)

    @property
    def relative_misfit(self) -> Float[Array, ""]:
        """`recover`'s misfit over its limit, for the member that explains the readings best."""
        models, checks = self._tuned.models, Checks()

        def plausibility(
            _: Member, problem: Problem, checks: Checks, data: Data, gaps: Missing
        ) -> tuple[Array, RESULTS]:
            posterior = Posterior(
                problem, Request(centred=True, data=data, missing=gaps), models.route
            )
            (_, misfit, _), result = posterior.solve(checks.failed)
            limit = compiled(misfit_limit)(problem, data, gaps)  # 0 if there is no reading
            return 1 / (1 + abs(misfit) / jnp.where(limit > 0, limit, np.inf)), result

        like, record = self._tuned.problems[0], (self._data, self._gaps)
        _, best, result = models.largest(plausibility, like, checks, *record)
        return checks.finish(1 / best - 1, result, self._throw)

    @property
    def compatible(self) -> Bool[Array, ""]:
        """Whether some member agrees with the readings. If none does, no sigma can be trusted."""
        return self.relative_misfit <= 1


def family_recovery(
    models: Models, data: Readings, target: FamilyTargets | None, missing: Masks | None, throw: bool
) -> FamilyRecovery:
    """`recover` of a family."""
    checks = Checks()
    readings, gaps = checked_record(models, data, missing, checks)
    tuning = tune(models, target, lambda problem, _: (problem, gaps), checks)
    return FamilyRecovery(Tuned.of(models, tuning, checks, throw), readings, gaps, throw)
