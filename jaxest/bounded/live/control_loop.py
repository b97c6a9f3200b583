"""Updates from a Python loop: one program, compiled at the first of them, serves all.

The sensor, and whether a time or a control was given, are data to that program. It is compiled
ahead of time, so that nothing can make it compile again in the middle of a run. Each update passes
it one array, since converting and checking the arguments in Python would take longer than it runs.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.arrays import is_missing, is_traced, with_nan
from ...model.checks import Checks
from ...model.problem import Problem
from ...model.sensors import channels
from ...runtime.jit import in_full_precision, with_compiler_options
from ..program import Readings, sensors_of
from .arguments import check_update
from .stretch import Arrival
from .update import LiveBounds, Position, Setup, arrival, next_position

# The array holds the kind of update, whether it steers, and t. Then come the control and y.
_HEAD = 3


def _kinds(problem: Problem) -> list[tuple[str, bool]]:
    """The kinds of update: a sensor's name, and whether the time is given."""
    sensors = sensors_of(problem)
    return [(x, True) for x in sensors] + [(x, False) for x in sensors if len(sensors[x].ts)]


def _numbers(value: Any, size: int) -> np.ndarray | None:
    """`value` as an array, if it is known real numbers of the right shape."""
    if not isinstance(value, float) and (type(value) is not np.ndarray or value.dtype == object):
        if callable(value) or is_traced(value):
            return None
        try:
            value = with_nan(value)
        except (TypeError, ValueError):
            return None
        if isinstance(value, list) and any(map(np.ndim, value)):
            return None
    array = np.asarray(value)
    fits = array.shape == (size,) or (size == 1 and not array.ndim)
    return array if fits and array.dtype.kind in "biuf" else None


class ControlLoop:
    """What the updates of one estimator share. Its arrays must not be traced."""

    def __init__(self, setup: Setup) -> None:
        self._setup, problem = setup, setup.problem
        self._arrays = jax.tree.leaves(eqx.filter(setup, eqx.is_array))
        self._kinds = {kind: i for i, kind in enumerate(_kinds(problem))}
        self._channels = {name: channels(sensor) for name, sensor in problem.sensors.items()}
        self._states, self._program = problem.system.state_size, None
        entries = _HEAD + self._states + max(self._channels.values())
        self._blank = np.zeros(entries, setup.directions.dtype)

    def _packed(self, name: str, y: Any, t: Any, known: Any) -> np.ndarray | None:
        kind, m, n = self._kinds.get((name, t is not None)), self._channels[name], self._states
        y = np.nan if is_missing(y) else _numbers(y, m)
        time = 0.0 if t is None else _numbers(t, 1)
        control = 0.0 if known is None else _numbers(known, n)
        if kind is None or y is None or time is None or control is None or np.ndim(time):
            return None
        given = self._blank.copy()
        given[:_HEAD] = kind, known is not None, time
        given[_HEAD : _HEAD + n], given[_HEAD + n : _HEAD + n + m] = control, y
        return given

    def update(
        self, before: Position, name: str, y: Any, t: Any, known: Any
    ) -> tuple[Position, LiveBounds] | None:
        """The new position and bounds; None unless the arguments are numbers of the right shapes.

        Other faults of the arguments give `RESULTS.invalid_input`.
        """
        if (given := self._packed(name, y, t, known)) is None:
            return None
        if self._program is None:
            leaves, structure = jax.tree.flatten((self._setup, before, given))
            like = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x
            device = next(iter(jnp.asarray(before.time).devices()))
            self._program = _compile(structure, tuple(map(like, leaves)), device)
        position, fields = self._program(self._arrays, before, given)
        found = object.__new__(LiveBounds)  # Equinox's constructor is slow beside the program
        vars(found).update(fields, result=position.result)
        return position, found


@functools.lru_cache(maxsize=64)
def _compile(structure: Any, leaves: tuple[Any, ...], device: Any) -> Any:
    """`_update` for a setup, a position and an array of these shapes."""
    is_shape = lambda x: isinstance(x, jax.ShapeDtypeStruct)
    setup, *changing = structure.unflatten(leaves)
    parts, layout = jax.tree.flatten(setup)

    def update(arrays: list[Array], before: Position, given: Array) -> tuple[Position, dict]:
        rest = iter(arrays)
        setup = layout.unflatten([next(rest) if is_shape(x) else x for x in parts])
        position, found = _update(setup, before, given)
        return position, {name: x for name, x in vars(found).items() if name != "result"}

    with jax.core.eval_context(), jax.default_device(device):
        lowered = jax.jit(in_full_precision(update)).lower(list(filter(is_shape, parts)), *changing)
    compile_with = lambda options: lowered.compile(dict(options))
    return with_compiler_options(compile_with, small=True, quick=False)


def _update(
    setup: Setup, before: Position, given: Float[Array, " entries"]
) -> tuple[Position, LiveBounds]:
    problem, steers = setup.problem, given[1] != 0
    t, (known, ys) = given[2], jnp.split(given[_HEAD:], [problem.system.state_size])
    clock = before.clock._replace(steered=before.steered | steers)

    def of_kind(name: str, timed: bool) -> tuple[Arrival, Array]:
        checks, m = Checks(), channels(problem.sensors[name])
        checks.finite("known", known)
        y, time, _ = check_update(problem, name, ys[:m], t if timed else None, None, clock, checks)
        new, spare = arrival(setup, before, name, y, time, None), (0, len(ys) - m)
        readings = Readings(*(jnp.pad(x, spare, constant_values=jnp.nan) for x in new.readings))
        rows = jnp.pad(new.rows, (spare, (0, 0)))
        return new._replace(rows=rows, readings=readings), checks.failed

    kinds = [functools.partial(of_kind, *kind) for kind in _kinds(problem)]
    new, invalid = jax.lax.switch(given[0].astype(jnp.int32), kinds)
    return next_position(setup, before, new._replace(known=known, steers=steers), True, invalid)
