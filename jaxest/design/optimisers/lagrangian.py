"""Descent under the limits of `subject_to`, by the method of multipliers.

The default method descends on the augmented Lagrangian of penalty.py, the multipliers are updated
where it stops, and it descends again. When they have settled, restoration.py steps inside the
limits. A user's optax optimiser makes the first of these descents.

All of it is one `Method`, so a search with limits has the same starts, rounds and probes as any.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.host import cheap_when, largest, select, when, xp
from ..domains.product import Point, Space, unevaluated
from ..tolerances import active_room
from ..types import Count, Flag, Real, Vector
from . import restoration
from .descent import Descent, QuasiNewton
from .optax import Steps, WithOptax
from .penalty import Penalty, no_penalty
from .progress import BLOCKED, NO_MINIMUM, RUNNING, SUCCESSFUL, UNFINISHED

UPDATING, DESCENDING, RESTORING = np.arange(3, dtype=np.int64)
_UNSOLVED = np.int64(-2)  # in place of a status, for a point that says nothing of the multipliers
MOST_UPDATES, _MOST_STIFFNESS = 100, 1e15


class LimitedDescent(NamedTuple):
    """The state of a `Multipliers` method."""

    best: Point  # the lowest that meets the limits, or else the nearest to them
    steps: Count
    status: Count
    phase: Count
    target: tuple[Vector, Vector]  # the `aim` between descents
    inner: Descent
    opening: Steps | None  # the descent of an optax optimiser
    opens: Flag  # whether that is the one under way
    penalty: Penalty
    updates: Count
    roughly: Flag  # whether a descent may stop before its minimum
    ending: Count  # the status of the last descent; RUNNING if it was stopped as near enough
    restoring: restoration.Restoration

    @property
    def aim(self) -> tuple[Vector, Vector]:
        """As for `Descent`."""
        aim = self.inner.aim
        aim = aim if self.opening is None else select(self.opens, self.opening.aim, aim)
        return select(self.phase == DESCENDING, aim, self.target)


def _better(best: Point, point: Point) -> Point:
    """The point that is nearer to meeting the limits or, if both meet them, the lower."""
    units = xp.maximum(best.limits.units, point.limits.units)
    old, new = (((x.limits.values.clip(0) / units) ** 2).sum() for x in (best, point))
    nearer = point.usable & (~best.usable | (new < old))
    return select((point.rank < best.rank) | ((best.rank == np.inf) & nearer), point, best)


class Multipliers:
    """A `Method` for `count` limits. Its best point has the cost itself, without the penalty."""

    def __init__(self, inner: QuasiNewton, opening: WithOptax | None, count: int) -> None:
        self.inner, self.opening, self.count = inner, opening, count
        self.space: Space = inner.space

    def start(self, u: Vector, steps: Count) -> LimitedDescent:
        """See `Method.start`."""
        return LimitedDescent(
            best=unevaluated(u, self.count),
            steps=steps,
            status=RUNNING,
            phase=UPDATING,
            target=(u, u),
            inner=self.inner.start(u, np.int64(0)),
            opening=self.opening and self.opening.start(u, np.int64(-1)),
            opens=np.bool_(self.opening is not None),
            penalty=no_penalty(self.count),
            updates=np.int64(0),
            roughly=np.True_,
            ending=_UNSOLVED,
            restoring=restoration.begin(u),
        )

    def advance(self, state: LimitedDescent, point: Point, origin: Vector) -> LimitedDescent:
        """See `Method.advance`. An update hands its point on to whatever follows it."""
        steps = state.steps + (state.phase != DESCENDING)
        state = state._replace(best=_better(state.best, point), steps=steps)
        state = when(state.phase == UPDATING, partial(self._update, state, point), state)
        descend = partial(self._descend, state, point, origin)
        state = cheap_when(state.phase == DESCENDING, descend, state)
        return when(state.phase == RESTORING, partial(self._restore, state, point), state)

    def heads_for(self, state: LimitedDescent, minimum: Vector, cost: Real) -> Flag:
        """See `Method.heads_for`. At a constrained minimum the Lagrangian is the cost."""
        return (state.phase == DESCENDING) & self.inner.heads_for(state.inner, minimum, cost)

    def _descend(self, state: LimitedDescent, point: Point, origin: Vector) -> LimitedDescent:
        penalty, old = state.penalty, state.inner
        merit = penalty.added_to(point)
        inner = cheap_when(~state.opens, partial(self.inner.advance, old, merit, origin), old)
        # While the multipliers are far off, a rough minimum serves to correct them.
        gap, turned = penalty.gap(point), inner.steps > old.steps
        promised = -inner.best.gradient @ inner.line.step
        modelled = (inner.memory.reach > 0) & (inner.best.cost == merit.cost) & ~inner.on_kink
        near = state.roughly & modelled & (promised + old.line.base.cost - merit.cost < 0.01 * gap)
        # The units of a distant start may no longer suit.
        slope = (point.gradient @ point.gradient) ** 0.5
        stale = modelled & (gap > 0) & (slope < 1e-3 * penalty.cost_unit)
        stale &= inner.steps > 20
        ended, steps = (inner.status != RUNNING) | (turned & (near | stale)), state.steps + turned
        ending = select((inner.status == RUNNING) & ~near, _UNSOLVED, inner.status)
        following, opening = (ended, ending, inner.best.u, steps), state.opening
        if self.opening is not None and opening is not None:
            method = self.opening.on(penalty.added_to)
            new = when(state.opens, partial(method.advance, opening, merit, origin), opening)
            steps = state.steps + (new.steps > opening.steps)
            ending = select(new.status == UNFINISHED, RUNNING, new.status)
            own = new.status != RUNNING, ending, new.best.u, steps
            following, opening = select(state.opens, own, following), new
        ended, ending, u, steps = following
        state = state._replace(inner=inner, opening=opening, steps=steps)
        after = state._replace(phase=UPDATING, ending=ending, target=(u, u), opens=np.False_)
        return select(ended, after, state)

    def _update(self, state: LimitedDescent, point: Point) -> LimitedDescent:
        """At the end of a descent: go on from here, go back to the best point, or restore."""
        old, best, ending = state.penalty, state.best, state.ending
        on_kink, error = state.inner.on_kink, old.error(point)
        noise = abs(point.cost) * self.inner.tolerance ** (1 - on_kink / 4)  # of that descent
        solved, away = ending != _UNSOLVED, (ending == NO_MINIMUM) | ~point.usable
        # Weights that are too low let a descent run off, or into a hollow outside the limits.
        lost = away | (solved & (old.added_to(best).cost < old.added_to(point).cost - 100 * noise))
        shrinkage = select(solved, old.shrinkage(point), np.float64(0))
        stalled = away | (lost & ~point.meets_limits) | (shrinkage > 0.2)
        # A rough minimum that stalls may only have been too rough.
        too_soft = stalled & (ending != RUNNING)
        stiffness = old.stiffness * 10.0**too_soft * 10.0 ** (too_soft & (away | (shrinkage > 0.9)))
        penalty = select(solved & ~lost, old.updated(point), old)._replace(stiffness=stiffness)
        penalty = select(lost, penalty, penalty.measured_at(point, ~stalled & (state.updates > 0)))

        # A cost near 0 makes every slope look steep, so judge it against the cost's own gradient.
        downhill = self.space.project(
            point.u - old.added_to(point).gradient / penalty.cost_unit, point.u
        )
        is_stationary = largest(downhill - point.u) <= active_room() ** 0.5
        ending = select((ending == BLOCKED) & on_kink & is_stationary, SUCCESSFUL, ending)
        level = (old.gap(point) <= 10 * noise) & (error <= active_room() ** 0.5)
        rounded = stalled & (error**2 * old.cost_unit <= 0.01 * noise)
        settled = ~lost & (level | rounded | (error <= active_room()))
        settled &= (ending == SUCCESSFUL) | (ending == BLOCKED)
        spent = (stiffness > _MOST_STIFFNESS) | (state.updates >= MOST_UPDATES)
        spent |= ending == UNFINISHED
        endless = (ending == NO_MINIMUM) & (point.meets_limits | spent)

        inner = self.inner.start(point.u, np.int64(-1))
        inner = select(
            stalled | (ending != RUNNING), inner, inner._replace(memory=state.inner.memory)
        )
        return state._replace(
            status=select(endless, NO_MINIMUM, RUNNING),
            phase=select(
                (settled | spent) & ~endless, RESTORING, select(lost, UPDATING, DESCENDING)
            ),
            target=(best.u, best.u),
            inner=inner,
            penalty=penalty,
            updates=state.updates + 1,
            roughly=~on_kink & (~stalled | (state.roughly & too_soft)),
            ending=select(settled, ending, select(spent, UNFINISHED, _UNSOLVED)),
        )

    def _restore(self, state: LimitedDescent, point: Point) -> LimitedDescent:
        before, multipliers = state.restoring, state.penalty.multipliers
        restoring, u, going = restoration.step_inside(self.space, before, point)
        newton = (before.steps == 0) & (multipliers > 0).any() & (state.ending != UNFINISHED)
        on_limits = partial(restoration.newton_step, self.space, point, multipliers > 0)
        inside = restoration.is_inside(before, point) & ~newton
        ended = inside | ~point.usable | ~(going | newton)
        found = point._replace(limits=point.limits._replace(multipliers=multipliers))
        best = select(inside & (state.ending != UNFINISHED), found, state.best)
        status = select(inside | (state.ending == UNFINISHED), state.ending, BLOCKED)
        return state._replace(
            best=best,
            status=select(ended, status, RUNNING),
            target=(cheap_when(newton, on_limits, u), point.u),
            restoring=restoring,
        )
