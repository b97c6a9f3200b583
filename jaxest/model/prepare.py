"""What every estimator does first with its arguments."""

from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..runtime.padding import only_row
from .arguments import CoefficientLike, Times
from .arrays import as_float, as_times
from .checks import Checks
from .functions import traced_now
from .matrices import ALWAYS_DENSE, Implicit, as_matrix, is_scipy_matrix
from .outliers import RobustNoise
from .prior_base import Prior
from .problem import Problem, traced_sensors
from .signals import Coefficient, traced_coefficient
from .targets import Target, as_targets

Tree = TypeVar("Tree")

# The most states of a sparse model whose matrices an estimator will form as dense arrays.
MOST_DENSE = 2048


def with_array_leaves(module: Tree) -> Tree:
    """`module` with its functions traced, and any lists and numbers from `tree_at` converted."""
    sets = getattr(module, "prior", None), getattr(module, "constraints", None)
    pairs = [getattr(part, "input", None) for part in sets]  # each is two arrays, and not one

    def is_entry(x: object) -> bool:
        is_pair = any(x is pair for pair in pairs)
        return not is_pair and (callable(x) or isinstance(x, list | tuple | Implicit))

    def converted(x: CoefficientLike) -> Coefficient | Implicit:
        x = as_matrix(x, "an entry", may_be_operator=True)
        return x if isinstance(x, Implicit) else traced_coefficient(x, "an entry")

    return jax.tree.map(converted, module, is_leaf=is_entry)


def is_large(problem: object) -> bool:
    """Whether this is a problem whose A is kept sparse."""
    A = problem.system._matrix if isinstance(problem, Problem) else None
    return isinstance(A, Implicit) or (is_scipy_matrix(A) and np.shape(A)[0] > ALWAYS_DENSE)  # pyright: ignore


def _is_implicit(x: object) -> bool:
    return isinstance(x, Implicit)


def _with_dense_matrices(problem: Problem) -> Problem:
    if is_large(problem) and (n := problem.system.state_size) > MOST_DENSE:
        raise ValueError(
            f"This needs dense matrices, and a sparse model of {n:,} states is too large for "
            "them. Give it `reduce_model(problem, target).problem`. The full model can go to "
            "minimax_cost, recover and select_sensors, outside jit and vmap."
        )
    for name, sensor in problem.sensors.items():
        for ts in sensor._times().values() if isinstance(sensor.H, Implicit) else ():
            sensor.H._check_times(Checks(), f"sensor {name!r}", ts)  # pyright: ignore
    dense = lambda x: x._dense() if _is_implicit(x) else x
    return jax.tree.map(dense, problem, is_leaf=_is_implicit)


def traced_problem(problem: Problem) -> Problem:
    """`problem` as the engine takes it: with dense arrays for leaves, and with no mass matrix.

    Every function of the user's is traced as it is now.
    """
    if not problem.is_linear:
        system = problem.system._as_it_is_now()
        sensors = traced_sensors(problem.sensors, system, traced_now)
        problem = eqx.tree_at(lambda p: (p.system, p.sensors), problem, (system, sensors))
    problem = with_array_leaves(problem)
    if any(map(_is_implicit, jax.tree.leaves(problem, _is_implicit))):
        problem = _with_dense_matrices(problem)
    system = problem.system._without_mass()
    prior = problem.prior._for_system(system) if isinstance(problem.prior, Prior) else problem.prior
    if system is problem.system and prior is problem.prior:
        return problem
    return eqx.tree_at(lambda p: (p.system, p.prior), problem, (system, prior))


def refuse_limits_and_outliers(
    problem: Problem, *, may_have_limits: bool = False, may_have_outliers: bool = False
) -> None:
    """Raise if the problem has either, unless the caller says that it honours them."""
    if problem.constraints is not None and not may_have_limits:
        raise ValueError(
            "This cannot honour the problem's constraints. They can be given to recover, and to "
            "start_filter with a window. To ignore them, pass Problem(problem.system, "
            "problem.prior, problem.sensors): limits change no sigma."
        )
    for name, noise in () if may_have_outliers else robust_noises(problem).items():
        raise ValueError(
            f"This cannot honour the {type(noise).__name__} noise of sensor {name!r}. That can be "
            "given to recover, to fit, and to start_filter with a window. Here, use White(R)."
        )


def robust_noises(problem: Problem) -> dict[str, RobustNoise]:
    """The noises that allow for outliers, by the names of their sensors."""
    noises = {name: sensor.noise for name, sensor in sorted(problem.sensors.items())}
    return {name: noise for name, noise in noises.items() if isinstance(noise, RobustNoise)}


def has_limits_or_outliers(problem: Problem) -> bool:
    """Whether the best path needs more than one smoothing, even if the problem is linear."""
    return problem.constraints is not None or bool(robust_noises(problem))


def checked_problem(
    problem: Problem,
    checks: Checks,
    *,
    may_be_nonlinear: bool = False,
    may_be_endless: bool = False,
    may_have_limits: bool = False,
    may_have_outliers: bool = False,
) -> Problem:
    """`problem`, converted and checked. The keywords say what the caller can honour."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}.")
    problem = traced_problem(problem)
    problem.check(checks)
    refuse_limits_and_outliers(
        problem, may_have_limits=may_have_limits, may_have_outliers=may_have_outliers
    )
    if not may_be_endless:
        message = "t1 must be finite, except in start_filter, steady_state and PositionalEstimator"
        checks.refuse(message, lambda t1: t1 == np.inf, problem.system.t1)
    if not (problem.is_linear or may_be_nonlinear):
        raise ValueError(
            "This needs a linear problem. A nonlinear one can be given to recover, kalman_bucy, "
            "start_filter, simulate, minimax_cost, guarantee and fit."
        )
    return problem


def checked_targets(
    problem: Problem, target: object, checks: Checks
) -> tuple[tuple[Target, ...], bool]:
    """The targets, converted and checked, and whether a single one was given."""
    targets, single = as_targets(target)
    targets = tuple(map(with_array_leaves, targets))
    for one in targets:
        one.check(checks, problem.system)
    return targets, single


def checked_times(problem: Problem, ts: Times, checks: Checks) -> Float[Array, " Q"]:
    """`ts` as a vector within the horizon."""
    ts = as_times(ts, "ts")
    problem.system.check_times(checks, "ts", ts)
    return ts


def shaped_like(ts: Times, found: Tree) -> Tree:
    """`found`, which has a row for each of `ts`, without that axis if `ts` is a single time."""
    return found if as_float(ts, "ts").ndim else only_row(found)
