"""The guaranteed error of a large model."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from .._compat.tracing import outside_transformations
from ..calls.cost import Cost
from ..model.checks import Checks
from ..model.prepare import checked_targets
from ..model.problem import Problem
from ..model.targets import Target
from ..runtime.host import concrete, is_direct_call, is_traced
from ..runtime.results import nan_if_failed
from ..runtime.route import Route
from .choice import NeedsDenseMatrices
from .model import SparseModel, checked_large
from .projection import Projection
from .settle import TOLERANCE, Answer, Level, Settled, cost_answer, settle
from .subspace import Subspace

Options = TypeVar("Options")


def expect_known(*arguments: object) -> None:
    """A basis is built in NumPy, so it needs values."""
    if is_traced(arguments) or not is_direct_call():
        raise NeedsDenseMatrices(
            "A large model is solved outside jit and vmap, and only its cost has a derivative, in "
            "the sensors. Call reduce_model first, and transform a function of its problem."
        )


def settled_cost(
    model: SparseModel,
    targets: Sequence[Target],
    costs: Callable[[Problem, Sequence[Target], Level], Cost],
    tolerance: float = TOLERANCE,
    with_slopes: bool = False,
) -> Settled:
    """The targets' costs on the full model, from their `costs` on small ones."""

    def ask(level: Level) -> Answer:
        small = level.projection.problem(model.problem.sensors)
        cost, result = costs(small, level.projection.targets, level)
        return cost_answer(np.asarray(cost), result)

    spaces = model.for_sensors_of(model.problem, targets, with_slopes)
    return settle(Subspace(model), spaces, targets, ask, tolerance)


def full_cost(
    problem: Problem,
    target: object,
    options: Options,
    small_cost: Callable[[Problem, object, Options, Route], Cost],
    route: Route,
    throw: bool,
) -> Float[Array, "..."]:
    """`minimax_cost` of a large problem.

    Under a plain `jax.grad` the basis is found at the known values, and then held fixed.
    """
    given = problem, target, options
    with outside_transformations():
        known, known_target, known_options = concrete(given)
        expect_known(known, known_target, known_options, problem.system, problem.prior)
        known = checked_large(known, Checks())
        targets, single = checked_targets(known, known_target, Checks())
        which = 0 if single else slice(None)
        costs = lambda small, ts, level: small_cost(
            small, ts[which], known_options, level.route(route)
        )
        settled = settled_cost(
            SparseModel(known), targets, costs, with_slopes=is_traced(problem.sensors)
        )
        cost = jax.device_put(settled.finish(throw))
    if not is_traced(given):
        return cost
    problem, level = checked_large(problem, Checks()), settled.level
    targets = checked_targets(problem, target, Checks())[0]
    small = Projection(level.subspace, targets, level.projection.size, level.projection.padded)
    found = small_cost(
        small.problem(problem.sensors), small.targets[which], options, level.route(route)
    )[0]
    return nan_if_failed(found, settled.result)
