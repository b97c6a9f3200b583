"""The vectors that a problem reads and excites, from which its Krylov spaces start."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..model.coefficient_checks import sampled
from ..model.matrices import Implicit
from ..model.problem import Problem
from ..model.sensor_base import Sensor
from ..model.sensors import Points
from ..model.signals import Coefficient, Signal, TimeSpan
from ..model.targets import Functional, StateAt, StateIntegral, Target
from ..operators.probe import Probe

# Vectors as the rows of a sparse matrix. None stands for too many to list.
Directions: TypeAlias = sp.csr_array | None

# With more vectors than this, a Krylov space grows too fast to pay.
MOST_DIRECTIONS = 96


def directions_of(
    coefficient: Coefficient | Implicit, n: int, window: TimeSpan, axis: int
) -> Directions:
    """The vectors along one axis of a coefficient, at all times in the window."""
    if isinstance(coefficient, Implicit):
        return sp.csr_array(coefficient.matrix if axis else coefficient.matrix.T)  # pyright: ignore
    if not callable(coefficient):
        values = np.asarray(coefficient)[None]
    elif isinstance(coefficient, Signal):
        values = np.asarray(coefficient.values)
    else:
        values = np.asarray(sampled("a coefficient", coefficient, window)[1])
    vectors = np.moveaxis(values, axis if axis < 0 else 1 + axis, -1).reshape(-1, n)
    if not callable(coefficient) and values.ndim < 4:
        return sp.csr_array(vectors)
    spanning = independent(vectors)
    # Samples of a function tell its span only if they repeat each other.
    is_open = callable(coefficient) and not isinstance(coefficient, Signal)
    return None if is_open and 2 * count_of(spanning) > len(vectors) else spanning


def independent(vectors: np.ndarray) -> sp.csr_array:
    """Some of the rows, which span them all."""
    sizes = np.linalg.norm(vectors, axis=1)
    vectors = vectors[sizes > 0] / sizes[sizes > 0, None]
    if not len(vectors):
        return sp.csr_array(vectors)
    triangle, order = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)  # pyright: ignore
    return sp.csr_array(vectors[order[: np.count_nonzero(abs(triangle.diagonal()) > 1e-11)]])


def joined(parts: Iterable[Directions], n: int) -> Directions:
    """All of them that are not zero, if they are few."""
    parts = list(parts)
    if any(part is None for part in parts):
        return None
    stacked = sp.csr_array(sp.vstack([sp.csr_array((0, n)), *parts]))
    stacked = stacked[np.flatnonzero(abs(stacked).sum(axis=1))]
    return stacked if count_of(stacked) <= MOST_DIRECTIONS else None


def count_of(directions: Directions) -> float:
    """How many there are."""
    return np.inf if directions is None else len(directions.indptr) - 1


def sensor_rows(sensors: Iterable[Sensor], n: int, with_slopes: bool = False) -> Directions:
    """The sensors' rows. `with_slopes`, also their derivatives in a probe's points."""
    parts = []
    for sensor in sensors:
        H = sensor.H
        if not isinstance(H, Probe):
            parts.append(directions_of(H, n, sensor._span_for(H), -1))
        elif isinstance(sensor, Points) or not callable(H.at):
            parts.append(H._sparse(next(iter(sensor._times().values())), with_slopes))
        else:
            parts.append(None)
    return joined(parts, n)


def target_rows(problem: Problem, targets: Sequence[Target]) -> Directions:
    """The targets' weights on the state."""
    system, weights = problem.system, []
    for target in targets:
        if isinstance(target, StateAt):
            weights.append((target.c, (target.t, target.t)))
        elif isinstance(target, StateIntegral):
            weights.append((target.c, (target.start, target.end)))
        elif isinstance(target, Functional) and target.a is not None and system.C is None:
            weights.append((target.a, (system.t0, system.t0)))
    n = system.state_size
    return joined((directions_of(c, n, window, -1) for c, window in weights), n)
