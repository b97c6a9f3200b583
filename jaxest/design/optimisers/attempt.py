"""One attempt at a minimum, as a state machine: choose a start, descend, and probe the end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from ..._compat.tracing import batch_any
from ...runtime.host import cheap_when, is_traced, select, when, xp
from ...runtime.iterate import iterate
from ..domains.product import Point, Space
from ..types import Count, Flag, Real, Rows, Vector
from . import verdict
from .descent import Descent
from .lagrangian import LimitedDescent
from .optax import Steps
from .progress import (
    INFINITY,
    LIMIT_NOT_MET,
    NO_FINITE_COST,
    NO_MINIMUM,
    RUNNING,
    SUCCESSFUL,
    UNFINISHED,
    Method,
)

DRAWS = 12  # the most random designs that an attempt chooses its start from
CHOOSING, DESCENDING, PROBING, DONE = np.arange(4, dtype=np.int64)


class Launch(NamedTuple):
    """Where an attempt starts: at `near`, moved by `share` of the way to a random draw."""

    active: Flag
    near: Vector
    minimum: Real  # the cost at `near` if that is a minimum, and else NaN
    share: Real
    local: Flag  # whether a draw changes only a part of `near`
    row: Count  # of its first draw, among the round's random numbers
    takes_lowest: Flag  # whether to take the lowest draw, and not the first that is usable


class Attempt(NamedTuple):
    """The state of an attempt."""

    phase: Count
    draws: Count
    first: Point
    origin: Vector
    descent: Descent | Steps | LimitedDescent
    verdict: verdict.Verdict
    merged: Flag  # whether it was stopped on its way to the minimum of its plan


class Ending(NamedTuple):
    """How an attempt ended, and the cost at which it began."""

    best: Point
    status: Count
    singular: Flag
    first_cost: Real


class Attempts:
    """The steps of an attempt: `propose` a point, have it evaluated, and `advance`."""

    def __init__(self, space: Space, method: Method, max_steps: int, tolerance: float) -> None:
        self.space, self.method = space, method
        self.max_steps, self.tolerance = max_steps, tolerance
        self.unstarted = method.start(space.start, np.int64(-1)), verdict.undecided(space.size)
        self.nowhere: Point = self.unstarted[0].best  # unevaluated, with room for any limits

    def start(self, plan: Launch) -> Attempt:
        """The state before the first point. Unless the plan is active, it is done already."""
        u, phase = self.space.start, select(plan.active, CHOOSING, DONE)
        return Attempt(phase, np.int64(0), self.nowhere, u, *self.unstarted, np.False_)

    def propose(self, state: Attempt, plan: Launch, random: Rows) -> Vector:
        """The next point to evaluate, which is in the domain."""
        space, best = self.space, state.descent.best

        def drawn() -> tuple[Vector, Vector]:
            row = xp.take(random, plan.row + state.draws, axis=0, mode="clip")
            u = space.sample(row, near, plan.local)
            return select(plan.share == 1, (u, u), (near + plan.share * (u - near), near))

        def probe() -> tuple[Vector, Vector]:
            return verdict.aim(state.verdict, space, best, state.origin), best.u

        near, choosing = plan.near, state.phase == CHOOSING
        aim = select(state.phase == DESCENDING, state.descent.aim, (near, near))
        aim = when(choosing & (plan.share > 0), drawn, aim)
        return space.project(*when(state.phase == PROBING, probe, aim))

    def advance(self, state: Attempt, plan: Launch, point: Point) -> Attempt:
        """Take in the point that was proposed. An attempt that is done stays as it is."""
        phase, old = state.phase, state
        choose, unchosen = (
            partial(self._choose, old, plan, point),
            (old.first, old.draws, np.False_),
        )
        first, draws, chosen = cheap_when(phase == CHOOSING, choose, unchosen)
        probe = partial(self._probe, old, point)
        found, again, origin = when(phase == PROBING, probe, (old.verdict, np.False_, old.origin))
        state = old._replace(first=first, draws=draws, verdict=found)

        # Either of those may begin a descent, which then takes the same point as its first.
        point, origin = select(chosen, (first, first.u), (point, origin))
        state = select(chosen, state._replace(phase=DONE), state)
        state = cheap_when(
            (chosen & first.usable) | again, lambda: self._restart(state, point.u, origin), state
        )
        state = self._descend(state, plan, point)
        decided = (state.phase == PROBING) & ~state.verdict.pending.any()
        return select(decided, state._replace(phase=DONE), state)

    def outcome(self, state: Attempt, plan: Launch) -> Ending:
        """What an attempt that is done has found."""
        first, found = state.first, state.verdict
        never_began = select(first.cost == -np.inf, NO_MINIMUM, NO_FINITE_COST)
        reached = state.descent.best, found.status
        best, status = select(first.usable, reached, (first, never_began))
        known = (
            best._replace(u=plan.near, cost=plan.minimum, limits=self.nowhere.limits),
            SUCCESSFUL,
        )
        best, status = select(state.merged, known, (best, status))
        status = select(best.usable & ~best.meets_limits, LIMIT_NOT_MET, status)
        return Ending(best, status, found.singular, first.cost)

    def _restart(self, state: Attempt, u: Vector, origin: Vector) -> Attempt:
        descent = self.method.start(u, state.descent.steps)
        return state._replace(phase=DESCENDING, origin=origin, descent=descent)

    def _choose(self, state: Attempt, plan: Launch, point: Point) -> tuple[Point, Count, Flag]:
        """The best of the draws so far, their number, and whether they are enough."""
        lower = (state.draws == 0) | (point.rank < state.first.rank)
        if point.limits is not None:  # It may be that no draw meets them.
            lower |= point.usable & ~state.first.usable & (state.first.rank == np.inf)
        first = select(lower, point, state.first)
        last = (state.draws + 1 == DRAWS) | (plan.share == 0)
        return first, state.draws + 1, last | (first.usable & ~plan.takes_lowest)

    def _probe(self, state: Attempt, point: Point) -> tuple[verdict.Verdict, Flag, Vector]:
        best, origin = state.descent.best, state.origin
        point = select(point.meets_limits, point, point._replace(cost=INFINITY))
        return verdict.advance(state.verdict, self.space, best, origin, point, self.tolerance)

    def _descend(self, state: Attempt, plan: Launch, point: Point) -> Attempt:
        descending = state.phase == DESCENDING
        step = partial(self.method.advance, state.descent, point, state.origin)
        descent = when(descending, step, state.descent)
        ended = descending & (descent.status != RUNNING)
        heads = partial(self.method.heads_for, descent, plan.near, plan.minimum)
        merged = cheap_when(descending & ~ended, heads, state.merged)

        def probes() -> verdict.Verdict:
            # Each new descent counts as a step, so this ends a chain of them.
            spent = descent.steps > self.max_steps + self.space.size
            status = select(spent, UNFINISHED, descent.status)
            return verdict.begin(self.space, descent.best, status, state.origin, self.tolerance)

        phase = select(merged, DONE, select(ended, PROBING, state.phase))
        found = when(ended, probes, state.verdict)
        return state._replace(phase=phase, descent=descent, verdict=found, merged=merged)


Step: TypeAlias = Callable[[Attempt, Launch], Attempt]


class _Turn(NamedTuple):
    """The state of a round: the attempt under way, and the outcomes of those before it."""

    index: Count
    plan: Launch
    attempt: Attempt
    outcomes: Ending


def _goes_on(attempt: Attempt) -> Flag:
    """Whether any member of a batch goes on. The others are done, so a step leaves them alone."""
    unfinished = attempt.phase != DONE
    return batch_any(unfinished) if is_traced(unfinished) else unfinished


def in_turn(attempts: Attempts, step: Step, plans: Launch) -> Ending:
    """One active plan after another, in one loop. A member of a batch then waits for no other."""
    rows, first = np.arange(np.size(plans.row)), xp.argmax(plans.active)
    last = first + plans.active.sum() - 1

    def begin(index: Count, outcomes: Ending) -> _Turn:
        plan = Launch(*(xp.take(x, index, axis=0) for x in plans))
        return _Turn(index, plan, attempts.start(plan), outcomes)

    def finish(turn: _Turn) -> _Turn:
        mine = turn.plan.active & (rows == turn.index)
        outcomes = jax.tree.map(
            lambda old, new: xp.where(mine.reshape(-1, *[1] * np.ndim(new)), new, old),
            turn.outcomes,
            attempts.outcome(turn.attempt, turn.plan),
        )
        following = begin(xp.minimum(turn.index + 1, last), outcomes)
        return select(turn.index < last, following, turn._replace(outcomes=outcomes))

    def one_step(turn: _Turn) -> _Turn:
        turn = turn._replace(attempt=step(turn.attempt, turn.plan))
        return cheap_when(turn.attempt.phase == DONE, partial(finish, turn), turn)

    unstarted = Ending(attempts.nowhere, NO_FINITE_COST, np.False_, INFINITY)
    outcomes = jax.tree.map(lambda x: xp.broadcast_to(x, (len(rows), *np.shape(x))), unstarted)
    return iterate(lambda turn: _goes_on(turn.attempt), one_step, begin(first, outcomes)).outcomes


def side_by_side(attempts: Attempts, step: Step, plans: Launch) -> Ending:
    """All plans at once, which suits an accelerator."""

    def carry_out(plan: Launch) -> Ending:
        end = iterate(_goes_on, lambda attempt: step(attempt, plan), attempts.start(plan))
        return attempts.outcome(end, plan)

    return jax.vmap(carry_out)(plans)
