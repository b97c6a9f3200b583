"""Padding the records of a problem. runtime/padding.py has the lengths.

A sensor gets copies of its last sample, which the caller marks as missing or gives no effort. A
signal gets copies of its last knot. Neither changes any answer.
"""

import copy
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..runtime.padding import FEW_ROWS, pad_times, repeat_last, standard_length
from .discrete import of_any_length
from .problem import Problem, sampled_sensors, sensors_of_kind
from .sensor_base import SampledSensor, per_sample_fields
from .sensors import Points
from .signals import Coefficient, Signal
from .system import Jumps

Sampled = TypeVar("Sampled", bound=SampledSensor)
Tree = TypeVar("Tree")


def pad_signals(tree: Tree) -> Tree:
    """`tree` with each `Signal` of more than 4 knots padded, unless it is in a user's module."""

    def padded(x: Coefficient) -> Coefficient:
        return jax.tree.map(pad_times, x) if type(x) is Signal and len(x.ts) > FEW_ROWS else x

    return jax.tree.map(padded, tree, is_leaf=callable)


def pad_sensor(sensor: Sampled, length: int) -> Sampled:
    """A sensor with `length` samples. The times of windows must be known."""
    times = sensor._times()
    names = {*per_sample_fields(sensor), *times}

    def padded(path: jax.tree_util.KeyPath, x: Array) -> Array | np.ndarray:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in times and sensor._integrators:  # empty windows at the end need no integrator
            return np.append(np.asarray(x), np.full(length - len(x), np.asarray(sensor.ts).max()))
        return repeat_last(x, length) if name in names else x

    return jax.tree.map_with_path(padded, sensor, is_leaf=callable)


def pad_sensors(problem: Problem) -> Problem:
    """`problem` with every sampled sensor padded, unless it has no sample at all."""
    sensors = problem.sensors | {
        name: pad_sensor(sensor, standard_length(len(sensor.ts)))
        for name, sensor in sampled_sensors(problem).items()
        if len(sensor.ts)
    }
    padded = copy.copy(problem)  # `tree_at` would take as long as a small smoother
    vars(padded).update(system=of_any_length(problem.system, problem.is_linear), sensors=sensors)
    return padded


def _is_record(node: object) -> bool:
    return type(node) is Signal or isinstance(node, Jumps)


def _records(problem: Problem) -> list[Signal | Jumps | Points]:
    nodes = jax.tree.leaves(problem, lambda node: _is_record(node) or callable(node))
    points = sorted(sensors_of_kind(problem, Points).items())
    return [*filter(_is_record, nodes), *(sensor for _, sensor in points)]


def record_lengths(problem: Problem) -> list[int]:
    """How many times there are in each `Signal`, `Jumps` and `Points` of a problem."""
    return [len(record.ts) for record in _records(problem)]


def with_record_lengths(problem: Problem, lengths: Sequence[int]) -> Problem:
    """`problem` padded to these `record_lengths`. Added jumps add 0. An empty record stays so."""
    wanted = iter(lengths)

    def padded(node: PyTree) -> PyTree:
        if not _is_record(node):
            return node
        length = next(wanted)
        if not len(node.ts):
            return node
        if isinstance(node, Signal):
            return jax.tree.map(lambda x: repeat_last(x, length), node)
        is_real = np.arange(length)[:, None] < len(node.ts)
        sizes = node.sizes.reshape(-1, problem.system.state_size)
        return Jumps(repeat_last(node.ts, length), repeat_last(sizes, length) * is_real)

    problem = jax.tree.map(padded, problem, is_leaf=lambda x: _is_record(x) or callable(x))
    sensors = dict(problem.sensors)
    for name, sensor in sorted(sensors_of_kind(problem, Points).items()):
        if len(sensor.ts) not in (0, length := next(wanted)):
            sensors[name] = pad_sensor(sensor, length)
    vars(problem).update(sensors=sensors)
    return problem
