"""Rounds of attempts: from the user's start and random designs, then from changes to the best.

The descent from the user's start opens the first round alone. Most of the others then lead to a
minimum that is already known, and can stop as soon as that is plain.

A descent can also end on a saddle, or at a singular design. So the last round starts just beside
the best design, and that counts as a minimum only if nothing lower is found from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float

from ...model.arguments import Key
from ...numerics.tolerances import epsilon
from ...runtime.host import nonzero_or_one, select, xp
from ..domains.product import Point, Space
from ..domains.random import Seed, uniform
from ..types import Count, Flag, Vector
from .attempt import DRAWS, Attempts, Ending, Launch
from .descent import CREEPING_GAIN, QuasiNewton
from .lagrangian import MOST_UPDATES, Multipliers
from .optax import WithOptax
from .progress import (
    BLOCKED,
    INFINITY,
    INVALID,
    LIMIT_NOT_MET,
    NO_FINITE_COST,
    NO_MINIMUM,
    SUCCESSFUL,
)

_MOST_ROUNDS = 6


class SearchOptions(NamedTuple):
    """The options of `optimise` that shape the search."""

    starts: int = 8
    optimiser: optax.GradientTransformation | None = None
    max_steps: int = 1000
    tolerance: float | None = None
    limits: int = 0  # how many come with each cost


class Standing(NamedTuple):
    """The state of a search between two rounds."""

    going: Flag
    opening: Flag  # whether the next descent is the first one, from the user's start
    rounds: Count
    nudges: Count  # rounds started just beside the best design
    nudging: Flag
    leader: Ending  # with the cost of the user's start as its first
    local_costs: Float[np.ndarray, "rounds starts"]  # inf where a descent found no minimum

    @property
    def ends(self) -> Vector:
        """The local costs, lowest first. They begin with the leader's, even if it is no minimum."""
        ends, cost = xp.sort(self.local_costs.ravel()), self.leader.best.cost
        return select(ends[0] <= cost, ends, xp.append(cost, ends[:-1]))


class Rounds:
    """The steps of a search: take the `plans`, carry out each, and `advance` with the outcomes."""

    def __init__(
        self, space: Space, options: SearchOptions, seed: Seed, evaluate: Callable[[Vector], Point]
    ) -> None:
        """`evaluate` is called only by an optax optimiser with a line search of its own."""
        self.space, self.seed = space, seed
        self.starts, optimiser, steps, tolerance, limits = options
        self.tolerance = max(1e-12, epsilon()) if tolerance is None else tolerance
        default, own = QuasiNewton(space, steps, self.tolerance), None
        if optimiser is not None:
            own = WithOptax(optimiser, evaluate, space, steps, self.tolerance)
        method = own or default
        if limits:
            method, steps = Multipliers(default, own, limits), (steps + 2) * (MOST_UPDATES + 2)
        self.attempts = Attempts(space, method, steps, self.tolerance)
        self.most = _MOST_ROUNDS if self.starts > 1 and optimiser is None else 1

    def start(self, valid: Flag) -> Standing:
        """The standing before the first round. There is none unless the search is `valid`."""
        nobody = Ending(self.attempts.nowhere, INVALID, np.False_, INFINITY)
        none, costs = np.int64(0), np.full((self.most, self.starts), np.inf)
        return Standing(valid, np.True_, none, none, np.False_, nobody, costs)

    def plans(self, standing: Standing) -> Launch:
        """The plans of the next round, stacked."""
        index, later = np.arange(self.starts), standing.rounds > 0
        best, status, *_ = standing.leader
        confirming = standing.nudging & (status == SUCCESSFUL)  # for which one descent is enough
        minimum = select((status == SUCCESSFUL) & ~confirming, best.cost, np.float64(np.nan))
        return Launch(
            active=standing.going
            & select(confirming, index == 0, later | ((index == 0) == standing.opening)),
            near=xp.broadcast_to(best.u, (self.starts, self.space.size)),
            minimum=xp.broadcast_to(minimum, index.shape),
            share=((index > 0) | later) * select(standing.nudging, 1e-3, 1.0),
            local=xp.broadcast_to(later & ~standing.nudging, index.shape),
            row=index * DRAWS,  # pyright: ignore
            # The lowest draws tend to share a basin, so half are taken as they come.
            takes_lowest=(index >= self.starts // 2) & ~standing.nudging,
        )

    def random(self, standing: Standing) -> Float[np.ndarray, "rows randoms"]:
        """The random numbers of the next round, with a row for each draw."""
        shape = self.starts * DRAWS, self.space.randoms
        return uniform(self.seed, standing.rounds + standing.nudges, shape)

    def advance(self, standing: Standing, outcomes: Ending) -> Standing:
        """The standing after a round, whose outcomes are stacked."""
        old, found, nudging = standing.leader, outcomes.best, standing.nudging
        ranks = xp.where(found.usable | (found.cost == -np.inf), found.cost, np.inf)
        if found.limits is not None:
            ranks = xp.where((found.limits.values > 0).any(1), np.inf, ranks)
        old = select(standing.opening, jax.tree.map(lambda x: x[0], outcomes), old)
        before, least = old.best.rank, max(1e-7, 100 * self.tolerance)

        # A confirming descent counts only if it is clearly lower.
        confirming = nudging & (old.status == SUCCESSFUL)
        ranks = xp.where(confirming & (ranks >= before - least * abs(before)), np.inf, ranks)

        # Among equals, prefer a descent that finished, and then the earliest.
        every, status = xp.append(before, ranks), xp.append(old.status, outcomes.status)
        lowest = every.argmin()
        close = every <= every[lowest] + 100 * self.tolerance * abs(every[lowest])
        finished = close & (status == SUCCESSFUL) & (status[lowest] != NO_MINIMUM)
        choice = select(finished.any(), finished.argmax(), lowest)
        if found.limits is not None:
            choice = select(every[lowest] == np.inf, _nearest_to_limits(old.best, found), choice)
        chosen = jax.tree.map(lambda x: x[choice - 1], outcomes)
        leader = select(choice == 0, old, chosen._replace(first_cost=old.first_cost))
        # Descents that creep towards one singular design stop at various distances from it.
        tied = every <= every[lowest] + CREEPING_GAIN * abs(every[lowest])
        leader = leader._replace(singular=(tied & xp.append(old.singular, outcomes.singular)).any())
        # A singular design is a minimum if descents from regular designs beside it lead back there.
        # They must fall most of the way: one that is blocked where it starts shows nothing.
        excess, rise = ranks - before, outcomes.first_cost - before
        slack = xp.maximum(least * abs(before), xp.minimum(CREEPING_GAIN * abs(before), rise / 10))
        returned = nudging & (excess >= -least * abs(before)).all() & (excess <= slack).any()
        leader = select(returned, leader._replace(status=SUCCESSFUL), leader)

        row = (np.arange(self.most) == standing.rounds)[:, None] & ~nudging
        midway = standing.opening & (self.starts > 1)
        rounds = select(nudging | midway, standing.rounds, standing.rounds + 1)
        nudges = select(nudging, standing.nudges + 1, standing.nudges)
        gained = (rounds == 1) | (before - ranks.min() > least * abs(before))
        gained |= (old.status == LIMIT_NOT_MET) & (ranks.min() < np.inf)
        hopeless = (leader.status == NO_MINIMUM) | (leader.status == NO_FINITE_COST)
        explore = midway | (~nudging & gained & ~hopeless & (rounds < self.most))
        in_doubt = ((leader.status == BLOCKED) & leader.singular) | (
            ((leader.status == SUCCESSFUL) | (leader.status == LIMIT_NOT_MET)) & ~nudging
        )
        in_doubt |= (old.status == LIMIT_NOT_MET) & (leader.status == SUCCESSFUL)
        nudge = ~explore & in_doubt & (nudges < _MOST_ROUNDS)
        arrived = (outcomes.status == SUCCESSFUL) | outcomes.singular
        costs = xp.where(row & arrived, ranks, standing.local_costs)
        return Standing(explore | nudge, np.False_, rounds, nudges, nudge, leader, costs)


def _nearest_to_limits(leader: Point, others: Point) -> Count:
    """Of the leader and then the others, which breaks the limits least, whatever their units."""
    usable = xp.append(leader.usable, others.usable)
    values = xp.vstack([leader.limits.values, others.limits.values])
    excess = xp.where(usable[:, None] & (values > 0), values, 0.0)
    shares = excess / nonzero_or_one(excess.max(0))
    return xp.where(usable, (shares**2).sum(1), np.inf).argmin()


def seed_of(key: Key | None) -> Seed:
    """The unsigned words of a JAX key or an integer, known or traced. None stands for 0."""
    if key is None or isinstance(key, int | np.integer):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)  # as in jax.random.key
    if not eqx.is_array(key):
        raise ValueError(f"key must be a JAX key or an integer, but is {key!r:.80}.")
    if not key.ndim and jax.numpy.issubdtype(key.dtype, np.integer):
        key = jax.random.key(key)
    return xp.asarray(jax.random.key_data(key))
