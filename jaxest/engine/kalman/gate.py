"""A validation gate, which sets aside a reading whose innovation is beyond a chi-square quantile.

A true change looks like a run of outliers, and a plain gate would never let it in. So after
`MOST_IN_A_ROW` of them, a sensor's readings are taken until one falls within the gate again.
The gate is that of Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and
Navigation". Its decisions have no derivative.
"""

from typing import NamedTuple, TypedDict

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from ...numerics.loops import if_needed, steps_first
from ...numerics.sqrt import pivoted_cholesky
from ...numerics.tolerances import pivot_tolerance, rank_tolerance
from . import sqrt
from .model import Element, Sources, StateSpace, elements_of, independent_channels

MOST_IN_A_ROW = 5


class Compared(NamedTuple):
    """A reading, compared with its prediction."""

    values: Float[Array, "*N m"]  # the innovation; of no meaning where nothing is read
    cov: Float[Array, "*N m m"]
    cross_covariance: Float[Array, "*N n m"]  # of the state and the innovation
    read: Bool[Array, "*N m"]
    rejected: Bool[Array, "*N"]


class Gate(TypedDict):
    """A gate, and what it remembers. These names are part of the format of a saved filter."""

    probability: Float[Array, ""]
    limits: Float[Array, " m"]  # on the squared innovation of 1, 2, ... channels
    outliers: dict[str, Int[Array, ""]]  # how many each sensor has given in a row


def new_gate(probability: Float[Array, ""], channels: dict[str, int]) -> Gate:
    """The gate for sensors with so many channels, before any reading."""
    freedom = jnp.arange(1.0, max(channels.values()) + 1)
    tail = 1 - lax.stop_gradient(probability)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_below = gammaincc(freedom / 2, middle / 2) > tail
        return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

    limits = lax.fori_loop(0, 64, halve, (0 * freedom, 4 * freedom + 200))[1]
    outliers = {name: jnp.zeros((), int) for name in channels}
    return Gate(probability=probability, limits=limits, outliers=outliers)


def judge(
    gate: Gate, is_from: dict[str, Bool[Array, ""]], misfit: Float[Array, ""], read: Int[Array, ""]
) -> tuple[Gate, Bool[Array, ""]]:
    """The gate after a reading, and whether that is set aside.

    Args:
        is_from: by name, whether this is the sensor that gave the reading.
        misfit: the squared innovation, in standard deviations.
        read: how many channels were read.
    """
    is_beyond = ~(misfit <= gate["limits"][jnp.maximum(read - 1, 0)])
    outliers, rejected = dict(gate["outliers"]), jnp.zeros((), bool)
    for name, is_mine in is_from.items():
        counts, before = is_mine & (read > 0), outliers[name]
        rejected |= counts & is_beyond & (before < MOST_IN_A_ROW)
        after = jnp.where(is_beyond, jnp.minimum(before + 1, MOST_IN_A_ROW), 0)
        outliers[name] = jnp.where(counts, after, before)
    return Gate(probability=gate["probability"], limits=gate["limits"], outliers=outliers), rejected


def gated_steps(
    model: StateSpace,
    sources: Sources,
    start: sqrt.SqrtState,
    gate: Gate,
    is_from: dict[str, Bool[Array, " N"]],
    read: Int[Array, " N"],
) -> tuple[Gate, Bool[Array, " N"]]:
    """`judge` at each step of a linear filter, in the square-root form that serves every prior."""
    model, sources, start = lax.stop_gradient((model, sources, start))
    elements, strength = elements_of(model, independent_channels(model), sources), model.effort**0.5
    elements = steps_first(elements._replace(h=elements.h * strength, y=elements.y * strength))

    def root(M: Array | None) -> Array | None:
        return None if M is None else pivoted_cholesky(M, pivot_tolerance(len(M))).root

    def step(
        carry: tuple[sqrt.SqrtState, Gate], row: tuple[Element, dict[str, Array], Array]
    ) -> tuple[tuple[sqrt.SqrtState, Gate], Array]:
        (state, gate), (element, is_from, read) = carry, row
        element, tolerance = (
            element._replace(G=root(element.G), J=root(element.J)),
            rank_tolerance(),
        )
        taken, record = sqrt.filter_step(state, element, jnp.asarray(tolerance))
        gate, rejected = judge(gate, is_from, record.innovations.squared[:, 0].sum(), read)
        unread = element._replace(h=0 * element.h, d=jnp.ones_like(element.d), y=0 * element.y)
        without = lambda: sqrt.filter_step(state, unread, jnp.asarray(tolerance))[0]
        return (if_needed(rejected, without, taken), gate), rejected

    (_, gate), rejected = lax.scan(step, (start, gate), (elements, is_from, read))
    return gate, rejected
