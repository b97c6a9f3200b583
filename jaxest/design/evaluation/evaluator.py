"""The objective as a function of the free arrays, for batches of known trial designs."""

import logging
from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ...model.arrays import is_traced
from ...model.problem import Problem
from ...numerics.batched import SMALL
from ...runtime.jit import in_full_precision
from ...runtime.repeated import Repeated
from ..domains.base import Values, Vector
from ..free import Free, FreeArrays, Objective, Trial, check_objective, split
from .rows import Rows, as_rows
from .shared_cost import SharedCost
from .stages import Template, forms_of, stage

# How many designs are evaluated at once. All tools share it, and so share one compilation.
BATCH = 8
_FEW_NUMBERS = 16


def _worth_logging(record: logging.LogRecord) -> bool:
    """False for JAX's traceback of an estimator's error, which the search handles."""
    return not (record.exc_info and "EquinoxRuntimeError" in type(record.exc_info[1]).__name__)


class Evaluator(FreeArrays):
    """The objective and its gradient in the free arrays, for many known trial designs at once."""

    def __init__(
        self, objective: Objective, design: PyTree, free: Sequence[Free], batch: int = BATCH
    ) -> None:
        check_objective(objective)
        if is_traced(design, objective):
            raise ValueError(
                "Of the design tools only optimise runs inside jit, vmap or grad. Call this one in "
                "a Python loop: the same objective is not compiled again."
            )
        super().__init__(design, free)
        self.objective, self.batch, slots = objective, batch, self.layout.slots
        leaves, structure = jax.tree.flatten((design, objective))
        leaves = [None if i in slots else leaf for i, leaf in enumerate(leaves)]
        self.arrays = jax.device_put([leaf if eqx.is_array(leaf) else None for leaf in leaves])
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        if unhashable := [type(x).__name__ for x in others if not isinstance(x, Hashable)]:
            raise ValueError(
                f"The design or the objective holds a {unhashable[0]}, which JAX can neither trace "
                "nor hash. Make it an eqx.Module, or use it from within a function."
            )
        self.template = Template(structure, others, slots, self.layout.shapes)
        # A search over a few numbers of a small problem ends sooner than a thorough compilation.
        few = sum(x.size for x in self.given) <= _FEW_NUMBERS
        quick = few and isinstance(design, Problem) and design.system.state_size <= SMALL
        self.first_stage = Repeated(stage, self.template, quick=quick)
        self.later_stages: list[tuple[SharedCost, Repeated]] = []

    def _run(self, batch: Rows) -> Rows:
        """The batch of the costs, each followed by its gradient."""
        answers, (questions, found) = [], self.first_stage(self.arrays, batch)
        if found is None and not self.later_stages:
            for form in in_full_precision(forms_of)(self.template, self.arrays, batch):
                after = Repeated(stage, self.template, quick=self.first_stage.quick)
                self.later_stages.append((SharedCost(form), after))
        for cost, after in self.later_stages:
            # The next stage is dispatched while the cost runs, and seldom has to be repeated.
            following = after(self.arrays, batch, *answers, first := cost.first(questions))
            answers.append(cost.with_fallback(questions, first))
            if answers[-1] is not first:
                following = after(self.arrays, batch, *answers)
            questions, found = following
        return np.asarray(found, float)

    def _batch(self, trials: Sequence[Trial]) -> list[tuple[float, list[Values]]]:
        batch = as_rows([np.concatenate(trial, axis=None) for trial in trials], self.batch)
        log = logging.getLogger("jax._src.callback")
        log.addFilter(_worth_logging)
        try:
            found = self._run(batch)
        except (RuntimeError, ValueError) as error:
            # An estimator that throws for one trial must not end the search for all.
            if "EquinoxRuntimeError" not in repr(error):
                raise
            if len(trials) > 1:
                return [self._batch([trial])[0] for trial in trials]
            return [(np.nan, [np.full(x.shape, np.nan) for x in self.given])]
        finally:
            log.removeFilter(_worth_logging)
        shapes = [x.shape for x in self.given]
        return [(float(row[1]), split(row[2:], shapes)) for row in found[: len(trials)]]

    def __call__(self, trials: Sequence[Trial]) -> list[tuple[float, list[Values]]]:
        """The cost of each trial, NaN where an estimator fails, and its gradients."""
        starts = range(0, len(trials), self.batch)
        return [one for i in starts for one in self._batch(trials[i : i + self.batch])]

    def costs(self, trials: Sequence[Trial]) -> Vector:
        """The cost of each trial; inf where there is none."""
        costs = np.array([cost for cost, _ in self(trials)])
        return np.where(np.isnan(costs), np.inf, costs)

    def explain(self, trial: Trial) -> None:
        """Evaluate outside jit, where an estimator's error names the offender."""
        self.objective(self.build(trial))
