"""A direct call takes short cuts: padding, shared programs, a kept factorisation. None may show."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.calls import posterior
from tests import oracle
from tests.compiling import compilations
from tests.minimax.test_features import everything

A, H = np.array([[-1.0, 5], [0, -2]]), np.array([1.0, 0.3])
AREA = je.StateIntegral([0, 1], 0.2, 1.7)


def sampled(count, prior=None):
    ts = np.linspace(0.1, 1.9, count)
    sensor = je.Points(ts, H, je.White(0.1 + ts / 10))
    system = je.LinearSystem(A, np.eye(2), t1=2)
    return je.Problem(system, prior or je.Ellipsoid(2, 1), {"y": sensor}), {"y": np.sin(3 * ts)}


@pytest.mark.slow
def test_another_number_of_readings_compiles_nothing():
    def questions(count):
        problem, data = sampled(count)
        found, ts = je.recover(problem, data), np.linspace(0, 2, count)
        filtered = je.kalman_bucy(problem, data, ts)
        hard = {"y": je.Points(ts, H, je.Bounded(-1 - ts, 2))}
        hard = je.Problem(je.LinearSystem(A, t1=2), je.Box(-1, 1), hard)
        return (
            (found.x0_sigma, found.sigma(AREA), found.estimate(je.StateAt(H, 1)), found.compatible),
            (found.state(ts), found.input(ts), found.state_sigma(ts), filtered.sigma),
            (je.minimax_cost(problem, AREA), je.bounds(hard, data, H).value),
        )

    questions(11)
    with compilations() as compiled:
        questions(10), questions(37)
    assert not compiled


@pytest.mark.slow
def test_targets_and_a_plain_gradient_share_the_smoothers_program():
    problem, data = sampled(7)
    cost = lambda ts: je.minimax_cost(eqx.tree_at(lambda p: p.sensors["y"].ts, problem, ts), AREA)
    found = je.recover(problem, data)
    with compilations() as compiled:
        found.x0_sigma, found.sigma([AREA, je.Functional([1, 1]), je.InputMean([1, 0], 0, 1)])
        assert not compiled
        slopes = jax.grad(cost)(problem.sensors["y"].ts)
    assert "jit(run_smoother)" not in compiled
    assert_allclose(slopes, jax.jit(jax.grad(cost))(problem.sensors["y"].ts), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("Q0", [1.0, 0.0])
@pytest.mark.longest
def test_a_plain_gradient_in_every_array_is_the_jitted_one(Q0):
    question = everything(Q0=Q0)[0], AREA
    slope = eqx.filter_grad(lambda question: je.minimax_cost(*question))
    plain, jitted = (jax.tree.leaves(f(question)) for f in (slope, eqx.filter_jit(slope)))
    for a, b in zip(plain, jitted, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["held", "ramp", "stiff", "smooth input"])
def test_a_plain_gradient_in_the_samples_is_the_jitted_one(kind):
    knots, rate = np.array([0, 0.7, 2]), 1e9 if kind == "stiff" else 1.0
    system = je.LinearSystem(
        je.Signal(knots, [A, 2 * A, A], hold=True) if kind == "held" else A * [[rate], [1]],
        np.diag([rate**0.5, 1]),
        t1=2,
    )
    prior = je.Ellipsoid(0, 1, Q2=1) if kind == "smooth input" else je.Ellipsoid(2, 1)
    others = {"mean": je.Averages([0.2, 1.0], [0.9, 1.6], [0, 1], je.White(0.3))}
    if kind == "held":
        others["line"] = je.Interval(0.4, 1.3, [1, 0], je.White(0.5))
    weight = je.Signal(knots, [[0, 1], [1, 2], [1, 0]]) if kind == "ramp" else [1, 1]

    def cost(ts, R):
        sensors = others | {"y": je.Points(ts, H, je.White(R))}
        return je.minimax_cost(je.Problem(system, prior, sensors), je.StateIntegral(weight, 0.3, 2))

    slopes, given = jax.grad(cost, (0, 1)), (np.array([1.4, 0.1, 0.5, 0.5, 1.9]), 0.1)
    for plain, jitted in zip(slopes(*given), jax.jit(slopes)(*given), strict=True):
        assert_allclose(plain, jitted, rtol=1e-6 if kind == "stiff" else 1e-9)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
@pytest.mark.longest
def test_kept_answers_need_no_sweep_and_are_those_of_one(smooth, monkeypatch):
    problem, data = everything()
    if smooth:
        prior = je.Ellipsoid(1, problem.prior.Q1, Q2=0.1)
        problem = eqx.tree_at(lambda p: p.prior, problem, prior)
    # The ends, and ties with readings, jumps, knots and windows.
    ts = np.array([0, 0.05, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.77, 1.0, 1.1, 1.2, 1.6, 1.9, 2])
    ask = lambda f: (f.state(ts), f.input(ts), f.state_cov(ts), f.input_sigma(ts), f.x0_cov)
    expected = ask(je.recover(problem, data, solver=je.Dense()))
    found = je.recover(problem, data)
    for name in ("trajectories", "covariances", "smooth"):
        monkeypatch.delattr(posterior, name)
    for a, b in zip(ask(found), expected, strict=True):
        assert_allclose(a, b, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_an_edited_result_does_not_answer_from_what_was_kept():
    problem, data = sampled(5)
    found = je.recover(problem, data)
    state = found.state(0.77)
    doubled = eqx.tree_at(lambda f: f.data["y"], found, replace_fn=lambda y: 2 * y)
    assert_allclose(doubled.state(0.77), 2 * np.asarray(state), rtol=1e-12)


@given(
    st.integers(0, 2**32),
    st.sampled_from([1e-4, 1, 1e6, 1e12]),
    st.sampled_from([0, 1e-8, 1]),
    st.sampled_from([1e-10, 1e-4, 1]),
)
@pytest.mark.slow
@pytest.mark.longest
def test_states_and_covariances_between_readings_are_right_or_refused(seed, P0, V, R):
    rng = np.random.default_rng(seed)
    matrix, h, ys = rng.normal(size=(2, 2)), rng.normal(size=2), rng.normal(size=5)
    ts = np.cumsum(rng.choice([0.01, 0.3, 2], 5))
    at, system = ts[-1] * rng.random(), je.LinearSystem(matrix, [0, 1], t1=ts[-1])
    problem = je.Problem(system, je.Gaussian(P0, V), {"y": je.Points(ts, h, je.White(R))})
    found = je.recover(problem, {"y": ys}, throw=False)
    mean, cov = oracle.precise(matrix, np.diag([0, V]), P0 * np.eye(2), ts, h, R, at, ys, digits=80)
    state, sigma = np.asarray(found.state(at)), np.sqrt(np.diag(cov))
    if P0 / R > 1e12 and np.isnan([state, found.state_sigma(at)]).any():
        return
    assert_allclose(state, mean, rtol=1e-6, atol=1e-6 * sigma.max())
    assert_allclose(
        found.state_cov(at) / np.outer(sigma, sigma), cov / np.outer(sigma, sigma), atol=1e-6
    )


@pytest.mark.slow
def test_paths_have_the_joint_posterior():
    problem, data = sampled(4, je.Gaussian(2, 0.5))
    sensor, at = problem.sensors["y"], [0.0, 0.8, 1.0]
    K = oracle.joint_covariance(A, np.eye(2) / 2, 2 * np.eye(2), [*at, *np.asarray(sensor.ts)])
    K, rows = K.reshape(14, 14), np.pad(np.kron(np.eye(4), H), ((0, 0), (6, 0)))
    gain = K[:6] @ rows.T @ np.linalg.inv(rows @ K @ rows.T + np.diag(sensor.noise.R))
    mean, cov = gain @ data["y"], K[:6, :6] - gain @ rows @ K[:, :6]
    draws = np.asarray(je.recover(problem, data).draw_states(jax.random.key(0), at, 20_000))
    assert draws.shape == (20_000, 3, 2)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws.reshape(-1, 6) - mean).T)
    assert_allclose(white.mean(1), 0, atol=0.03)
    assert_allclose(np.cov(white), np.eye(6), atol=0.04)


@pytest.mark.slow
@pytest.mark.longest
def test_paths_with_every_kind_of_sensor_and_an_undetermined_state():
    found, ts, key = je.recover(*everything()), [0.1, 1.0, 1.95], jax.random.key(1)
    draws, sigma = np.asarray(found.draw_states(key, ts, 3000)), found.state_sigma(ts)
    assert_allclose((draws.mean(0) - found.state(ts)) / sigma, 0, atol=0.07)
    assert_allclose(draws.std(0), sigma, rtol=0.05)
    sensors = {"y": je.Points([0.5], [1, 0], je.White(1))}
    blind = je.Problem(je.LinearSystem(-np.eye(2), t1=1), je.Ellipsoid(0), sensors)
    draws = je.recover(blind, {"y": [1]}).draw_states(key, 0.7, 3)
    assert np.isnan(draws).tolist() == [[False, True]] * 3
    with pytest.raises(ValueError, match="count must be"):
        found.draw_states(key, ts, 0)
