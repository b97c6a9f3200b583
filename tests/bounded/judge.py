"""Independent answers: rows from SciPy's exponential, optima from HiGHS, and random problems."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import linprog

import jaxest as je

KINDS = ("plain", "quantised", "exact", "ties", "contradictory", "unbounded", "one-sided", "smooth")
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def highs(G, lower, upper, p):
    """The largest p'x with lower <= G x <= upper: inf if unbounded, NaN if contradictory."""
    A, b = np.vstack([G, -G]), np.concatenate([upper, -lower])
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    run = lambda p: linprog(-p, A, b, bounds=(None, None), options={**TIGHT, "presolve": False})
    found = run(np.asarray(p, float))
    if found.status == 0:
        return -found.fun
    # HiGHS may not tell the two failures apart, but with no objective there is only one.
    feasibility = run(np.zeros(len(p))).status
    assert feasibility in (0, 2) and (feasibility == 2 or found.status == 3), found.message
    return np.inf if feasibility == 0 else np.nan


def constraints(problem, data):
    """(G, lower, upper) on x0, for a constant system with no known input."""
    A, prior = np.atleast_2d(problem.system.A), problem.prior
    G = np.asarray(prior.G) if isinstance(prior, je.Polytope) else np.eye(len(A))
    parts = [(G, np.broadcast_to(prior.lower, len(G)), np.broadcast_to(prior.upper, len(G)))]
    for name, sensor in problem.sensors.items():
        ts = np.asarray(sensor.ts)
        rows = np.atleast_2d(sensor.H) @ expm(A * ts[:, None, None])
        y = np.reshape(data[name], rows.shape[:2])
        lower, upper = y - np.asarray(sensor.noise.upper), y - np.asarray(sensor.noise.lower)
        parts.append((rows[~np.isnan(y)], lower[~np.isnan(y)], upper[~np.isnan(y)]))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def random_problem(seed, n=3, count=12, m=2, faces=0, kind=None):
    """A problem, its data, four directions and the true x0. Shapes do not depend on the seed."""
    rng, kind = np.random.default_rng(seed), kind or KINDS[seed % len(KINDS)]
    A = rng.normal(size=(n, n))
    A = A - A.T + 0.2 * rng.normal(size=(n, n))
    ts, H = rng.uniform(0, 4, count), np.repeat(rng.normal(size=(1, m, n)), count, axis=0)
    x0, directions = rng.uniform(-1, 1, n), rng.normal(size=(4, n))
    directions[0] = np.eye(n)[rng.integers(n)]
    lower, upper = -rng.uniform(0.02, 0.3, (count, m)), rng.uniform(0.02, 0.3, (count, m))
    errors, G = rng.uniform(lower, upper), rng.normal(size=(faces, n)) if faces else np.eye(n)
    below, above = rng.uniform(0, 2, (2, len(G)))
    if kind == "ties":
        A, x0, G = 0 * A, np.round(x0), np.round(G)
        H, directions = rng.integers(-1, 2, H.shape), rng.integers(-1, 2, (4, n))
        lower, upper = -rng.integers(0, 2, lower.shape), rng.integers(0, 2, lower.shape)
        errors, below, above = rng.integers(lower, upper + 1), np.round(below), np.round(above)
    elif kind == "exact":
        sharp = rng.random(lower.shape) < rng.choice([1.5 / lower.size, 0.3, 1])
        lower, upper, errors = (np.where(sharp, 0, x) for x in (lower, upper, errors))
        below, above = np.where(rng.random(len(G)) < 0.3, 0, [below, above])
    elif kind == "unbounded":
        # The last states are never seen, in axes that may be turned.
        seen = rng.integers(0, n + 1)
        A[:seen, seen:], H[..., seen:], directions[1, seen:] = 0, 0, 0
        if rng.random() < 0.5:
            Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
            A, H, directions = Q @ A @ Q.T, H @ Q.T, directions @ Q.T
        below, above = np.where(rng.random((2, len(G))) < 0.8, np.inf, [below, above])
    elif kind == "one-sided":
        lower = np.where(rng.random(lower.shape) < rng.choice([0.8, 1]), -np.inf, lower)
        below, above = np.where(rng.random((2, len(G))) < 0.7, np.inf, [below, above])
    elif kind == "smooth":
        lower, upper = np.full_like(lower, -0.25), np.full_like(upper, 0.25)
        errors = 0.25 * np.sin(rng.uniform(1, 5, m) * ts[:, None])
    y = H @ expm(A * ts[:, None, None]) @ x0 + errors
    if kind == "quantised":
        step = rng.choice([0.125, 0.5, 2])
        y, upper = np.round((y - errors) / step) * step, np.full_like(upper, step / 2)
        lower = -upper
    elif kind == "contradictory":
        y[rng.integers(count), rng.integers(m)] += rng.choice([-1, 1]) * rng.uniform(0.2, 2)
    y[rng.random(y.shape) < 0.1] = np.nan
    limits = G @ x0 - below, G @ x0 + above
    problem = je.Problem(
        je.LinearSystem(A, t1=4),
        je.Polytope(G, *limits) if faces else je.Box(*limits),
        {"s": je.Points(ts, H, je.Bounded(lower, upper))},
    )
    return problem, {"s": y}, directions.astype(float), x0
