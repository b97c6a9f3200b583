"""The steady state of the filter: the limit of P when the sensors read for ever."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..engine import has_constant_matrices, steady_covariance
from ..model.checks import Checks
from ..model.prepare import checked_problem
from ..model.problem import Problem
from ..model.results import RESULTS
from ..model.sensors import Interval
from .filter import checked_alpha


class SteadyState(eqx.Module):
    """The filter after a long time.

    Attributes:
        cov: (n, n) the stabilising solution of the algebraic Riccati equation.
        gains: by sensor name, (n, m).
        result: how the computation ended.
    """

    cov: Float[Array, "n n"]
    gains: dict[str, Float[Array, "n m"]]
    result: RESULTS


def steady_state(problem: Problem, alpha: Any = 0.0, *, throw: bool = True) -> SteadyState:
    """The covariance and gains to which the filter settles if every sensor reads for ever.

    The matrices must be constant and the sensors `Interval`s, whose windows are ignored.
    """
    checks = Checks()
    problem = checked_problem(problem, checks)
    for name, sensor in problem.sensors.items():
        if not isinstance(sensor, Interval):
            raise ValueError(
                f"A steady state needs Interval sensors, but {name!r} is sampled. Call riccati at "
                "a late time instead."
            )
    if not has_constant_matrices(problem):
        raise ValueError("A steady state needs constant matrices, but one varies in time.")
    alpha = checked_alpha(alpha, checks)
    found, result = steady_covariance(problem, alpha, checks.failed)
    cov, gains = checks.finish(found, result, throw)
    return SteadyState(cov, gains, result)
