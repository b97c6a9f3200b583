"""Mehrotra's predictor-corrector method, in which each step is a smoothing.

The barriers act as extra readings (Aravkin, Burke and Pillonetto, "Sparse/robust estimation and
Kalman smoothing with nonsmooth log-concave densities", 2013). A limit and Huber's loss are duals,
so one set of formulas serves both. In each channel, scaled to a deviation of 1, something u is
boxed and something w is the push of the box:

    a limit:       u is the value,        and w the multiplier;
    Huber's loss:  u is the multiplier,   and w the part of the error beyond the threshold.

Each end of a box has a slack s and a push p, both positive, and w = p_lower - p_upper. The method
drives each s p to 0. Arrays of ends have a leading axis for the lower and the upper one.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..engine import Solution, Sources, multiply, solve_unchecked
from ..numerics.reductions import max_last, sum_axes
from ..runtime.iterate import iterate
from ..runtime.route import Route
from .channels import ChannelModel, PerChannel
from .newton import regularisation

PerEnd: TypeAlias = Float[Array, "2 m 1 N"]

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995  # of the longest step that keeps the slacks and pushes positive
_SIGN = np.array([1, -1], np.int8).reshape(2, 1, 1, 1)


class _Iterate(NamedTuple):
    point: Solution
    slack: PerEnd
    push: PerEnd


class _State(NamedTuple):
    now: _Iterate
    gap: Float[Array, ""]  # the mean of s p
    remaining: Float[Array, ""]  # of the start's residuals in the linear equations
    count: Int[Array, ""]
    goes_on: Bool[Array, ""]


def _largest(x: Array) -> Float[Array, ""]:
    return max_last(x.ravel())


def _total(x: Array) -> Float[Array, ""]:
    return sum_axes(x.ravel(), (0,))


class _Boxes(NamedTuple):
    channels: ChannelModel
    variance: PerChannel  # of the readings
    unit: PerChannel  # the deviation that scales each channel
    ends: PerEnd  # of u; 0 where there is none
    exists: Bool[Array, "2 m 1 N"]

    def room(self, point: Solution) -> PerEnd:
        """How far u is inside each end."""
        channels = self.channels
        u = jnp.where(channels.is_limit, channels.value(point) / self.unit, point.nu * self.unit)
        return _SIGN * (u - self.ends)

    def gap(self, now: _Iterate) -> Float[Array, ""]:
        return _total(now.slack * now.push) / jnp.maximum(self.exists.sum(), 1)

    def direction(self, now: _Iterate, lacking: Sources, aim: PerEnd, route: Route) -> _Iterate:
        """Newton's step towards s p = `aim`. In it, w changes by c - D times the change of u."""
        (channels, d, unit, _, exists), (point, slack, push) = self, now
        is_limit, value, is_boxed = channels.is_limit, channels.value(point), exists[0] | exists[1]
        excess = jnp.where(exists, self.room(point) - slack, 0.0)
        ratio, pull = push / slack, jnp.where(exists, (aim - push * excess) / slack, 0.0)
        D, new_w = ratio[0] + ratio[1], pull[0] - pull[1]
        c, compliance = new_w - point.nu * unit, jnp.where(is_boxed, 1 / D, 0.0)
        # A limit with no box has equal ends.
        of_limits = jnp.where(is_boxed, unit * c * compliance, channels.lower - value)
        y = jnp.where(is_limit, of_limits, unit * new_w - value - d * point.nu)
        variance = jnp.where(is_limit, unit**2 * (compliance + regularisation()), d * (1 + D))
        change = solve_unchecked(channels.with_variance(variance), lacking._replace(y=y), route)
        # The change of the multiplier keeps its digits at either extreme of D. That of x does not.
        du = jnp.where(is_limit, (c - change.nu * unit) * compliance, change.nu * unit)
        du = jnp.where(exists, _SIGN * du, 0.0)
        return _Iterate(change, du + excess, pull - push - ratio * du)


def _longest_step(now: _Iterate, change: _Iterate, exists: Array) -> Float[Array, ""]:
    """One over the multiple of `change` at which a slack or a push reaches 0."""
    shrinks = jnp.maximum(-change.slack / now.slack, -change.push / now.push)
    return _largest(jnp.where(exists, shrinks, 0.0))


def _moved(now: _Iterate, change: _Iterate, length: Float[Array, ""]) -> _Iterate:
    return jax.tree.map(lambda x, dx: x + length * dx, now, change)


def interior_point(
    channels: ChannelModel,
    spread: PerChannel,
    weights: PerChannel,
    threshold: PerChannel,
    start: Solution,
    tolerance: Float[Array, ""],
    route: Route,
) -> Solution:
    """A point near the optimum, where the mean of s p is below `tolerance`.

    The readings have fixed `weights`, and Huber's loss with this `threshold`. `start` is the
    solution with squares and no limits. If nothing satisfies the limits, their multipliers grow
    until the method gives up.
    """
    d, is_limit = channels.variance / weights, channels.is_limit
    unit = jnp.where(is_limit, jnp.sqrt(spread), channels.sigma * lax.rsqrt(weights))
    limits = jnp.stack([channels.lower, channels.upper]) / unit
    ends = jnp.where(is_limit, limits, -_SIGN * threshold)
    exists = jnp.isfinite(ends) & (channels.lower < channels.upper)
    boxes = _Boxes(channels, d, unit, jnp.where(exists, ends, 0.0), exists)

    room = boxes.room(start)
    size = jnp.maximum(_largest(jnp.where(exists, -room, 0.0)), 1.0)
    slack = jnp.where(exists, jnp.maximum(room, 0.0) + size, 1.0)
    first = _Iterate(start, slack, jnp.where(exists, size**2 / slack, 0.0))

    def step(state: _State) -> _State:
        now, gap = state.now, state.gap
        lacking = jax.tree.map(jnp.subtract, channels.sources, multiply(channels.model, now.point))

        def improve(_: int, both: tuple[PerEnd, _Iterate]) -> tuple[PerEnd, _Iterate]:
            """The first pass predicts, and the second corrects. They share their compilation."""
            change = boxes.direction(now, lacking, both[0], route)
            reach = 1 / jnp.maximum(_longest_step(now, change, exists), 1.0)
            centring = jnp.minimum(boxes.gap(_moved(now, change, reach)) / gap, 1.0) ** 3
            return centring * gap - reach * change.slack * change.push, change

        _, change = lax.fori_loop(0, 2, improve, (jnp.zeros_like(now.slack), now))
        length = 1 / jnp.maximum(_longest_step(now, change, exists) / _TO_BOUNDARY, 1.0)
        new, remaining = _moved(now, change, length), state.remaining * (1 - length)
        gap, count = boxes.gap(new), state.count + 1
        is_finite = jnp.isfinite(gap) & jnp.isfinite(_total(new.point.nu))
        diverges = _largest(jnp.where(is_limit, jnp.abs(new.point.nu) * unit, 0.0)) > most_push
        is_near = (gap <= tolerance) & (remaining * size <= jnp.sqrt(tolerance))
        goes_on = is_finite & ~diverges & ~is_near & (count < _MOST_STEPS)
        new = jax.tree.map(lambda a, b: jnp.where(is_finite, a, b), new, now)
        return _State(new, gap, remaining, count, goes_on)

    most_push = size / regularisation()
    state = _State(first, boxes.gap(first), jnp.ones(()), jnp.zeros((), int), jnp.array(True))
    last = iterate(lambda state: state.goes_on, step, state)
    # DEBUG
    return last.now.point
