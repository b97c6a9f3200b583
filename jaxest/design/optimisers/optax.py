"""Descent from one start with the user's optax optimiser, projected after each step."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...runtime.host import concrete, is_traced, largest, nonzero_or_one, select, when, xp
from ..domains.product import Point, Space, unevaluated
from ..types import Count, Flag, Real, Vector
from .descent import Descent, QuasiNewton
from .progress import BLOCKED, INFINITY, NO_MINIMUM, RUNNING, SUCCESSFUL, UNFINISHED, ran_away

_PATIENCE, _MOST_HALVINGS = 100, 20


def _update(
    optimiser: optax.GradientTransformation,
    slope: Array,
    state: optax.OptState,
    x: Array,
    cost: Real | Array,
    value_fn: Callable[[Array], Array] | None = None,
) -> tuple[optax.Updates, optax.OptState]:
    update = optax.with_extra_args_support(optimiser).update
    return update(slope, state, x, value=cost, grad=slope, value_fn=value_fn)


_compiled_update = jax.jit(_update, static_argnums=0)


def _has_line_search(optimiser: optax.GradientTransformation, x: Vector) -> bool:
    """Whether the optimiser calls the objective itself."""
    calls: list[Array] = []

    def objective(x: Array) -> Array:
        calls.append(x)
        return x.sum()

    try:
        jax.eval_shape(lambda x: _update(optimiser, x, optimiser.init(x), x, x.sum(), objective), x)
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            "This optimiser needs more than a search gives it, which is one vector of parameters, "
            "the cost and its gradient. optax.lookahead keeps two such vectors, so pass its inner "
            "optimiser instead. optax.contrib.sophia differentiates the objective twice, so pass "
            f"optax.adam or leave `optimiser` out. The optimiser said: {error}"
        ) from error
    return bool(calls)


class Steps(NamedTuple):
    """The state of a `WithOptax` method."""

    best: Point
    steps: Count
    here: Point
    step: Vector
    inner: optax.OptState  # the optimiser's own state
    check: Descent
    status: Count = RUNNING
    halvings: Count = np.int64(0)
    plateau: tuple[Real, Count] = INFINITY, np.int64(0)  # a cost, and the steps that stayed near it
    checking: Flag = np.False_
    checked_cost: Real = INFINITY

    @property
    def aim(self) -> tuple[Vector, Vector]:
        """As for `Descent`."""
        own = self.here.u + self.step * 0.5**self.halvings, self.here.u
        return select(self.checking, self.check.aim, own)


class WithOptax:
    """A `Method` whose learning rate is in the quantities' own units.

    The cost also settles when the steps die away, as at the end of a schedule. So a point counts as
    a minimum only if a short run of the default method finds nothing to gain from it.
    """

    def __init__(
        self,
        optimiser: optax.GradientTransformation,
        evaluate: Callable[[Vector], Point],
        space: Space,
        max_steps: int,
        tolerance: float,
    ) -> None:
        self.optimiser, self.evaluate, self.space = optimiser, evaluate, space
        self.max_steps, self.tolerance = max_steps, tolerance
        self.checker = QuasiNewton(space, 20 + space.size, tolerance)
        self.searches = _has_line_search(optimiser, space.start)

    def on(self, penalised: Callable[[Point], Point]) -> "WithOptax":
        """This method for another cost, which a line search of the optimiser's own must see."""
        method = copy.copy(self)
        method.evaluate = lambda u: penalised(self.evaluate(u))
        return method

    def start(self, u: Vector, steps: Count) -> Steps:
        """See `Method.start`."""
        inner = self.optimiser.init(jnp.asarray(u * self.space.scale))
        first, none = unevaluated(u), np.int64(0)
        return Steps(first, steps, first, np.zeros(len(u)), inner, self.checker.start(u, none))

    def advance(self, state: Steps, point: Point, origin: Vector) -> Steps:
        """See `Method.advance`."""
        was_checking, halvings = state.checking, state.halvings + 1
        status = select(halvings < _MOST_HALVINGS, RUNNING, BLOCKED)
        state = select(was_checking, state, state._replace(halvings=halvings, status=status))
        accepted = ~was_checking & (point.rank < np.inf)
        state = when(accepted, lambda: self._move(state, point, origin), state)
        point = select(was_checking, point, state.best)
        return when(state.checking, lambda: self._check(state, point), state)

    def heads_for(self, state: Steps, minimum: Vector, cost: Real) -> Flag:
        """Never, as there is no model to tell from."""
        return np.False_

    def _move(self, state: Steps, here: Point, origin: Vector) -> Steps:
        best, steps = select(here.cost < state.best.cost, here, state.best), state.steps + 1
        slope = self._slope(here)
        step, inner = self._step(here, slope, state.inner)
        patience, (level, count) = 2 if self.searches else _PATIENCE, state.plateau
        stays = abs(here.cost - level) <= patience * self.tolerance * abs(here.cost)
        plateau = select(stays & (count < patience), (level, count + 1), (here.cost, np.int64(0)))
        finite = xp.isfinite(step).all()
        last = (steps >= self.max_steps) | ~slope.any()
        away = ran_away(self.space, best, origin)
        status = select(away, NO_MINIMUM, select(finite | last, RUNNING, BLOCKED))
        due = last | ((plateau[1] == patience) & (best.cost < state.checked_cost))
        step, check = xp.where(finite, step, 0.0), self.checker.start(best.u, np.int64(-1))
        return Steps(
            best,
            steps,
            here,
            step,
            inner,
            check,
            status,
            plateau=plateau,
            checking=due & (status == RUNNING),
            checked_cost=state.checked_cost,
        )

    def _check(self, state: Steps, point: Point) -> Steps:
        best, check = state.best, self.checker.advance(state.check, point, state.best.u)
        no_gain = best.cost - check.best.cost <= self.tolerance ** (2 / 3) * abs(best.cost)
        no_move = largest(check.best.u - best.u) <= 10 * self.tolerance**0.5
        arrived = (check.status != BLOCKED) & (no_gain | no_move)
        last = (state.steps >= self.max_steps) | ~self._slope(state.here).any()
        status = select(arrived, SUCCESSFUL, select(last, UNFINISHED, RUNNING))
        ended = state._replace(status=status, checking=np.False_, checked_cost=best.cost)
        return select(check.status == RUNNING, state._replace(check=check), ended)

    def _slope(self, point: Point) -> Vector:
        """The gradient less the part that pushes on a limit, in the quantities' own units."""
        space, gradient = self.space, xp.where(point.usable, point.gradient, 0.0)
        nudged = point.u - 1e-6 * gradient / nonzero_or_one(largest(gradient))
        face = space.tangent(space.project(nudged, point.u), point.u)
        return face(gradient[:, None])[:, 0] / space.scale

    def _step(
        self, here: Point, slope: Vector, inner: optax.OptState
    ) -> tuple[Vector, optax.OptState]:
        traced, scale = is_traced(slope), self.space.scale
        arguments = self.optimiser, jnp.asarray(slope), inner, jnp.asarray(here.u * scale)
        if not self.searches:
            step, inner = _compiled_update(*arguments, here.cost)
        else:
            # In a direct call its loops must run in Python, where the objective can be called.
            with jax.disable_jit(not traced):
                step, inner = _update(*arguments, jnp.asarray(here.cost), self._cost_near(here.u))
        return xp.asarray(step, float) / scale, inner

    def _cost_near(self, at: Vector) -> Callable[[Array], Array]:
        """The cost of the nearest feasible point, with `_slope` as its gradient."""

        def cost(x: Array) -> Array:
            fixed = jax.lax.stop_gradient(x)
            with jax.disable_jit(False):
                u = xp.asarray(fixed if is_traced(at) else concrete(fixed), float)
                point = self.evaluate(self.space.project(u / self.space.scale, at))
            return (x - fixed) @ self._slope(point) + point.cost

        return cost
