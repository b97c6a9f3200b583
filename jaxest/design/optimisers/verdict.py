"""Whether a descent has reached a minimum, a limit of its domain, or neither.

A test of slope cannot tell, so some probes follow each descent. A table says which are still to be
made, with a row for each kind, a column for each coordinate, and a last column for all at once.

- OUTWARD: a cost that is no higher further out levels off for ever, and has no minimum.
- NEARER: if the objective fails out there, a minimum must show a rise before that.
- TO_ZERO: a positive quantity that heads for 0 may be best there.
- PLATEAU: a tiny quantity has no visible slope on a logarithmic scale.
- FLAT_UP, FLAT_DOWN: where a coordinate has no slope at all, the cost may fall further on.
- SINGULAR: beside a singular design, the objective fails both ways along its slope.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from ...runtime.host import largest, nonzero_or_one, select, when, xp
from ..domains.base import AT_ZERO
from ..domains.product import Point, Space
from ..types import Count, Flag, Vector
from .progress import BLOCKED, NO_MINIMUM, RUNNING, SUCCESSFUL

NEARER, OUTWARD, TO_ZERO, PLATEAU, FLAT_UP, FLAT_DOWN, SINGULAR = range(7)
_KINDS = np.arange(7)[:, None]

Probes: TypeAlias = Bool[np.ndarray, "kinds n+1"]


class Verdict(NamedTuple):
    """The status of a descent, which the `pending` probes may still change."""

    status: Count
    singular: Flag
    pending: Probes
    repeats: Count  # of the present probe


def undecided(size: int) -> Verdict:
    """The verdict while the descent runs."""
    return Verdict(RUNNING, np.False_, np.zeros((len(_KINDS), size + 1), bool), np.int64(0))


def _row(kind: int, each: Bool[np.ndarray, " n"], together: Flag = np.False_) -> Probes:
    return (kind == _KINDS) & xp.append(each, together)


def _open_move(space: Space, best: Point, origin: Vector) -> Vector:
    """How far the descent has gone, in the directions in which the domain has no end."""
    moved = best.u - origin
    if best.limits is not None:  # These may move a coordinate that the cost does not depend on.
        moved = moved * (best.gradient != 0)
    return xp.where(space.room(moved) < np.inf, moved, 0.0)


def _zero_probes(space: Space, best: Point, origin: Vector) -> Probes:
    return _row(TO_ZERO, space.may_vanish & (best.u - origin < -1) & best.usable)


def begin(space: Space, best: Point, status: Count, origin: Vector, tolerance: float) -> Verdict:
    """The probes that a descent needs if it ends with this status."""
    moved = _open_move(space, best, origin)
    # A dip 13 orders of magnitude from the start is taken for the objective's rounding.
    status = select((abs(moved) > space.room(moved) / 2).any(), NO_MINIMUM, status)
    far, noise, slope = abs(moved) > 1, 100 * tolerance * abs(best.cost), best.gradient
    flat = _row(PLATEAU, space.may_vanish & (slope < 0) & (slope > -1e3 * noise))
    level = (abs(slope) <= 1e-4 * noise) & ~space.vanished(best.u)
    flat |= _row(FLAT_UP, level) | _row(FLAT_DOWN, level)
    probes = _row(OUTWARD, far, far.sum() > 1) | (flat & (status == SUCCESSFUL))
    probes |= _row(SINGULAR, np.zeros(space.size, bool), status == BLOCKED)
    probes = select(status == NO_MINIMUM, _zero_probes(space, best, origin), probes)
    return Verdict(status, np.False_, probes, np.int64(0))


def _present(
    verdict: Verdict, space: Space, best: Point, origin: Vector
) -> tuple[Count, np.ndarray, Vector]:
    """The kind of the first pending probe, its column as a mask, and the descent's move in it."""
    kind, column = divmod(verdict.pending.argmax(), space.size + 1)
    mask = np.arange(space.size + 1) == column
    return kind, mask, _open_move(space, best, origin) * (mask[:-1] | mask[-1])


def aim(verdict: Verdict, space: Space, best: Point, origin: Vector) -> Vector:
    """The next probe, before its projection."""
    kind, mask, moved = _present(verdict, space, best, origin)

    def along_slope() -> Vector:
        slope = space.tangent(best.u, best.u)(best.gradient[:, None])[:, 0]
        return 1e-5 * (1 - 2 * verdict.repeats) * slope / nonzero_or_one(largest(slope))

    widening = select(kind == FLAT_DOWN, -0.01, 0.01) * 2.0**verdict.repeats
    move = mask[:-1] * select(kind == PLATEAU, 4.0 * (verdict.repeats + 1), widening)
    move = select(kind == OUTWARD, moved / 2, move)
    move = select(kind == NEARER, moved / nonzero_or_one(2 * largest(moved)), move)
    move = when(kind == SINGULAR, along_slope, move)
    return xp.where((kind == TO_ZERO) & mask[:-1], AT_ZERO, best.u + move)


def advance(
    verdict: Verdict, space: Space, best: Point, origin: Vector, probe: Point, tolerance: float
) -> tuple[Verdict, Flag, Vector]:
    """The verdict after `probe`; whether to descend again from there; and the origin if so."""
    kind, mask, moved = _present(verdict, space, best, origin)
    rise, noise = probe.cost - best.cost, 100 * tolerance * abs(best.cost)
    fails_far_out = (kind == OUTWARD) & ~probe.usable & (largest(moved) > 9)
    endless = ((kind <= OUTWARD) & (rise <= 1e-13 * abs(best.cost))) | (
        (kind == NEARER) & ~probe.usable
    )
    fails_beside = (kind == SINGULAR) & ~probe.usable
    is_flat = (kind >= PLATEAU) & (kind <= FLAT_DOWN)
    # A sample of no effort is flat in its time, where an integrator's error is no gain.
    noise = select(kind > PLATEAU, xp.maximum(noise, 1e-7 * abs(best.cost)), noise)
    most = select(kind == PLATEAU, np.int64(13), np.int64(9))
    repeat = (is_flat & (rise <= noise) & (verdict.repeats < most)) | (
        fails_beside & (verdict.repeats == 0)
    )
    pending = verdict.pending & ~((kind == _KINDS) & mask & ~repeat)
    pending |= (_KINDS == NEARER) & mask & fails_far_out
    verdict = Verdict(
        select(endless, NO_MINIMUM, verdict.status),
        fails_beside & ~repeat,
        select(endless, _zero_probes(space, best, origin), pending),
        (verdict.repeats + 1) * repeat,
    )
    at_zero = (kind == TO_ZERO) & (rise <= noise)
    lower = is_flat & (rise < -noise)
    # At a 0, whatever else has moved far is still judged from where it began.
    origin = select(lower, probe.u, xp.where(mask[:-1], AT_ZERO, origin))
    return verdict, probe.usable & (at_zero | lower), origin
