"""Updates from a Python loop: for constant matrices and `Points`, and for a moving horizon.

Converting and checking a whole problem takes far longer than one step of its filter. So that is
done once, and each update passes only plain numbers to one program. Whatever is out of the
ordinary, such as a bad argument or a loss of digits, is left to the general update.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compat.jaxprs import name_of, operations_of
from ..calls.standard_form import routes_in_turn
from ..engine import Gate, Step, step_of, take_step
from ..model.arguments import CoefficientLike, Scalar
from ..model.problem import Problem
from ..model.sensor_base import per_sample_fields
from ..model.sensors import Points
from ..model.switches import SIGNALS
from ..runtime.compile import Repeated
from ..runtime.functions import Function
from ..runtime.results import has_failed
from ..runtime.route import Route
from .arrivals import Arrivals, PlainArrivals, unpack_numbers
from .horizon import Horizon, advance_horizon
from .last_update import Layout, layout_of, packed
from .stretch import State
from .window import has_correlated_channels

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
    """The time comes back as NaN if digits were lost."""
    t, given, readings, control = unpack_numbers(layout, numbers)
    new = take_step(step, mean, cov, control, readings, correlated, gate)
    t, kept = jnp.where(new.accurate, t, jnp.nan), packed(layout, new.compared, given)
    return t, new.mean, new.cov, so_far + new.log_likelihood, kept, new.gate


def _has_alike_samples(problem: Problem) -> bool:
    sensors = problem.sensors.values()
    return all(isinstance(s, Points) and not per_sample_fields(s) for s in sensors)


def is_time_invariant(problem: Problem) -> bool:
    """Whether every update of the same length takes the same step."""
    constant = all(map(eqx.is_array, jax.tree.leaves(problem, callable)))
    plain = problem.system.jumps is None and getattr(problem.prior, "Q2", None) is None
    alike = bool(problem.sensors) and _has_alike_samples(problem)
    return alike and constant and plain and problem.is_linear


def holds_at_all_times(problem: Problem) -> bool:
    """Whether the problem has no `Signal` and no values for each sample, which could run out."""

    def is_endless(x: object) -> bool:
        x = getattr(x, "h", x)  # of an `Observation`
        if isinstance(x, Function):
            return not any(name_of(eqn) in SIGNALS for eqn in operations_of(x.program.jaxpr))
        return eqx.is_array(x)

    return all(map(is_endless, jax.tree.leaves(problem, callable))) and _has_alike_samples(problem)


class FilterLoop:
    """What the updates of one filter share."""

    def __init__(self, problem: Problem, alpha: Float[Array, ""]) -> None:
        self._arrivals, self._alpha = PlainArrivals(problem), alpha
        self._no_root = jax.device_put(np.False_)
        self._step_of = Repeated(step_of, problem, optimise=True)
        fixed = layout_of(problem), has_correlated_channels(problem)
        self._take_step = Repeated(_take_step, *fixed, optimise=True)
        self._steps: dict[float, Step] = {}
        self._last: tuple[Array | None, float] = None, math.nan  # the latest time, and its value

    def _step(self, length: float) -> Step:
        """The matrices of a step. Even steps differ in their last digits, so several are kept."""
        if length not in self._steps:
            if len(self._steps) == _KEPT_STEPS:
                del self._steps[next(iter(self._steps))]
            self._steps[length] = self._step_of(np.array(length, self._alpha.dtype), self._alpha)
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
        # Reading an array takes long enough to be worth avoiding.
        last, before = self._last
        before, dt = before if now is last else np.asarray(now).item(), self._arrivals.dt
        if (numbers := self._arrivals.numbers(before, t, data, known)) is None:
            return None
        length = float(numbers[0]) - before
        step = self._step(length if dt is None else dt * round(length / dt))
        moments = state["mean"], state["cov"], state["log_likelihood"]
        now, mean, cov, total, kept, gate = self._take_step(step, *moments, numbers, gate)
        new = {"mean": mean, "cov": cov, "log_likelihood": total, "last_update": kept}
        new["has_root"] = self._no_root
        self._last = now, (time := np.asarray(now).item())
        return None if math.isnan(time) else (now, state | new, gate)


class HorizonLoop:
    """What the updates of one moving horizon share."""

    def __init__(self, problem: Problem, alpha: Float[Array, ""], route: Route) -> None:
        self._arrivals, route = PlainArrivals(problem), routes_in_turn(route)[0]
        self._advance = Repeated(advance_horizon, route, problem, alpha, {}, None, optimise=True)

    def update(
        self, old: Horizon, t: Scalar, data: Arrivals, known: CoefficientLike | None
    ) -> tuple[Horizon, Float[Array, ""]] | None:
        """The new horizon and its nonlinearity, or None if the general update is needed."""
        if (numbers := self._arrivals.numbers(np.asarray(old.t).item(), t, data, known)) is None:
            return None
        found = self._advance(old, numbers)
        return None if has_failed(found[0].result) else found
