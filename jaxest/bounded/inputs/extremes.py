"""The outer bound and an attained value in each direction, on one chain of stages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from ...numerics.tolerances import epsilon
from ..rows import Rows, finite_or_zero
from ..solve import solve
from ..support import CONTRADICTORY, IMPRECISE, OPTIMAL, RUNNING
from .duality import extremal_path, proven_bound
from .interior import MOST_STEPS, Weights, acceptable, maximise
from .stages import Chain, Stages, unforced


class Objectives(NamedTuple):
    """D objectives, each x0 @ `initial` + x[`node`] @ `state`."""

    initial: Float[Array, "D k"]
    state: Float[Array, "D n"]
    node: Int[Array, " D"]


class Extremes(NamedTuple):
    """The answers. Those with the axis A are for the directions that were to be attained.

    Attributes:
        value: an outer bound, inf if there is none.
        multipliers: those of the rows, which prove it.
        status: RUNNING if the iterations did not converge.
        steps: of the interior-point method.
        gap: `value` less what an admissible input attains; inf if none was found.
        x0: the initial state that attains this, or NaN.
        state: the state at the objective's node.
        least: the lowest value of the objective on any admissible path that was found.
        rounding: a gap that is too small to mean anything.
    """

    value: Float[Array, " D"]
    multipliers: Float[Array, "D rows"]
    status: Int[Array, " D"]
    steps: Int[Array, " D"]
    gap: Float[Array, " A"]
    x0: Float[Array, "A k"]
    state: Float[Array, "A n"]
    least: Float[Array, " A"]
    rounding: Float[Array, " A"]


def objectives_of(chain: Chain, directions: Float[Array, "D size"]) -> Objectives:
    """Each direction at each time that was asked for, or on x0 if none was."""
    (n, k), (count, size) = chain.stages.C.shape, directions.shape
    widened = lambda width: jnp.pad(directions, ((0, 0), (0, width - size)))
    if not len(chain.asked):
        return Objectives(widened(k), jnp.zeros((count, n)), jnp.zeros(count, jnp.int32))
    state = jnp.tile(widened(n), (len(chain.asked), 1))
    return Objectives(jnp.zeros((len(state), k)), state, jnp.repeat(chain.asked, count))


def extremes(
    chain: Chain, objectives: Objectives, attain: np.ndarray, boxed: bool, max_steps: Any = -1
) -> Extremes:
    """Maximise each objective.

    Args:
        chain: the constraints.
        objectives: what to maximise.
        attain: the objectives for which the inner program is solved too.
        boxed: whether x0 is known to lie in a finite box, so that no bound is infinite.
        max_steps: the most steps for each objective; negative for the default.
    """
    count, exact = len(objectives.node), chain.pieces is None
    endless = np.zeros(count, bool) if boxed else _is_endless(chain, objectives)
    # The runs: the inner and the outer program with no objective, then each with its objectives.
    again = attain[: 0 if exact else None]
    source = np.concatenate([[0, 0], np.arange(count), again])
    place = np.arange(len(source))
    inner, aimed = (place == 0) | (place >= 2 + count), (place >= 2) & ~endless[source]
    wanted = jax.tree.map(lambda x: x[attain], objectives)
    limit = jnp.where(max_steps < 0, MOST_STEPS, max_steps)
    goal = epsilon() ** (0.75 if exact else 0.55)

    def run(known: tuple[Array, Array], task: tuple[Any, ...]) -> tuple[tuple, tuple]:
        (admissible, refuted), ((initial, state, node), place, inner, aimed) = known, task
        at_node = (jnp.arange(len(chain.moves)) == node)[:, None] * state[None]
        weights = Weights(aimed * initial, aimed * at_node)
        used = ~inner | (np.arange(chain.stages.axes.shape[1]) == 0)
        stages = chain.stages._replace(axes=chain.stages.axes * used[None, :, None, None])
        needless = refuted | jnp.where(inner, (place > 0) & ~admissible, (place == 1) & admissible)
        steps = jnp.where(needless, 0, jnp.where(place < 2, MOST_STEPS, limit))
        found = maximise(*jax.lax.stop_gradient((stages, weights)), goal, steps)
        found = jax.tree.map(lambda x: checkpoint_name(x, "iterate"), found)

        # A direction of zeros needs no multipliers, and its run ends before they have died out.
        trivial = (place >= 2) & ~(jnp.any(weights.x0 != 0) | jnp.any(weights.x != 0))
        value, multipliers, margin = proven_bound(
            chain, weights, found._replace(unit=~trivial * found.unit)
        )
        x0, x = extremal_path(chain._replace(stages=stages), weights, found)
        feasible = (found.infeasibility < epsilon() ** 0.5) & (inner | exact)
        refuted |= ~aimed & (value < -chain.accuracy * found.size)
        reached = wanted.initial @ x0 + jnp.sum(wanted.state * x[wanted.node], axis=1)
        negligible = 10 * acceptable() * found.size + 2 * margin
        answers = value, multipliers, found.error, negligible, found.steps
        return (admissible | feasible, refuted), (answers, (feasible, x0, x[node], reached))

    tasks = jax.tree.map(lambda x: x[source], objectives), place, inner, aimed
    (_, refuted), (answers, paths) = jax.lax.scan(run, (jnp.array(False), jnp.array(False)), tasks)
    value, multipliers, error, negligible, steps = (x[2 : 2 + count] for x in answers)
    status = jnp.where((error < acceptable()) & (value < jnp.inf), OPTIMAL, RUNNING)
    status = jnp.where(refuted, CONTRADICTORY, jnp.where(jnp.isnan(value), IMPRECISE, status))
    value = jnp.where(endless, jnp.inf, value)

    feasible, x0, state, reached = paths
    least = jnp.min(jnp.where(feasible[:, None], reached, jnp.inf), axis=0)
    own = 2 + (attain if exact else count + np.arange(len(attain)))
    own = jnp.where(feasible[own], own, 0)
    gap = jnp.where(endless[attain], 0, value[attain] - reached[own, np.arange(len(attain))])
    gap = jnp.where(feasible[own], jnp.maximum(gap, 0), jnp.inf)
    x0, state = (jnp.where(feasible[own, None], x[own], jnp.nan) for x in (x0, state))
    return Extremes(value, multipliers, status, steps, gap, x0, state, least, negligible[attain])


def rows_on_x0(stages: Stages) -> tuple[Float[Array, "rows k"], Float[Array, "N n k"]]:
    """Each row and each state as a function of x0, with no input."""
    maps = unforced(stages.F, stages.C)
    return jnp.vstack([stages.G, (stages.H @ maps).reshape(-1, maps.shape[2])]), maps


def _is_endless(chain: Chain, objectives: Objectives) -> Bool[Array, " D"]:
    """Which objectives grow along a ray of x0 that no limit stops. The input, being bounded, has
    no part in that."""
    stages, (initial, state, node) = jax.lax.stop_gradient((chain.stages, objectives))
    d, maps = rows_on_x0(stages)
    rays = Rows(d.T, *(x - finite_or_zero(x) for x in stages.limits[:2]))
    found = solve(rays, initial + jnp.einsum("dn,dnk->dk", state, maps[node]), chain.accuracy)
    return (found.status == OPTIMAL) & (found.value == jnp.inf)
