"""The table [bounds] of a study file."""

from typing import NamedTuple

import numpy as np

from . import arrays
from .study import Study
from .targets import one_row


class Directions(NamedTuple):
    """`rows` weigh the state at the time `t`, or x0 if that is None."""

    names: list[str]
    rows: np.ndarray
    t: float | None
    pieces: int


def read_directions(study: Study) -> Directions:
    """What hard bounds are asked for: by default each entry of x0, or with `t` each output."""
    section = study.top.section("bounds", {})
    t, given = section.number("t", None), section.section("directions", {})
    initial = study.model.names.initial
    if t is None:
        rows = {name: arrays.vector(given, name, initial) for name in given.values}
        rows = rows or dict(zip(initial, np.eye(len(initial)), strict=True))
    else:
        rows = {name: one_row(given, name, study.model) for name in given.values} or study.outputs
    return Directions(
        list(rows), np.array(list(rows.values())), t, section.count("pieces", 500, 32)
    )
