"""Whether continuous readings are too sharp: free of noise, or nearly so."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .careful import allowed_error
from .constant import is_exact
from .field import Field
from .small import Stack, decorrelate, mm
from .terms import inverse
from .timeline import Timeline


class Sharpness(NamedTuple):
    """`information` is the diagonal of S times each segment's length; None where S is."""

    singular: Bool[Array, ""]
    information: Float[Array, "n 1 N"] | None


def sharpness(field: Field, passed: list[Array], timeline: Timeline) -> Sharpness:
    """How sharp the watches of a field are, as far as the ends of the segments show."""
    if not field.watches or not field.listening:
        return Sharpness(jnp.zeros((), bool), None)
    field, starts, ends = lax.stop_gradient((field, timeline.starts, timeline.times))

    def at(passed: list[Array], t: Array) -> tuple[Array, Stack]:
        here = field.on_segment(passed)
        readings = [here.reading(watch, t) for watch in here.watches]
        singular = [jnp.any(decorrelate(R)[1] <= 0) for _, R, _, _ in readings]
        S = [jnp.sum(effort * H * mm(inverse(R), H), 0) for H, R, effort, _ in readings]
        return jnp.stack(singular).any(), jnp.stack(S).sum(0)

    times = starts[None] if is_exact(field) else jnp.stack([starts, ends])
    singular, S = jax.vmap(jax.vmap(at), (None, 0))(passed, times)
    information = jnp.where(ends > starts, S.max(0).T * (ends - starts), 0)
    return Sharpness(jnp.any(singular & (ends > starts)), information[:, None])


def is_blurred(information: Stack | None, variance: Stack) -> Bool[Array, ""]:
    """Whether the rounding of S, which acts as a reading of every direction, changes a variance."""
    if information is None:
        return jnp.zeros((), bool)
    strain = jnp.sum(information * jnp.where(jnp.isinf(variance), 0, jnp.abs(variance)), axis=0)
    return jnp.any(jnp.finfo(strain.dtype).eps * strain > allowed_error(strain))
