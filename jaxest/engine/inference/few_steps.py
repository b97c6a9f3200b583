"""Smoothing many states with few distinct steps, as evenly sampled sensors give.

A matrix for every step would take longer to write to memory than kalman/gains.py takes to smooth.
So the question is first put to a `FewSteps` solver. Under jit the times may be unknown until the
program runs, so whatever that solver fails at goes to the user's own, as do all derivatives.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...model.arrays import concrete, is_traced
from ...model.priors import Ellipsoid
from ...model.problem import Problem
from ...model.results import RESULTS, is_result
from ...model.sensors import Points
from ...model.signals import Signal
from ...model.system import Jumps
from ...numerics.backend import when
from ...runtime.jit import is_direct_call
from ..continuous.augmentation import coefficients_of, sizes_of
from ..discretise.method import has_constant_spans
from ..discretise.step_cache import MOST_STEPS
from ..request import Request
from ..solvers import FewSteps, Solver, Sweep, settings_of
from ..standard_form import with_known_prior

# For a smaller problem, the gain is not worth a longer compilation.
_FEWEST_STATES = 24
_FEWEST_ENTRIES = 2_000_000  # in the covariances at all times


def _may_be_few(problem: Problem, request: Request) -> bool:
    """Whether the record is long and, as far as its times can be read, has few distinct steps."""
    is_timed = lambda x: isinstance(x, Points | Jumps | Signal)
    timed = filter(is_timed, jax.tree.leaves((problem, request), is_leaf=is_timed))
    times = concrete([x.ts for x in timed] + ([] if request.times is None else [request.times]))
    count = sum(map(len, times))
    if count <= 2 * MOST_STEPS or count * sizes_of(problem).total ** 2 < _FEWEST_ENTRIES:
        return False
    if is_traced(times):
        return True
    nodes = np.sort(np.concatenate(times))
    rounding = 2 * np.finfo(nodes.dtype).eps * (nodes[-1] - nodes[0])
    return np.sum(np.diff(np.sort(np.diff(nodes))) > 2 * rounding) < MOST_STEPS


def suits_few_steps(problem: Problem, request: Request, solver: Solver) -> bool:
    """Whether it is worth putting a question to a `FewSteps` solver."""
    if type(solver) is not Sweep or solver.uses_tree or sizes_of(problem).total < _FEWEST_STATES:
        return False
    if isinstance(prior := problem.prior, Ellipsoid):
        proper = with_known_prior(problem, request).proper_prior or request.proper_prior
        if prior.Q2 is not None or not (proper or is_traced(concrete(prior.Q0))):
            return False
    sampled = all(isinstance(sensor, Points) for sensor in problem.sensors.values())
    plain = all(map(eqx.is_array, jax.tree.leaves((problem, request))))
    if not (sampled and plain and _may_be_few(problem, request)):
        return False
    return has_constant_spans(coefficients_of(problem, Request(missing={})), solver)


def _few_steps(solver: Any) -> FewSteps:
    return FewSteps(**settings_of(solver) | {"careful": False})


@eqx.filter_custom_jvp
def _traced(arguments: Any, *, function: Callable[..., Any], solver: Solver) -> Any:
    found = function(*arguments, _few_steps(solver))
    return when(found[1] != RESULTS.successful, lambda: function(*arguments, solver), found)


@_traced.def_jvp
def _traced_jvp(primals: Any, tangents: Any, *, function: Any, solver: Solver) -> Any:
    return eqx.filter_jvp(lambda arguments: function(*arguments, solver), primals, tangents)


def few_steps_first(
    function: Callable[..., tuple[Any, RESULTS]], *arguments: Any, solver: Solver
) -> tuple[Any, RESULTS]:
    """`function(*arguments, solver)`, whose first arguments are a problem and a request.

    The function may solve the model and take its stationary form. It must not read F or G.
    """
    if not suits_few_steps(arguments[0], arguments[1], solver):
        return function(*arguments, solver)
    if not is_direct_call(arguments):
        return _traced(arguments, function=function, solver=solver)
    found = function(*arguments, _few_steps(solver))
    return found if is_result(found[1], RESULTS.successful) else function(*arguments, solver)
