"""What a loop on a real plant needs: new numbers at each update, innovations and a gate."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as sl
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import jaxest as je
from tests.compiling import compilations

COUNT = 40
TS = 0.5 * np.arange(1, COUNT + 1)
B, H = np.array([[0.0], [1]]), {"a": np.array([[1.0, 0], [1, 1]]), "b": np.array([[0.0, 1]])}
FLOWS = np.where(np.arange(COUNT) % 7 < 3, 0.5, 1.0 + TS / 20)


def matrices(flow):
    xp = jnp if isinstance(flow, jax.Array) else np
    noises = {"a": flow * np.array([[0.02, 0.01], [0.01, 0.03]]), "b": flow * np.array([[0.01]])}
    return xp.array([[-0.5 * flow, 0.3], [0, -0.2]]), 0.01 * flow, noises


def plant(kind, flow=0.5, ts=(), P0=1.0):
    A, V, noises = matrices(flow)
    t1, prior = TS[-1] if len(ts) else np.inf, je.Gaussian(P0, V)
    if kind == "discrete":
        system = je.DiscreteSystem(np.eye(2) + A / 2, B, dt=0.5, t1=t1)
    elif kind == "map":
        step = lambda t, x: x + jnp.array([-0.5 * flow * x[0] + 0.3 * x[1], -0.2 * x[1]]) / 2
        system = je.NonlinearMap(step, 2, B, dt=0.5, t1=t1)
    elif kind == "field":
        field = lambda t, x: jnp.array([-0.5 * x[0] * flow + 0.3 * x[1], -0.4 / 2 * x[1]])
        system = je.NonlinearSystem(field, 2, B, t1=t1)
    else:
        system = je.LinearSystem(A, B, t1=t1)
    sensors = {name: je.Points(ts, H[name], je.White(noises[name])) for name in "ba"}
    return je.Problem(system, prior, sensors)


def readings():
    """With gaps, lone outliers in either sensor and in both, and at the end a true change."""
    rng = np.random.default_rng(3)
    ys = {name: 0.1 * rng.normal(size=(COUNT, len(rows))) for name, rows in H.items()}
    ys["a"][4, 0] = ys["a"][6] = ys["b"][9] = ys["b"][27] = np.nan
    ys["a"][[8, 14], 1] += 5
    ys["b"][[11, 14]] -= 1e6
    ys["a"][25:] += 3
    ys["b"][25:] += 2
    return ys


def textbook(kind, flows, ys, gate=None):
    """The means, covariances and likelihood, and each sensor's innovations and rejections."""
    x, P, total, run = np.zeros(2), np.eye(2), 0.0, dict.fromkeys(H, 0)
    rows, each = [], {name: [] for name in H}
    for k, flow in enumerate(flows):
        A, V, noises = matrices(flow)
        F, Q = np.eye(2) + A / 2, V * B @ B.T
        if kind not in ("discrete", "map"):
            E = sl.expm(np.block([[A, Q], [0 * A, -A.T]]) / 2)
            F, Q = E[:2, :2], E[:2, 2:] @ E[:2, :2].T
        x, P = F @ x, F @ P @ F.T + Q
        for name, C in H.items():
            e, S, K = ys[name][k] - C @ x, C @ P @ C.T + noises[name], np.zeros((2, len(C)))
            seen, rejected = ~np.isnan(e), False
            if seen.any():
                inverse = np.linalg.inv(S[seen][:, seen])
                square = e[seen] @ inverse @ e[seen]
                is_beyond = gate is not None and square > chi2.ppf(gate, seen.sum())
                run[name] = run[name] + 1 if is_beyond else 0
                rejected = 0 < run[name] <= 5
            if seen.any() and not rejected:
                K[:, seen] = P @ C[seen].T @ inverse
                x, P = x + K[:, seen] @ e[seen], P - K @ C @ P
                total -= (square - np.linalg.slogdet(inverse / (2 * np.pi))[1]) / 2
            each[name].append((e, S, K, rejected))
        rows.append((x, P, total))
    columns = lambda rows: [np.array(x) for x in zip(*rows, strict=True)]
    return columns(rows), {name: columns(x) for name, x in each.items()}


def shown(running):
    news = {name: running.innovations(name) for name in H}
    each = {name: [x.values, x.cov, x.gain, running.rejected[name]] for name, x in news.items()}
    return [running.mean, running.cov, running.log_likelihood], each


def assert_same(found, expected, tolerance=1e-8):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(np.array(a, float), np.array(b, float), rtol=tolerance, atol=tolerance / 10)


slow, longest = pytest.mark.slow, [pytest.mark.slow, pytest.mark.longest]


@pytest.mark.parametrize(
    ("kind", "route"),
    [
        ("continuous", "quick"),
        pytest.param("discrete", "quick", marks=slow),
        pytest.param("discrete", "scan", marks=slow),
        pytest.param("continuous", "general", marks=longest),
        pytest.param("continuous", "scan", marks=longest),
        pytest.param("field", "general", marks=longest),
        pytest.param("field", "scan", marks=longest),
        pytest.param("map", "general", marks=longest),
    ],
)
def test_a_gated_loop_with_new_numbers_is_the_textbook_filter(kind, route):
    def step(running, row):
        t, flow, data = row
        running = running.update(t, data, problem=plant(kind, flow))
        return running, shown(running)

    solver = je.Sweep(always_integrate=True) if (kind, route) == ("continuous", "general") else None
    running, ys = je.start_filter(plant(kind), gate=0.999, solver=solver), readings()
    if route == "scan":
        found = jax.lax.scan(step, running, (TS, FLOWS, ys))[1]
    else:
        found = []
        for k in range(COUNT):
            row = TS[k], float(FLOWS[k]), {name: y[k] for name, y in ys.items()}
            with compilations() as compiled:
                running, one = step(running, row)
            assert not (k and compiled)
            found.append(one)
        found = jax.tree.map(lambda *x: np.stack(x), *found)
    expected = textbook(kind, FLOWS, ys, 0.999)
    assert_same(found, expected, 1e-6 if solver or kind == "field" else 1e-8)
    assert_array_equal(np.flatnonzero(expected[1]["a"][3])[:7], [8, 14, 25, 26, 27, 28, 29])


@pytest.mark.parametrize(
    "kind", [pytest.param("continuous", marks=slow), pytest.param("field", marks=longest)]
)
def test_the_gate_on_a_whole_record(kind, tmp_path):
    ys = readings()
    found = je.kalman_bucy(plant(kind, ts=TS), ys, TS, gate=0.999)
    (mean, cov, total), each = textbook(kind, np.full(COUNT, 0.5), ys, 0.999)
    news = found.innovations("b")
    assert_same([found.mean, found.cov, found.log_likelihood], [mean, cov, total[-1]], 1e-6)
    assert_same([news.values, news.cov, news.gain, found.rejected["b"]], each["b"], 1e-6)
    assert_array_equal(found.rejected["a"], each["a"][3])
    if kind == "continuous":
        je.save(found, tmp_path / "filtered.jaxest")
        assert_array_equal(je.load(tmp_path / "filtered.jaxest").rejected["a"], each["a"][3])


def level(prior=None, **more):
    sensors = {"y": je.Points([], 1.0, je.White(0.01))}
    problem = je.Problem(je.LinearSystem(0, 1, t1=np.inf), prior or je.Gaussian(1, 1e-3), sensors)
    return je.start_filter(problem, **more)


def test_a_true_change_gets_in_and_the_gate_closes_again(tmp_path):
    running, rejected = level(gate=0.999), []
    for k in range(1, 80):
        running = running.update(k, {"y": 100.0 if k == 70 else 10.0 * (k >= 20)})
        rejected += [k] * bool(running.rejected["y"])
        if k == 22:
            je.save(running, tmp_path / "filter.jaxest")
            running = je.load(tmp_path / "filter.jaxest")
            assert running.rejected["y"] and running.innovations("y").values == 10
    assert rejected == [20, 21, 22, 23, 24, 70]
    assert_allclose(running.mean, 10, rtol=1e-6)
    with pytest.raises(ValueError, match="must be finite"):
        running.update(80, {"y": np.inf})


@slow
def test_a_gate_takes_the_reading_that_ends_a_diffuse_start():
    running = level(je.Ellipsoid(0, 1e3), gate=0.999).update(1, {"y": 1e4})
    assert not running.rejected["y"] and running.innovations("y").cov == np.inf
    running = running.update(2, {"y": 0.0})
    assert running.rejected["y"]
    assert_allclose(running.mean, 1e4)


def test_new_numbers_hold_until_others_come():
    running = level()
    assert np.isnan(running.innovations("y").values)
    rougher = eqx.tree_at(lambda p: p.prior.V, running.problem, 2.0)
    running = running.update(1, problem=rougher).update(2)
    assert_allclose(running.cov, 1 + 2 * 2)
    assert np.isnan(running.innovations("y").cov) and not running.rejected["y"]
    assert_allclose(running.update(2, {"y": None}).innovations("y").cov, 5.01)


def test_what_is_refused():
    running, problem = level(), plant("continuous", ts=TS)
    system, prior, sensors = running.problem.system, running.problem.prior, running.problem.sensors
    driven, late = je.LinearSystem(0, 1, t1=9, known=1), je.LinearSystem(0, 1, t0=0.5, t1=9)
    family = je.Family([problem, problem])
    for bad, message in [
        (lambda: running.update(1, problem=problem), r"system.A is an array of shape \(2, 2\)"),
        (lambda: running.update(1, problem=je.Problem(system, prior)), "sensors is a dict of"),
        (lambda: running.update(1, problem=je.Problem(driven, prior, sensors)), "system.known"),
        (lambda: running.update(1, problem=je.Problem(late, prior, sensors)), "filter's time"),
        (lambda: running.update(1, problem=system), "must be a Problem"),
        (lambda: running.innovations("z"), "no sensor 'z'"),
        (lambda: level(gate=3), "gate must be a probability"),
        (lambda: je.start_filter(je.Problem(system, prior), gate=0.9), "there are none"),
        (lambda: je.start_filter(family, gate=0.9), "gate= needs a single Problem"),
        (lambda: je.kalman_bucy(family, readings(), TS, gate=0.9), "gate= needs a single"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad()


@slow
def test_a_filter_of_an_earlier_release_runs_under_scan():
    old = je.load(Path(__file__).parent / "samples" / "running-filter-1.jaxest")
    assert np.isnan(old.innovations("y").values)
    step = lambda running, t: (running.update(t, {"y": 1.0}), None)
    last = jax.lax.scan(step, old, jnp.array([1.5, 2.0]))[0]
    assert_same(last.innovations("y"), step(step(old, 1.5)[0], 2.0)[0].innovations("y"))


@pytest.mark.slow
@pytest.mark.longest
def test_the_innovation_of_an_interval_is_that_of_the_whole_record():
    sensors = {"c": je.Interval(0, 2, [1, 0], je.White(0.1), known=0.2)}
    system = je.LinearSystem([[0, 1], [-1, 0]], [0, 1], t1=2)
    problem, data = je.Problem(system, je.Gaussian(1, 1), sensors), {"c": je.Signal([0, 2], [1, 3])}
    whole = je.kalman_bucy(problem, data, [1.0]).innovations("c")
    found = je.start_filter(problem).update(1.0, data).innovations("c")
    assert_same(found, jax.tree.map(lambda x: x[0], whole))


@pytest.mark.slow
@pytest.mark.longest
def test_the_gradient_through_a_gate_and_new_numbers():
    def likelihood(scale):
        step = lambda r, row: (r.update(*row[:2], problem=plant("discrete", scale * row[2])), None)
        start = je.start_filter(plant("discrete"), gate=0.999)
        return jax.lax.scan(step, start, (TS, readings(), FLOWS))[0].log_likelihood

    ends = [textbook("discrete", x * FLOWS, readings(), 0.999)[0][2][-1] for x in (0.99999, 1.00001)]
    assert_allclose(jax.grad(likelihood)(1.0), (ends[1] - ends[0]) / 2e-5, rtol=1e-6)
