"""Limits in continuous time: when they hold, and what they mean for a white input."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm

import jaxest as je

from .oracle import TIGHT

pytestmark = [pytest.mark.slow, pytest.mark.longest]


def test_a_white_input_is_limited_in_the_mean_and_averages_may_be_outliers():
    ts, f0 = np.array([0, 0.4, 1, 1.5, 2.5, 3, 4]), 0.2
    points, means = np.array([0.1, 1.4, -0.5, np.nan, 0.9]), np.array([0.8, 6.0])
    sensors = {
        "points": je.Points(ts[1:-1], 1.0, je.White(0.01)),
        "means": je.Averages(ts[[0, 2]], ts[[2, 5]], 1.0, je.Huber(0.04), effort=[1, 0.5]),
    }
    system, prior = je.LinearSystem(-1.0, 1.0, t1=4), je.Gaussian(1.0, 2.0, x0=-1.0, f0=f0)
    problem = je.Problem(system, prior, sensors, constraints=je.Box(0, 1.2, input=(-0.5, 2)))
    found = je.recover(problem, {"points": points, "means": means})

    # The state, its integral and that of the input.
    A, B, x = (
        np.array([[-1.0, 0, 0], [1, 0, 0], [0, 0, 0]]),
        np.array([1, 0, 1]),
        cp.Variable((7, 3)),
    )
    misfit, limits = cp.square(x[0, 0] + 1), [x[0, 1:] == 0, x[:, 0] >= 0, x[:, 0] <= 1.2]
    for k, gap in enumerate(np.diff(ts)):
        pushed = quad_vec(lambda s: expm(A * s) @ B, 0, gap)[0]
        G = 2 * quad_vec(lambda s: np.outer(expm(A * s) @ B, expm(A * s) @ B), 0, gap)[0]
        noise, root = cp.Variable(3), np.linalg.svd(G, hermitian=True)
        moved = expm(A * gap) @ x[k] + f0 * pushed + root.U * np.sqrt(root.S) @ noise
        misfit, limits = misfit + cp.sum_squares(noise), [*limits, x[k + 1] == moved]
    inputs = cp.diff(x[:, 2]) / np.diff(ts)
    misfit += sum(cp.square(y - x[k, 0]) / 0.01 for k, y in enumerate(points, 1) if y == y)
    errors = cp.hstack([means[0] - x[2, 1], (means[1] - (x[5, 1] - x[2, 1]) / 2) / 2**0.5]) / 0.2
    misfit += cp.sum(cp.huber(errors, 1.345))
    program = cp.Problem(cp.Minimize(misfit), [*limits, inputs >= -0.5, inputs <= 2])
    program.solve(cp.CLARABEL, **TIGHT)

    assert_allclose(found.misfit, program.value, rtol=1e-8)
    assert_allclose(found.state(ts)[:, 0], x.value[:, 0], atol=1e-7)
    assert_allclose(found.input(ts)[:, 0], inputs.value[[0, *range(6)]], atol=1e-7)
    assert_allclose(found.input([0.2, 3.9])[:, 0], inputs.value[[0, 5]], atol=1e-7)
    assert_allclose(found.residuals["means"], errors.value, atol=1e-6)
    assert np.isclose(inputs.value, -0.5).any() and np.isclose(x.value[:, 0], 0).any()


def test_a_continuous_reading_and_a_smooth_input():
    ts = np.linspace(0, 6, 25)
    system, prior = je.LinearSystem(-1.0, 1.0, t1=6), je.Gaussian(1.0, je.Matern(1.0, 1.0))
    sensors, data = {"y": je.Interval(0, 6, 1.0, je.White(0.05))}, je.Signal(ts, np.sin(ts))
    limits = je.Box(-0.3, np.inf, input=(-np.inf, 0.8))
    found = je.recover(je.Problem(system, prior, sensors, constraints=limits), {"y": data})
    assert_allclose([found.state(ts).min(), found.input(ts).max()], [-0.3, 0.8], atol=1e-9)

    # It is the plain answer if the active limits are noise-free readings, and those push inwards.
    at_floor = ts[np.isclose(found.state(ts)[:, 0], -0.3, atol=1e-9)]
    at_top = ts[np.isclose(found.input(ts)[:, 0], 0.8, atol=1e-9)]
    sensors["floor"] = je.Points(at_floor, 1.0, je.White(1e-12))
    sensors["top"] = je.Points(at_top, 0.0, je.White(1e-12), feedthrough=1.0)
    data = {"y": data, "floor": np.full(len(at_floor), -0.3), "top": np.full(len(at_top), 0.8)}
    pinned = je.recover(je.Problem(system, prior, sensors), data)
    assert_allclose(found.state(ts), pinned.state(ts), atol=1e-7)
    assert_allclose(found.misfit, pinned.misfit, rtol=1e-7)
    assert (pinned.residuals["floor"] > 0).all() and (pinned.residuals["top"] < 0).all()


def test_a_nonlinear_path_and_its_derivative():
    """Logistic growth has a closed form, so SciPy needs to find only x0."""
    from scipy.optimize import minimize_scalar

    ts = np.linspace(0, 4, 9)
    y = 1 / (1 + 9 * np.exp(-ts)) + 0.02 * np.sin(ts**2) + 0.5 * (ts == 1)
    path = lambda x0, rate: 1 / (1 + (1 / x0 - 1) * np.exp(-rate * ts))

    def expected(rate, most):
        def misfit(x0):
            return (x0 - 0.2) ** 2 / 0.01 + 5 * np.log1p(
                ((y - path(x0, rate)) / 0.03) ** 2 / 4
            ).sum()

        highest = 1 / (1 + (1 / most - 1) * np.exp(4 * rate))  # x0 that reaches `most` at t1
        inner = minimize_scalar(misfit, bounds=(0.01, highest), options={"xatol": 1e-12})
        return min((inner.fun, inner.x), (misfit(highest), highest))

    def recovered(rate, most):
        system = je.NonlinearSystem(lambda t, x: rate * x * (1 - x), 1, t1=4)
        sensors = {"y": je.Points(ts, 1.0, je.StudentT(0.03**2))}
        problem = je.Problem(
            system, je.Gaussian(0.01, x0=0.2), sensors, constraints=je.Box(0, most)
        )
        found = je.recover(problem, {"y": y}, throw=False)
        return jnp.array([found.misfit, found.x0[0]])

    both = jax.jit(lambda most: jax.jvp(lambda rate: recovered(rate, most), (1.0,), (1.0,)))
    for most in (0.84, 0.99):  # an active limit, and an inactive one
        value, slope = both(most)
        assert_allclose(value, expected(1.0, most), rtol=1e-6)
        difference = np.subtract(expected(1.001, most), expected(0.999, most)) / 0.002
        assert_allclose(slope, difference, rtol=1e-3)
