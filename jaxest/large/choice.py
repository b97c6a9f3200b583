"""Whether a problem is projected or given dense matrices. Importing this loads nothing of SciPy."""

from collections.abc import Callable
from typing import TypeVar

from ..model.prepare import MOST_DENSE, is_large
from ..model.problem import Problem

Found = TypeVar("Found")


class NeedsDenseMatrices(ValueError):
    """The problem has a part that cannot be projected."""


def sparse_or_dense(
    problem: Problem, sparse: Callable[[], Found], dense: Callable[[], Found]
) -> Found:
    """`sparse()` for a large problem, unless it cannot be projected and dense matrices will do."""
    if is_large(problem):
        try:
            return sparse()
        except NeedsDenseMatrices:
            if problem.system.state_size > MOST_DENSE:
                raise
    return dense()
