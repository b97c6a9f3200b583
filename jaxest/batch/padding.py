"""Designs with different numbers of samples, padded to one length with samples of effort 0."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..model.hard_sets import Bounded
from ..model.sensors import Averages, Points, channels


def _is_sampled(node: Any) -> bool:
    return isinstance(node, Points | Averages)


def pad_designs(members: list[Any]) -> tuple[list[Any], bool]:
    """Pytrees whose matching sensors have equal lengths, and whether any had to grow."""
    flat = [jax.tree.flatten(member, is_leaf=_is_sampled) for member in members]
    if len({tuple(type(n) for n in nodes if _is_sampled(n)) for nodes, _ in flat}) > 1:
        return members, False  # Stacking names the member that differs.
    places = [[i for i, node in enumerate(nodes) if _is_sampled(node)] for nodes, _ in flat]
    grown = False
    for column in zip(*places, strict=True):
        sensors = [nodes[i] for (nodes, _), i in zip(flat, column, strict=True)]
        ragged = len({len(sensor.ts) for sensor in sensors}) > 1
        grown |= ragged
        if not ragged and len({_form(sensor) for sensor in sensors}) == 1:
            continue
        longest = max(sensors, key=lambda sensor: len(sensor.ts))
        overlap = max(getattr(sensor, "overlap", 0) for sensor in sensors)
        for (nodes, _), i in zip(flat, column, strict=True):
            nodes[i] = _padded(nodes[i], longest, overlap)
    return [jax.tree.unflatten(structure, nodes) for nodes, structure in flat], grown


def _form(sensor: Points | Averages) -> tuple[Any, ...]:
    return getattr(sensor, "overlap", 0), None if sensor.effort is None else sensor.effort.shape


def _padded(sensor: Any, longest: Any, overlap: int) -> Points | Averages:
    count, length = len(sensor.ts), len(longest.ts)
    effort = np.zeros(length)
    effort[:count] = 1.0 if sensor.effort is None else sensor.effort
    if not count:
        sensor, count = longest, length
    m = channels(sensor)

    def extend(value: Any, per_sample: bool) -> Any:
        """Repeat the last sample, which is certain to be valid."""
        if not per_sample:
            return value
        return np.asarray(value)[np.minimum(np.arange(length), len(value) - 1)]

    def weight(path: Any, value: Any) -> Any:
        if not eqx.is_array(value) or path[0].name == "relative":
            return value
        stacked = 2 if isinstance(sensor.noise, Bounded) else 3
        return extend(value, value.ndim == stacked or (value.ndim == 1 and m == 1))

    # Filling in the leaves directly spares each of thousands of designs a second check.
    noise = jax.tree.map_with_path(weight, sensor.noise, is_leaf=callable)
    if isinstance(sensor, Points):
        H = extend(sensor.H, eqx.is_array(sensor.H) and sensor.H.ndim == 3)
        parts = (extend(sensor.ts, True), H, noise, effort)
        where = lambda s: (s.ts, s.H, s.noise, s.effort)
        return eqx.tree_at(where, sensor, parts, is_leaf=lambda node: node is None)
    # Copies of a window would all be open at once, and each would cost states. Empty ones do not.
    last = np.full(length - count, np.max(np.asarray(sensor.ends)))
    starts, ends = np.append(sensor.starts, last), np.append(sensor.ends, last)
    terms = {"feedthrough": sensor.feedthrough, "known": sensor.known}
    return Averages(starts, ends, sensor.H, noise, effort, overlap=overlap, **terms)
