"""The exchange algorithm for subsets (Fedorov 1972), whatever their cost."""

from collections.abc import Callable
from typing import TypeAlias

Members: TypeAlias = tuple[int, ...]  # indices of candidates, in rising order

_MOST_PASSES = 100


def exchange(subset: Members, best_with: Callable[[Members, Members], Members]) -> Members:
    """`subset` after its members have been replaced, one at a time, until that helps no more.

    `best_with(subset, rest)` gives the best subset that contains `rest`, which is `subset` less one
    member. It gives `subset` itself if it finds none that is better.
    """
    for _ in range(_MOST_PASSES):
        before = subset
        for old in before:
            subset = best_with(subset, tuple(i for i in subset if i != old))
        if subset == before:
            break
    return subset
