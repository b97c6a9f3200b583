"""What a running filter keeps of the readings of its last update.

It is one vector, since each array that a small program returns adds to its time. For each sensor,
in the order of their names, it holds whether the update was given that sensor, and then the fields
of `Compared`. That order is part of the format of a saved filter.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine import Compared
from ..model.problem import Problem
from ..model.sensor_base import channels
from ..runtime.compile import compiled
from .innovations import Innovations, as_innovations

Layout: TypeAlias = tuple[int, tuple[tuple[str, int], ...]]  # the states, and each one's channels


def layout_of(problem: Problem) -> Layout:
    """The sizes of what is kept."""
    sensors = sorted(problem.sensors.items())
    return problem.system.state_size, tuple((name, channels(sensor)) for name, sensor in sensors)


def _shapes(n: int, m: int) -> list[tuple[int, ...]]:
    return [(), (m,), (m, m), (n, m), (m,), ()]


def places(layout: Layout) -> dict[str, slice]:
    """Each sensor's part of the vector. Its last entry says whether the reading was set aside."""
    (n, sensors), end = layout, 0
    return {x: slice(end, end := end + sum(map(math.prod, _shapes(n, m)))) for x, m in sensors}


def no_update(layout: Layout) -> Float[np.ndarray, " kept"]:
    """The vector before the first update."""
    return np.zeros(max((x.stop for x in places(layout).values()), default=0))


def packed(
    layout: Layout, compared: dict[str, Compared], given: dict[str, Array] | None = None
) -> Float[Array, " kept"]:
    """The vector for these sensors, of which all were `given` by default."""
    n, parts = layout[0], [jnp.zeros(0)]
    for name, place in places(layout).items():
        if (one := compared.get(name)) is None:
            parts.append(jnp.zeros(place.stop - place.start))
            continue
        one = one._replace(cross_covariance=one.cross_covariance[..., :n, :])
        parts += [jnp.ravel(x) for x in (1.0 if given is None else given[name], *one)]
    return jnp.concatenate(parts, dtype=float)


@compiled
def unpacked(layout: Layout, name: str, t: Array, kept: Float[Array, "*batch kept"]) -> Innovations:
    """The innovations of one sensor."""
    shapes = _shapes(layout[0], dict(layout[1])[name])
    rows = kept[..., places(layout)[name]].reshape(t.size, -1)
    parts = jnp.split(rows, np.cumsum(list(map(math.prod, shapes)))[:-1], axis=1)
    given, values, cov, cross, read, rejected = (
        x.reshape(-1, *shape) for x, shape in zip(parts, shapes, strict=True)
    )
    found = as_innovations(t.ravel(), Compared(values, cov, cross, read > 0, rejected > 0))
    cov = jnp.where(given[:, None, None] > 0, cov, jnp.nan)
    found = Innovations(found.ts, found.values, cov, found.gain)
    failed = jnp.where(jnp.isnan(given), jnp.nan, 1.0)
    return jax.tree.map(lambda x: (x.T * failed).T.reshape(t.shape + x.shape[1:]), found)
