"""Fields that jump where the state crosses a threshold, or have a root that reaches zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.model.functions import traced_now

pytestmark = pytest.mark.filterwarnings("ignore:The model is far from linear")
slow = pytest.mark.slow
TS = np.array([0.5, 1, 2, 3, 5, 8])


def model_of(field, x0=0.0, ts=TS, H=1.0, sd=0.1):
    def model(p):
        system = je.NonlinearSystem(lambda t, x: field(t, x, **p), np.size(x0), t1=ts[-1])
        return je.Problem(system, je.Gaussian(0.0, x0=x0), {"y": je.Points(ts, H, je.White(sd**2))})

    return model


def errors_of(model, **parameters):
    return np.sqrt(np.diag(np.linalg.inv(je.fisher_information(model, parameters).matrix)))


def test_powers_and_roots_have_finite_slopes_at_zero_and_jaxs_elsewhere():
    def plain(x):
        return (
            jnp.linalg.norm(x) + jnp.cbrt(x[0]) + x[0] ** (0.5 + x[1]) + x[1] ** 2.0 + x[1] ** 1.0
        )

    taken = traced_now(plain, "f", (2,))
    both = jax.jit(lambda x: [(jax.grad(f)(x), jax.hessian(f)(x)) for f in (taken, plain)])
    jax.tree.map(assert_allclose, *both(jnp.array([0.3, 1.2])))
    jax.tree.map(assert_allclose, both(jnp.zeros(2))[0], (np.array([0, 1]), np.diag([0, 2])))


def weibull(t, x, a, b):
    return 10 * b / a * (t / a) ** (b - 1) * jnp.exp(-((t / a) ** b)) - 0.2 * x


@slow
@pytest.mark.longest
def test_a_power_of_time_and_of_a_state_that_start_at_zero():
    assert_allclose(errors_of(model_of(weibull), a=1.5, b=1.4), [0.025183, 0.037650], rtol=2e-5)
    hill = model_of(lambda t, x, K, n: 2 - 3 * x**n / (K**n + x**n))
    assert_allclose(errors_of(hill, K=1.0, n=0.8), [0.07348, 0.11629], rtol=1e-4)


@slow
def test_drag_on_a_body_that_starts_at_rest():
    def falling(t, x, c):
        return jnp.hstack([x[2], jnp.array([0, -9.81]) - c * jnp.linalg.norm(x[1:]) * x[1:]])

    model = model_of(falling, np.zeros(3), np.array([0.5, 1, 1.5, 2, 3, 4]), [1, 0, 0], 0.05)
    found = je.fit(model, {"c": 0.1}, {"y": [-1.2, -4.55, -9.46, -15.33, -28.46, -42.24]})
    assert_allclose(
        [found.parameters["c"], found.standard_errors["c"]], [0.049991, 0.000148], atol=1e-6
    )


@slow
@pytest.mark.longest
def test_a_tank_that_runs_empty():
    ts, field = np.arange(1.0, 7), lambda t, x, k=0.5: -k * jnp.sqrt(jnp.maximum(x, 0))
    root = np.maximum(1 - ts / 4, 0)
    model = model_of(field, 1.0, ts)
    assert_allclose(errors_of(model, k=0.5), 0.1 / np.linalg.norm(ts * root), rtol=1e-6)
    problem = je.Problem(model({}).system, je.Gaussian(0.01, x0=1.0), model({}).sensors)
    assert_allclose(je.kalman_bucy(problem, {"y": root**2}, ts).mean[:, 0], root**2, atol=1e-8)
    found = je.recover(problem, {"y": root**2})
    assert_allclose(found.state(ts)[:, 0], root**2, atol=1e-8)
    assert_allclose(found.x0_sigma, 0.1 / np.sqrt(1 + root @ root), rtol=1e-6)


def two_rates(t, x, c, r):
    return jnp.where(x > c, -2 * r, -0.5 * r)


def level(c, r, x0=10.0):
    crossing = (x0 - c) / (2 * r)
    return jnp.where(crossing > TS, x0 - 2 * r * TS, c - 0.5 * r * (TS - crossing))


def information(c=6.3, r=1.0, x0=10.0):
    slopes = jnp.stack(jax.jacfwd(level, (0, 1))(c, r, x0))
    return slopes @ slopes.T / 0.01


@slow
def test_a_threshold_is_fitted():
    found = je.fit(model_of(two_rates, 10.0), {"c": 5.5, "r": 1.2}, {"y": level(6.3, 1.0)})
    assert_allclose(list(found.parameters.values()), [6.3, 1], rtol=1e-7)
    assert_allclose(found.cov, np.linalg.inv(information()), rtol=1e-6)


@slow
@pytest.mark.longest
def test_the_information_about_a_threshold_has_a_gradient():
    def found(x0):
        return je.fisher_information(model_of(two_rates, x0), {"c": 6.3, "r": 1.0}).matrix.sum()

    assert_allclose(
        jax.grad(found)(10.0), jax.grad(lambda x0: information(x0=x0).sum())(10.0), 1e-6
    )


def with_its_parameters_as_states():
    system = je.NonlinearSystem(lambda t, x: jnp.array([two_rates(t, *x), 0, 0]), 3, t1=8)
    sensor = je.Points(TS, [1, 0, 0], je.White(0.01))
    return je.Problem(system, je.Gaussian([0, 0.25, 0.01], x0=[10, 6.3, 1]), {"y": sensor})


@slow
def test_a_threshold_in_the_filter():
    found = je.kalman_bucy(with_its_parameters_as_states(), {"y": level(6.3, 1.0)}, [8.0])
    assert_allclose(found.cov[0, 1:, 1:], np.linalg.inv(information() + np.diag([4, 100])), 1e-6)


@slow
@pytest.mark.longest
def test_a_threshold_in_the_smoother_and_in_linearise():
    data = {"y": level(6.3, 1.0)}
    found = je.recover(with_its_parameters_as_states(), data)
    assert_allclose(found.state(TS)[:, 0], data["y"], rtol=1e-8)
    assert_allclose(found.x0_cov[1:, 1:], np.linalg.inv(information() + np.diag([4, 100])), 1e-6)
    readings = {"y": (lambda t, x, p: x[0], TS, je.White(0.01))}
    linear = je.linearise(lambda t, x, p: two_rates(t, x, *p), 10.0, [6.3, 1], readings, t1=8)
    assert_allclose(je.recover(linear, data).x0_cov, np.linalg.inv(information()), rtol=1e-6)


@slow
def test_a_narrow_band_of_the_state_is_not_stepped_over_and_sliding_is_refused():
    def end(rate_within):
        field = lambda t, x: jnp.where(abs(x - 3.21) < 1e-4, rate_within, 1.0)
        problem = je.Problem(je.NonlinearSystem(field, 1, t1=10), je.Gaussian(0.0))
        return je.simulate(problem, jax.random.key(0), [10.0], throw=False)

    ends = jax.jit(end)
    assert_allclose(ends(1e-4).state, 10 - 2 + 2e-4, rtol=1e-6)
    assert ends(-1.0).result == je.RESULTS.unresolved_switch


def test_a_jump_that_cannot_be_located_is_refused():
    system = je.NonlinearSystem(lambda t, x: jnp.eye(2)[jnp.argmin(x)], 2, t1=1)
    with pytest.raises(ValueError, match="Write the switch as a comparison"):
        je.kalman_bucy(je.Problem(system, je.Gaussian(1.0)), {}, [1.0])
