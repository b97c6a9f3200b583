from importlib.resources import files

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as sl
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as je
from tests import oracle
from tests.references import field_error, string

A = np.array([[-1.0, 5], [0, -2]])
H = np.array([[1.0, 0.3], [0.2, 1]])
R = np.array([[0.5, 0.2], [0.2, 0.3]])
TS = np.array([0.2, 0.7, 1.5])
YS = np.array([[1, np.nan], [np.nan, np.nan], [2, 3]])


def sampled(R=R, H=H, prior=None):
    prior = prior or je.Gaussian(np.eye(2), np.eye(2))
    system = je.LinearSystem(A, np.eye(2), t1=2)
    return je.Problem(system, prior, {"y": je.Points(TS, H, je.White(R))})


def nile():
    with (files("jaxest.examples") / "data" / "nile.csv").open() as file:
        years, flow = np.loadtxt(file, delimiter=",", skiprows=1).T
    system = je.LinearSystem(0, 1, t0=1871, t1=1970)
    sensor = je.Points(years, 1, je.White(15099))
    return je.Problem(system, je.Ellipsoid(0, 1 / 1469.1), {"y": sensor}), flow


@pytest.mark.parametrize(
    ("alpha", "claimed"),
    [
        (1e-1, 0.09540358),
        (1e-2, 0.03079423196),
        (1e-4, 0.007864363),
        (1e-6, 0.006283869938),
        (1e-10, 0.005969069070),
    ],
)
def test_claimed_error_of_the_string(alpha, claimed):
    P = je.riccati(string(4), [4.0], alpha=alpha)
    assert_allclose(field_error(P[0]), claimed, rtol=1e-7)
    assert (P[0] == P[0].T).all() and np.linalg.eigvalsh(P[0]).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-14, 1e-17, 1e-21, 1e-30])
def test_an_alpha_that_rounding_swamps_is_refused(alpha):
    with pytest.raises(RuntimeError, match="raise alpha"):
        je.riccati(string(4), [4.0], alpha)
    with pytest.raises(RuntimeError, match="raise alpha"):
        je.minimax_cost(string(4, W=(0.01, alpha)), je.StateAt(np.eye(8)[0], 4))


def test_nile():
    problem, flow = nile()
    found = je.kalman_bucy(problem, {"y": flow}, [1970])
    assert_allclose(found.mean[0, 0], 798.370293, rtol=1e-8)
    assert_allclose(found.cov[0, 0, 0], 4032.157942, rtol=1e-8)
    assert_allclose(found.log_likelihood, -632.545625, rtol=1e-8)


@pytest.mark.slow
def test_the_published_variances_of_the_nile_are_stationary():
    problem, flow = nile()

    def likelihood(logs):
        where = lambda p: (p.prior.Q1, p.sensors["y"].noise.R)
        changed = eqx.tree_at(where, problem, (jnp.exp(-logs[0]), jnp.exp(logs[1])))
        return je.kalman_bucy(changed, {"y": flow}, [1970]).log_likelihood

    both = jax.jit(jax.value_and_grad(likelihood))
    assert np.abs(both(np.log([1469.1, 15099]))[1]).max() < 1e-3
    at, step = np.log([500.0, 9000]), 1e-5 * np.eye(2)
    expected = [(both(at + d)[0] - both(at - d)[0]) / 2e-5 for d in step]
    assert_allclose(both(at)[1], expected, rtol=1e-6)


@pytest.mark.parametrize("alpha", [1e-2, 1e-8, 0.0])
@pytest.mark.parametrize("noise", [R, np.diag([1.0, 0]), np.ones((2, 2))])
def test_points_with_missing_and_singular_noise(noise, alpha):
    found = je.kalman_bucy(sampled(noise), {"y": YS}, [1.8], alpha)
    expected = oracle.condition(A, np.eye(2), np.eye(2), TS, H, noise + alpha * np.eye(2), YS, 1.8)
    for ours, theirs in zip(
        (found.mean[0], found.cov[0], found.log_likelihood), expected, strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_two_identical_noise_free_sensors():
    problem, ys = sampled(np.zeros((2, 2)), H[[0, 0]]), np.array([[1.0, 1], [3, 3], [2, 2]])
    found = je.kalman_bucy(problem, {"y": ys}, [1.8])
    mean, cov, _ = oracle.condition(A, np.eye(2), np.eye(2), TS, H[:1], [[0]], ys[:, 0], 1.8)
    assert_allclose(found.mean[0], mean, rtol=1e-9)
    assert_allclose(found.cov[0], cov, rtol=1e-9)
    with pytest.raises(RuntimeError, match="alpha"):
        je.kalman_bucy(problem, {"y": ys + [0, 0.1]}, [1.8])  # noqa: RUF005


def test_singular_continuous_noise_needs_alpha():
    with pytest.raises(RuntimeError, match="alpha"):
        je.riccati(string(4), [4.0], alpha=0)
    assert np.isnan(je.riccati(string(4), [4.0], alpha=0, throw=False)).all()
    with pytest.raises(ValueError, match="alpha"):
        je.riccati(string(4), [4.0], alpha=-1)


def test_innovations_of_points_rebuild_the_filter():
    ys = np.array([[1, np.nan], [0.5, -1], [2, 3]])
    found = je.kalman_bucy(sampled(), {"y": ys}, TS)
    news, mean, now, score = found.innovations("y"), np.zeros(2), 0, 0
    for i, t in enumerate(TS):
        mean, now, seen = sl.expm(A * (t - now)) @ mean, t, ~np.isnan(ys[i])
        value, cov = np.asarray(news.values[i])[seen], np.asarray(news.cov[i])[seen][:, seen]
        assert_allclose(value, (ys[i] - H @ mean)[seen], atol=1e-12)
        mean = mean + np.asarray(news.gain[i])[:, seen] @ value
        assert_allclose(found.mean[i], mean, atol=1e-12)
        score -= (value @ np.linalg.solve(cov, value) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    assert_allclose(found.log_likelihood, score)


@pytest.mark.slow
@pytest.mark.longest
def test_time_varying_noise_with_intervals_and_points_against_scipy():
    W, y, alpha = (lambda t: jnp.array([0.1 * (1 + t), 0])), (lambda t: jnp.array([t, 1])), 0.05
    sensors = {"c": je.Interval(0, 2, H, je.White(W)), "p": je.Points([1], [1, 0], je.White(0.2))}
    problem = je.Problem(je.LinearSystem(A, np.eye(2), t1=2), je.Gaussian(1, 1), sensors)
    found = je.kalman_bucy(problem, {"c": y, "p": [0.7]}, [2.0], alpha)

    def slope(t, s):
        x, P, precision = (
            s[:2],
            s[2:6].reshape(2, 2),
            np.diag(1 / (np.r_[0.1 * (1 + t), 0] + alpha)),
        )
        gain, news = P @ H.T @ precision, np.r_[t, 1] - H @ x
        score = -(news @ precision @ news + np.trace(gain @ H)) / 2
        return [*(A @ x + gain @ news), *(A @ P + P @ A.T + np.eye(2) - gain @ H @ P).flat, score]

    run = lambda span, s: solve_ivp(slope, span, s, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    s = run((0, 1), [0, 0, 1, 0, 0, 1, 0])
    P, variance, news = s[2:6].reshape(2, 2), s[2] + 0.25, 0.7 - s[0]
    score = s[6] - (news**2 / variance + np.log(2 * np.pi * variance)) / 2
    gain = P[0] / variance
    s = run((1, 2), [*(s[:2] + gain * news), *(P - np.outer(gain, P[0])).flat, score])
    assert_allclose([*found.mean[0], *found.cov[0].ravel(), found.log_likelihood], s, rtol=1e-8)
    news = found.innovations("c")
    assert_allclose(news.gain[0], s[2:6].reshape(2, 2) @ H.T / [0.35, 0.05], rtol=1e-8)
    assert_allclose(news.values[0], [2, 1] - H @ s[:2], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
def test_likelihood_of_a_constant_interval_matches_the_integrated_one():
    data = {"c": je.Signal([0, 0.6, 2], [[0, 1], [1, -1], [0.5, 0]])}
    exact, varying = (
        je.kalman_bucy(
            je.Problem(
                je.LinearSystem(a, np.eye(2), t1=2),
                je.Gaussian(1, 1),
                {"c": je.Interval(0.1, 2, H, je.White(R))},
            ),
            data,
            [1.0, 2.0],
        )
        for a in (A, lambda t: A)
    )
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(exact, name), getattr(varying, name), rtol=1e-8)


@pytest.mark.slow
def test_nothing_known_is_infinite_until_it_is_read():
    system = je.LinearSystem([[0, 1], [0, 0]], t1=3)
    problem = je.Problem(system, je.Ellipsoid(0), {"y": je.Points([1, 2], [1, 0], je.White(1))})
    P = je.riccati(problem, [0.5, 1, 2])
    assert np.isinf(np.diag(P[0])).all()
    assert_allclose(np.diag(P[1]), [1, np.inf])
    assert_allclose(P[2], [[1, 1], [1, 2]])


@pytest.mark.slow
@pytest.mark.longest
def test_no_negative_variance_on_a_sharply_read_double_integrator():
    ts = np.arange(1, 10_001) / 100
    system = je.LinearSystem([[0, 1], [0, 0]], [0, 1], t1=100)
    problem = je.Problem(
        system, je.Gaussian(1e8, 1e-6), {"y": je.Points(ts, [1, 0], je.White(1e-10))}
    )
    filtered = np.diagonal(je.riccati(problem, ts), axis1=1, axis2=2)
    smoothed = je.recover(problem, {"y": 3 + 2 * ts}).state_sigma(ts) ** 2
    assert (smoothed > 0).all() and (smoothed <= filtered * (1 + 1e-9)).all()
    matrices = np.array([[0.0, 1], [0, 0]]), np.diag([0, 1e-6]), 1e8 * np.eye(2)
    assert_allclose(
        filtered[2], np.diag(oracle.precise(*matrices, ts[:3], [1, 0], 1e-10, ts[2])[1])
    )
    assert_allclose(
        smoothed[0],
        np.diag(oracle.precise(*matrices, ts[:150], [1, 0], 1e-10, ts[0])[1]),
        rtol=1e-6,
    )


@pytest.mark.parametrize("modes", [2, 5])  # one for each way of multiplying matrices
@pytest.mark.slow
def test_gradients_against_finite_differences(modes):
    def error(x):
        problem = string(modes, at=x[2:4], W=jnp.array([x[4], 0]))
        problem = eqx.tree_at(lambda p: p.prior.V, problem, replace_fn=lambda V: x[1] * V)
        return field_error(je.riccati(problem, jnp.linspace(1, 4, 4), x[0])).sum()

    both, x = jax.jit(jax.value_and_grad(error)), np.array([1e-3, 1.3, 0.23, 0.61, 0.01])
    expected = [(both(x + d)[0] - both(x - d)[0]) / (2 * d.sum()) for d in 1e-5 * np.diag(x)]
    assert_allclose(both(x)[1], expected, rtol=1e-6)


def test_new_alpha_or_times_need_no_new_compilation(caplog):
    je.riccati(string(4), [4.0], alpha=1e-2)
    with jax.log_compiles():
        je.riccati(string(4), [3.0], alpha=3e-2)
    assert not caplog.records


def carex(A, B, Q):
    A, B = np.array(A, float), np.array(B, float)
    sensor = je.Interval(0, 1, B.T, je.White(1))
    return je.Problem(je.LinearSystem(A.T, np.eye(len(A)), t1=1), je.Gaussian(1, Q), {"y": sensor})


@pytest.mark.slow
def test_steady_states_of_the_carex_collection():
    s, Q = np.sqrt(1 + 2e6), np.array([[9.0, 6], [6, 4]])
    ring = sl.circulant(np.r_[-2, 1, np.zeros(61), 1])
    for *problem, X in [
        ([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 2]), [[2, 1], [1, 2]]),
        ([[4, 3], [-4.5, -3.5]], [[1], [-1]], Q, (1 + 2**0.5) * Q),
        ([[0, 1e6], [0, 0]], [[0], [1]], np.eye(2), [[s / 1e6, 1], [1, s]]),
        (ring, np.eye(64), np.eye(64), ring + sl.sqrtm(ring @ ring + np.eye(64))),
    ]:
        assert_allclose(je.steady_state(carex(*problem)).cov, X, rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_steady_state_against_scipy_and_control():
    problem, alpha = string(4), 1e-4
    A, B, H = (np.asarray(x) for x in (problem.system.A, problem.system.B, problem.sensors["u"].H))
    V, W = np.diag(problem.prior.V), np.diag([0.01, 0]) + alpha * np.eye(2)
    found = je.steady_state(problem, alpha)
    assert_allclose(found.cov, sl.solve_continuous_are(A.T, H.T, B @ V @ B.T, W), atol=1e-10)
    assert_allclose(found.gains["u"], control.lqe(A, B, H, V, W)[0], atol=1e-7)
    slope = jax.jit(jax.grad(lambda alpha: field_error(je.steady_state(problem, alpha).cov)))(alpha)
    at = lambda alpha: field_error(je.steady_state(problem, alpha).cov)
    assert_allclose(slope, (at(1.0001e-4) - at(0.9999e-4)) / 2e-8, rtol=1e-6)


def test_steady_state_of_growth_with_no_noise_and_of_an_unseen_mode():
    found = je.steady_state(carex([[1, 0], [0, -1]], [[1], [0]], np.diag([0, 2])))
    assert_allclose(found.cov, np.diag([2, 1]), atol=1e-12)
    with pytest.raises(RuntimeError, match="does not settle"):
        je.steady_state(carex([[0, 0], [0, -1]], [[0], [1]], np.eye(2)))


@pytest.mark.slow
def test_innovations_at_one_time_are_taken_in_turn():
    sensors = {"a": je.Points([0.5], 1, je.White(1)), "b": je.Points([0.5, 0.5], 1, je.White(1))}
    problem = je.Problem(je.LinearSystem(0, t1=1), je.Gaussian(1), sensors)
    found = je.kalman_bucy(problem, {"a": [1], "b": [1, 1]}, [0.5])
    a, b = found.innovations("a"), found.innovations("b")
    assert_allclose(np.append(a.values, b.values), [1, 1 / 2, 1 / 3])
    assert_allclose(np.append(a.cov, b.cov), [2, 3 / 2, 4 / 3])
