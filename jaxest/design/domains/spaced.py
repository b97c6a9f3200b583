"""Times, or places along a line, that keep their order and a least gap."""

import numpy as np
from jaxtyping import Float, Int

from ...model.arguments import Numbers, Scalar
from ...numerics.batched import SMALL
from ...numerics.reductions import sum_axes
from ...numerics.settings import working_dtype
from ...runtime.host import (
    accumulate,
    clip,
    constant,
    is_traced,
    nonzero_or_one,
    running_max,
    select,
    when,
    xp,
)
from ..tolerances import rounding
from ..types import Flag, Real, Rows, Tangent, Values, Vector
from .base import (
    Chart,
    Domain,
    bell,
    box_constraints,
    check_order,
    fixed_mask,
    indices,
    limit,
    limits,
    may_be_nonzero,
    require,
)
from .random import index_below


class Spaced(Domain):
    """Times in [lower, upper] that keep their order and stay `gap` apart.

    Args:
        lower: the earliest time.
        upper: the latest.
        gap: the least distance between any two.
        forbidden: (start, end) pairs. No time lies inside one; its ends are allowed.
        fixed: the indices of samples that stay where they are, even outside [lower, upper].
            The others keep `gap` from them, and may end on either side.
    """

    lower: float
    upper: float
    gap: float
    forbidden: Float[np.ndarray, "zones 2"]
    fixed: np.ndarray

    def __init__(
        self,
        lower: Scalar,
        upper: Scalar,
        gap: Scalar = 0.0,
        *,
        forbidden: Numbers = (),
        fixed: Numbers = (),
    ) -> None:
        self.lower = limit(lower, "Spaced: lower")
        self.upper = limit(upper, "Spaced: upper")
        self.gap = limit(gap, "Spaced: gap", least=0)
        zones = limits(forbidden, "Spaced: forbidden", finite=False)
        require(not zones.size or zones.shape[-1:] == (2,), lambda: _no_pairs(zones))
        self.forbidden = zones.reshape(-1, 2)
        self.fixed = indices(fixed, "Spaced")
        _check(self)

    def _chart(self, value: Values) -> "OrderedTimes":
        return OrderedTimes(self, value)


def _no_pairs(zones: Values) -> str:
    return (
        "Spaced: forbidden must hold (start, end) pairs with start < end, such as [(8, 16)], but "
        f"is {zones}."
    )


def _check(domain: Spaced) -> Flag:
    zones = domain.forbidden
    pairs = require(zones[:, 0] < zones[:, 1], lambda: _no_pairs(zones))
    return pairs & check_order(domain.lower, domain.upper, "Spaced") & (domain.gap >= 0)


class OrderedTimes(Chart):
    """The coordinates are the times that are not fixed, in rising order."""

    def __init__(self, domain: Spaced, value: Values) -> None:
        self.domain, self.given, self.shape, self.gap = domain, value, value.shape, domain.gap
        self.slack = rounding() * xp.maximum(abs(domain.lower), abs(domain.upper))
        # NumPy works in 64 bits. The gaps must still hold when the times are rounded to 32.
        rounded = (self.gap > 0) & (working_dtype() == np.float32)
        self.gap_before_rounding = self.gap + self.slack / 4 * rounded
        flat, self.stays = value.ravel(), fixed_mask(domain.fixed, value.shape, "Spaced").ravel()
        moving, pinned = np.flatnonzero(~self.stays), xp.sort(flat[self.stays])
        self.valid, count = _check(domain), len(moving)
        if self.stays.any():
            self.valid &= require(
                ~self._crowded(pinned),
                lambda: (
                    f"Spaced: the fixed samples {pinned} must be gap={self.gap:g} apart and "
                    "outside the forbidden zones."
                ),
            )
        self.order: Int[np.ndarray, " n"] = xp.take(moving, xp.argsort(flat[moving], stable=True))
        self.places = (np.arange(len(flat))[:, None] == self.order) @ np.arange(count)
        self.stretches = stretches(domain, pinned)
        self.latest = self.packed(count)
        self.valid &= require(
            len(self.latest) == count and xp.isfinite(self.latest),
            lambda: (
                f"{count} free samples do not fit in [{domain.lower:g}, {domain.upper:g}] with a "
                f"gap of {self.gap:g}: outside forbidden zones and fixed samples there is room for "
                f"{len(self.latest)}. Use a smaller gap or fewer samples."
            ),
        )
        self.scale = np.ones(count) * nonzero_or_one((domain.upper - domain.lower) / max(count, 1))
        self.start = self.repair(flat[self.order]) if count else np.zeros(0)

    def packed(self, most: int) -> Vector:
        """Up to `most` times, each as late as it can be. If traced, those without room are -inf."""
        starts, ends = self.stretches.T

        def before(later: Real, _: Real) -> Real:
            t = xp.minimum(later - self.gap, ends)
            return xp.where(t >= starts - self.slack, t, -np.inf).max(initial=-np.inf)

        never = np.inf + xp.zeros_like(self.gap + ends.sum())  # traced if they are
        times = accumulate(before, never, np.zeros(most))[::-1]
        times = times if is_traced(times) else times[times > -np.inf]
        if not len(times):
            return times
        return xp.where(times > -np.inf, xp.maximum(times, self.limits(times)[0]), times)

    def _crowded(self, rising: Vector) -> Flag:
        starts, ends = self.domain.forbidden.T
        inside = (rising[:, None] > starts + self.slack) & (rising[:, None] < ends - self.slack)
        return inside.any() | _too_close(rising, self.gap - self.slack)

    def limits(self, at: Vector) -> Float[np.ndarray, "2 n"]:
        """The ends of the stretch that holds each time, or else of the next one."""
        if len(self.stretches) == 1:
            return self.stretches.T.repeat(len(at), axis=1)
        index = (at[:, None] > self.stretches[:-1, 1] + self.slack).sum(1)
        return xp.take(self.stretches.T, index, axis=1)

    def push(self, rising: Vector) -> Vector:
        """Rising times made feasible one after the other. Whole numbers stay whole."""
        options = clip(rising[:, None], self.stretches[:, 0], self.stretches[:, 1])
        nearest = abs(options - rising[:, None]).argmin(1)
        allowed = (options * (np.arange(len(self.stretches)) == nearest[:, None])).sum(1)

        def after(earlier: Real, wanted_and_latest: Vector) -> Real:
            t = xp.maximum(wanted_and_latest[:1], earlier + self.gap)
            return xp.minimum(xp.maximum(t, self.limits(t)[0])[0], wanted_and_latest[1])

        pairs = xp.stack([allowed, self.latest], axis=1)
        return when(
            _too_close(allowed, self.gap), lambda: accumulate(after, -np.inf, pairs), allowed
        )

    def repair(self, rising: Vector) -> Vector:
        """A point of the domain near any rising times."""
        # Pushing puts the times in stretches that have room for them all.
        return self.project(rising, rising if len(self.stretches) == 1 else self.push(rising))

    def value(self, u: Vector) -> Values:
        if not len(u):
            return self.given
        value = xp.take(u, self.places)
        if len(u) < self.given.size:
            value = xp.where(self.stays, self.given.ravel(), value)
        return value.reshape(self.given.shape)

    def pull(self, u: Vector, gradient: Values) -> Vector:
        return xp.take(self._flat(gradient), self.order, axis=-1)

    def project(self, v: Vector, at: Vector) -> Vector:
        if not len(v):
            return v
        limits, gap = self.limits(at), self.gap if is_traced(v) else self.gap_before_rounding
        return _nearest_spaced(v, limits[0], limits[1], gap, self.slack)

    def tangent(self, u: Vector, at: Vector) -> Tangent:
        lower, upper = self.limits(at)
        held = (u <= lower + self.slack) | (u >= upper - self.slack)
        apart = u[1:] - u[:-1] > self.gap + self.slack
        if not is_traced(apart) and not is_traced(held) and apart.all():
            return lambda moves: moves * ~held[:, None]
        # Times that touch move as one.
        group = xp.append(0, apart.cumsum())[: len(u)]
        together = group[:, None] == group
        projector = together * (~(together & held).any(1) / together.sum(1))
        if is_traced(projector) and len(u) <= SMALL:  # XLA is slow at a batch of small products
            return lambda moves: sum_axes(projector[:, :, None] * moves, (1,))
        return lambda moves: projector @ moves

    def constraints(self, u: Vector) -> tuple[Vector, Rows]:
        lower, upper = self.limits(u)
        gaps = u[1:] - u[:-1] - self.gap, np.diff(np.eye(len(u)), axis=0)
        return box_constraints(u, lower, upper, gaps)

    def sample(self, random: Vector, near: Vector, local: Flag) -> Vector:
        if not (count := len(near)):
            return near
        crowd, which, kind, other, offset, zone, way = random[count:]
        # Transients are short, so a part of the draws crowds towards the start.
        ts = self._along(select(crowd < 0.25, random[:count] ** 3, random[:count]))
        # In a local change one sample moves: anywhere, beside another, or across a zone.
        beside = xp.take(near, index_below(count, other)) + 0.01 * self.scale * bell(offset)
        one = np.arange(count) == index_below(count, which)
        changed = xp.where(one, select(kind < 0.25, beside, ts), near)
        if len(self.stretches) == 1:
            return self.repair(xp.sort(select(local, changed, ts)))
        edges = self.stretches.ravel()[1:-1].reshape(-1, 2)
        edges = xp.take(edges, index_below(len(edges), zone), axis=0)
        here, there = select(way < 0.5, edges, edges[::-1])
        crosses = local & (kind > 0.75)
        crossed = xp.where(np.arange(count) == abs(near - here).argmin(), there, near)
        rising = xp.sort(select(crosses, crossed, select(local, changed, ts)))
        # After a crossing each time keeps its stretch if there is room, and the others make way.
        lower, upper = self.limits(rising) - self.gap * np.arange(count)
        keeps = crosses & (running_max(lower) < upper).all()
        return self.project(rising, when(~keeps, lambda: self.push(rising), rising))

    def _along(self, fractions: Vector) -> Vector:
        """The times at these fractions of the stretches, laid end to end."""
        starts, ends = self.stretches.T
        distinct = xp.append(True, starts[1:] > starts[:-1])
        totals = ((ends - starts + self.gap + self.slack) * distinct).cumsum()
        index = (fractions[:, None] * totals[-1] > totals[:-1]).sum(1)
        return xp.take(ends - totals, index) + self.gap / 2 + fractions * totals[-1]

    def contains(self, value: Values) -> bool:
        flat, domain = value.ravel(), self.domain
        inside = (flat >= domain.lower - self.slack) & (flat <= domain.upper + self.slack)
        allowed = np.where(self.stays, flat == self.given.ravel(), inside)
        return bool(allowed.all()) and not self._crowded(np.sort(flat))


def _beyond(t: Values, gap: float) -> Values:
    """t + gap, rounded away from t so that the computed distance is at least |gap|."""
    moved = t + gap
    known = constant(moved)
    next_number = xp.nextafter(known, xp.copysign(np.inf, constant(gap)))
    return moved + xp.where(abs(moved - t) < abs(gap), next_number - known, 0.0)


def stretches(domain: Spaced, taken: Vector) -> Float[np.ndarray, "stretches 2"]:
    """The closed intervals in which a time may lie, beside the zones and the times `taken`.

    If these are traced there is a row for each zone and one more, so some rows may be repeats. If
    nothing remains then, the rows end before they start.
    """
    lower, upper, zones = domain.lower, domain.upper, domain.forbidden
    if len(taken) and may_be_nonzero(domain.gap):
        around = [_beyond(taken, -domain.gap), _beyond(taken, domain.gap)]
        zones = xp.vstack([zones, xp.stack(around, axis=1)])
    zones = xp.take(zones, xp.argsort(zones[:, 0]), axis=0)
    starts, ends = xp.append(lower, zones[:, 1]), xp.append(zones[:, 0], upper)
    # A start that ties is the first of them, which passes its whole derivative on.
    index = np.arange(len(starts))
    starts = xp.take(starts, xp.where(index <= index[:, None], starts, -np.inf).argmax(1))
    rows = xp.stack([starts, xp.where(ends < upper, ends, upper)], axis=1)
    remains = rows[:, 0] <= rows[:, 1]
    if not is_traced(rows):
        return rows[remains]
    return rows[running_max(xp.where(remains, index, remains.argmax()))]


def _isotonic(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """The nearest vector that never decreases, within limits.

    Entry k is the maximum over i <= k of the minimum over j >= k of the best common value of the
    entries i to j. Pooling adjacent violators gives the same, but by a loop of varying length.
    """
    index = np.arange(len(values))
    counts = index - index[:, None] + 1
    means = xp.where(counts > 0, values, 0.0).cumsum(1) / np.maximum(counts, 1)
    levels = clip(means, running_max(lower), -running_max(-upper[::-1])[::-1, None])
    return xp.where(counts > 0, -running_max(-levels[:, ::-1])[:, ::-1], -np.inf).max(0)


def _too_close(rising: Vector, gap: float) -> Flag:
    return (rising[1:] - rising[:-1] < gap).any()


def _nearest_spaced(v: Vector, lower: Vector, upper: Vector, gap: float, slack: Real) -> Vector:
    """The times nearest `v` that rise by `gap` or more, within their limits."""

    def pooled() -> Vector:
        shift = gap * np.arange(len(v))
        u = _isotonic(v - shift, lower - shift, upper - shift) + shift
        u = xp.where(u < lower + slack, lower, xp.where(u > upper - slack, upper, u))
        return when(_too_close(u, gap), lambda: separated(u), u)

    def separated(u: Vector) -> Vector:
        """Adding the shift back rounds, and the gaps must hold as the user will compute them."""
        u = accumulate(lambda last, t: xp.maximum(t, _beyond(last, gap)), u[0] - 2 * gap, u)
        u = xp.minimum(u, upper)[::-1]
        u = accumulate(lambda last, t: xp.minimum(t, _beyond(last, -gap)), u[0] + 2 * gap, u)
        return xp.maximum(u[::-1], lower)

    clipped = clip(v, lower, upper)
    return when(_too_close(clipped, gap), pooled, clipped)
