"""The search of a traced call, driven by loops on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ...numerics.backend import select, while_loop
from ...numerics.primitives import take
from ..domains.base import Flag, Vector
from ..domains.product import Space
from .attempt import DONE, Attempt, Attempts, Outcome, Plan
from .progress import Point
from .rounds import Rounds, Settings, Standing

Step: TypeAlias = Callable[[Attempt, Plan], Attempt]


def _going(state: Attempt) -> Flag:
    """Whether any member of a batch goes on. The others are done, so a step leaves them alone."""
    return eqxi.unvmap_any(state.phase != DONE)


def _side_by_side(attempts: Attempts, step: Step, plans: Plan) -> Outcome:
    def carry_out(plan: Plan) -> Outcome:
        end = while_loop(_going, partial(step, plan=plan), attempts.start(plan))  # pyright: ignore
        return attempts.outcome(end, plan)

    return jax.vmap(carry_out)(plans)


def _in_turn(attempts: Attempts, step: Step, plans: Plan) -> Outcome:
    """One active plan after another, in one loop. A member of a batch then waits for no other."""
    plan_at = lambda turn: jax.tree.map(lambda x: take(x, turn), plans)
    index, first = jnp.arange(len(plans.row)), plans.active.argmax()
    last = first + plans.active.sum() - 1

    def go_on(carry: Any) -> Any:
        turn, state, outcomes = carry
        state = step(state, plan := plan_at(turn))
        # Each step writes its attempt's row, so the last one leaves the outcome there.
        row, outcome = plan.active & (index == turn), attempts.outcome(state, plan)
        outcomes = jax.vmap(select, (0, None, 0))(row, outcome, outcomes)
        over = (state.phase == DONE) & (turn < last)
        return turn + over, select(over, attempts.start(plan), state), outcomes

    none = jax.vmap(lambda plan: attempts.outcome(attempts.start(plan), plan))(plans)
    start = first, attempts.start(plan_at(first)), none
    return while_loop(lambda carry: _going(carry[1]), go_on, start)[2]


def search_on_device(
    evaluate: Callable[[Vector], Point], space: Space, settings: Settings, seed: Any, valid: Flag
) -> Standing:
    """The standing after the last round."""
    rounds = Rounds(space, settings, seed, evaluate)
    # On a CPU the attempts take turns, so that no work is done for one that has ended.
    attempts, run = rounds.attempts, _in_turn if jax.default_backend() == "cpu" else _side_by_side

    def one_round(standing: Standing) -> Standing:
        plans, random = jax.tree.map(jnp.asarray, rounds.plans(standing)), rounds.random(standing)

        def step(state: Attempt, plan: Plan) -> Attempt:
            return attempts.advance(state, plan, evaluate(attempts.propose(state, plan, random)))

        return rounds.advance(standing, run(attempts, step, plans))

    return while_loop(lambda standing: standing.going, one_round, rounds.start(jnp.asarray(valid)))
