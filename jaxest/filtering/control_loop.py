"""Updates from a Python loop, for constant matrices and `Points`.

Converting and checking a whole problem takes far longer than one step of its filter. So that is
done once, and each update passes only plain numbers to a small program. Whatever is out of the
ordinary, such as a bad argument or a loss of digits, is left to the general update.
"""

import math
import weakref
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from ..engine import Step, step_of, take_step
from ..model.discrete import DiscreteSystem, valid_step
from ..model.noise import noise_weight
from ..model.problem import Problem
from ..model.sensors import Points, channels, per_sample_fields
from ..runtime.jit import as_program, is_direct_call
from ..runtime.repeated import Repeated
from .stretch import State

_KEPT_STEPS = 32


def _step_of(structure: Any, leaves: list[Array], length: Any, alpha: Array) -> Step:
    return step_of(structure.unflatten(leaves), length, alpha)


@partial(jax.jit, static_argnums=0)
@as_program
def _take_step(
    correlated: bool, step: Step, mean: Array, cov: Array, so_far: Array, given: Array
) -> tuple[Array, ...]:
    """`given` is t, the readings and the control, end to end."""
    y, control = given[1 : 1 + len(step.H)], given[1 + len(step.H) :]
    mean, cov, more, accurate = take_step(step, mean, cov, control, y, correlated)
    return given[0], mean, cov, so_far + more, accurate


def _is_time_invariant(problem: Problem) -> bool:
    sensors = problem.sensors.values()
    alike = all(isinstance(s, Points) and len(s.ts) and not per_sample_fields(s) for s in sensors)
    constant = all(map(eqx.is_array, jax.tree.leaves(problem, callable)))
    plain = problem.system.jumps is None and getattr(problem.prior, "Q2", None) is None
    return bool(sensors) and alike and constant and plain and problem.is_linear


def _numbers(value: Any, size: int) -> np.ndarray | None:
    """`value` as an array, if it is plain numbers of the right shape."""
    if isinstance(value, Tracer | np.ma.MaskedArray) or callable(value):
        return None
    if isinstance(value, list | tuple) and not all(isinstance(x, float | int) for x in value):
        return None
    array = np.asarray(value)
    fits = array.shape == (size,) or (size == 1 and not array.ndim)
    return array if fits and array.dtype.kind in "fi" else None


class ControlLoop:
    """What the updates of one filter share."""

    def __init__(self, problem: Problem, alpha: Float[Array, ""]) -> None:
        system, self.alpha, self._places = problem.system, alpha, {}
        self._t0, self._t1, self._states = float(system.t0), float(system.t1), system.state_size
        self._dt = float(system.dt) if isinstance(system, DiscreteSystem) else None
        first = 1
        for name, sensor in sorted(problem.sensors.items()):
            self._places[name] = slice(first, first := first + channels(sensor))
        self._blank = np.append(np.full(first, np.nan), np.zeros(self._states))
        self._blank = self._blank.astype(system.t0.dtype)
        noises = [noise_weight(sensor.noise)[1] for sensor in problem.sensors.values()]  # pyright: ignore
        self._correlated = any(np.ndim(R) == 2 for R in noises)  # pyright: ignore
        self._no_root = jax.device_put(np.False_)
        self._leaves, structure = jax.tree.flatten(problem)
        self._step_of = Repeated(_step_of, structure, quick=False)
        self._steps: dict[float, Step] = {}

    def _step(self, length: float) -> Step:
        """The matrices of a step. Even steps differ in their last digits, so several are kept."""
        if length not in self._steps:
            if len(self._steps) == _KEPT_STEPS:
                del self._steps[next(iter(self._steps))]
            as_array = np.array(length, self._blank.dtype)
            self._steps[length] = self._step_of(self._leaves, as_array, self.alpha)
        return self._steps[length]

    def update(
        self, now: Array, state: State, t: Any, data: Mapping[str, Any], known: Any
    ) -> tuple[Array, State] | None:
        """The new time and state, or None if the general update is needed."""
        if isinstance(t, Tracer) or not isinstance(t, float | int | np.number | jax.Array):
            return None
        if getattr(t, "ndim", 0) or now.ndim or not math.isfinite(t := float(t)):
            return None
        if self._dt is not None and (t := valid_step(t, self._t0, self._dt)) is None:
            return None
        given = self._blank.copy()
        given[0], before = t, np.asarray(now).item()
        if not before <= float(given[0]) <= self._t1:
            return None
        for name, y in data.items():
            if (place := self._places.get(name)) is None:
                return None
            if y is not None:
                if (y := _numbers(y, place.stop - place.start)) is None:
                    return None
                given[place] = y
        if known is not None:
            if (known := _numbers(known, self._states)) is None:
                return None
            given[-self._states :] = known
        length = float(given[0]) - before
        step = self._step(length if self._dt is None else self._dt * round(length / self._dt))
        moments = state["mean"], state["cov"], state["log_likelihood"]
        t, mean, cov, total, accurate = _take_step(self._correlated, step, *moments, given)
        if isinstance(accurate, Tracer):  # this is within a user's jit, vmap or grad
            return None
        new = {"mean": mean, "cov": cov, "log_likelihood": total, "has_root": self._no_root}
        return (t, state | new) if np.asarray(accurate) else None


_loops: dict[int, ControlLoop | None] = {}


def control_loop(problem: Problem, alpha: Float[Array, ""]) -> ControlLoop | None:
    """The loop of a problem whose values are known and never change with time, else None."""
    loop: Any = _loops.get(id(problem), False)
    if loop is None or (loop and loop.alpha is alpha):
        return loop
    if not is_direct_call(problem, alpha):
        return None
    if loop is False:
        weakref.finalize(problem, _loops.pop, id(problem), None)
    suits = not problem.system.t0.ndim and _is_time_invariant(problem)
    _loops[id(problem)] = ControlLoop(problem, alpha) if suits else None
    return _loops[id(problem)]
