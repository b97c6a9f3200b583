"""The cost of a plume on fine meshes, and a placement that is verified on the full one."""

import json
import sys
import time
from pathlib import Path

import harness
import numpy as np
import scipy.linalg
import scipy.sparse.linalg as spla
from harness import Figure, compare, measure, measure_once

import jaxest as je

sys.path.append(str(Path(__file__).resolve().parents[1]))
from plume import HORIZON, INTENSITY, NOISE, assemble

WELLS = np.array([[x, y] for x in (0.213, 0.507, 0.791) for y in (0.184, 0.466, 0.829)])
TS = np.linspace(0.5, 2, 16)
ERROR = 1e-4


def factors(matrix):
    return spla.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})


def crank_nicolson(plume, steps, exact):
    """The cost by conjugate gradients in the readings' weights, each with a solve back and forth.

    It is told the `exact` cost, so that it can stop as soon as it is near enough.
    """
    dt, H = HORIZON / steps, plume.basis.probes(WELLS.T).tocsr()
    implicit, explicit = factors(plume.M + dt / 2 * plume.K), plume.M - dt / 2 * plume.K
    sample_at, back = {round(t / dt): i for i, t in enumerate(TS)}, explicit.T.tocsr()

    def covariances(weights, end):
        """Of the noise-free readings and the target, with weights' y + end times the target."""
        z, inputs, read = end * plume.intake, np.zeros(steps), np.zeros_like(weights)
        for k in range(steps, 0, -1):
            z = implicit.solve(z + H.T @ weights[sample_at[k]] if k in sample_at else z, "T")
            inputs[k - 1], z = INTENSITY * plume.leak @ z, back @ z
        x = plume.P0 @ z
        for k in range(1, steps + 1):
            x = implicit.solve(explicit @ x + dt * inputs[k - 1] * plume.leak)
            if k in sample_at:
                read[sample_at[k]] = H @ x
        return read, plume.intake @ x

    residual, cost = covariances(np.zeros((len(TS), len(WELLS))), 1)
    direction, earlier = residual, []
    while cost > exact * (1 + ERROR) and len(earlier) < residual.size:
        product = covariances(direction, 0)[0] + NOISE**2 * direction
        earlier.append((direction, product / np.sum(direction * product)))
        step = np.sum(residual * direction) / np.sum(direction * product)
        cost, residual = cost - step * np.sum(residual * direction), residual - step * product
        direction = residual - sum(np.sum(residual * scaled) * old for old, scaled in earlier)
    return cost


def plain_krylov(plume, size):
    """The cost on `size` vectors of the adjoint's space. It has no estimate of its error."""
    M, rows = plume.M, np.vstack([plume.basis.probes(WELLS.T).toarray(), plume.intake])
    shifted, block = factors(M + 0.1 * plume.K.T), factors(M).solve(rows.T)
    V = np.empty((size, len(plume.leak)))
    for start in range(0, size, len(rows)):
        for _ in range(2):
            block = block - V[:start].T @ (V[:start] @ (M @ block))
            block = block @ np.linalg.inv(scipy.linalg.cholesky(block.T @ (M @ block)))
        V[start : start + len(rows)], block = block.T, shifted.solve(M @ block)
    weighted = M @ V.T
    A, B, P = -V @ (plume.K @ V.T), V @ plume.leak, weighted.T @ (plume.P0 @ weighted)
    H, dt = rows @ V.T, TS[1] - TS[0]
    both = np.block([[A, INTENSITY * np.outer(B, B)], [0 * A, -A.T]])
    F, G = np.hsplit(scipy.linalg.expm(both * dt / 2**14)[:size], 2)
    G = G @ F.T
    for _ in range(14):
        F, G = F @ F, F @ G @ F.T + G
    for k in range(1, round(HORIZON / dt) + 1):
        P = F @ P @ F.T + G
        if k * dt > TS[0] - dt / 2:
            cross = P @ H[:-1].T
            P -= cross @ np.linalg.solve(H[:-1] @ cross + NOISE**2 * np.eye(len(WELLS)), cross.T)
    return H[-1] @ P @ H[-1]


def one_cost(method, cells):
    """Print the seconds from the matrices to the cost, compiling included, and the cost."""
    plume = assemble(cells)
    ours = lambda: je.minimax_cost(*plume.problem(WELLS, TS))
    timing = measure_once(ours if method == "jaxest" else lambda: plain_krylov(plume, 240))
    print(json.dumps([timing.seconds, float(timing.value)]))


def placement(cells):
    """Print the seconds of each step, compiling included, and the bounds."""
    (problem, target), clock = assemble(cells).problem(WELLS, TS), [time.perf_counter()]
    small = je.reduce_model(problem, target)
    clock.append(time.perf_counter())
    place = je.Free(lambda p: p.sensors["wells"].H.at, je.Within(0.02, 0.98))
    cost = lambda p: je.minimax_cost(p, small.target)
    design = je.optimise(cost, small.problem, place, starts=1, tolerance=1e-3)
    clock.append(time.perf_counter())
    lower, upper = map(float, small.verify(design.best))
    print(json.dumps([*np.diff([*clock, time.perf_counter()]), small.size, lower, upper]))


def run(quick):
    """Against time stepping with conjugate gradients, and against a plain Krylov method."""
    # Crank-Nicolson needs 160 steps to be within the error on the mesh of 100 cells.
    cells, fine, steps = (24, 24, 400) if quick else (100, 500, 160)
    plume = assemble(cells)
    ours = measure(lambda: je.minimax_cost(*plume.problem(WELLS, TS)))
    theirs = measure_once(crank_nicolson, plume, steps, float(ours.value))
    work = f"The cost of a plume with {plume.basis.N:,} unknowns"
    yield compare(work, "Crank-Nicolson with conjugate gradients", ours, theirs, ERROR)

    (seconds, cost), peak = harness.in_new_process(__file__, "jaxest", fine)
    (plain, other), plain_peak = harness.in_new_process(__file__, "plain", fine)
    assert abs(other / cost - 1) < ERROR
    yield Figure(
        f"The same with {(fine + 1) ** 2:,} unknowns, compiling included",
        f"{seconds:.0f} s and {peak:.1f} GB. A plain Krylov method with 240 vectors: "
        f"{plain:.0f} s and {plain_peak:.1f} GB",
    )

    (*seconds, size, lower, upper), _ = harness.in_new_process(__file__, "placement", cells)
    yield Figure(
        f"Reduce {plume.basis.N:,} unknowns to {size}, move nine wells and verify, from cold",
        f"{' + '.join(f'{x:.0f}' for x in seconds)} s; "
        f"a cost of {upper:.3g}, with bounds {upper / lower - 1:.0e} apart",
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["placement", cells]:
            placement(int(cells))
        case ["jaxest" | "plain" as method, cells]:
            one_cost(method, int(cells))
        case _:
            harness.main(run)
