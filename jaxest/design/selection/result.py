"""What `select_sensors` returns."""

import textwrap

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ...model.problem import Problem
from ...runtime.results import RESULTS


class Selection(eqx.Module):
    """A set of channels, and the proof of how good it is. It prints as a short report.

    Attributes:
        indices: the chosen channels, as rows of H, in rising order.
        cost: their criterion; with failures, that after their worst loss.
        lower_bound: no set within the count and the budget costs less.
        problem: the problem with only these channels of the sensor.
        result: `successful` if the gap was closed, and `selection_unfinished` if the time ran out.
        worst_loss: the chosen channels whose failure gives `cost`; empty without failures.
        price: the sum of the chosen channels' prices; 0 without `costs`.
    """

    indices: Int[np.ndarray, " chosen"]
    cost: float
    lower_bound: float
    problem: Problem
    result: RESULTS
    worst_loss: Int[np.ndarray, " failures"]
    price: float

    @property
    def gap(self) -> float:
        """The most that another set could save, as a fraction of `cost`."""
        return 1 - self.lower_bound / self.cost

    def __str__(self) -> str:
        if not isinstance(self.cost, float):  # a tree of something else, as `jax.tree.map` makes
            return eqx.tree_pformat(self)
        price = f", at a price of {self.price:g}" if self.price else ""
        loss = f" on the loss of {_listed(self.worst_loss)}" if len(self.worst_loss) else ""
        proof = f"within {100 * self.gap:.2g}% of the best" if self.gap > 0 else "the best set"
        lines = [
            f"channels {_listed(self.indices)}{price}",
            f"cost {self.cost:.6g}{loss}",
            f"lower bound {self.lower_bound:.6g}: proved {proof}",
        ]
        if self.result != RESULTS.successful:
            lines.append(RESULTS[self.result])
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def __repr__(self) -> str:
        return str(self)


def _listed(indices: Int[np.ndarray, " k"]) -> str:
    return ", ".join(map(str, indices))
