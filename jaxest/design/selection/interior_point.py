"""The largest value of the least of several concave functions, on a box with linear limits.

It is a primal-dual interior-point method with Mehrotra's corrector, for: maximise t subject to
t <= f_i(w), 0 <= w <= 1 and rows w <= 1. SciPy's solvers take no exact Hessian at this speed.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..types import Vector

Expansions: TypeAlias = tuple[
    Float[np.ndarray, " functions"],
    Float[np.ndarray, "functions k"],
    Float[np.ndarray, "functions k k"],
]

_MOST_STEPS = 40
_TO_BOUNDARY = 0.95  # a precision curves sharply near a weight of 0


class Iterate(NamedTuple):
    """A point inside the limits."""

    weights: Vector
    shares: Vector  # each function's multiplier; they sum to 1
    value: float  # the least of the functions
    slack: float  # an estimate of how far that is below the optimum


def iterates(
    expand: Callable[[Vector], Expansions], start: Vector, rows: Float[np.ndarray, "limits k"]
) -> Iterator[Iterate]:
    """Points that approach the optimum, from a `start` that is strictly inside the limits.

    `expand` gives each function's value, gradient and Hessian. The values are of the order of 1.
    """
    w, k = start, len(start)
    values, gradients, hessians = expand(w)
    count, t = len(values), 0.9 * values.min()
    linear = np.vstack([-np.eye(k), np.eye(k), rows])
    slacks = np.r_[values - t, w, 1 - w, 1 - rows @ w]
    multipliers = 1 / slacks / np.sum(1 / slacks[:count])
    for _ in range(_MOST_STEPS):
        jacobian = np.block([[-gradients, np.ones((count, 1))], [linear, 0 * linear[:, :1]]])
        shares, rest = multipliers[:count], multipliers[count:]
        imbalance = np.abs(linear.T @ rest - shares @ gradients) @ np.maximum(w, 1 - w)
        slack = shares @ (values - values.min()) + rest @ slacks[count:] + imbalance
        yield Iterate(w, shares / shares.sum(), values.min(), slack)

        system = jacobian.T @ (jacobian * (multipliers / slacks)[:, None])
        system[:k, :k] -= np.tensordot(shares, hessians, 1)
        excess = np.r_[t - values + slacks[:count], np.zeros(len(linear))]
        newton = _Newton(system, jacobian, excess, slacks, multipliers)
        try:
            _, ds, dm = newton.step(0 * slacks)
        except np.linalg.LinAlgError:  # at the optimum, equal channels make the system singular
            return
        reached = (slacks + _length(slacks, ds) * ds) @ (
            multipliers + _length(multipliers, dm) * dm
        )
        centring = max((reached / (slacks @ multipliers)) ** 2, 0.02)
        dx, ds, dm = newton.step(centring * np.mean(slacks * multipliers) - ds * dm)
        length = min(_length(slacks, ds), _length(multipliers, dm))
        t, slacks, multipliers = t + length * dx[k], slacks + length * ds, multipliers + length * dm
        w = slacks[count : count + k]
        if not np.all(np.isfinite(slacks + multipliers)):
            return
        values, gradients, hessians = expand(w)


class _Newton(NamedTuple):
    """The optimality conditions, linearised and reduced to the step in (w, t)."""

    system: Float[np.ndarray, "k+1 k+1"]
    jacobian: Float[np.ndarray, "constraints k+1"]
    excess: Vector  # each constraint plus its slack, which should be 0
    slacks: Vector
    multipliers: Vector

    def step(self, products: Vector) -> tuple[Vector, Vector, Vector]:
        """The changes of (w, t), slacks and multipliers that give these products of the two."""
        right = -self.jacobian.T @ ((products + self.multipliers * self.excess) / self.slacks)
        right[-1] += 1
        dx = np.linalg.solve(self.system, right)
        ds = -self.excess - self.jacobian @ dx
        return dx, ds, (products - self.multipliers * ds) / self.slacks - self.multipliers


def _length(x: Vector, change: Vector) -> float:
    """The longest step, up to 1, that keeps x well above 0."""
    return _TO_BOUNDARY / max(np.max(-change / x), _TO_BOUNDARY)
