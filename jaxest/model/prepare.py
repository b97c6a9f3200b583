"""What every estimator does first with its arguments."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax

from .checks import Checks
from .problem import Problem
from .signals import as_coefficient
from .targets import Target, as_targets

Tree = TypeVar("Tree")


def with_array_leaves(module: Tree) -> Tree:
    """`module` with the lists, numbers and functions that `tree_at` may put in it converted."""
    is_leaf = lambda x: callable(x) or isinstance(x, list | tuple)
    return jax.tree.map(lambda x: as_coefficient(x, "an entry"), module, is_leaf=is_leaf)


def checked_problem(problem: Any, checks: Checks) -> Problem:
    """`problem`, converted and checked."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}.")
    problem = with_array_leaves(problem)
    problem.check(checks)
    return problem


def checked_targets(
    problem: Problem, target: Target | Sequence[Target], checks: Checks
) -> tuple[tuple[Target, ...], bool]:
    """The targets, converted and checked, and whether a single one was given."""
    targets, single = as_targets(target)
    targets = tuple(map(with_array_leaves, targets))
    for one in targets:
        one.check(checks, problem.system)
    return targets, single
