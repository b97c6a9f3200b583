"""`optimise` under jit, vmap and grad: one program for the whole search, with its derivative."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..model.arrays import is_traced
from ..model.failure_mode import failures_as_nan
from ..model.results import RESULTS
from ..numerics.backend import select
from ..runtime.chunked_vmap import in_tiles
from .derivatives import Task, optimum_tangents
from .domains.base import Domain
from .domains.product import Space
from .free import FreeArrays, Objective, as_cost
from .optimisers.on_device import search_on_device
from .optimisers.progress import SUCCESSFUL
from .optimisers.rounds import Settings
from .result import Design

# How many members of a batch a CPU searches at once. They all wait for the slowest among them.
_TILE = 32


class _Known:
    """A known limit of a domain, which jit leaves as it is and compares by value."""

    def __init__(self, value: Any) -> None:
        array = np.asarray(value)
        self.value, self.key = value, (array.shape, array.dtype, array.tobytes())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self.key == other.key


def _task(inputs: Any, jaxpr: Any) -> Task:
    domains, given, constants = inputs
    domains = jax.tree.map(lambda x: x.value if isinstance(x, _Known) else x, domains)
    space = Space([domain.chart(x) for domain, x in zip(domains, given, strict=True)])
    return Task(space, lambda values: jax.core.eval_jaxpr(jaxpr, constants, *values)[0])


@eqx.filter_jit
def _one_optimum(inputs: Any, seed: Any, jaxpr: Any, settings: Settings) -> Any:
    task = _task(inputs, jaxpr)
    finite = [jnp.isfinite(x).all() for x in (task.space.start, *inputs[1])]
    valid = task.space.valid & jnp.stack(finite).all()
    standing = search_on_device(task.evaluate, task.space, settings, seed, valid)
    best, status, _, first_cost = standing.leader
    found = best.cost, task.space.values(best.u)
    cost, values = select(valid, found, jax.tree.map(lambda x: x * jnp.nan, found))
    return best._replace(cost=cost), values, (status, first_cost, standing.ends)


@eqx.filter_custom_jvp
def _optimum(inputs: Any, seed: Any, *, jaxpr: Any, settings: Settings) -> Any:
    """The best point and its free arrays; then the status, the first cost and the local costs."""
    arrays, rest = eqx.partition((inputs, seed), eqx.is_array)

    def one(*arrays: Any) -> Any:
        inputs, seed = eqx.combine(arrays, rest)
        return _one_optimum(inputs, seed, jaxpr, settings)

    return in_tiles(one, _TILE if jax.default_backend() == "cpu" else None, arrays)


@_optimum.def_jvp
def _optimum_jvp(primals: Any, tangents: Any, *, jaxpr: Any, settings: Settings) -> Any:
    best, _, record = found = _optimum(*primals, jaxpr=jaxpr, settings=settings)
    leaves, structure = jax.tree.flatten(primals[0])
    changes = {i: x for i, x in enumerate(structure.flatten_up_to(tangents[0])) if x is not None}

    def task_of(moving: dict[int, Any]) -> Task:
        return _task(structure.unflatten([moving.get(i, x) for i, x in enumerate(leaves)]), jaxpr)

    with failures_as_nan(True):
        move, cost_change, moves = optimum_tangents(
            task_of, {i: leaves[i] for i in changes}, changes, best, record[0] == SUCCESSFUL
        )
    # The costs of the start and of the other descents are a record, with no derivative.
    unknown = cost_change * jnp.nan
    change = jax.tree.map(lambda _: None, best)._replace(u=move, cost=cost_change)
    return found, (change, moves, (None, unknown, jnp.broadcast_to(unknown, record[2].shape)))


@eqx.filter_jit
def _search(
    objective: Objective,
    design: PyTree,
    layout: Any,
    given: Any,
    domains: Any,
    seed: Any,
    settings: Any,
) -> Any:
    cost = lambda values: as_cost(objective(layout.filled(design, values)))
    with failures_as_nan(True):
        # Whatever the objective depends on, in the design or in a closure, becomes a constant.
        closed = jax.make_jaxpr(cost)(given)
        inputs = domains, given, closed.consts
        return _optimum(inputs, seed, jaxpr=closed.jaxpr, settings=settings)


def optimise_traced(
    objective: Objective, free: FreeArrays, domains: Sequence[Domain], seed: Any, settings: Settings
) -> Design:
    """The `Design` that `optimise` returns inside a transformation, before `throw` is applied."""
    for domain, x in zip(domains, free.given, strict=True):
        if not is_traced(domain, x):
            domain.chart(x)  # which names what is impossible
    domains = jax.tree.map(lambda x: x if is_traced(x) else _Known(x), list(domains))
    best, values, (status, first_cost, ends) = _search(
        objective, free.design, free.layout, free.given, domains, seed, settings
    )
    result = jax.tree.map(lambda code: status.astype(code.dtype), RESULTS.successful)
    history = jnp.stack([first_cost, best.cost])
    return Design(free.build(values), best.cost, history, result, free.named(values), ends)  # pyright: ignore
