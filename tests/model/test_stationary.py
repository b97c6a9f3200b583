"""A stationary start, against SciPy's Lyapunov solvers and against a long run-in."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.model.matern import sampled_filter, shaping_filter, spectral_density
from jaxest.numerics.lyapunov import solve_lyapunov, solve_stein

slow = pytest.mark.slow
A, B = np.array([[0.0, 1], [-4, -1]]), np.array([0.0, 1])
TS, RUN_IN = np.linspace(0, 2, 5), 300.0
DATA = {"y": np.array([0.3, 0.1, np.nan, 0.9, 0.4])}
MATERN = je.Matern(1.5, 0.7, nu=1.5)


def problem_of(P0, V=MATERN, *, discrete=False, A=A, B=B):
    """With a P0 of 0, the same problem from long before its readings."""
    shared = {"t0": 0.0 if isinstance(P0, str) else -RUN_IN, "t1": 2.0, "known": [0.1, 0.2]}
    if discrete:
        system = je.DiscreteSystem(np.eye(2) + A / 8, B, dt=0.25, **shared)
    else:
        system = je.LinearSystem(A, B, **shared)
    feels = 0.5 if discrete or isinstance(V, je.Matern) else None
    sensor = je.Points(TS, [1, 0.2], je.White(0.01), feedthrough=feels)
    return je.Problem(system, je.Gaussian(P0, V, f0=0.7), {"y": sensor})


def modal(frequencies, ratio):
    n = len(frequencies)
    lower = [-np.diag(frequencies**2), -np.diag(2 * ratio * frequencies)]
    return np.block([[np.zeros((n, n)), np.eye(n)], lower])


def assert_same_covariance(found, wanted, tolerance):
    scale = np.sqrt(np.diag(wanted))
    assert abs((found - wanted) / np.outer(scale, scale)).max() < tolerance


def test_the_solvers_agree_with_scipy():
    rng = np.random.default_rng(0)
    M, G = rng.normal(size=(2, 6, 6))
    stable, F = M - 3 * np.eye(6), M / 3
    wanted = scipy.linalg.solve_continuous_lyapunov(stable, -G @ G.T)
    lyapunov, stein = jax.jit(solve_lyapunov), jax.jit(solve_stein)
    assert_same_covariance(lyapunov(stable, G @ G.T), wanted, 1e-13)
    units = np.geomspace(1e-9, 1e9, 6)[:, None]
    scaled = lyapunov(units * stable / units.T, units * (G @ G.T) * units.T)
    assert_same_covariance(scaled, units * wanted * units.T, 1e-13)
    for step in (F, np.eye(6, k=1)):
        wanted = scipy.linalg.solve_discrete_lyapunov(step, G @ G.T)
        assert_same_covariance(stein(step, G @ G.T), wanted, 1e-13)
    undamped = M @ modal(np.array([1.0, 2, 30]), 0) @ np.linalg.inv(M)
    for lasting in (M + np.eye(6), undamped, -G[:, :5] @ G[:, :5].T):
        assert np.isnan(lyapunov(lasting, np.eye(6))).all()
    assert np.isnan(stein(np.roll(np.eye(6), 1, 0), np.eye(6))).all()


@slow
@pytest.mark.parametrize("ratio", [1e-5, 0.02, 30])
def test_a_stiff_structure_of_300_states(ratio):
    omega = np.geomspace(1, 1e6, 150)
    W = np.diag(np.repeat([0.0, 1], 150))
    exact = np.diag(np.concatenate([1 / (4 * ratio * omega**3), 1 / (4 * ratio * omega)]))
    assert_same_covariance(jax.jit(solve_lyapunov)(modal(omega, ratio), W), exact, 1e-9)


@pytest.mark.parametrize("frequency", [None, [3.0, 0]])
def test_the_sampled_filter_and_the_spectrum(frequency):
    matern = je.Matern([1, 2], [0.5, 3], nu=2.5, frequency=frequency)
    exact, sampled = jax.jit(lambda: (shaping_filter(matern, 2), sampled_filter(matern, 2, 0.3)))()
    assert_allclose(sampled.A, scipy.linalg.expm(0.3 * np.asarray(exact.A)), atol=1e-14)
    response = np.linalg.inv(2j * np.eye(len(exact.A)) - np.asarray(exact.A))[:2]
    wanted = np.diag(response @ np.asarray(exact.W) @ response.conj().T).real
    assert_allclose(spectral_density(matern, np.array([2.0]))[:, 0], wanted)


@pytest.mark.parametrize(
    ("V", "discrete"),
    [
        pytest.param(MATERN, False, marks=slow),
        pytest.param(2.0, False, marks=[slow, pytest.mark.longest]),
        pytest.param(je.Matern(1.5, 0.7, frequency=2.0), True, marks=slow),
        pytest.param(2.0, True, marks=[slow, pytest.mark.longest]),
    ],
)
def test_the_filter_agrees_with_a_long_run_in(V, discrete):
    found, wanted = (
        je.kalman_bucy(problem_of(P0, V, discrete=discrete), DATA, TS) for P0 in ("stationary", 0)
    )
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-8, atol=1e-12)


@slow
@pytest.mark.longest
def test_every_estimator_agrees_with_a_long_run_in():
    targets = [je.StateAt([1, 0], 0.0), je.InputAt(1, 0.1)]

    def answers(P0):
        problem, other = problem_of(P0), problem_of(P0, A=1.2 * A)
        found, best = je.recover(problem, DATA), je.guarantee(problem, targets[0])
        running, family = je.start_filter(problem), je.Family([problem, other])
        for t, y in zip(TS, DATA["y"], strict=True):
            running = running.update(t, {"y": y})
        model = lambda p: problem_of(P0, je.Matern(p["sd"], 0.7), A=p["rate"] * A)
        return {
            "recover": (found.estimate(targets), found.state_cov(0.0), found.misfit),
            "dense": je.minimax_cost(problem, targets, solver=je.Dense()),
            "guarantee": (best.sigma, best.offset, best.worst_case().state(0.0)),
            "running": (running.mean, running.cov, running.log_likelihood),
            "riccati": je.riccati(problem, TS),
            "true_cost": je.true_cost(problem, family, targets[0]),
            "true_error": je.true_error(problem, other, TS),
            "family": je.minimax_cost(family, targets[0]),
            "information": je.fisher_information(model, {"sd": 1.0, "rate": 1.1}).matrix,
        }

    found, wanted = answers("stationary"), answers(0)
    for name in found:
        for a, b in zip(*map(jax.tree.leaves, (found[name], wanted[name])), strict=True):
            assert_allclose(a, b, rtol=1e-6, atol=1e-12, err_msg=name)


@slow
@pytest.mark.longest
def test_derivatives_and_batches():
    def cost(P0, A, B, sd):
        problem = problem_of(P0, je.Matern(sd, 0.7), A=A, B=B)
        found = je.recover(problem, DATA, throw=False)
        return found.estimate(je.StateAt([0, 1], 0.0)), found.result

    slopes = lambda P0: jax.value_and_grad(lambda *x: cost(P0, *x), (0, 1, 2), has_aux=True)
    batch = jax.jit(jax.vmap(slopes("stationary"), (0, None, None)))
    (values, results), found = batch(np.stack([A, A * [1, -1]]), B, 1.5)
    (value, _), wanted = jax.jit(slopes(0))(A, B, 1.5)
    assert_allclose(values, [value, np.nan], rtol=1e-9)
    assert (results == je.RESULTS.not_stationary).tolist() == [False, True]
    for a, b in zip(found, wanted, strict=True):
        assert_allclose(a[0], b, rtol=1e-7)


@slow
def test_simulations_are_correlated_with_the_input():
    problem = problem_of("stationary", je.Matern(1.0, 1.0))
    runs = jax.jit(jax.vmap(lambda key: je.simulate(problem, key, [0.0])))(
        jax.random.split(jax.random.key(0), 20_000)
    )
    joint = np.block([[A, B[:, None]], [0, 0, -1]])
    wanted = scipy.linalg.solve_continuous_lyapunov(joint, -np.diag([0, 0, 2.0]))
    assert_same_covariance(np.cov(np.hstack([runs.x0, runs.input[:, 0]]).T), wanted, 0.04)
    assert_allclose(runs.x0.mean(0), np.linalg.solve(-A, [0.1, 0.9]), atol=0.015)


@slow
def test_a_mass_padding_and_a_given_mean():
    mass = np.array([[2, 0.5, 0], [0.1, 1, 0], [0, 0, 1]])
    system = je.LinearSystem(mass @ np.pad(A, (0, 1)), mass @ [0, 1, 0], t1=1, mass=mass)
    found = je.kalman_bucy(je.Problem(system, je.Gaussian("stationary", 2, [1, 2, 3])), {}, [0, 1])
    wanted = np.pad(scipy.linalg.solve_continuous_lyapunov(A, -2 * np.outer(B, B)), (0, 1))
    assert_allclose(found.cov, [wanted, wanted], atol=1e-13)
    assert_allclose(found.mean[0], [1, 2, 3])


@slow
def test_it_is_saved_and_follows_an_edit(tmp_path):
    problem = problem_of("stationary")
    running = je.start_filter(problem).update(0.5, {"y": 0.3})
    je.save([problem, running], tmp_path / "saved.zip")
    loaded, resumed = je.load(tmp_path / "saved.zip")
    assert loaded.prior.P0 == "stationary" and eqx.tree_equal(loaded, problem)
    control = lambda t: jnp.sin(t) * B
    later = [x.update(1.0, {"y": 0.1}, known=control).mean for x in (running, resumed)]
    assert_allclose(*later, rtol=1e-12)
    edited = eqx.tree_at(lambda p: p.system.A, running.problem, 2 * A)
    fresh = problem_of("stationary", A=2 * A)
    assert_allclose(je.start_filter(edited).cov, je.start_filter(fresh).cov, rtol=1e-12)


@slow
def test_a_system_that_does_not_settle_fails():
    with pytest.raises(eqx.EquinoxRuntimeError, match="no stationary state"):
        je.kalman_bucy(problem_of("stationary", A=A * [[1, 1], [1, 0]]), DATA, TS)


@pytest.mark.parametrize(
    ("system", "V", "message"),
    [
        (lambda: je.NonlinearSystem(lambda t, x: -x, 1, 1, t1=1), 1, "a linear system"),
        (lambda: je.LinearSystem(lambda t: -1 - t, 1, t1=1), 1, "A varies in time"),
        (lambda: je.DiscreteSystem(0.5, jnp.cos, dt=1, t1=1), 1, "G varies in time"),
        (lambda: je.LinearSystem(-1, 1, t1=1), jnp.exp, "V varies in time"),
        (lambda: je.LinearSystem(-1, 1, t1=1, C=2), 1, "without C"),
        (lambda: je.LinearSystem(-1, 1, t1=1, known=jnp.sin), 1, "the mean x0 if known varies"),
    ],
)
def test_what_has_no_stationary_start_is_refused(system, V, message):
    with pytest.raises(ValueError, match=message):
        je.Problem(system(), je.Gaussian("stationary", V))


def test_no_other_word_is_a_covariance():
    with pytest.raises(ValueError, match='a covariance or "stationary"'):
        je.Gaussian("steady", 1)
