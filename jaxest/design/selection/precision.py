"""The precision 1 / cost as a function of the channels' weights, with its derivatives.

A weight multiplies a channel's effort: 1 chooses it, and 0 leaves it out. The information is linear
in the weights, so the precision is concave in them (Pukelsheim 1993, chapter 5). Under failures, or
the criteria "E" and "worst", it is the least of several smooth precisions: one for each `Case`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..exact.exchange import Members
from .costs import Kind, criterion_of
from .limits import Indices
from .readings import Matrix, Readings


class Case(NamedTuple):
    """One way for a set to do badly. No set costs less than it does in any case."""

    lost: Members  # the channels that fail, if they are chosen
    direction: tuple[float, ...] | None  # the combination of targets, for "E" and "worst"


class Estimator(NamedTuple):
    """The best estimator of the targets from k weighted channels of N readings each."""

    errors: Float[np.ndarray, "K K"]
    gains: Float[np.ndarray, "kN K"]  # what it multiplies the readings by
    inverse: Float[np.ndarray, "kN kN"]  # of the weighted readings' covariance, if asked for


def estimator_of(
    readings: Readings, weights: Float[np.ndarray, " k"], *, with_inverse: bool = False
) -> Estimator:
    """The estimator that has these weights on all channels of `readings`."""
    root, K = np.repeat(np.sqrt(weights), readings.cov.shape[1])[:, None], len(readings.prior)
    eye, cross = np.eye(len(root)), root * readings.cross.reshape(-1, K)
    cov = root * readings.cov.reshape(eye.shape) * root.T + eye
    solved = np.linalg.solve(cov, np.hstack([cross, eye]) if with_inverse else cross)
    return Estimator(readings.prior - cross.T @ solved[:, :K], root * solved[:, :K], solved[:, K:])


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


def surviving(members: Indices, case: Case) -> Float[np.ndarray, " k"]:
    """1 for each member that the case does not lose, and 0 for the others."""
    return np.array([i not in case.lost for i in members.tolist()], float)


def tangent(
    readings: Readings, weights: Float[np.ndarray, " m"], kind: Kind, case: Case
) -> tuple[float, Float[np.ndarray, " m"]]:
    """A case's precision, and its slope in the weight of every channel, also of those at 0."""
    alive = surviving(np.arange(len(weights)), case)
    members, (m, N, K) = np.flatnonzero(weights * alive), readings.cross.shape
    errors, gains, _ = estimator_of(readings.among(members), weights[members])
    cost, S = cost_and_slope(errors, kind, case)
    explained = readings.cov[members].reshape(len(members) * N, m * N).T @ gains
    unexplained = (readings.cross - explained.reshape(m, N, K)) @ S
    return 1 / cost, alive * np.sum(unexplained**2, axis=(1, 2)) / cost


def expansion(
    readings: Readings, weights: Float[np.ndarray, " k"], kind: Kind, case: Case
) -> tuple[float, Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """A case's precision with its gradient and Hessian, in those weights that are above 0.

    With p_i the covariance of channel i's readings with the targets' errors, the error matrix has
    the slope -p_i' p_i. The slope of p_i in weight j is -P_ij p_j, where P is the readings'
    posterior covariance. With W the weights, the root of W on both sides makes P into I - inverse.
    """
    errors, gains, inverse = estimator_of(readings, weights, with_inverse=True)
    cost, S = cost_and_slope(errors, kind, case)
    k, N, _ = readings.cross.shape
    reciprocal = np.divide(1, weights, out=np.zeros(k), where=weights > 0)
    p = (gains @ S).reshape(k, N, -1) * reciprocal[:, None, None]
    slopes = np.sum(p**2, axis=(1, 2))
    scaled = (p * np.sqrt(reciprocal)[:, None, None]).reshape(k * N, -1)
    coupling = (inverse * (scaled @ scaled.T)).reshape(k, N, k * N).sum(1).reshape(k, k, N).sum(2)
    outer = within = np.outer(slopes, slopes)
    if kind == "D":
        products = (p.mT @ p).reshape(k, -1)
        within = len(errors) * products @ products.T
    hessian = outer + within - 2 * (np.diag(slopes * reciprocal) - coupling)
    return 1 / cost, slopes / cost, hessian / cost


def rounding_error(readings: Readings, members: Indices, kind: Kind) -> float:
    """An estimate of the relative error that rounding leaves in the cost of an intact set.

    The cost is what remains of the prior's variance, so it loses the digits that cancel.
    """
    chosen = readings.among(members)
    errors, gains, _ = estimator_of(chosen, np.ones(len(members)))
    _, S = cost_and_slope(errors, kind, Case((), worst_direction(errors, kind)))
    sizes = np.sqrt(np.abs(np.einsum("iaia->ia", chosen.cov))).ravel() @ np.abs(gains)
    sizes += np.sqrt(np.abs(np.diagonal(readings.prior)))
    return float(np.finfo(float).eps * np.sum((sizes @ np.abs(S)) ** 2))
