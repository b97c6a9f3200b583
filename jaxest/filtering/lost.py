"""Telling a filter that is lost from one whose model fits poorly.

For a linear problem, the filter's squared innovations add up to the smoother's misfit. So if they
are too large, and the smoother explains the same readings far better, the filter is at fault.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..model.misfit import misfit_limit
from ..model.observation import Observation
from ..model.problem import Problem
from ..model.request import Request
from ..nonlinear.best_path import least_misfit
from ..runtime.host import concrete, constant, on_host, to_numpy, when, xp
from ..runtime.results import RESULTS, first_failure, has_failed
from ..runtime.route import Route
from .gate import Rejected


def can_be_lost(problem: Problem, route: Route) -> bool:
    """Whether the filter is checked. Relative noise alone has no second minimum."""
    curved = any(isinstance(sensor.H, Observation) for sensor in problem.sensors.values())
    return (curved or problem.system._matrix is None) and not route.linearises_once


@on_host
def without_rejected(
    problem: Problem, request: Request, rejected: Rejected
) -> tuple[Problem, Request]:
    """The question with the readings that a gate has set aside as missing ones."""
    gaps = request.gaps(problem)
    more = {
        name: x[:, None] | xp.zeros(np.shape(request.data[name]), bool) | gaps.get(name, False)
        for name, x in rejected.items()
    }  # pyright: ignore
    return problem, dataclasses.replace(request, missing=gaps | more)


def is_suspect(problem: Problem, request: Request, misfit: Float[Array, ""]) -> Bool[ArrayLike, ""]:
    """Whether the filter's misfit is more than the stated sets allow."""
    limit = on_host(misfit_limit)(*concrete((problem, request.data or {}, request.gaps(problem))))
    return to_numpy(constant(concrete(misfit))) > to_numpy(limit)


def is_lost(problem: Problem, request: Request, misfit: Array, route: Route) -> Bool[ArrayLike, ""]:
    """Whether the filter's misfit is over twice the smoother's."""
    best = least_misfit(problem, dataclasses.replace(request, times=None, after=False), route)
    return ~has_failed(best.result) & (2 * best.misfit < to_numpy(constant(concrete(misfit))))


def checked_if(suspect: Bool[ArrayLike, ""], check: Callable[[], Bool[ArrayLike, ""]]) -> RESULTS:
    """`filter_lost` if the `check` says so. A direct call compiles that only for a suspect."""
    return first_failure((when(concrete(suspect), check, np.False_), RESULTS.filter_lost))
