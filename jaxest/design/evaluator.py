"""The free arrays of a design, and the objective as a function of them."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..model.arrays import as_float, warn_if_single
from ..model.named import split
from ..model.problem import Problem
from ..numerics.batched import SMALL
from ..numerics.settings import working_dtype
from ..runtime.compile import Repeated
from ..runtime.functions import Function
from ..runtime.results import failures_as_nan
from .domains.base import as_values, expect_known, joined
from .free import Free, Objective, Trial, locate
from .limits import LimitFunction, SubjectTo, as_limits
from .types import PerLimit, Values, Vector

_FEW_NUMBERS = 16


class FreeArrays:
    """The free arrays of a design, which may be traced.

    Attributes:
        given: the value of each in the design.
        names: a heading for each.
        groups: the positions of each one's leaves among those of the design.
    """

    def __init__(
        self,
        objective: Objective,
        design: PyTree,
        free: Sequence[Free],
        subject_to: SubjectTo | None = None,
    ) -> None:
        warn_if_single()
        if not free or not all(isinstance(one, Free) for one in free):
            raise ValueError("Say what may change, with one or more Free(where, domain).")
        if not callable(objective):
            raise ValueError(f"objective must be a function, not {type(objective).__name__}.")
        if subject_to is not None and not callable(subject_to):
            raise ValueError(
                "subject_to must be one function of the design, which returns a list or a dict for "
                f"several limits, but is of type {type(subject_to).__name__}."
            )
        self.objective, self.design, self.subject_to = objective, design, subject_to
        self.groups = [locate(design, one.where) for one in free]
        if len(set().union(*self.groups)) < sum(map(len, self.groups)):
            raise ValueError("Free: the same array is picked twice. Give each array one domain.")
        paths, leaves = zip(*jax.tree.leaves_with_path(design), strict=True)
        self.names, self.given = [], []
        for one, group in zip(free, self.groups, strict=True):
            labels = [jax.tree_util.keystr(paths[i], simple=True, separator=".") for i in group]
            name = one.name or ", ".join(s.removeprefix("sensors.") for s in labels) or "value"
            self.names.append(name)
            self.given.append(joined([leaves[i] for i in group], name))
        self.shapes = tuple(x.shape for x in self.given)

    def build(self, trial: Trial) -> PyTree:
        """The design with these values in its free arrays."""
        leaves, structure = jax.tree.flatten(self.design)
        for group, value in zip(self.groups, trial, strict=True):
            parts = split(value.ravel(), [np.shape(leaves[i]) for i in group])
            for i, part in zip(group, parts, strict=True):
                leaves[i] = as_float(part, "Free")
        return structure.unflatten(leaves)

    def named(self, trial: Trial) -> dict[str, Values]:
        """The arrays of `trial` by their headings, which are numbered if they repeat."""
        values = {}
        for name, value in zip(self.names, trial, strict=True):
            values[f"{name} ({len(values) + 1})" if name in values else name] = as_values(value)
        return values

    @functools.cached_property
    def traced_objective(self) -> Function:
        """The objective as a function of the free arrays. A failed estimator in it gives NaN."""
        with failures_as_nan(True):
            return Function(lambda *xs: _as_cost(self.objective(self.build(xs))), *self.shapes)

    @functools.cached_property
    def traced_limits(self) -> LimitFunction | None:
        """Likewise the limits. None if there are none."""
        if (subject_to := self.subject_to) is None:
            return None
        with failures_as_nan(True):
            function = Function(lambda *xs: as_limits(subject_to(self.build(xs))), *self.shapes)
            is_empty = not any(x.size for x in jax.tree.leaves(function.result))
            return None if is_empty else LimitFunction(function, self.shapes)


def _as_cost(value: ArrayLike) -> Float[Array, ""]:
    if not eqx.is_array_like(value) or jnp.size(value) != 1:
        given = f"shape {np.shape(value)}" if eqx.is_array(value) else type(value).__name__
        raise ValueError(
            f"The objective must return one number, but returns {given}. Reduce an error "
            'matrix with criterion(errors, "A").'
        )
    return jnp.reshape(value, ()).astype(working_dtype())


def _cost_and_gradient(
    cost: Function,
    limits: LimitFunction | None,
    shapes: tuple[tuple[int, ...], ...],
    row: Float[Array, " n"],
) -> Float[Array, "... 1+n"]:
    """Cost and gradient in one array: each transfer takes as long as a small objective.

    Any limits follow in further rows, each with its gradient.
    """
    found = jnp.append(*jax.value_and_grad(lambda row: cost(*split(row, shapes)))(row))
    if limits is None:
        return found
    values, jacobians = limits.with_jacobians(split(row, shapes))
    return jnp.vstack([found, jnp.hstack([x.reshape(len(x), -1) for x in (values, *jacobians)])])


class Evaluator(FreeArrays):
    """The objective and its gradient in the free arrays, for known trial designs."""

    def __init__(
        self,
        objective: Objective,
        design: PyTree,
        free: Sequence[Free],
        subject_to: SubjectTo | None = None,
    ) -> None:
        expect_known(design, objective)
        super().__init__(objective, design, free, subject_to)

    @functools.cached_property
    def _program(self) -> Repeated:
        """Made at the first trial, so that a mistake in a domain is reported without a wait."""
        design = self.design
        # A search over a few numbers of a small problem ends sooner than a thorough compilation.
        few = sum(x.size for x in self.given) <= _FEW_NUMBERS
        quick = few and isinstance(design, Problem) and design.system.state_size <= SMALL
        functions = self.traced_objective, self.traced_limits
        return Repeated(_cost_and_gradient, *functions, self.shapes, optimise=not quick)

    def _run(self, trial: Trial) -> Values:
        row = np.concatenate(trial, axis=None).astype(working_dtype())
        return np.asarray(self._program(row), float)

    def __call__(self, trial: Trial) -> tuple[float, list[Values]]:
        """The cost of a trial, NaN where an estimator fails, and its gradients."""
        found = self._run(trial)
        return float(found[0]), split(found[1:], self.shapes)

    def with_limits(
        self, trial: Trial
    ) -> tuple[float, list[Values], tuple[PerLimit, list[Values]]]:
        """The call of an evaluator that has limits. It adds their values and their Jacobians."""
        found = self._run(trial)
        limits = found[1:, 0], split(found[1:, 1:], self.shapes)
        return float(found[0, 0]), split(found[0, 1:], self.shapes), limits

    def costs(self, trials: Sequence[Trial]) -> Vector:
        """The cost of each trial; inf where there is none."""
        costs = np.array([self(trial)[0] for trial in trials])
        return np.where(np.isnan(costs), np.inf, costs)

    def explain(self, trial: Trial) -> None:
        """Evaluate outside jit, where an estimator's error names the offender."""
        self.objective(self.build(trial))
        if self.subject_to is not None:
            self.subject_to(self.build(trial))
