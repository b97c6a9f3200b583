"""What a set may hold: a count of channels, and a budget for their prices."""

import time
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ...model.arguments import Numbers, Scalar
from ...model.options import number, numbers, whole
from ..exact.exchange import Members

Indices: TypeAlias = Int[np.ndarray, " k"]

_PRICE_ROUNDING = 1e-12  # so that three prices of 0.1 fit a budget of 0.3


def as_indices(members: Members) -> Indices:
    """An array that can index, even if it is empty."""
    return np.array(members, dtype=int)


def joined(members: Members, *more: int) -> Members:
    """A set with more members."""
    return tuple(sorted((*members, *map(int, more))))


class Limits(NamedTuple):
    """At most `count` channels, whose prices sum to at most `budget`. No budget means no prices."""

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    prices: Float[np.ndarray, " m"]
    budget: float

    def after(self, members: Members) -> "Limits":
        """What is left once these are chosen."""
        spent = self.prices[as_indices(members)].sum()
        return Limits(self.count - len(members), self.prices, self.budget - spent)

    def affordable(self, members: Members, among: Indices | None = None) -> Indices:
        """The candidates, of all or of those `among`, that could each join these members."""
        left = self.after(members)
        fits = (self.prices <= left.budget) & (left.count > 0)
        fits[as_indices(members)] = False
        return np.flatnonzero(fits) if among is None else among[fits[among]]

    def most(self, among: Indices) -> int:
        """The size of the largest set of these candidates."""
        return min(self.count, int(np.sum(np.cumsum(np.sort(self.prices[among])) <= self.budget)))


def checked_limits(
    m: int, count: int | None, costs: Numbers | None, budget: Scalar | None, failures: int
) -> Limits:
    """The limits on m candidates. They must allow a set that outlasts the failures."""
    if (costs is None) != (budget is None):
        given, absent = ("budget", "costs") if costs is None else ("costs", "budget")
        raise ValueError(f"{given} is given without {absent}. Give both, or only a count.")
    if count is None and budget is None:
        raise ValueError("Nothing limits the choice. Give a count, or costs and a budget, or both.")
    count = m if count is None else min(whole(count, "count"), m)
    if count <= failures:
        raise ValueError(
            f"failures is {failures}, which leaves nothing of {count} channels. Allow a count, and "
            f"give candidates, of at least {failures + 1}."
        )
    if costs is None or budget is None:
        return Limits(count, np.zeros(m), 0.0)
    prices, budget = numbers(costs, "costs"), number(budget, "budget", least=0)
    if prices.shape not in ((), (m,)):
        raise ValueError(
            f"costs has shape {prices.shape}, but needs one price for each channel, shape ({m},)."
        )
    if np.any(prices < 0):
        raise ValueError(f"costs must not be negative, but the least is {prices.min():g}.")
    limits = Limits(count, prices + np.zeros(m), budget * (1 + _PRICE_ROUNDING))
    if (least := np.sort(limits.prices)[: failures + 1].sum()) > limits.budget:
        what = f"set that outlasts failures={failures}" if failures else "channel"
        raise ValueError(
            f"budget is {budget:g}, but the cheapest {what} costs {least:g}. Raise it to that."
        )
    return limits


class Deadline:
    """The moment at which a search must stop, `seconds` from now."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        """Whether the time is up."""
        return time.monotonic() >= self._end
