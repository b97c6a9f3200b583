"""Updates from a Python loop, for constant matrices and `Points`.

Converting and checking a whole problem takes far longer than one step of its filter. So that is
done once, and each update passes only plain numbers to a small program. Whatever is out of the
ordinary, such as a bad argument or a loss of digits, is left to the general update.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine import Gate, Step, step_of, take_step
from ..model.arguments import CoefficientLike, Scalar
from ..model.data import plain_numbers
from ..model.discrete import valid_step
from ..model.problem import Problem
from ..model.sensor_base import per_sample_fields
from ..model.sensors import Points
from ..runtime.compile import Repeated
from .last_update import Layout, layout_of, packed
from .stretch import State

Arrivals: TypeAlias = Mapping[str, CoefficientLike | None]  # the readings of one update

_KEPT_STEPS = 32


def _take_step(
    layout: Layout,
    correlated: bool,
    step: Step,
    mean: Array,
    cov: Array,
    so_far: Array,
    numbers: Array,
    gate: Gate | None,
) -> tuple[Array, Array, Array, Array, Array, Gate | None]:
    """The time comes back as NaN if digits were lost.

    `numbers` are t, then for each sensor whether it is given and its reading, and the control.
    """
    places = _places(layout).items()
    readings = {name: numbers[place] for name, place in places}
    new = take_step(step, mean, cov, numbers[-layout[0] :], readings, correlated, gate)
    kept = packed(layout, new.compared, {name: numbers[x.start - 1] for name, x in places})
    t = jnp.where(new.accurate, numbers[0], jnp.nan)
    return t, new.mean, new.cov, so_far + new.log_likelihood, kept, new.gate


def _places(layout: Layout) -> dict[str, slice]:
    """Where each sensor's reading is among the numbers of an update."""
    end = 1
    return {name: slice(end + 1, end := end + 1 + m) for name, m in layout[1]}


def is_time_invariant(problem: Problem) -> bool:
    """Whether every update of the same length takes the same step."""
    sensors = problem.sensors.values()
    alike = all(isinstance(s, Points) and not per_sample_fields(s) for s in sensors)
    constant = all(map(eqx.is_array, jax.tree.leaves(problem, callable)))
    plain = problem.system.jumps is None and getattr(problem.prior, "Q2", None) is None
    return bool(sensors) and alike and constant and plain and problem.is_linear


class FilterLoop:
    """What the updates of one filter share."""

    def __init__(self, problem: Problem, alpha: Float[Array, ""]) -> None:
        system, layout, self._alpha = problem.system, layout_of(problem), alpha
        self._t0, self._t1, self._states = float(system.t0), float(system.t1), system.state_size
        self._dt = None if system._dt is None else float(system._dt)
        self._places, unread = _places(layout), [[0] + [np.nan] * m for _, m in layout[1]]
        self._blank = np.hstack([0, *unread, np.zeros(self._states)]).astype(system.t0.dtype)
        noises = [sensor.noise._weight for sensor in problem.sensors.values()]  # pyright: ignore
        correlated = any(np.ndim(R) == 2 for R in noises)  # pyright: ignore
        self._no_root = jax.device_put(np.False_)
        self._step_of = Repeated(step_of, problem, optimise=True)
        self._take_step = Repeated(_take_step, layout, correlated, optimise=True)
        self._steps: dict[float, Step] = {}

    def _step(self, length: float) -> Step:
        """The matrices of a step. Even steps differ in their last digits, so several are kept."""
        if length not in self._steps:
            if len(self._steps) == _KEPT_STEPS:
                del self._steps[next(iter(self._steps))]
            as_array = np.array(length, self._blank.dtype)
            self._steps[length] = self._step_of(as_array, self._alpha)
        return self._steps[length]

    def update(
        self,
        now: Array,
        state: State,
        gate: Gate | None,
        t: Scalar,
        data: Arrivals,
        known: CoefficientLike | None,
    ) -> tuple[Array, State, Gate | None] | None:
        """The new time, state and gate, or None if the general update is needed."""
        is_number = isinstance(t, float) or not (np.ndim(t) or plain_numbers(t, 1) is None)
        if not (is_number and math.isfinite(t := float(t))):
            return None
        if (time := t if self._dt is None else valid_step(t, self._t0, self._dt)) is None:
            return None
        given = self._blank.copy()
        given[0], before = time, np.asarray(now).item()
        if not before <= float(given[0]) <= self._t1:
            return None
        for name, y in data.items():
            if (place := self._places.get(name)) is None:
                return None
            given[place.start - 1] = 1
            if y is not None:
                if (y := plain_numbers(y, place.stop - place.start)) is None:
                    return None
                given[place] = y
        if known is not None:
            if (known := plain_numbers(known, self._states)) is None:
                return None
            given[-self._states :] = known
        length = float(given[0]) - before
        step = self._step(length if self._dt is None else self._dt * round(length / self._dt))
        moments = state["mean"], state["cov"], state["log_likelihood"]
        now, mean, cov, total, kept, gate = self._take_step(step, *moments, given, gate)
        new = {"mean": mean, "cov": cov, "log_likelihood": total, "has_root": self._no_root}
        new["last_update"] = kept
        return None if math.isnan(np.asarray(now)) else (now, state | new, gate)
