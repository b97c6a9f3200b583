"""Every term of the misfit as one scalar channel of the engine's model.

A limit is a reading of G x or of the input, as limits.py describes. Each channel
has a value v = h x - y, and a multiplier nu that pushes the state along h. At the optimum:

    a plain reading of variance d:   v + d nu = 0
    one that may be an outlier:      nu = -w v / d, where w is its weight
    a limit:                         lower <= v <= upper, with nu = 0 unless v is at one of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine import Solution, Sources, StateSpace, stationary_form
from ..model.outliers import Huber, RobustNoise
from ..numerics.batched import SMALL, matmul
from ..numerics.reductions import max_last, sum_axes

PerChannel: TypeAlias = Float[Array, "m 1 N"]
Mask: TypeAlias = Bool[Array, "m 1 N"]


def _by_node(combine: Callable[[Array, Array], Array], x: Float[Array, "... N"]) -> Array:
    """A few rows combined into one. XLA vectorises that, but not a reduction over all entries."""
    rows = x.reshape(-1, x.shape[-1])
    return functools.reduce(combine, list(rows)) if 0 < len(rows) <= 2 * SMALL else rows.ravel()


def largest(x: Float[Array, "... N"]) -> Float[Array, ""]:
    """The largest entry, or 0 if that is larger. It has no derivative."""
    return jnp.maximum(max_last(_by_node(jnp.maximum, x)), 0.0)


def total(x: Float[Array, "... N"]) -> Float[Array, ""]:
    """The sum of all entries."""
    return sum_axes(_by_node(jnp.add, x), (0,))


class ChannelModel(NamedTuple):
    """A model whose channels are independent and have an effort of 1, and what each one is."""

    model: StateSpace
    sources: Sources
    is_limit: Mask
    lower: PerChannel  # infinite for a reading
    upper: PerChannel
    threshold: PerChannel  # Huber's; else infinite
    losses: tuple[tuple[Mask, RobustNoise], ...]  # all that are not squares
    is_heavy: Mask  # the loss is not convex

    @property
    def variance(self) -> PerChannel:
        """d, which is 1 for a limit."""
        return self.model.R

    @property
    def sigma(self) -> PerChannel:
        """The root of d; 1 for a noise-free reading, which is never an outlier."""
        return jnp.sqrt(jnp.where(self.variance > 0, self.variance, 1.0))

    @property
    def has_heavy_tails(self) -> bool:
        """Whether any loss may be one that is not convex."""
        return any(not isinstance(noise, Huber) for _, noise in self.losses)

    def seen(self, x: Float[Array, "n 1 N+1"]) -> PerChannel:
        """h x."""
        return matmul(self.model.H, x[..., 1:])

    def value(self, point: Solution) -> PerChannel:
        """v = h x - y."""
        return self.seen(point.x) - self.sources.y

    def weights(self, error: PerChannel) -> PerChannel:
        """The weight of each whitened error."""
        weights = jnp.ones_like(error)
        for mask, noise in self.losses:
            weights = jnp.where(mask, noise._weights(error), weights)
        return weights

    def misfit(self, point: Solution) -> Float[Array, ""]:
        """What the sampled readings add to the misfit."""
        error = self.value(point) / self.sigma
        terms = jnp.where(self.is_limit, 0.0, self.variance * point.nu**2)
        for mask, noise in self.losses:
            terms = jnp.where(mask, noise._loss(error), terms)
        return terms.sum()

    def total_misfit(self, point: Solution) -> Float[Array, ""]:
        """The misfit of a path, less a constant that the data of continuous sensors add."""
        unread = point._replace(nu=jnp.zeros_like(point.nu))
        return self.misfit(point) - stationary_form(self.model, self.sources, unread)[0, 0]

    def with_variance(self, variance: PerChannel) -> StateSpace:
        """The model with other variances."""
        return dataclasses.replace(self.model, R=variance)
