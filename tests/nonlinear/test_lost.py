"""Wide priors and strong curvature: the right estimate, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxest as je

pytestmark = pytest.mark.filterwarnings("ignore:The model is far from linear")
TS = np.linspace(0, 10, 101)


def reactor(rate=0.16, centre=(0.1, 4.5)):
    """2 A -> B, of which only the total pressure is read."""
    system = je.NonlinearSystem(lambda t, x: jnp.array([-2, 1]) * rate * x[0] ** 2, 2, t1=10)
    sensor = je.Points(TS, [1, 1], je.White(0.01))
    return je.Problem(system, je.Gaussian(36.0, x0=centre), {"y": sensor})


def pressure(x0, rate=0.16):
    a = x0[0] / (1 + 2 * rate * x0[0] * TS)
    return a + x0[1] + (x0[0] - a) / 2


PRESSURE = {"y": pressure([3, 1])}


def best_start(rate=0.16):
    misfits = lambda x: np.r_[(x - [0.1, 4.5]) / 6, (pressure(x, rate) - PRESSURE["y"]) / 0.1]
    return least_squares(misfits, [3, 1], xtol=1e-14, ftol=1e-14, jac="3-point")


@pytest.mark.slow
@pytest.mark.longest
def test_the_reactor_is_recovered_and_its_filter_fails_unless_the_model_is_to_blame():
    found, best = je.recover(reactor(), PRESSURE), best_start()
    assert_allclose([*found.x0, found.misfit], [*best.x, 2 * best.cost], rtol=1e-6)
    with pytest.raises(RuntimeError, match="has lost the state"):
        je.kalman_bucy(reactor(), PRESSURE, [10.0])
    tracked = je.kalman_bucy(reactor(centre=(2.0, 2.0)), PRESSURE, [10.0])
    assert_allclose(tracked.mean[0], [0.283, 2.358], atol=2e-3)

    poor = je.recover(reactor(0.01), PRESSURE)
    assert not poor.compatible
    assert_allclose(poor.misfit, 2 * best_start(0.01).cost, rtol=1e-6)
    filtered = je.kalman_bucy(reactor(0.01, (2.0, 2.0)), PRESSURE, [10.0])
    assert filtered.result == je.RESULTS.successful


@pytest.mark.slow
@pytest.mark.longest
def test_a_lost_filter_fails_by_every_call():
    @jax.jit
    def results(centre):
        problem = reactor(centre=centre)
        step = lambda running, row: (running.update(row[0], {"y": row[1]}), None)
        running = jax.lax.scan(step, je.start_filter(problem, throw=False), (TS, PRESSURE["y"]))[0]
        return running.result, je.kalman_bucy(problem, PRESSURE, [10.0], throw=False).result

    assert all(x == je.RESULTS.filter_lost for x in results(jnp.array([0.1, 4.5])))
    assert all(x == je.RESULTS.successful for x in results(jnp.array([2.0, 2.0])))


def decay(rate=0.2, noise=None, **more):
    """The logarithm of its rate is uncertain."""
    field = lambda t, x: jnp.array([-rate * jnp.exp(x[1]) * x[0], 0])
    sensors = {"y": je.Points([12.0], [1, 0], noise or je.White(0.01))}
    system = je.NonlinearSystem(field, 2, t1=12, **more)
    return je.Problem(system, je.Gaussian([0, 0.3], x0=[10, 0]), sensors)


def best_rate():
    misfits = lambda e: np.r_[e / 0.3**0.5, (10 * np.exp(-2.4 * np.exp(e)) - 5) / 0.1]
    best = least_squares(misfits, -1.0, xtol=1e-14, ftol=1e-14, jac="3-point")
    return best.x[0], 1 / np.linalg.norm(best.jac)


def test_an_update_linearises_its_prediction_again_whatever_lies_between():
    for ts in ([12.0], [3.0, 6.0, 12.0]):
        found = je.kalman_bucy(decay(breaks=[4.0]), {"y": [5.0]}, ts)
        assert_allclose([found.mean[-1, 1], found.sigma[-1, 1]], best_rate(), rtol=1e-6)


@pytest.mark.slow
def test_so_does_the_running_filter():
    running = je.start_filter(decay()).update(6.0, {"y": None}).update(12.0, {"y": 5.0})
    assert_allclose([running.mean[1], running.cov[1, 1] ** 0.5], best_rate(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_the_likelihood_of_iterated_updates_has_a_gradient():
    def likelihood(rate):
        problem = decay(rate, je.White(0.01, relative=0.02), jumps=je.Jumps([4.0], [1.0, 0]))
        return je.kalman_bucy(problem, {"y": [5.0]}, [3.0], throw=False).log_likelihood

    slope = (likelihood(0.2001) - likelihood(0.1999)) / 0.0002
    assert_allclose(jax.grad(likelihood)(0.2), slope, rtol=1e-5)


def test_a_battery_on_its_plateau():
    charges = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    volts = np.array([2.5, 3, 3.2, 3.25, 3.29, 3.3, 3.33, 3.35, 3.6])
    voltage = je.Observation(lambda t, x: jnp.interp(x[0], charges, volts))
    sensor = je.Points(np.arange(1, 101), voltage, je.White(0.005**2))
    problem = je.Problem(je.LinearSystem(0.0, t1=100), je.Gaussian(0.09, x0=0.5), {"y": sensor})
    found = je.kalman_bucy(problem, {"y": np.full(100, 3.343)}, [100.0])
    information = 100 * (0.02 / 0.15 / 0.005) ** 2
    total = information + 1 / 0.09
    right = (information * 0.8975 + 0.5 / 0.09) / total, total**-0.5
    assert_allclose([found.mean[0, 0], found.sigma[0, 0]], right, rtol=1e-6)
