"""The choice of sensors for a plume, beside trying every subset, greedy choice and PySensors."""

import itertools
import sys
from pathlib import Path

import harness
import numpy as np
import pysensors
import scipy.linalg
from harness import Figure, compare, measure, measure_once

import jaxest as je

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.design.plume import grid, plume


class Plain:
    """The covariances of the plume in NumPy. The peers get them for nothing."""

    def __init__(self, problem, target):
        sensor, A, B = problem.sensors["c"], np.asarray(problem.system.A), problem.system.B
        n, self.N = len(A), len(sensor.ts)
        H = np.asarray(sensor.H) / np.sqrt(float(sensor.noise.R))
        step, intensity = float(sensor.ts[0]), float(problem.prior.V) * np.outer(B, B)
        # Van Loan's exponential over a short step, doubled up to the step between readings.
        both = scipy.linalg.expm(np.block([[A, intensity], [0 * A, -A.T]]) * step / 2**6)
        F, G = both[:n, :n], both[:n, n:] @ both[:n, :n].T
        for _ in range(6):
            F, G = F @ F, F @ G @ F.T + G
        P, cov, earlier = np.asarray(problem.prior.P0), np.zeros((len(H), self.N) * 2), []
        for i in range(self.N):
            P = F @ P @ F.T + G
            earlier = [*(F @ x for x in earlier), P @ H.T]
            for j, x in enumerate(earlier):
                cov[:, i, :, j], cov[:, j, :, i] = H @ x, (H @ x).T
        c = np.asarray(target.c)
        self.cross, self.prior = np.stack([c @ x for x in earlier], axis=1).ravel(), c @ P @ c
        self.cov = cov.reshape(len(self.cross), -1) + np.eye(len(self.cross))

    def costs(self, sets):
        rows = (np.asarray(sets)[..., None] * self.N + np.arange(self.N)).reshape(len(sets), -1)
        cov, cross = self.cov[rows[:, :, None], rows[:, None, :]], self.cross[rows]
        return self.prior - np.sum(cross * np.linalg.solve(cov, cross[..., None])[..., 0], axis=1)

    def every_subset(self, m, count):
        subsets = itertools.chain.from_iterable(itertools.combinations(range(m), count))
        subsets = np.fromiter(subsets, int).reshape(-1, count)
        return min(self.costs(x).min() for x in np.array_split(subsets, 1 + len(subsets) // 1000))

    def greedy(self, m, count):
        chosen = []
        for _ in range(count):
            sets = [[*chosen, i] for i in range(m) if i not in chosen]
            chosen = sets[self.costs(sets).argmin()]
        return chosen

    def by_pysensors(self, m, count):
        """Its pivoted QR on the leading modes of 2,000 snapshots of the field at the candidates."""
        root = np.linalg.cholesky(self.cov)
        draws = np.random.default_rng(0).normal(size=(2000 // self.N, len(root))) @ root.T
        snapshots = draws.reshape(-1, m, self.N).swapaxes(1, 2).reshape(-1, m)
        basis = pysensors.basis.SVD(n_basis_modes=count, random_state=0)
        model = pysensors.SSPOR(basis=basis, n_sensors=count)
        return model.fit(snapshots, quiet=True, seed=0).get_selected_sensors()


def run(quick):
    """Proving the best few, and choosing among hundreds."""
    cells, shape, count = (6, (4, 3), 3) if quick else (20, (8, 5), 5)
    problem, target = plume(grid(*shape), cells)
    m, plain = np.prod(shape), Plain(problem, target)
    ours = measure(lambda: je.select_sensors(problem, target, "c", count, gap=0).lower_bound)
    theirs = measure(plain.every_subset, m, count, budget=0, least=1)
    yield compare(
        f"The best {count} of {m} sensors, proved", "every subset in NumPy", ours, theirs, 1e-8
    )
    safe = measure(lambda: je.select_sensors(problem, target, "c", count, failures=1, gap=0).gap)
    assert safe.value < 1e-8
    yield Figure(f"The best {count} of {m} if one may fail, proved", f"{safe.seconds:.1f} s")

    shape, count, limit = ((6, 6), 8, 1) if quick else ((20, 20), 20, 60)
    problem, target = plume(grid(*shape), cells)
    m, plain = np.prod(shape), Plain(problem, target)
    found = measure(lambda: je.select_sensors(problem, target, "c", count, gap=0.05))
    chosen, what = found.value, f"{count} of {m} sensors"
    sets = [chosen.indices, plain.greedy(m, count), plain.by_pysensors(m, count)]
    cost, greedy, by_pysensors = plain.costs(sets)
    assert np.isclose(cost, chosen.cost, rtol=1e-8, atol=0) and chosen.gap <= 0.05
    yield Figure(
        f"{what}, to a gap of 5%",
        f"{found.seconds:.1f} s, proved within {chosen.gap:.1%}; the greedy set costs "
        f"{greedy / cost:.2f} times as much, and that of PySensors {by_pysensors / cost:.2f}",
    )
    longer = measure_once(lambda: je.select_sensors(problem, target, "c", count, time_limit=limit))
    yield Figure(
        f"{what}, with the default gap and {limit} s",
        f"{longer.value.cost / cost:.3f} times that cost, proved within {longer.value.gap:.1%}",
    )

    times = 6 if quick else 16
    problem, target = plume(grid(*shape), cells, np.linspace(0.5, 2, times))
    found = measure(
        lambda: je.select_sensors(problem, target, "c", count, gap=0.05), budget=0, least=1
    )
    yield Figure(
        f"{what} that read {times} times, to a gap of 5%",
        f"{found.seconds:.1f} s, proved within {found.value.gap:.1%}",
    )


if __name__ == "__main__":
    harness.main(run)
