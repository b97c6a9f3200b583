"""The time, the readings and the control of one update, as a single vector.

It holds t, then for each sensor whether it is given and its reading, and then the control. A loop
makes it from plain numbers, and leaves whatever is out of the ordinary to the general checks.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.arguments import CoefficientLike, Scalar
from ..model.data import plain_numbers
from ..model.discrete import valid_step
from ..model.problem import Problem
from .last_update import Layout, layout_of

Arrivals: TypeAlias = Mapping[str, CoefficientLike | None]  # the readings of one update


def as_arrivals(data: Arrivals | None) -> Arrivals:
    """The readings of one update as a dict."""
    if data is not None and not hasattr(data, "keys"):
        raise ValueError(f'data must be a dict by sensor name, as in {{"y": {data!r:.40}}}.')
    return {} if data is None else dict(data)


class Numbers(NamedTuple):
    """The parts of the vector."""

    t: Float[Array, ""]
    given: dict[str, Float[Array, ""]]
    readings: dict[str, Float[Array, " m"]]
    control: Float[Array, " n"]


def _places(layout: Layout) -> dict[str, slice]:
    end = 1
    return {name: slice(end + 1, end := end + 1 + m) for name, m in layout[1]}


def unpack_numbers(layout: Layout, numbers: Float[Array, " numbers"]) -> Numbers:
    """The vector in its parts."""
    places = _places(layout).items()
    given = {name: numbers[place.start - 1] for name, place in places}
    readings = {name: numbers[place] for name, place in places}
    return Numbers(numbers[0], given, readings, numbers[-layout[0] :])


def parts_of(
    layout: Layout, t: Array, data: Mapping[str, Array], control: Array | None
) -> list[ArrayLike]:
    """Arrays that make the vector when they are joined."""
    each = [
        (1.0, data[x].ravel()) if x in data else (0.0, np.full(m, np.nan)) for x, m in layout[1]
    ]
    return [t, *sum(each, ()), np.zeros(layout[0]) if control is None else control]


class PlainArrivals:
    """Makes the vector for the updates of one filter."""

    def __init__(self, problem: Problem) -> None:
        system, layout = problem.system, layout_of(problem)
        self._t0, self._t1, self._states = float(system.t0), float(system.t1), system.state_size
        self.dt = None if system._dt is None else float(system._dt)
        self._places = _places(layout)
        self._blank = np.hstack(parts_of(layout, 0, {}, None)).astype(system.t0.dtype)  # pyright: ignore

    def numbers(
        self, now: float, t: Scalar, data: Arrivals, known: CoefficientLike | None
    ) -> Float[np.ndarray, " numbers"] | None:
        """The vector, or None unless all is plain numbers of the right shapes, at a valid time."""
        is_number = isinstance(t, float) or not (np.ndim(t) or plain_numbers(t, 1) is None)
        if not (is_number and math.isfinite(t := float(t))):
            return None
        if (time := t if self.dt is None else valid_step(t, self._t0, self.dt)) is None:
            return None
        numbers = self._blank.copy()
        numbers[0] = time
        if not now <= float(numbers[0]) <= self._t1:
            return None
        for name, y in data.items():
            if (place := self._places.get(name)) is None:
                return None
            numbers[place.start - 1] = 1
            if y is not None:
                if (y := plain_numbers(y, place.stop - place.start)) is None:
                    return None
                numbers[place] = y
        if known is not None:
            if (known := plain_numbers(known, self._states)) is None:
                return None
            numbers[-self._states :] = known
        return numbers
