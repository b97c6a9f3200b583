"""The search under jit, vmap and grad: one program for all of it, with its derivative."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics.derivatives import no_tangent
from ..numerics.settings import with_own_settings
from ..numerics.vmap_rules import in_tiles
from ..runtime.compile import compiled
from ..runtime.functions import Function
from ..runtime.results import failures_as_nan, has_failed, result_with
from .derivatives import Task, optimum_tangents
from .domains.base import Domain
from .domains.product import Space
from .domains.random import Seed
from .limits import LimitFunction
from .optimisers.rounds import SearchOptions
from .optimisers.search import SearchResult, run_rounds
from .types import Values

# How many members of a batch a CPU searches at once. They all wait for the slowest among them.
_TILE = 32


class Known:
    """A known limit of a domain, which jit leaves as it is and compares by value."""

    def __init__(self, value: Values | float) -> None:
        array = np.asarray(value)
        self.value, self.key = value, (array.shape, array.dtype, array.tobytes())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.key == other.key


class SearchInputs(NamedTuple):
    """The domains, whose limits are `Known` or traced; the free arrays; their cost and limits."""

    domains: list[Domain]
    given: list[Values]
    cost: Function
    limits: LimitFunction | None

    def task(self) -> Task:
        """What the search works on."""
        domains = jax.tree.map(lambda x: x.value if isinstance(x, Known) else x, self.domains)
        space = Space([domain._chart(x) for domain, x in zip(domains, self.given, strict=True)])
        return Task(space, lambda values: self.cost(*values), self.limits)


@compiled
def _one_optimum(inputs: SearchInputs, seed: Seed, options: SearchOptions) -> SearchResult:
    task = inputs.task()
    finite = [jnp.isfinite(x).all() for x in (task.space.start, *inputs.given)]
    valid = task.space.valid & jnp.stack(finite).all()
    standing = run_rounds(task.evaluate, task.space, options, seed, valid)
    best, status, _, first_cost = standing.leader
    found = best.cost, task.space.values(best.u)
    cost, values = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), found)
    history: Any = jnp.stack([first_cost, cost])
    return SearchResult(
        best._replace(cost=cost), values, history, result_with(status), standing.ends
    )


@eqx.filter_custom_jvp
def _optimum(inputs: SearchInputs, seed: Seed, *, options: SearchOptions) -> SearchResult:
    arrays, rest = eqx.partition((inputs, seed), eqx.is_array)

    def one(*arrays: PyTree) -> SearchResult:
        inputs, seed = eqx.combine(arrays, rest)
        return _one_optimum(inputs, seed, options)

    return in_tiles(one, _TILE if jax.default_backend() == "cpu" else None, arrays)


@_optimum.def_jvp
@with_own_settings
def _optimum_jvp(
    primals: tuple[SearchInputs, Seed], tangents: PyTree, *, options: SearchOptions
) -> tuple[SearchResult, SearchResult]:
    found = _optimum(*primals, options=options)
    leaves, structure = jax.tree.flatten(primals[0])
    changes = {i: x for i, x in enumerate(structure.flatten_up_to(tangents[0])) if x is not None}

    def task_of(moving: dict[int, Array]) -> Task:
        return structure.unflatten([moving.get(i, x) for i, x in enumerate(leaves)]).task()

    with failures_as_nan(True):
        move, cost_change, moves, limit_changes = optimum_tangents(
            task_of, {i: leaves[i] for i in changes}, changes, found.best, ~has_failed(found.result)
        )
    # The costs of the start and of the other descents are a record, with no derivative.
    unknown, none = cost_change * jnp.nan, no_tangent(found)
    limits = none.best.limits and none.best.limits._replace(values=limit_changes)
    return found, none._replace(
        best=none.best._replace(u=move, cost=cost_change, limits=limits),
        values=moves,
        history=jnp.stack([unknown, cost_change]),
        local_costs=jnp.broadcast_to(unknown, found.local_costs.shape),
    )


@partial(compiled, optimise=True)
def traced_search(inputs: SearchInputs, seed: Seed, options: SearchOptions) -> SearchResult:
    """The counterpart of `search`. Its history has only the first and the last cost."""
    return _optimum(inputs, seed, options=options)
