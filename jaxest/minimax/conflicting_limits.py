"""Naming the limits that no path satisfies."""

import equinox as eqx
import numpy as np

from ..constrained.limits import AT_INSTANTS
from ..constrained.optimum import Optimum
from ..model.hard_sets import Box
from ..model.problem import Problem
from ..runtime.results import RESULTS

_MOST_NAMED = 4


def conflict_error(problem: Problem, found: Optimum) -> eqx.EquinoxRuntimeError:
    """The failure of a direct call. The limits in conflict are those whose multipliers ran away."""
    limits, sensors, named = problem.constraints, found.equivalent.problem.sensors, []
    assert limits is not None
    rows = limits._count(problem.system.state_size)
    for name in found.guess.keys() - problem.sensors.keys():
        ts, spread = np.asarray(sensors[name].ts), np.asarray(sensors[name].noise.R)  # pyright: ignore
        pushes = np.nan_to_num(np.asarray(found.guess[name]) * np.sqrt(spread))
        for row, push in enumerate(pushes.T):
            if name != AT_INSTANTS or row >= rows:
                what = f"input {row - rows if name == AT_INSTANTS else row}"
            else:
                what = f"state {row}" if isinstance(limits, Box) else f"row {row} of G"
            for side, size in (("lower", push), ("upper", -push)):
                named.append(
                    (size.max(), f"the {side} limit of {what} at t = {ts[size.argmax()]:.12g}")
                )
    named.sort(reverse=True)
    words = [text for size, text in named[:_MOST_NAMED] if size > named[0][0] / 100]
    which = f" The conflict involves {', and '.join(words)}, counting from 0." if words else ""
    return eqx.EquinoxRuntimeError(RESULTS[RESULTS.infeasible_limits] + which)
