"""`linearise` with pulses, doses and lags, in odd units, and beyond where it holds."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIRST = lambda t, x, p: x[0]


def standard_errors(problem):
    zeros = {name: np.full(len(s.ts), 0.0) for name, s in problem.sensors.items()}
    return je.recover(problem, zeros, throw=False).x0_sigma


def nominal(problem, t):
    return problem.system.A.path(jnp.asarray(t, float))


@pytest.mark.slow
@pytest.mark.longest
def test_a_short_pulse_in_the_field():
    u = je.Signal([0, 42, 44], [0, 1, 0], hold=True)
    readings = {"x": (FIRST, np.arange(0, 101, 10), je.White(1e-4))}
    field, prior = lambda t, x, p: -p[0] * x + p[1] * u(t), je.Gaussian([1e-4, 0.04])
    problem = je.linearise(field, 0.0, [0.05, 2], readings, t1=100, prior=prior)
    assert_allclose(nominal(problem, 90), 40 * (np.exp(-2.3) - np.exp(-2.4)), rtol=1e-9)
    assert_allclose(standard_errors(problem), [0.00031, 0.00964], atol=5e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_three_infusions():
    starts = np.array([0, 14, 28.0])
    rate = je.Signal(np.c_[starts, starts + 1 / 24].ravel(), [2400, 0] * 3, hold=True)
    ts = [1, 7, 13, 15, 21, 27, 29, 35, 41]
    readings = {"c": (lambda t, x, p: x[0] / p[1], ts, je.White(1.0))}
    problem = je.linearise(
        lambda t, x, p: rate(t) - p[0] / p[1] * x, 0.0, [0.2, 4], readings, t1=41
    )
    assert_allclose(nominal(problem, 29) / 4, 41.497368, rtol=2e-8)
    assert_allclose(standard_errors(problem), [0.00517, 0.106958], rtol=1e-3)


def absorption(t, x, p):
    return jnp.array([-p[0] * x[0], p[0] * x[0] - p[1] * x[1]])


def with_lag(how, p, ts=(0.75, 1, 1.5, 2, 4, 8, 12, 24)):
    readings = {"plasma": (lambda t, x, p: x[1], ts, je.White(0.04))}
    if how == "jump":
        dose = lambda p: je.Jumps(p[2:], [10, 0])
        return je.linearise(absorption, [0, 0], p, readings, t1=24, jumps=dose)
    if how == "where":
        field = lambda t, x, p: jnp.where(t >= p[2], absorption(t, x, p), 0)
        return je.linearise(field, [10, 0], p, readings, t1=24)
    field = lambda t, x, p: jnp.where(t**3 >= p[2] ** 3, absorption(t, x, p), 0)
    return je.linearise(field, [10, 0], p, readings, t1=24, breaks=lambda p: p[2])


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("how", ["where", "jump", "breaks"])
def test_a_lag_is_a_parameter(how):
    errors = standard_errors(with_lag(how, [1.2, 0.1, 0.5]))
    assert_allclose(errors, [0.071953, 0.003381, 0.031038], atol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_derivatives_in_a_lag_and_in_the_sample_times():
    def exact(p, ts):
        curve = lambda p: (
            (jnp.exp(-p[1] * (ts - p[2])) - jnp.exp(-p[0] * (ts - p[2])))
            * 10
            * p[0]
            / (p[0] - p[1])
        )
        J = jax.jacfwd(curve)(p)
        return 0.04 * jnp.linalg.inv(J.T @ J)[2, 2]

    cost = lambda p, ts: je.minimax_cost(with_lag("jump", p, ts), je.Functional([0, 0, 1]))
    point = jnp.array([1.2, 0.1, 0.5]), jnp.array([0.75, 2, 8, 24])
    for found, right in zip(
        jax.jit(jax.grad(cost, (0, 1)))(*point), jax.grad(exact, (0, 1))(*point), strict=True
    ):
        assert_allclose(found, right, rtol=1e-5, atol=1e-9)


def elimination(t, x, p):
    return -p[0] * x / (p[1] + x)


@pytest.mark.slow
def test_michaelis_menten_in_any_units():
    ts = np.array([0.5, 1, 2, 4, 6, 8, 10, 12, 16, 20])
    for amount, time in [(1, 1), (1e-15, 1e6), (1e12, 1e-7)]:
        units, noise = np.array([amount / time, amount]), je.White(0.1921433 / 8 * amount**2)
        p, readings = units * [1.992982, 3.853833], {"c": (FIRST, ts * time, noise)}
        problem = je.linearise(elimination, 20 * amount, p, readings, t1=20 * time)
        assert_allclose(standard_errors(problem) / units, [0.069221, 0.51728], rtol=2e-5)
    at_start = je.linearise(elimination, 20, [2, 4], {"c": (FIRST, ts, je.White(1.0))}, t1=20)
    assert np.isfinite(standard_errors(at_start)).all()


@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)])
def test_a_path_from_rest_in_any_units(solver):
    # The last state is driven by rounding noise alone.
    field = lambda t, x, p: jnp.array([p[0] - x[0], x[0] - x[1], (x[0] * 0.1) * 10 - x[0]])
    for unit in (1.0, 1e-22, 1e22):
        problem = je.linearise(field, [0, 0, 0], [unit], {}, t1=10, solver=solver)
        exact = [1 - np.exp(-3), 1 - 4 * np.exp(-3), 0]
        assert_allclose(nominal(problem, 3) / unit, exact, atol=2e-8)


@pytest.mark.slow
def test_pyomos_reactor():
    def field(t, x, p):
        T = je.Signal(np.arange(8) / 8, [494] + [300] * 7, hold=True)(t)
        k = jnp.exp(p[:2] - 1000 * jnp.exp(p[2:]) / (8.314 * T))
        return jnp.array([-k[0] * x[0], k[0] * x[0] - k[1] * x[1], k[1] * x[1]])

    readings = {"all": (lambda t, x, p: x, np.arange(9) / 8, je.White(1e-4))}
    problem = je.linearise(field, [5, 0, 0], np.log([84.79, 371.72, 7.78, 15.05]), readings, t1=1)
    errors = je.minimax_cost(problem, [je.Functional(a) for a in np.eye(4)])
    assert_allclose(-np.linalg.slogdet(errors)[1] / np.log(10), 19.260285, atol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_a_target_that_leaves_the_nominal_track_causes_a_warning():
    radar = lambda t, x, p: jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])
    field, ts = lambda t, x, p: jnp.array([x[2], x[3], 0, 0]), np.arange(1.0, 31)
    readings = {"radar": (radar, ts, je.White([25, 1e-4]))}
    start, prior = np.array([1000.0, 0, 0, 1]), je.Gaussian([100.0, 100, 400, 400])
    problem = je.linearise(field, lambda p: p, start, readings, t1=30, prior=prior)

    def data(velocity):
        track = start[:2] + ts[:, None] * np.array(velocity)
        return {"radar": np.c_[np.hypot(*track.T), np.arctan2(*track.T[::-1])]}

    jitted = jax.jit(lambda data: je.kalman_bucy(problem, data, ts).mean)
    for estimate in (
        jitted,
        lambda y: je.kalman_bucy(problem, y, [30]).mean,
        lambda y: je.recover(problem, y).x0,
    ):
        estimate(data([0.1, 1.2])).block_until_ready()
        with pytest.warns(UserWarning, match="linearisation does not hold"):
            estimate(data([-10, 23])).block_until_ready()
            jax.effects_barrier()
