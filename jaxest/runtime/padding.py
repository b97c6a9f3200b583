"""Padding records to a few standard lengths, so that similar problems share one compiled program.

A sensor gets copies of its last sample, marked as missing, and a signal copies of its last knot.
Neither changes any answer. Known values are padded in NumPy, where a new shape costs nothing.
"""

from typing import Any

import jax
import numpy as np

from ..model.arrays import indexed
from ..model.discrete import of_any_length
from ..model.problem import Problem
from ..model.sensors import Averages, Points, per_sample_fields
from ..model.signals import Signal
from ..numerics.backend import xp

_FEW = 4


def standard_length(count: int) -> int:
    """The length to pad to: 48, 192, 768, and from there on at most a quarter more than `count`."""
    if count <= 768:
        return next(length for length in (48, 192, 768) if count <= length)
    step = 1 << (count.bit_length() - 3)
    return -(-count // step) * step


def _repeat_last(x: Any, length: int) -> Any:
    x = xp.asarray(x)
    return xp.concatenate([x, xp.repeat(x[-1:], length - len(x), axis=0)])


def pad_times(x: Any) -> Any:
    """Repeat the last row: to length 4 if there are at most 4 rows, else to `standard_length`."""
    if not len(x):
        return x
    return _repeat_last(x, _FEW if len(x) <= _FEW else standard_length(len(x)))


def pad_signals(tree: Any) -> Any:
    """`tree` with each `Signal` of more than 4 knots padded, unless it is in a user's module."""

    def padded(x: Any) -> Any:
        return jax.tree.map(pad_times, x) if type(x) is Signal and len(x.ts) > _FEW else x

    return jax.tree.map(padded, tree, is_leaf=callable)


def pad_sensor(sensor: Any, length: int) -> Any:
    """`Points` or known `Averages` with `length` samples."""
    names = per_sample_fields(sensor)
    names += ["ts"] if isinstance(sensor, Points) else ["starts", "ends"]

    def padded(path: Any, x: Any) -> Any:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in ("starts", "ends"):  # empty windows after all the others need no integrator
            return np.append(np.asarray(x), np.full(length - len(x), np.asarray(sensor.ts).max()))
        return _repeat_last(x, length) if name in names else x

    return jax.tree.map_with_path(padded, sensor, is_leaf=callable)


def pad_sensors(problem: Problem) -> Problem:
    """`problem` with every sampled sensor padded, unless it has no sample at all."""
    sampled = lambda sensor: isinstance(sensor, Points | Averages) and len(sensor.ts)
    pad_one = lambda s: pad_sensor(s, standard_length(len(s.ts))) if sampled(s) else s
    pad_all = lambda sensors: {name: pad_one(sensor) for name, sensor in sensors.items()}
    is_part = lambda x: x is problem.sensors or x is problem.system
    standard = lambda x: pad_all(x) if x is problem.sensors else of_any_length(x)
    return jax.tree.map(standard, problem, is_leaf=is_part)


def pad_readings(values: Any, fill: Any) -> Any:
    """Values per sample, (N, m), to match `pad_sensors`."""
    values = np.asarray(values)
    more = standard_length(len(values)) - len(values)
    return np.concatenate([values, np.full((more, *values.shape[1:]), fill, values.dtype)])


def first_rows(tree: Any, count: int) -> Any:
    """Every array of `tree` without the rows that padding added."""
    return jax.tree.map(lambda x: x if len(x) == count else indexed(x, slice(count)), tree)


def unpad_gradient(gradient: Any, like: Any) -> Any:
    """The gradient in an array `like`, from that in its padded copy."""
    gradient = np.asarray(gradient)
    if gradient.size == np.size(like):
        return gradient.reshape(np.shape(like))
    last = len(like) - 1
    return np.concatenate([gradient[:last], gradient[last:].sum(axis=0, keepdims=True)])
