"""The moving horizon of a batch reactor (Haseltine and Rawlings, 2005), beside CasADi and Ipopt."""

import casadi as ca
import numpy as np
from harness import Timing, compare, main, measure
from scipy.integrate import solve_ivp

import jaxest as je

WINDOW, GAP, SD, GAIN = 11, 0.25, 0.25, 32.84
CENTRE, SPREAD = np.array([1.0, 0, 4]), 0.5


def rates(t, x):
    r1, r2 = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-r1, r1 - 2 * r2, r1 + r2]


def with_jaxest(ts, ys):
    sensors = {"pressure": je.Points([], [GAIN] * 3, je.White(SD**2))}
    system, prior = je.NonlinearSystem(rates, 3, t1=np.inf), je.Gaussian(SPREAD**2, x0=CENTRE)
    problem = je.Problem(system, prior, sensors, constraints=je.Box(0, np.inf))
    start = je.start_filter(problem, window=WINDOW)

    def run():
        running, means = start, []
        for t, y in zip(ts, ys, strict=True):
            running = running.update(t, {"pressure": y})
            means.append(np.asarray(running.mean))
        return np.array(means)

    return run


def with_casadi(ts, ys):
    """Multiple shooting with two steps of RK4, exact Hessians, and a warm start."""
    x, gap = ca.SX.sym("x", 3), ca.SX.sym("gap")
    slope, end, h = lambda x: ca.vertcat(*rates(0, x)), x, gap / 2
    for _ in range(2):
        k1 = slope(end)
        k2 = slope(end + h / 2 * k1)
        k3 = slope(end + h / 2 * k2)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(end + h * k3))
    flow = ca.Function("flow", [x, gap], [end, ca.jacobian(end, x)])

    path, away = ca.SX.sym("path", 3, WINDOW + 1), ca.SX.sym("away", 3)
    mean, root, stages = ca.SX.sym("mean", 3), ca.SX.sym("root", 3, 3), ca.SX.sym("s", WINDOW, 3)
    cost, joins = ca.sumsqr(away), [path[:, 0] - mean - root @ away]
    for k in range(WINDOW):  # a stage is its length, its reading and that reading's weight
        joins.append(path[:, k + 1] - flow(path[:, k], stages[k, 0])[0])
        cost += stages[k, 2] * ((GAIN * ca.sum1(path[:, k + 1]) - stages[k, 1]) / SD) ** 2
    programme = {"x": ca.veccat(path, away), "p": ca.veccat(mean, root, stages)}
    ipopt = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-6}
    options = {"print_time": False, "ipopt": ipopt}
    solve = ca.nlpsol("mhe", "ipopt", programme | {"f": cost, "g": ca.vertcat(*joins)}, options)
    limits = {"lbx": [0] * path.numel() + [-np.inf] * 3, "lbg": 0, "ubg": 0}

    def run():
        mean, P, stages = CENTRE, SPREAD**2 * np.eye(3), np.zeros((WINDOW, 3))
        path, means, row, duals = np.tile(CENTRE, (WINDOW + 1, 1)), [], np.full(3, GAIN), {}
        for gap, y in zip(np.diff(ts, prepend=0), ys, strict=True):
            stages = np.vstack([stages[1:], [gap, y, 1]])
            path = np.vstack([path[1:], flow(path[-1], gap)[0].full().T])
            given = np.hstack([mean, np.linalg.cholesky(P).T.ravel(), stages.T.ravel()])
            found = solve(x0=np.append(path, np.zeros(3)), p=given, **limits, **duals)
            duals = {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            path = found["x"].full()[:-3].reshape(-1, 3)
            means.append(path[-1])
            # The arrival cost is a filter, linearised along the estimates.
            end, F = (x.full() for x in flow(path[0], stages[0, 0]))
            mean, P = end[:, 0] + F @ (mean - path[0]), F @ P @ F.T
            gain = stages[0, 2] * P @ row / (row @ P @ row + SD**2)
            mean, P = mean + gain * (stages[0, 1] - row @ mean), P - np.outer(gain, row @ P)
        return np.array(means)

    return run


def run(quick):
    """The moving horizon."""
    count = 20 if quick else 121
    ts = GAP * np.arange(count)
    truth = solve_ivp(rates, (0, ts[-1]), [0.5, 0.05, 0], t_eval=ts, rtol=1e-11, atol=1e-13).y
    ys = GAIN * truth.sum(0) + SD * 2**0.5 * np.sin(np.arange(count) ** 2)
    each = lambda timing: Timing(timing.seconds / count, timing.compile_seconds, timing.value)
    ours, theirs = (each(measure(make(ts, ys))) for make in (with_jaxest, with_casadi))
    work = f"One update of a reactor's moving horizon of {WINDOW}, within limits"
    yield compare(work, "CasADi and Ipopt", ours, theirs, 1e-4)


if __name__ == "__main__":
    main(run)
