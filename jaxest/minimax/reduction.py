"""A small model that stands in for a large one, and the check of a design on the full model."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..calls.cost import Cost
from ..large.cost import expect_known, settled_cost
from ..large.designs import full_design, trial_designs
from ..large.directions import sensor_rows
from ..large.model import SparseModel, checked_large
from ..large.projection import Projection
from ..large.settle import Answer, Level, cost_answer, levels, settle
from ..large.subspace import Subspace
from ..model.arguments import Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.options import number, whole
from ..model.prepare import checked_targets
from ..model.problem import Problem
from ..model.targets import Target, as_targets
from ..operators.readings import deviation
from ..runtime.results import RESULTS
from .any_estimator import worst_case_error
from .cost import dense_cost
from .guarantee import guarantee

# Beyond its estimated error, the bracket is widened by what rounding may do to a cost.
_ROUNDING = 1e-8


class ReducedModel(eqx.Module):
    """What `reduce_model` made.

    Attributes:
        problem: an ordinary `Problem`, whose state holds the coefficients of `basis`.
        target: the target or the list of them, for that problem.
        basis: (n, size) the full model's state for each of the small one's.
        error: the largest relative error of a cost that was seen on the way.
        result: whether that met the tolerance.
    """

    problem: Problem
    target: Target | list[Target]
    basis: Float[Array, "n size"]
    error: float
    result: RESULTS
    _full: SparseModel = eqx.field(static=True, repr=False)
    _full_targets: tuple[Target, ...] = eqx.field(repr=False)

    @property
    def size(self) -> int:
        """The number of states of `problem`."""
        return self.basis.shape[1]

    def lift(self, state: Numbers) -> Float[Array, "... n"]:
        """The full model's state, from states (..., size) of the small one."""
        state = as_float(state, "state")
        expect_shape("state", state.shape, (*state.shape[:-1], self.size))
        return state @ self.basis.T

    def lift_sigma(self, cov: Numbers) -> Float[Array, "... n"]:
        """The sigma of each entry of `lift`, from the small model's `state_cov`.

        It leaves out what the basis cannot hold, so it is for pictures. Only targets are verified.
        """
        cov = as_float(cov, "cov")
        expect_shape("cov", cov.shape, (*cov.shape[:-2], self.size, self.size))
        return deviation(self.basis, cov)

    def verify(
        self, design: Problem | None = None
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """A lower and an upper bound on the full model's cost at a design, or (K,) for a list.

        The upper one is the worst mean-square error, on the full model, of the estimator that the
        small model gives. So it is that estimator's guarantee, however poor the reduction. The
        lower one is the least error of any estimator. Their gap is what the reduction loses.

        Args:
            design: `problem` with other sensors: moved probes, fewer channels, or other times,
                noises or efforts. The prior of a few inputs may differ too.
        """
        design = self.problem if design is None else design
        expect_known(design)
        full, targets = full_design(self._full.problem, self.problem, design), self._full_targets
        model = self._full.with_prior(full.prior)
        small_targets, single = as_targets(self.target)
        estimators = [guarantee(design, target) for target in small_targets]

        def ask(level: Level) -> Answer:
            projection, options = level.projection, {"solver": level.route(), "throw": False}
            problem, errors = projection.problem(full.sensors), []
            least, result = costs_of(problem, projection.targets, level)
            for target, built in zip(projection.targets, estimators, strict=True):
                errors.append(
                    worst_case_error(problem, target, built.weights, built.offset, **options)
                )
            both = np.array([np.diagonal(np.atleast_2d(least)), np.square(errors)])
            return Answer(both, both, result)

        settled = settle(Subspace(model), model.for_sensors_of(full, targets), targets, ask)
        (least, worst), margin = settled.finish(throw=True), 10 * settled.error + _ROUNDING
        bounds = least * (1 - margin), np.maximum(least, worst) * (1 + margin)
        return jax.device_put(tuple(x[0] if single else x for x in bounds))

    def __repr__(self) -> str:
        return (
            f"ReducedModel({len(self.basis):,} states to {self.size:,}, with a relative error of "
            f"{self.error:.1e} in the cost)"
        )


def costs_of(problem: Problem, targets: Sequence[Target], level: Level) -> Cost:
    """The error matrix of the targets in the small problem of a level, or the cost of one."""
    target = targets if len(targets) > 1 else targets[0]
    return dense_cost(problem, target, Checks(), route=level.route())


def reduce_model(
    problem: Problem,
    target: Target | Sequence[Target],
    tolerance: float = 1e-3,
    *,
    max_size: int = 1024,
    throw: bool = True,
) -> ReducedModel:
    """A small problem with the same costs, for gradients, searches, families and batches.

    Its basis holds the response to the loads, the adjoint of the targets and, for an unknown
    initial field or field of inputs, the slowest modes. It grows until the cost agrees with the
    full model's, and no longer changes with each `Probe` at random points. So a probe may move
    anywhere. `verify` checks the design that you end with.

    Args:
        problem: linear, sparse or dense, with a constant A and an `Ellipsoid` or `Gaussian` prior.
        target: one target, or a list.
        tolerance: the relative error that a cost may have.
        max_size: the most states.
        throw: raise if the tolerance is not met. If false, see `result` and `error`.
    """
    tolerance, max_size = number(tolerance, "tolerance"), whole(max_size, "max_size")
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, but is {tolerance}.")
    expect_known(problem, target)
    problem = checked_large(problem, Checks())
    targets, single = checked_targets(problem, target, Checks())
    model = SparseModel(problem)
    level, error = _smallest_level(model, targets, tolerance, max_size)
    result = RESULTS.successful if error <= tolerance else RESULTS.reduction_unfinished
    size = max(level.projection.size, 1)
    if throw and result != RESULTS.successful:
        raise eqx.EquinoxRuntimeError(
            f"With {size:,} states, the cost has a relative error of {error:.1e}, where "
            f"{tolerance:g} was asked. {RESULTS[result]}"
        )
    projection = Projection(level.subspace, targets, level.projection.size, size)
    basis = projection.basis()
    small_targets = projection.targets[0] if single else list(projection.targets)
    small = projection.problem(problem.sensors, basis)
    return ReducedModel(small, small_targets, basis, error, result, model, targets)


def _smallest_level(
    model: SparseModel, targets: Sequence[Target], tolerance: float, max_size: int
) -> tuple[Level, float]:
    """The first basis that meets the tolerance, or else the last, with its error.

    With the problem's own sensors, the error is measured against the full model if they are few.
    Otherwise it is taken to be twice the change that the next basis brings.
    """
    problem, exact = model.problem, []
    if sensor_rows(problem.sensors.values(), model.equations.size) is not None:
        settled = settled_cost(model, targets, costs_of, tolerance / 10)
        exact = [settled.answer] if settled.result == RESULTS.successful else []
    designs, tried, error = trial_designs(problem), [], np.inf
    depths = dict.fromkeys(model.for_moving_probes(targets), 2)
    for level in levels(Subspace(model), depths, targets, max_size):
        if level.is_whole:
            return level, 0.0
        projection = level.projection
        found = [costs_of(projection.problem(x), projection.targets, level) for x in designs]
        tried = [*tried[-1:], (level, [cost_answer(np.asarray(x), result) for x, result in found])]
        candidate, answers = tried[-1 if len(exact) == len(designs) else 0]
        errors = [x.distance(right) for x, right in zip(answers, exact, strict=False)]
        for x, finer in zip(answers[len(exact) :], tried[-1][1][len(exact) :], strict=True):
            errors.append(np.inf if x is finer else 2 * x.distance(finer))
        # A basis that the limit has cut is too near the one before to judge it.
        if not (level.is_cut and candidate is not level):
            error = max(errors)
        if error <= tolerance:
            return candidate, error
    return tried[-1][0], error
