"""Student's t, its several minima, and the misfits that errors with outliers make plausible."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import jaxest as je
from jaxest.model.misfit import misfit_limit

TS = np.arange(30.0)


def walk(V, dof=4.0, constraints=None):
    sensors = {"y": je.Points(TS, 1.0, je.StudentT(1.0, dof))}
    system = je.DiscreteSystem(1.0, 1.0, dt=1, t1=29)
    return je.Problem(system, je.Gaussian(1e4, V), sensors, constraints=constraints)


def by_scipy(y, V, start, dof=4.0):
    steps = np.diff(np.eye(30), axis=0)
    prior = steps.T @ steps / V + np.diag(TS == 0) / 1e4

    def misfit(x):
        loss, pull = np.log1p((x - y) ** 2 / dof), 2 * (x - y) / (dof + (x - y) ** 2)
        return x @ prior @ x + (dof + 1) * loss.sum(), 2 * prior @ x + (dof + 1) * pull

    return minimize(misfit, start, jac=True, method="BFGS", options={"gtol": 1e-11})


@pytest.mark.slow
def test_the_least_of_several_minima_is_found_and_a_start_chooses_another(tmp_path):
    """The path is free enough to follow two wrong readings, but it is cheaper to set them aside."""
    truth = np.cumsum(np.random.default_rng(0).normal(size=30)) * 5
    y, problem = truth + 70 * np.isin(TS, (10, 11)), walk(100.0)
    ignoring, following = by_scipy(y, 100, truth), by_scipy(y, 100, y)
    assert ignoring.fun < following.fun - 1

    found = je.recover(problem, {"y": y})
    assert_allclose(found.misfit, ignoring.fun, rtol=1e-9)
    assert_allclose(found.state(TS)[:, 0], ignoring.x, atol=1e-5)
    for start in (y, je.Signal(TS, y)):
        other = je.recover(problem, {"y": y}, start=start)
        assert_allclose(other.state(TS)[:, 0], following.x, atol=1e-5)
    je.save(other, tmp_path / "found.jaxest")
    assert_allclose(je.load(tmp_path / "found.jaxest").misfit, following.fun, rtol=1e-9)
    assert_allclose(je.recover(problem, {"y": y}, start=other).misfit, following.fun, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.longest
def test_first_and_second_derivatives_of_a_loss_that_is_not_convex():
    y = np.random.default_rng(1).standard_t(2, 30) * 1.5
    found = lambda dof: je.recover(walk(0.3, dof), {"y": y}, solver=je.Sweep(careful=False)).x0[0]
    slope, curvature = jax.jit(lambda dof: jax.jvp(jax.grad(found), (dof,), (1.0,)))(3.0)
    less, same, more = (by_scipy(y, 0.3, 0 * y, dof).x[0] for dof in (2.98, 3, 3.02))
    assert_allclose(slope, (more - less) / 0.04, rtol=1e-3)
    assert_allclose(curvature, (more - 2 * same + less) / 0.02**2, rtol=1e-2)


def test_the_limit_of_the_misfit_is_a_quantile_of_the_losses():
    errors = stats.t.rvs(4, size=(200_000, 30), random_state=0)
    losses = 5 * np.log1p(errors**2 / 4).sum(1)
    limit = misfit_limit(walk(1.0), {"y": np.zeros((30, 1))}, {})
    assert_allclose(limit, np.quantile(losses, 0.999), rtol=0.02)
