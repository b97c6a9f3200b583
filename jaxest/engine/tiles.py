"""A long `vmap` of small problems on a CPU, cut into tiles that stay in its cache.

Mapped whole, each intermediate array is fresh memory, and touching it takes longer than the
arithmetic. A gradient would keep those arrays for its way back, so each tile finishes its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
from jax import lax

from ..model.problem import Problem
from ..model.sensors import Interval
from .request import sizes_of
from .small import SMALL

_TILE_NUMBERS = 65_536  # in one stack of matrices
_SMALLEST_TILE, _FEWEST_TILES = 16, 3

Rule = Callable[[int, Any, Any], Any]


def with_vmap_rule(function: Callable[..., Any], rule: Rule, arguments: Any) -> Any:
    """`function(*arguments)`, which `vmap` turns into `rule(count, axes, arguments)`.

    The arguments are trees of arrays. Derivatives are those of `function`.
    """

    @eqx.filter_custom_jvp
    def call(arguments: Any) -> Any:
        one = jax.custom_batching.custom_vmap(lambda arguments: function(*arguments))

        @one.def_vmap
        def many(count: int, batched: Any, arguments: Any) -> Any:
            found = rule(count, jax.tree.map(lambda x: 0 if x else None, batched[0]), arguments)
            return found, jax.tree.map(lambda _: True, found)

        return one(arguments)

    call.def_jvp(partial(eqx.filter_jvp, lambda arguments: function(*arguments)))
    return call(arguments)


def tile_size(problem: Problem) -> int | None:
    """How many such problems make a tile; None where tiles do not help."""
    sensors, states = problem.sensors.values(), sizes_of(problem).total
    plain = all(map(eqx.is_array, jax.tree.leaves(problem))) and states <= SMALL
    sampled = not any(isinstance(sensor, Interval) for sensor in sensors)
    if not (plain and sampled and jax.default_backend() == "cpu"):
        return None
    size = _TILE_NUMBERS // (states**2 * (1 + sum(len(sensor.ts) for sensor in sensors)))  # pyright: ignore
    return size if size >= _SMALLEST_TILE else None


def _tiled(function: Callable[..., Any], size: int, arguments: Any) -> Any:
    def rule(count: int, axes: Any, arguments: Any) -> Any:
        # A loop over tiles would undo a spread of the members over devices.
        if count < _FEWEST_TILES * size or jax.device_count() > 1:
            return jax.vmap(function, axes)(*arguments)
        tiles = -(-count // size)
        length = -(-count // tiles)
        members = jnp.minimum(jnp.arange(tiles * length), count - 1).reshape(tiles, length)

        def tile(mine: Any) -> Any:
            take = lambda axis, x: x if axis is None else x[mine]
            return jax.vmap(function, axes)(
                *jax.tree.map(take, axes, arguments, is_leaf=lambda axis: axis is None)
            )

        joined = lambda x: x.reshape(members.size, *x.shape[2:])[:count]
        return jax.tree.map(joined, lax.map(tile, members))

    return with_vmap_rule(function, rule, arguments)


def tiled_scalar(function: Callable[..., Any], size: int, arguments: Any) -> Any:
    """`function(*arguments)`, which gives a number and its result, in tiles under `vmap`."""

    def jvp(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.flatten(primals[0])
        changes = tree.flatten_up_to(tangents[0])
        moving = [change is not None for change in changes]

        @partial(jax.value_and_grad, has_aux=True)
        def both(free: Any, fixed: Any) -> Any:
            return function(*jax.tree.unflatten(tree, eqx.combine(free, fixed)))

        (value, result), slopes = _tiled(both, size, tuple(eqx.partition(leaves, moving)))
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True)
        change = sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros_like(value))
        return (value, result), (change, jax.tree.map(lambda _: None, result))

    call = eqx.filter_custom_jvp(partial(_tiled, function, size))
    call.def_jvp(jvp)
    return call(arguments)
