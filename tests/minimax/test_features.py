import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as sl
from numpy.testing import assert_allclose

import jaxest as je
from tests import oracle

A = np.array([[-1.0, 5], [0, -2]])
ONE = np.eye(2)
KNOWN = je.Signal([0, 0.4, 0.4, 1.3, 2], [[0, 1], [1, 0], [-1, 0], [2, 1], [0, 0]])
TARGETS = [
    je.Functional([1, 2, -1], je.Signal([0, 1, 2], [[1, 0], [0, 1], [1, 1]])),
    je.InputMean([1, 1], 0.2, 1.5),
    je.StateAt([1, 0], 0.9),
    je.StateIntegral([0, 1], 0.1, 1.9),
]


def everything(wrap=lambda x: x, Q0=1.0):
    """Every kind of sensor and of known term."""
    jumps, C = je.Jumps([1.0, 0.3], [[1, 0], [0, 2]]), [[1, 0, 1], [0, 1, 0.5]]
    system = je.LinearSystem(wrap(A), ONE, t1=2, C=C, known=KNOWN, jumps=jumps)
    Q1 = je.Signal([0, 1.1], [[1, 2], [3, 1]], hold=True)
    sensors = {
        "one": je.Points([1.7, 0.2, 0.25], [1, 0], je.White([0.1, 0.2, 0.3]), [1, 0, 2]),
        "two": je.Points([0.2, 1.4], ONE, je.Correlated([[4, 1], [1, 2]], 2)),
        "mean": je.Averages([0, 0.5, 0.6, 1.2], [1.9, 1.2, 0.7, 2], [1, 1], je.White(0.05)),
        "watch": je.Interval(0.5, 1.6, ONE, je.White([[1, 0.5], [0.5, 1]])),
    }
    watched = je.Signal([0, 0.8, 1.0, 1.2, 2], [[0, 1], [1, 1], [np.nan, 0], [1, 2], [0, 0]])
    data = {
        "one": [1, 5, 0.5],
        "two": [[0, np.nan], [1, 2]],
        "mean": [2, 1, 3, 2],
        "watch": watched,
    }
    return je.Problem(system, je.Ellipsoid(Q0, Q1, [1, 0, -1], [0.5, 0], eps=2), sensors), data


def answers(problem, data, solver=None):
    found, ts = je.recover(problem, data, solver=solver), [0.1, 1.0, 1.95]
    parts = (found.x0, found.misfit, found.estimate(TARGETS), found.sigma(TARGETS))
    return np.hstack(
        [np.ravel(x) for x in (*parts, found.state(ts), found.input(ts), found.state_sigma(ts))]
    )


@pytest.mark.slow
@pytest.mark.longest
def test_the_dense_solver_agrees():
    assert_allclose(answers(*everything()), answers(*everything(), je.Dense()), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.longest
def test_diffrax_agrees_with_the_exact_path():
    assert_allclose(answers(*everything(lambda A: lambda t: A)), answers(*everything()), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
def test_square_roots_agree_with_the_dense_solver():
    problem, data = everything(Q0=[0, 0, 1])
    assert_allclose(answers(problem, data), answers(problem, data, je.Dense()), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.longest
def test_an_error_matrix_and_many_data_sets():
    problem, data = everything()
    best = je.guarantee(problem, TARGETS, missing=data)
    found = je.recover(problem, data)
    assert_allclose(best.apply(data), found.estimate(TARGETS), rtol=1e-12)
    assert_allclose(best.sigma, found.sigma(TARGETS), rtol=1e-12)
    assert best.weights["two"].shape == (4, 2, 2) and best.weights["one"].shape == (4, 3)
    assert not best.weights["one"][:, 1].any() and not best.weights["two"][:, 0, 1].any()


@pytest.mark.slow
def test_off_diagonal_errors_and_states_against_plain_conditioning():
    ts, ys = np.array([0.1, 0.15, 1.0, 1.9]), np.array([1.0, 2, -1, 0.5])
    problem = je.Problem(
        je.LinearSystem(A, ONE, t1=2),
        je.Gaussian(1, 1),
        {"y": je.Points(ts, [1, 1], je.White(0.1))},
    )
    expected = lambda t: oracle.condition(A, ONE, ONE, ts, [[1, 1]], [[0.1]], ys, t)
    assert_allclose(
        je.minimax_cost(problem, [je.StateAt(c, 0.6) for c in ONE]), expected(0.6)[1], rtol=1e-11
    )
    assert_allclose(
        je.recover(problem, {"y": ys}).state(ts), [expected(t)[0] for t in ts], rtol=1e-11
    )
    many = lambda ys: je.recover(problem, {"y": ys}, missing={}, throw=False).state(ts)
    states = jax.jit(jax.vmap(many))(np.array([ys, 2 * ys, np.nan * ys]))
    assert_allclose(states[1], [2 * expected(t)[0] for t in ts], rtol=1e-11)
    assert np.isnan(states[2]).all()
    shifted = je.Problem(problem.system, je.Gaussian(1, 1, x0=[1, 2]), problem.sensors)
    records, gaps = np.array([ys, 2 * ys]) * [1, np.nan, 1, 1], {"y": np.arange(4) == 1}
    states = je.recover_states(shifted, {"y": records}, ts, missing=gaps)
    assert_allclose(states, [je.recover(shifted, {"y": y}).state(ts) for y in records], rtol=1e-11)
    with pytest.raises(ValueError, match=r"'y' must be finite.*entry \(0, 1, 0\)"):
        je.recover_states(shifted, {"y": records}, ts)


@pytest.mark.slow
def test_averages_against_integrals_of_the_prior():
    windows, ys = [(0, 1.9), (0.5, 1.2), (0.6, 0.7), (1.2, 2)], np.array([2.0, 1, 3, 2])
    sensor = je.Averages(*np.transpose(windows), [1, 1], je.White(0.05))
    system, prior = je.LinearSystem(A, ONE, t1=2), je.Gaussian(1, 1)
    found = je.recover(je.Problem(system, prior, {"y": sensor}), {"y": ys})
    # The state with its own integral, at all ends of windows.
    big, ends = np.block([[A, np.zeros((2, 1))], [1, 1, 0]]), np.ravel(windows)
    K = oracle.joint_covariance(big, np.diag([1.0, 1, 0]), np.diag([1.0, 1, 0]), [*ends, 0.9])
    rows = np.kron(np.diag(1 / np.diff(windows)[:, 0]), [-1, 1])
    S = rows @ K[:-1, 2, :-1, 2] @ rows.T + 0.05 * np.eye(4)
    assert sensor.overlap == 3
    assert_allclose(
        found.state(0.9), K[-1, :2, :-1, 2] @ rows.T @ np.linalg.solve(S, ys), rtol=1e-10
    )
    assert_allclose(found.misfit, ys @ np.linalg.solve(S, ys), rtol=1e-10)


def test_doses_add_up_and_count_at_their_own_time():
    system = je.LinearSystem(A, t1=2, jumps=je.Jumps([1, 0], [[0, 2], [1, 1]]))
    state = je.recover(je.Problem(system, je.Gaussian(1)), {}).state([0, 1, 2])
    at_one = sl.expm(A) @ [1, 1] + [0, 2]
    assert_allclose(state, [[1, 1], at_one, sl.expm(A) @ at_one], rtol=1e-13)


@pytest.mark.slow
def test_a_prior_on_the_rate_bounds_the_input_at_an_instant():
    # The set is a ball of a Sobolev space, whose reproducing kernel is known.
    system, ts = je.LinearSystem(0, 1, t1=2), np.array([0, 0.5, 1.7])
    problem = je.Problem(system, je.Ellipsoid(1, 9, f0=1, eps=3, Q2=4))
    variance = 3 * np.cosh(1.5 * ts) * np.cosh(1.5 * (2 - ts)) / (6 * np.sinh(3))
    found = je.recover(problem, {})
    assert_allclose(found.input_sigma(ts)[:, 0] ** 2, variance, rtol=1e-10)
    assert_allclose(
        (found.estimate(je.InputAt(1, 0.5)), found.sigma(je.InputAt(1, 0.5)) ** 2), (1, variance[1])
    )
    rough = je.Problem(system, je.Ellipsoid(1, 9))
    assert np.isinf(je.recover(rough, {}).input_sigma(ts)).all()
    with pytest.raises(ValueError, match="Q2"):
        je.minimax_cost(rough, je.InputAt(1, 0.5))


@pytest.mark.slow
def test_a_prior_on_the_rate_alone_recovers_a_steady_input():
    ts = np.linspace(0, 2, 5)
    sensor = je.Points(ts, 1, je.White(0.1))
    problem = je.Problem(je.LinearSystem(0, 1, t1=2), je.Ellipsoid(0, Q2=4), {"y": sensor})
    found = je.recover(problem, {"y": 1 + 3 * ts})
    assert_allclose(found.input(ts), 3, rtol=1e-12)
    assert_allclose(found.estimate(je.InputMean(1, 0.3, 1)), 3, rtol=1e-12)


def test_the_input_at_both_ends_is_the_limit_from_inside():
    sensor = je.Points([0, 0, 1], 1, je.White(0.1))
    found = je.recover(
        je.Problem(je.LinearSystem(-1, 1, t1=1), je.Gaussian(1, 1), {"y": sensor}), {"y": [1, 2, 3]}
    )
    assert_allclose(found.input([0, 1]), found.input([1e-12, 1 - 1e-12]), rtol=1e-10)


def test_misfit_tells_compatible_from_incompatible():
    sensor = je.Points([0.5, 1], 1, je.Correlated(100, 2))
    problem = je.Problem(je.LinearSystem(0, t1=1), je.Ellipsoid(1), {"y": sensor})
    assert je.recover(problem, {"y": [0.9, 1.1]}).compatible
    assert not je.recover(problem, {"y": [0.5, 1.1]}).compatible
    assert not je.recover(problem, {"y": [3, 3]}).compatible


@pytest.mark.parametrize("tree", [False, True])
@pytest.mark.parametrize("growth", [-0.1, 30])
@pytest.mark.slow
def test_lanes_and_trees_on_a_long_record(tree, growth):
    rng = np.random.default_rng(0)
    ts, matrix = np.sort(rng.uniform(0, 30, 600)), np.array([[growth, 1], [0, -1]])
    V, ys = float(growth < 0), rng.normal(size=600)
    system = je.LinearSystem(matrix, [0, 1], t1=30)
    problem = je.Problem(system, je.Gaussian(1, V), {"y": je.Points(ts, [1, 0], je.White(0.1))})
    solver = je.Sweep(tree=tree, careful=growth > 0)
    found, filtered = (  # under jit, as a small direct call has no chunks
        eqx.filter_jit(je.recover)(problem, {"y": ys}, solver=solver),
        eqx.filter_jit(je.kalman_bucy)(problem, {"y": ys}, ts, solver=solver),
    )
    mean, P, now, steps, score = np.zeros(2), ONE, 0, [], 0
    for t, y in zip(ts, ys, strict=True):
        F, G = oracle.discretise(matrix, np.diag([0, V]), t - now)
        mean, P, now = F @ mean, F @ P @ F.T + G, t
        variance, news = P[0, 0] + 0.1, y - mean[0]
        gain, score = (
            P[0] / variance,
            score - (news**2 / variance + np.log(2 * np.pi * variance)) / 2,
        )
        keep = ONE - np.outer(gain, [1, 0])
        mean, P = mean + gain * news, keep @ P @ keep.T + 0.1 * np.outer(gain, gain)
        steps.append((mean, P, keep, F, news / variance))
    z, smoothed = np.zeros(2), []
    for mean, P, keep, F, weight in reversed(steps):
        smoothed.append(mean + P @ z)
        z = F.T @ (keep.T @ z + [weight, 0])
    assert_allclose(filtered.mean, [step[0] for step in steps], atol=1e-8)
    assert_allclose(filtered.log_likelihood, score, rtol=1e-9)
    assert_allclose(found.state(ts), smoothed[::-1], atol=1e-8)
    if growth < 0:
        assert_allclose(
            found.state_sigma(ts[300])[1] ** 2,
            je.minimax_cost(problem, je.StateAt([0, 1], ts[300])),
            rtol=1e-9,
        )
        assert_allclose(filtered.cov, jnp.array([step[1] for step in steps]), rtol=1e-9, atol=1e-13)
