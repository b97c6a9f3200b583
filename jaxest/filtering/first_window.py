"""Starting a moving horizon."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..model.checks import Checks
from ..model.prepare import has_limits_or_outliers
from ..model.problem import Problem, has_only
from ..model.sensors import Points
from ..numerics.batched import matvec
from ..runtime.compile import compiled
from ..runtime.fall_back import fall_back
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed
from .bookkeeping import as_numbers
from .horizon import Window, first_window
from .running import RunningFilter
from .stage import held_limits


def check_window(window: int | None, problem: Problem) -> bool:
    """Whether the updates must be kept. For a plain linear problem, the filter is their optimum."""
    if window is None:
        return False
    if isinstance(window, bool) or not isinstance(window, int | np.integer) or window < 1:
        raise ValueError(
            f"window must be a whole number of updates, from 1, but is {window!r:.60}."
        )
    if problem.is_linear and not has_limits_or_outliers(problem):
        return False
    if not (problem.sensors and has_only(problem, Points)):
        kinds = ", ".join(type(sensor).__name__ for sensor in problem.sensors.values()) or "none"
        raise ValueError(
            f"A window needs Points as its sensors, but they are: {kinds}. Use recover."
        )
    if getattr(problem.prior, "Q2", None) is not None:
        raise ValueError("A window takes no prior with Q2. For a smooth input, give a Matern as V.")
    return True


@compiled
def _is_beyond_limits(problem: Problem, window: Window) -> Bool[Array, ""]:
    limits = jax.tree.map(lambda x: x[-1], window["stages"]["limits"])
    value = matvec(limits["rows"], window["mean"]) + limits["offset"]
    is_beyond = (value < limits["lower"]) | (value > limits["upper"])
    is_held = held_limits(problem, limits["moves"][None])[:, 0]
    return jnp.any(is_beyond & is_held)


def with_window(running: RunningFilter, length: int) -> RunningFilter:
    """A filter at t0 as a moving horizon, whose estimate is within the limits."""
    problem, state, t0 = running.problem, running._state, running.t
    nothing = as_numbers(problem, t0, {}, None)
    window = first_window(problem, state, running._taken, nothing, int(length))
    checks, message = Checks(), "With a window, the prior's covariance must be finite (Q0 regular)"
    checks.refuse(message, lambda P: P == np.inf, running.cov)
    invalid = first_failure((checks.failed, RESULTS.invalid_input))
    result = earlier_failure_or(running.result, invalid)
    state = checks.finish(nan_if_failed(state, result), result, running.throw)
    state |= {"has_root": jax.device_put(np.False_)} if "has_root" in state else {}
    running = dataclasses.replace(running, result=result, _state=state, _window=window)
    if problem.constraints is None:
        return running
    is_beyond = _is_beyond_limits(problem, window)
    return fall_back(
        lambda moved: running.update(t0) if moved else running, [False, True], lambda _: is_beyond
    )
