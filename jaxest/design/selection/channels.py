"""A problem in which one sensor keeps only some of its channels."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.arguments import Scalar
from ...model.arrays import as_float
from ...model.functions import traced_now
from ...model.problem import Problem
from ...model.sensor_base import mean_square_noise
from ...model.signals import Coefficient, Signal, shape_of, value_at
from .limits import Indices


class _Pick(eqx.Module):
    """Takes the channels `indices` along the given axes of a value, counted from the last."""

    indices: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    of_inverse: bool = eqx.field(static=True, default=False)

    def __call__(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        value = jnp.linalg.inv(value) if self.of_inverse else value
        for axis in self.axes:
            value = value.take(np.array(self.indices), axis=axis)
        if not self.of_inverse:
            return value
        value = jnp.linalg.inv(value)
        return (value + value.mT) / 2


class _Picked(eqx.Module):
    """Some channels of a function of time."""

    function: Coefficient
    pick: _Pick

    def __call__(self, t: Scalar) -> Float[Array, "..."]:
        return self.pick(value_at(self.function, t))


def _picked(coefficient: Coefficient, pick: _Pick, name: str) -> Coefficient:
    if not pick.axes:
        return coefficient
    # Between its samples a Signal is linear, which an inverse does not keep.
    if isinstance(coefficient, Signal) and (coefficient.hold or not pick.of_inverse):
        return Signal(coefficient.ts, pick(coefficient.values), coefficient.hold)
    if callable(coefficient):
        return _Picked(traced_now(coefficient, name), pick)
    return pick(as_float(coefficient, name))


def with_channels(problem: Problem, checked: Problem, name: str, indices: Indices) -> Problem:
    """`problem` with these channels of the sensor `name`. `checked` is the same, converted."""
    sensor, like, chosen = problem.sensors[name], checked.sensors[name], tuple(indices.tolist())
    shape = shape_of(like.H)
    if len(shape) < 2 or len(indices) == shape[-2]:
        return problem

    H, known, feedthrough = sensor.H, sensor.known, sensor.feedthrough
    is_matrix = getattr(H, "ndim", None) == 2
    H = H[indices] if is_matrix else _picked(H, _Pick(chosen, (-2,)), "H")  # pyright: ignore[reportIndexIssue]
    if known is not None and like.known is not None:
        known = _picked(known, _Pick(chosen, (-1,) * len(shape_of(like.known))), "known")
    if feedthrough is not None:
        feedthrough = as_float(feedthrough, "feedthrough").reshape(shape[-2], -1)[indices]

    # The chosen errors keep their covariance, of which the D of `Correlated` is the inverse.
    noise, rank = mean_square_noise(sensor), len(shape_of(mean_square_noise(like)._weight))
    pick = _Pick(chosen, (-1, -2)[:rank], of_inverse=noise._is_set and rank > 1)
    noise = eqx.tree_at(lambda x: x._weight, noise, _picked(noise._weight, pick, noise._letter))
    sensor = eqx.tree_at(
        lambda s: (s.H, s.noise, s.feedthrough, s.known),
        sensor,
        (H, noise, feedthrough, known),
        is_leaf=lambda x: x is None,
    )
    return eqx.tree_at(lambda p: p.sensors, problem, problem.sensors | {name: sensor})
