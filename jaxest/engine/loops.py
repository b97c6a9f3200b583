"""Loops over stacks: along the last axis, in lanes, and only where they are needed."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .small import SMALL


def scan_last(step: Callable[..., Any], carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    """`lax.scan` along the last axis."""
    xs = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), xs)
    carry, ys = lax.scan(step, carry, xs, reverse=reverse)
    return carry, jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), ys)


def lane_length(count: int, states: int, tree: bool) -> int:
    """How many of `count` steps follow each other in one lane; all of them if there is one lane."""
    if tree:
        return 16 if count > 32 else count
    return -(-count // 128) if count > 512 and states <= SMALL else count


def cut(x: Array, length: int, fill: Any = 0) -> Array:
    """(..., N) as (..., lanes, length), padded at the end with `fill`."""
    lanes = -(-x.shape[-1] // length)
    padding = jnp.asarray(fill, x.dtype)
    padding = jnp.broadcast_to(padding, (*x.shape[:-1], lanes * length - x.shape[-1]))
    return jnp.concatenate([x, padding], axis=-1).reshape(*x.shape[:-1], lanes, length)


def join(x: Array, count: int) -> Array:
    """The inverse of `cut`."""
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])[..., :count]


def to_lanes(x: Array, length: int, fill: Any = 0) -> Array:
    """`cut`, with the steps of the lanes on the leading axis."""
    return jnp.moveaxis(cut(x, length, fill), -1, 0)


def from_lanes(x: Array, count: int) -> Array:
    """The inverse of `to_lanes`. XLA drops such a pair, so that nothing is copied."""
    return join(jnp.moveaxis(x, 0, -1), count)


def map_lanes(function: Callable[[Any], Any], xs: Any, length: int) -> Any:
    """`function(xs)` for one that treats the last axis entry by entry, in `length` pieces."""
    if length == 1:
        return function(xs)
    count = jax.tree.leaves(xs)[0].shape[-1]
    pieces = jax.tree.map(lambda x: to_lanes(x, length, x[..., -1:]), xs)
    return jax.tree.map(lambda y: from_lanes(y, count), lax.map(jax.checkpoint(function), pieces))


def if_needed(needed: Bool[Array, ""], compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` where `needed`. Under vmap it runs only if some member needs it."""

    def replace() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    return lax.cond(eqxi.unvmap_any(needed), replace, lambda: otherwise)
