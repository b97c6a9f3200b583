"""A linear function of a set that its precision cannot exceed, and the sets that it rules out.

The precision 1 / cost is concave in the channels' weights, so it lies below each of its tangents.
Every bound of the search comes from such a tangent, and holds wherever that was taken.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..exact.exchange import Members
from ..types import Vector
from .costs import Sets
from .limits import Indices, Limits, as_indices

_BISECTIONS = 40
_ENTRIES_PER_SET = 50  # how much work a listing may spend on each set that it is allowed


class Cut(NamedTuple):
    """No set has a precision above `offset` plus the sum of its members' `slopes`."""

    offset: float
    slopes: Float[np.ndarray, " m"]  # none is negative

    def at(self, members: Members) -> float:
        """The most precision that a set can have."""
        return self.offset + self.slopes[as_indices(members)].sum()

    def ceiling(self, fixed: Members, free: Indices, limits: Limits) -> tuple[float, Vector]:
        """The most precision of `fixed` with any of `free`, and each free one's net worth.

        This is the dual of the knapsack problem: any charge on money and on places gives a bound.
        A channel's net worth is its slope less those charges. If that is negative, the sets that
        hold the channel have a ceiling that is lower by as much.
        """
        left, slopes, prices = limits.after(fixed), self.slopes[free], limits.prices[free]
        room = left.most(free)

        def picked(charge: float) -> Indices:
            worth = slopes - charge * prices
            best = np.argsort(-worth)[:room]
            return best[worth[best] > 0]

        low = high = 0.0
        if prices[picked(0)].sum() > left.budget:
            high = np.max(slopes[prices > 0] / prices[prices > 0])
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                overspends = prices[picked(middle)].sum() > left.budget
                low, high = (middle, high) if overspends else (low, middle)
        worth = slopes - high * prices
        place = max(np.sort(worth)[-room], 0.0) if room else 0.0
        charges = high * left.budget + place * room
        return self.at(fixed) + charges + np.maximum(worth - place, 0).sum(), worth - place

    def sets_above(
        self, precision: float, fixed: Members, free: Indices, limits: Limits, most: int
    ) -> list[Sets] | None:
        """The sets of `fixed` and some of `free` that may exceed a precision, grouped by size.

        A set is left out if a larger one in the list holds it. None means that there are too many.
        """
        free, left = free[np.argsort(-self.slopes[free])], limits.after(fixed)
        slopes, prices, places = self.slopes[free], limits.prices[free], np.arange(len(free))
        sums = np.r_[0, np.cumsum(slopes)]
        # After each place: the slopes that cost nothing, and the best slope for a price.
        gifts = np.r_[np.cumsum((slopes * (prices == 0))[::-1])[::-1], 0][1:]
        rates = np.divide(slopes, prices, out=0 * slopes, where=prices > 0)
        rates = np.r_[np.maximum.accumulate(rates[::-1])[::-1], 0][1:]

        groups, sets, last = [], np.zeros((1, 0), int), np.array([-1])
        value, money = np.array([self.at(fixed)]), np.array([left.budget])
        for room in range(left.most(free), 0, -1):
            if len(sets) * len(free) > _ENTRIES_PER_SET * most:
                return None
            fits = (places > last[:, None]) & (prices <= money[:, None])
            groups.append(sets[~fits.any(axis=1) & (value > precision)])
            to_come = sums[np.minimum(places + room, len(free))] - sums[places + 1]
            if prices.any():
                to_come = np.minimum(to_come, gifts + rates * (money[:, None] - prices))
            parent, last = np.nonzero(fits & (slopes + to_come > precision - value[:, None]))
            if len(last) + sum(map(len, groups)) > most:
                return None
            sets = np.c_[sets[parent], free[last]]
            value, money = value[parent] + slopes[last], money[parent] - prices[last]
        groups.append(sets[value > precision])
        return [np.c_[np.tile(as_indices(fixed), (len(x), 1)), x] for x in groups if len(x)]
