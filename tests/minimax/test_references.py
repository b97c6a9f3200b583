"""Published and independently computed answers, with default settings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg as sl
from numpy.testing import assert_allclose

import jaxest as je
from tests.references import theophylline, theophylline_table, time_varying, two_states

WEIGHTS = [
    (0.8999750755, 0.7772067442),
    (-0.8645007672, 0.5356936538),
    (-0.3388520700, 0.3748935561),
    (-1.121102705, 0.2590230815),
]
STATES = [(0.5893047352, 0.4917121007, 0.2685709557), (-0.03533636654, -0.3783401183, 0.6132498669)]


def gauss(start, end, count=24):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return start + (end - start) * (nodes + 1) / 2, (end - start) * weights / 2


@pytest.mark.slow
@pytest.mark.longest
def test_time_varying_recovery():
    problem, data, target = time_varying()
    found = je.recover(problem, data)
    assert_allclose(found.x0, (0.05950427205, 0.6137456853), rtol=1e-8)
    assert_allclose(found.state([1, 2.5]), STATES, rtol=1e-8)
    expected = [(0.8190523865, 0.08161550520), (0.4424146004, -0.04888622626)]
    assert_allclose(found.input([1, 2.5]), expected, rtol=1e-8)
    assert_allclose(found.estimate(target), 0.5200483107, rtol=1e-8)
    assert_allclose(found.sigma(target) ** 2, 2.449851470, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
def test_time_varying_weights_give_the_same_estimate():
    problem, data, target = time_varying()
    best = je.guarantee(problem, target)
    assert_allclose(best.cost, 2.449851470, rtol=1e-8)
    assert_allclose(best.offset, 0.3709757893, rtol=1e-8)
    assert_allclose(best.weights["points"], WEIGHTS, rtol=1e-8)
    total = best.offset + np.sum(best.weights["points"] * np.array(data["points"]))
    for name, pieces in {"a": (0.8, 1.3, 1.5, 1.9), "b": (1.5, 1.9, 2.2, 3)}.items():
        ts, sizes = np.hstack([gauss(*pieces[i : i + 2]) for i in range(3)])
        total += np.sum(sizes * best.weights[name](ts) * data[name](ts))
    assert_allclose(total, 0.5200483107, rtol=1e-8)


@pytest.mark.slow
def test_time_varying_gradient_in_times():
    def cost(ts, ends):
        problem, _, target = time_varying(ts, ends)
        return je.minimax_cost(problem, target)

    ts, ends = jax.jit(jax.grad(cost, (0, 1)))(
        np.array([0.5, 1.3, 2.2, 3.6]), np.array([0.8, 1.9, 1.5, 3])
    )
    assert_allclose(ts, (0.6271536, 0.5396780, -0.02563347, -0.2945313), rtol=1e-6)
    assert_allclose(ends, (0.2197210, -0.04986872, 0.02392245, -0.1852539), rtol=1e-6)


@pytest.mark.slow
def test_time_varying_gradient_in_weights_and_in_a_closure():
    def cost(d, q):
        problem, _, target = time_varying(d=d, q=q)
        return je.minimax_cost(problem, target)

    d, q = jax.jit(jax.grad(cost, (0, 1)))(np.arange(1.0, 5), 1.0)
    assert_allclose(d, (-0.1506959, -0.05098299, -0.006640566, -0.01201035), rtol=1e-6)
    assert_allclose(q, -1.346247, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_a_large_clock_value_in_functions_of_time():
    # These times stay exact when 1.7e9 is added to them.
    times = {"ts": (0.5, 1.25, 2.25, 3.5), "ends": (0.75, 1.875, 1.5, 3)}
    found = [je.recover(*time_varying(**times, t0=t0)[:2]) for t0 in (0.0, 1.7e9)]
    assert_allclose(found[0].x0, found[1].x0, rtol=1e-9)
    assert_allclose(found[0].misfit, found[1].misfit, rtol=1e-9)


LONG = np.arange(1, 51.0)


@pytest.mark.parametrize(
    ("problem", "c", "t", "cost"),
    [
        (([[2, 1], [0, -1]], 1, 1, LONG, 0.01), [0, 1], 25.5, 0.1495270307),
        (([[2, 1], [0, -1]], 1, 1, LONG, 0.01), [0, 1], 0, 0.7901692503),
        (([[2, 1], [0, -0.1]], 1, 0, LONG, 0.01), [0, 1], 25.5, 5.882664420e-5),
        (([[-1, 1], [0, -1e7]], 1, 1e14, LONG[:4], 0.01), [1, 0], 2.5, 0.2349224316),
        (([[0, 1], [-1, 0]], 1e8, 1e-6, LONG[:20] / 8, 1e-10), [0, 1], 0, 1.774569740e-7),
        (([[0, 1], [-1, 0]], 1e8, 1e-6, LONG[:20] / 8, 1e-10), [0, 1], 0.2, 2.064895556e-8),
    ],
)
def test_numerically_hard_problems(problem, c, t, cost):
    assert_allclose(je.minimax_cost(two_states(*problem), je.StateAt(c, t)), cost, rtol=1e-9)


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        (1, (134.257218, 19.0232258, 11.7480416, 1.56354374)),
        (2, (95.9681434, 19.0811844, 9.87490558, 1.56276803)),
    ],
)
def test_theophylline(subject, expected):
    ts, ys = theophylline_table(subject)
    problem, area = theophylline(ts)
    found = je.recover(problem, {"blood": ys})
    ours = (found.estimate(area), found.sigma(area), found.x0[0], found.x0_sigma[0])
    assert_allclose(ours, expected, rtol=1e-8)
    assert_allclose(je.guarantee(problem, area).apply({"blood": ys}), expected[0], rtol=1e-8)


def test_theophylline_schedules():
    ts = [0, 0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24]
    assert_allclose(je.minimax_cost(*theophylline(ts, je.White(0.25))), 239.645627, rtol=1e-8)
    even = theophylline(np.arange(49) / 2, je.White(1), np.full(49, 1 / 49))
    assert_allclose(je.minimax_cost(*even), 459.021980, rtol=1e-8)


@pytest.mark.slow
def test_heating_power_of_a_building(outside_data):
    table = np.loadtxt(outside_data / "armadillo_data_H2.csv", delimiter=",", skiprows=1)[:-1]
    ts, T, Ro, Ri, Cw, Ci = table[:, 0] / 86400, 4.8125, 0.017593, 0.001984, 169.597112, 18.94635
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]]
    outdoors = je.Signal(ts, np.outer(table[:, 1], [1 / Ro / Cw, 0]))
    system = je.LinearSystem(A, [[0, 1], [1 / Ci, 0]], t1=T, known=outdoors)
    prior = je.Ellipsoid(1 / 25, [1 / 1500**2 / T, 1 / 0.521344**2], [26, 26], [1000, 0])
    problem = je.Problem(system, prior, {"room": je.Points(ts, [0, 1], je.White(0.034325**2))})
    found, days = (
        je.recover(problem, {"room": table[:, 4]}),
        [je.InputMean([1, 0], d, d + 1) for d in range(4)],
    )
    assert_allclose(found.estimate(days), [522.6614, 2137.284, 1545.136, -191.663], rtol=1e-5)
    assert_allclose(found.sigma(days), [738.6033, 293.1381, 291.9763, 291.9765], rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "build",
        *[pytest.param(x, marks=pytest.mark.slow) for x in ("CDplayer", "heat-cont", "iss1R")],
    ],
)
def test_slicot_models_against_scipy(outside_data, name):
    file = scipy.io.loadmat(outside_data / f"slicot_{name}.mat", spmatrix=False)
    A, B, H = (
        np.asarray(x.toarray() if hasattr(x, "toarray") else x, float) for x in map(file.get, "ABC")
    )
    P = sl.solve_continuous_lyapunov(A, -B @ B.T)  # stationary, so no Gramian is needed
    ts, at, m = np.array([0.1, 0.25, 0.3, 0.7, 0.9, 1.0]), 0.5, len(H)
    times, R = np.r_[ts, at], 1e-3 * np.diag(np.diag(H @ P @ H.T))
    lag = lambda d: H @ sl.expm(A * d) @ P @ H.T if d >= 0 else lag(-d).T
    K = np.block([[lag(s - t) for t in times] for s in times])
    ys = np.sqrt(np.diag(R) * 1e3) * np.random.default_rng(0).normal(size=(6, m))
    weights = np.linalg.solve(K[:-m, :-m] + np.kron(np.eye(6), R), K[:-m, -m])
    # The Lyapunov solver leaves eigenvalues that are negative by its own error.
    values, vectors = np.linalg.eigh((P + P.T) / 2)
    prior = je.Gaussian(1, 1)
    system = je.LinearSystem(file["A"], file["B"], t1=1, C=vectors * np.sqrt(np.abs(values)))
    problem = je.Problem(system, prior, {"y": je.Points(ts, file["C"], je.White(R))})
    best = je.guarantee(problem, je.StateAt(H[0], at))
    assert_allclose(best.cost, K[-m, -m] - weights @ K[:-m, -m], rtol=1e-7)
    assert_allclose(best.apply({"y": ys}), weights @ ys.ravel(), rtol=1e-7)


@pytest.mark.slow
def test_a_stiff_solver_on_a_stiff_function_of_time():
    import diffrax

    problem, target = (
        two_states([[-1, 1], [0, -1e7]], 1, 1e14, LONG[:4], 0.01),
        je.StateAt([1, 0], 2.5),
    )
    varying = eqx.tree_at(lambda p: p.system.A, problem, lambda t: jnp.array([[-1, 1], [0, -1e7]]))
    with pytest.raises(RuntimeError, match="stiff"):
        je.minimax_cost(varying, target)
    solver = je.Sweep(diffrax.Kvaerno5(), rtol=1e-8)
    assert_allclose(je.minimax_cost(varying, target, solver=solver), 0.2349224316, rtol=1e-7)
