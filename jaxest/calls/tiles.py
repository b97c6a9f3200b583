"""How many problems of a long `vmap` run together, so that their arrays stay in a CPU's cache."""

import jax

from ..engine import StateSpace, sizes_of
from ..model.problem import Problem, sampled_sensors
from ..model.request import Request
from ..numerics.batched import SMALL
from ..runtime.plain import short_cuts

_TILE_NUMBERS, _SMALLEST_TILE = 65_536, 16  # in one stack of matrices; in problems


def tile_size(problem: Problem, request: Request) -> int | None:
    """How many such linear problems make a tile; None where tiles do not help."""
    sensors, states = sampled_sensors(problem), sizes_of(problem).total
    if (
        states > SMALL
        or len(sensors) < len(problem.sensors)
        or jax.default_backend() != "cpu"
        or not short_cuts.value
    ):
        return None
    nodes = 1 + sum(len(s.ts) for s in sensors.values())
    nodes += 0 if request.times is None else len(request.times)
    # With data, a small state's columns for them and for the check of rounding take most room.
    size = _TILE_NUMBERS // (max(states, 4 * request.centred) ** 2 * nodes)
    return max(size, _SMALLEST_TILE) if 4 * size >= _SMALLEST_TILE else None


def iteration_tile_size(model: StateSpace) -> int | None:
    """The same for an iteration on a model. A tile also ends as soon as its own members have."""
    channels, states, nodes = model.H.shape
    if states > SMALL or jax.default_backend() != "cpu" or not short_cuts.value:
        return None
    return max(_TILE_NUMBERS // (max(states, channels) * states * nodes), _SMALLEST_TILE)
