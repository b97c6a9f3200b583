"""Random problems with limits and outliers, and their answers from CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import jaxest as je

TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13, "max_iter": 400}


class Case(NamedTuple):
    """x[k+1] = F x[k] + B f[k], with lower <= G x <= upper. Two channels are read at each step."""

    F: np.ndarray
    B: np.ndarray
    H: np.ndarray
    R: np.ndarray
    V: np.ndarray  # a diagonal
    x0: np.ndarray
    f0: np.ndarray
    Q0: np.ndarray  # a diagonal
    G: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray  # of the input
    most: np.ndarray
    threshold: np.ndarray
    y: np.ndarray


def random_case(seed, steps=25):
    """The true path is within the limits, and often near them."""
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(3, 3))
    F *= rng.uniform(0.6, 1.05) / abs(np.linalg.eigvals(F)).max()
    B, H, G = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    root = 10 ** rng.uniform(-2, 0) * (np.eye(2) + 0.5 * np.tril(rng.normal(size=(2, 2)), -1))
    least, most = np.array([0.0, -0.7]), np.array([np.inf, 0.7])
    xs = [rng.normal(size=3)]
    for f in np.clip(rng.normal(size=(steps, 2)), least, most):
        xs.append(F @ xs[-1] + B @ f)
    values = np.array(xs) @ G.T
    lower, upper = (
        values.min(0) - [0.01, 0.01, np.inf],
        values.max(0) + np.array([0.01, np.inf, 0.01]),
    )
    errors = rng.normal(size=(steps + 1, 2)) * np.where(rng.random((steps + 1, 2)) < 0.1, 30, 1)
    y = np.where(rng.random(errors.shape) < 0.15, np.nan, np.array(xs) @ H.T + errors @ root.T)
    V, Q0, centres = rng.uniform(0.3, 3, 2), rng.uniform(0.1, 3, 3), rng.normal(size=5)
    model = F, B, H, root @ root.T, V, centres[:3], centres[3:] / 2, Q0
    return Case(*model, G, lower, upper, least, most, np.array(rng.uniform(0.5, 2)), y)


def as_problem(case, limits=True, huber=True):
    steps = len(case.y) - 1
    system = je.DiscreteSystem(case.F, case.B, dt=1, t1=steps)
    prior = je.Ellipsoid(case.Q0, 1 / case.V, case.x0, case.f0)
    noise = je.Huber(case.R, case.threshold) if huber else je.White(case.R)
    box = je.Polytope(case.G, case.lower, case.upper, input=(case.least, case.most))
    sensors = {"y": je.Points(np.arange(steps + 1), case.H, noise)}
    return je.Problem(system, prior, sensors, constraints=box if limits else None), {"y": case.y}


def within(values, lower, upper):
    """CVXPY's constraints for the finite limits of each column."""
    below = [values[:, j] >= x for j, x in enumerate(lower) if np.isfinite(x)]
    return below + [values[:, j] <= x for j, x in enumerate(upper) if np.isfinite(x)]


def whitening(case):
    """The matrix that whitens the errors that are present, taken in the order of the steps."""
    from scipy.linalg import block_diag

    present = (~np.isnan(y) for y in case.y if not np.isnan(y).all())
    return block_diag(*(np.linalg.inv(np.linalg.cholesky(case.R[np.ix_(p, p)])) for p in present))


def solved(case, limits=True, huber=True):
    """The misfit, the states and the inputs; None if nothing satisfies the limits."""
    steps, present = len(case.y) - 1, np.flatnonzero(~np.isnan(case.y))
    x, f = cp.Variable((steps + 1, 3)), cp.Variable((steps, 2))
    errors = whitening(case) @ (case.y.ravel()[present] - cp.vec(x @ case.H.T, order="C")[present])
    misfit = cp.sum(cp.huber(errors, float(case.threshold))) if huber else cp.sum_squares(errors)
    misfit += cp.sum_squares(cp.multiply(np.sqrt(case.Q0), x[0] - case.x0))
    misfit += cp.sum_squares((f - case.f0[None]) @ np.diag(case.V**-0.5))
    constraints = [x[1:] == x[:-1] @ case.F.T + f @ case.B.T]
    if limits:
        constraints += within(x @ case.G.T, case.lower, case.upper)
        constraints += within(f, case.least, case.most)
    program = cp.Problem(cp.Minimize(misfit), constraints)
    program.solve(cp.CLARABEL, canon_backend="SCIPY", **TIGHT)
    return None if x.value is None else (program.value, x.value, f.value)
