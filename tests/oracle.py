"""An independent answer for constant systems with point readings: plain Gaussian conditioning."""

import mpmath as mp
import numpy as np
import scipy.linalg as sl


def discretise(A, W, h):
    """The transition matrix and the noise's covariance over a time h, by Van Loan's method."""
    n = len(A)
    E = sl.expm(h * np.block([[A, W], [0 * A, -A.T]]))
    return E[:n, :n], E[:n, n:] @ E[:n, :n].T


def joint_covariance(A, W, P0, ts):
    """The covariance of the states at `ts`, as (len(ts), n, len(ts), n)."""
    out = np.zeros((len(ts), len(A), len(ts), len(A)))
    for i, s in enumerate(ts):
        F, G = discretise(A, W, s)
        for j, t in enumerate(ts):
            if t >= s:
                out[j, :, i] = sl.expm(A * (t - s)) @ (F @ P0 @ F.T + G)
                out[i, :, j] = out[j, :, i].T
    return out


def condition(A, W, P0, ts, H, R, ys, at):
    """Mean and covariance of x(at) and the log-likelihood, for zero prior means. NaN is missing."""
    n, ys = len(A), np.ravel(ys)
    K = joint_covariance(A, W, P0, [*ts, at]).reshape(n * (len(ts) + 1), -1)
    seen = ~np.isnan(ys)
    rows = np.pad(np.kron(np.eye(len(ts)), H), ((0, 0), (0, n)))[seen]
    S = rows @ K @ rows.T + np.kron(np.eye(len(ts)), R)[seen][:, seen]
    cross, y = K[-n:] @ rows.T, ys[seen]
    score = -(y @ np.linalg.solve(S, y) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return cross @ np.linalg.solve(S, y), K[-n:, -n:] - cross @ np.linalg.solve(S, cross.T), score


def precise(A, W, P0, ts, h, R, at, ys=None, digits=250):
    """As `condition` for one row h, by a filter that carries x(at) along, in many digits."""
    with mp.workdps(digits):
        n, matrix = len(A), lambda x: mp.matrix(np.asarray(x, float).tolist())
        M, row = matrix(np.block([[A, W], [0 * A, -A.T]])), matrix([np.pad(h, (0, n))])
        P, mean, now, steps = matrix(np.pad(P0, (0, n))), mp.zeros(2 * n, 1), 0.0, {}
        events = zip(ts, np.zeros(len(ts)) if ys is None else ys, strict=True)
        for t, y in sorted([*events, (at, None)], key=lambda event: event[0]):
            gap, now = mp.mpf(float(t)) - mp.mpf(float(now)), t
            E = steps[gap] = steps.get(gap) or mp.expm(M * gap)
            F, G = mp.eye(2 * n), mp.zeros(2 * n)
            F[:n, :n], G[:n, :n] = E[:n, :n], E[:n, n:] * E[:n, :n].T
            if y is None:
                F[n:, :] = F[:n, :]
                G[n:, n:] = G[:n, n:] = G[n:, :n] = G[:n, :n]
            P, mean = F * P * F.T + G, F * mean
            if y is not None:
                gain = P * row.T / ((row * P * row.T)[0] + R)
                mean, P = mean + gain * (float(y) - (row * mean)[0]), P - gain * (row * P)
        return np.array(mean[n:, :].tolist(), float)[:, 0], np.array(P[n:, n:].tolist(), float)
