"""The precision 1 / cost as a function of the channels' weights, with its derivatives.

The information is linear in the weights, so the precision is concave in them (Pukelsheim 1993).
Under failures, or the criteria "E" and "worst", it is the least of several smooth precisions: one
for each `Case`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..exact.exchange import Members
from .costs import Kind, criterion_of
from .estimator import Estimator, estimator_of
from .limits import Indices
from .readings import Matrix, Readings


class Case(NamedTuple):
    """One way for a set to do badly. No set costs less than it does in any case."""

    lost: Members  # the channels that fail, if they are chosen
    direction: tuple[float, ...] | None  # the combination of targets, for "E" and "worst"


def worst_direction(errors: Float[np.ndarray, "K K"], kind: Kind) -> tuple[float, ...] | None:
    """The `direction` of the case that has the criterion as its cost."""
    if kind == "E":
        return tuple(np.linalg.eigh(errors)[1][:, -1])
    return tuple(np.eye(len(errors))[np.diagonal(errors).argmax()]) if kind == "worst" else None


def cost_and_slope(errors: Matrix, kind: Kind, case: Case) -> tuple[float, Matrix]:
    """A case's cost, and S such that its logarithm changes by the trace of S' d(errors) S."""
    if kind == "D":
        root = np.linalg.cholesky(errors)
        return float(criterion_of(errors, kind)), np.linalg.inv(root).T / np.sqrt(len(errors))
    columns = np.eye(len(errors)) if case.direction is None else np.array(case.direction)[:, None]
    cost = float(np.sum(columns * (errors @ columns)))
    return cost, columns / np.sqrt(cost)


def tangent(
    readings: Readings, weights: Float[np.ndarray, " m"], kind: Kind, case: Case
) -> tuple[float, Float[np.ndarray, " m"]]:
    """A case's precision, and its slope in the weight of every channel, also of those at 0."""
    alive = ~np.isin(np.arange(len(weights)), case.lost)
    members = np.flatnonzero(weights * alive)
    errors, gains, _ = estimator_of(readings.among(members), weights[members])
    cost, S = cost_and_slope(errors, kind, case)
    gains = gains * np.sqrt(weights[members])[:, None, None]
    explained = np.tensordot(readings.cov[members], gains, ((0, 1), (0, 1)))
    return 1 / cost, alive * np.sum(((readings.cross - explained) @ S) ** 2, axis=(1, 2)) / cost


def expansion(
    estimator: Estimator, weights: Float[np.ndarray, " k"], kind: Kind, case: Case
) -> tuple[float, Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The precision of a case's `estimator`, with its gradient and Hessian in positive weights.

    With p_i the covariance of channel i's readings with the targets' errors, the error matrix has
    the slope -p_i' p_i. The slope of p_i in weight j is -P_ij p_j, where P is the readings'
    posterior covariance. For the scaled readings, p is the gains and P is I - inverse.
    """
    errors, gains, inverse = estimator
    cost, S = cost_and_slope(errors, kind, case)
    k, p = len(weights), gains @ S / np.sqrt(weights)[:, None, None]
    slopes, scaled = np.sum(p**2, axis=(1, 2)), p / np.sqrt(weights)[:, None, None]
    coupling = (inverse * np.tensordot(scaled, scaled, (2, 2))).sum(axis=1).sum(axis=2)
    outer = within = np.outer(slopes, slopes)
    if kind == "D":
        products = (p.mT @ p).reshape(k, -1)
        within = len(errors) * products @ products.T
    hessian = outer + within - 2 * (np.diag(slopes / weights) - coupling)
    return 1 / cost, slopes / cost, hessian / cost


def rounding_error(readings: Readings, members: Indices, kind: Kind) -> float:
    """An estimate of the relative error that rounding leaves in the cost of an intact set.

    The cost is what remains of the prior's variance, so it loses the digits that cancel.
    """
    chosen = readings.among(members)
    errors, gains, _ = estimator_of(chosen, np.ones(len(members)))
    _, S = cost_and_slope(errors, kind, Case((), worst_direction(errors, kind)))
    sizes = np.tensordot(np.sqrt(np.abs(np.einsum("iaia->ia", chosen.cov))), np.abs(gains))
    sizes += np.sqrt(np.abs(np.diagonal(readings.prior)))
    return float(np.finfo(float).eps * np.sum((sizes @ np.abs(S)) ** 2))
