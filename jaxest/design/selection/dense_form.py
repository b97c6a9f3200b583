"""The dense problem among whose channels the search chooses: the user's own, or a projection."""

from collections.abc import Sequence
from typing import NamedTuple

from ...large.choice import sparse_or_dense
from ...large.cost import expect_known, settled_cost
from ...large.model import SparseModel, checked_large
from ...large.settle import TOLERANCE
from ...minimax.reduction import costs_of
from ...model.checks import Checks
from ...model.prepare import checked_problem, checked_targets
from ...model.problem import Problem
from ...model.targets import Target


class DenseForm(NamedTuple):
    """A checked problem and its targets. `error` is the share of a cost that it may be off by."""

    problem: Problem
    targets: tuple[Target, ...]
    error: float


def dense_form(
    problem: Problem, target: Target | Sequence[Target], gap: float, checks: Checks
) -> DenseForm:
    """A large model is projected until its cost with all candidates is far finer than `gap`."""

    def dense(problem: Problem, target: object, error: float = 0.0) -> DenseForm:
        checked = checked_problem(problem, checks, may_be_nonlinear=True)
        return DenseForm(checked, checked_targets(checked, target, checks)[0], error)

    def projected() -> DenseForm:
        expect_known(problem, target)
        full, tolerance = checked_large(problem, checks), max(TOLERANCE, gap / 100)
        targets = checked_targets(full, target, checks)[0]
        settled = settled_cost(SparseModel(full), targets, costs_of, tolerance)
        settled.finish(throw=True)
        projection = settled.level.projection
        return dense(projection.problem(full.sensors), projection.targets, settled.error)

    return sparse_or_dense(problem, projected, lambda: dense(problem, target))
