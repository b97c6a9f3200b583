"""The filter for a family of models, on a whole record or as the readings come."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..families import bands
from ..families.family import FamilyTargets
from ..families.models import Models
from ..families.outputs import Outputs, Reading, groups, rows_of
from ..families.tuning import Tuned, blocks_of, checked_record, tune
from ..forecasting.forecast import NO_FAMILY
from ..model.arguments import CoefficientLike, Masks, Readings, Scalar, Times
from ..model.arrays import as_times
from ..model.checks import Checks
from ..model.data import Data, Missing, missing_in
from ..model.problem import Problem, sampled_sensors
from ..model.request import Request
from ..model.sensor_base import channels
from ..model.targets import Functional, InputAt, StateAt, Target
from ..numerics.settings import with_own_settings
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.results import RESULTS, earlier_failure_or
from ..runtime.sigmas import root_of
from .arrivals import Arrivals, as_arrivals
from .bookkeeping import checked_update, first_stretch, next_stretch, no_samples_taken


@compiled
def _up_to(problem: Problem, targets: tuple[Target, ...], gaps: Missing) -> tuple[Problem, Missing]:
    """What a filter is tuned on: a horizon with an end, and no reading after the targets' time."""
    system, sensors = problem.system, sampled_sensors(problem)
    times = [
        x.t if isinstance(x, StateAt | InputAt) else x.end
        for x in targets
        if not isinstance(x, Functional)
    ]
    last = jnp.hstack([system.t0, *times, *(sensor.ts for sensor in sensors.values())]).max()
    problem = eqx.tree_at(
        lambda p: p.system.t1, problem, jnp.where(jnp.isinf(system.t1), last, system.t1)
    )
    now = jnp.max(jnp.array(times)) if len(times) == len(targets) else last
    now += time_rounding(system.t0, now - system.t0)
    later = {name: jnp.repeat(s.ts[:, None] > now, channels(s), 1) for name, s in sensors.items()}
    return problem, {name: x | gaps.get(name, False) for name, x in later.items()}  # pyright: ignore[reportOperatorIssue]


def _tuned(
    models: Models, target: FamilyTargets | None, gaps: Missing, checks: Checks, throw: bool
) -> Tuned:
    tuning = tune(models, target, lambda problem, own: _up_to(problem, own, gaps), checks)
    return Tuned.of(models, tuning, checks, throw)


def refuse_for_a_family(**arguments: object) -> None:
    """None of these arguments may be given."""
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(
            f"{name}= needs a single Problem, but was given with a Family, whose worst errors are "
            "those of one linear filter, tuned beforehand. Leave it out, or filter one member."
        )


class FamilyFiltered(eqx.Module):
    """What `kalman_bucy` gives for a `Family`. Each sigma is the worst error over the members.

    Each answer runs the filter, so keep what you need more than once.

    Attributes:
        ts: (Q,).
    """

    ts: Float[Array, " Q"]
    _tuned: Tuned = eqx.field(repr=False)
    _data: Data = eqx.field(repr=False)
    _gaps: Missing = eqx.field(repr=False)
    _throw: bool = eqx.field(static=True, repr=False)

    @property
    def result(self) -> RESULTS:
        """How the computation ended."""
        return self._tuned.result

    @property
    def _reading(self) -> Reading:
        return Reading(self._tuned, self._data, self._gaps, smooth=False)

    @property
    def mean(self) -> Float[Array, "Q n"]:
        """The state, if it means the same in all members."""
        return self.output(None)

    @property
    def sigma(self) -> Float[Array, "Q n"]:
        """The error of each component of `mean`."""
        return self.output_sigma(None)

    def forecast(self, ts: Times, **plan: object) -> NoReturn:
        """Refused, with what to do instead."""
        raise ValueError(NO_FAMILY)

    def output(self, H: Outputs) -> Float[Array, "Q m"]:
        """Each row of H x, for a matrix `H` of shape (m, n) or a function from a member to one."""
        return self._reading.estimate(H, self.ts, self._throw)

    def output_sigma(self, H: Outputs) -> Float[Array, "Q m"]:
        """The error of `output`."""
        return self._reading.sigma(H, self.ts, self._throw)


def family_filtered(
    models: Models,
    data: Readings,
    ts: Times,
    target: FamilyTargets | None,
    missing: Masks | None,
    throw: bool,
) -> FamilyFiltered:
    """`kalman_bucy` of a family."""
    checks = Checks()
    readings, gaps = checked_record(models, data, missing, checks)
    tuned = _tuned(models, target, gaps, checks, throw)
    return FamilyFiltered(as_times(ts, "ts"), tuned, readings, gaps, throw)


class FamilyFilter(eqx.Module):
    """What `start_filter` gives for a `Family`: the filter at time `t`, with its worst errors.

    Attributes:
        t: the present time.
        result: how the updates so far ended.
    """

    t: Float[Array, ""]
    result: RESULTS
    _tuned: Tuned = eqx.field(repr=False)
    _others: tuple = eqx.field(repr=False)  # as `Tuned.others` gives them
    _states: tuple[bands.Running, ...] = eqx.field(repr=False)  # one for each of the `groups`
    _taken: dict[str, Int[Array, ""]] = eqx.field(repr=False)
    _throw: bool = eqx.field(static=True, repr=False)

    @property
    def mean(self) -> Float[Array, " n"]:
        """The state, if it means the same in all members."""
        return self.output(None)

    @property
    def sigma(self) -> Float[Array, " n"]:
        """The error of each component of `mean`."""
        return self.output_sigma(None)

    @with_own_settings
    def output(self, H: Outputs) -> Float[Array, " m"]:
        """Each row of H x, for a matrix `H` of shape (m, n) or a function from a member to one."""
        tuned = self._tuned
        rows = rows_of(tuned.members, tuned.problems, H, Checks())
        return bands.running_output(self._states[0], tuned.scales, rows)

    @with_own_settings
    def output_sigma(self, H: Outputs) -> Float[Array, " m"]:
        """The error of `output`."""
        tuned, (members, problems) = self._tuned, self._others
        rows = rows_of([*tuned.members, *members], [*tuned.problems, *problems], H, Checks())
        pairs = zip(self._states, groups(tuned.scales, len(rows)), strict=True)
        errors = [bands.running_error(state, x.scales, x.of(rows)) for state, x in pairs]
        return root_of(functools.reduce(jnp.maximum, errors))

    def innovations(self, name: str) -> NoReturn:
        """Refused: each member has its own covariance for them."""
        raise ValueError(
            f"innovations({name!r}) needs the filter of a single Problem, but this is a Family's. "
            "Start a filter on one member."
        )

    def forecast(self, ts: Times, **plan: object) -> NoReturn:
        """Refused, with what to do instead."""
        raise ValueError(NO_FAMILY)

    @with_own_settings
    def update(
        self,
        t: Scalar,
        data: Arrivals | None = None,
        *,
        known: CoefficientLike | None = None,
        problem: None = None,
    ) -> "FamilyFilter":
        """The filter at a later time `t`. As `RunningFilter.update`, but with no new `problem`."""
        refuse_for_a_family(problem=problem)
        checks, problems = Checks(), [*self._tuned.problems, *self._others[1]]
        given = [
            checked_update(x, self.t, self._taken, t, as_arrivals(data), known, checks)
            for x in problems
        ]
        posed = [
            next_stretch(x, self.t, self._taken, *y, checks)
            for x, y in zip(problems, given, strict=True)
        ]
        (t, _, _), (stretch, readings, horizon) = given[0], posed[0]
        request = Request(missing=missing_in(stretch, readings), horizon=horizon)
        taken = {name: count + (name in readings) for name, count in self._taken.items()}
        new = dataclasses.replace(self, t=t, _taken=taken)
        return _advanced(new, [x for x, _, _ in posed], request, readings, checks)


def _advanced(
    old: FamilyFilter, stretches: Sequence[Problem], request: Request, data: Data, checks: Checks
) -> FamilyFilter:
    """The filter with the states at the end of a stretch. Before the first it has none."""
    route, resumes, states = old._tuned.models.route, bool(old._states), []
    # A control may come at any update, and acts through the members' means.
    blocks, result = blocks_of(stretches, request, checks, route, with_mean=True, resumes=resumes)
    result = earlier_failure_or(old.result, result)
    for i, group in enumerate(groups(old._tuned.scales, len(blocks))):
        asked = group.of(blocks), group.scales, data, group.judged
        state, result = bands.advance(*asked, old._states[i] if resumes else None, result, route)
        states.append(state)
    return dataclasses.replace(
        old, result=result, _states=checks.finish(tuple(states), result, old._throw)
    )


def start_family_filter(models: Models, target: FamilyTargets | None, throw: bool) -> FamilyFilter:
    """`start_filter` of a family."""
    checks = Checks()
    tuned = _tuned(models, target, {}, checks, throw)
    others, first = tuned.others(checks), tuned.problems[0]
    if not any(len(sensor.ts) for sensor in sampled_sensors(first).values()):
        raise ValueError(
            "A filter for a family is tuned on its sensors' own times, and they have none. Give "
            "each the times of a typical record."
        )
    problems, taken = [*tuned.problems, *others[1]], {}
    for problem in problems:
        message = "A running filter needs the same t0 in all members"
        checks.refuse(message, lambda a, b: a != b, problem.system.t0, first.system.t0)
        taken |= no_samples_taken(problem)
    blank = FamilyFilter(first.system.t0, tuned.result, tuned, others, (), taken, throw)
    return _advanced(blank, list(map(first_stretch, problems)), Request(), {}, checks)
