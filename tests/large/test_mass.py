"""A small system with a mass matrix is the system that has been divided by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxest as je

MASS, A = np.array([[2.0, 0.3], [0.1, 0.5]]), np.array([[-1.0, 0.4], [0.2, -0.7]])
TS, YS, CONTROL = np.array([0.5, 1.0, 1.5]), np.array([0.3, 0.9, 0.4]), np.array([0.4, -0.2])
KNOWN = np.array([[1.0, 0.0], [0.0, 2.0]])


def pair(prior=None, noise=None, B=np.array([1.0, 0.5]), mass=MASS):
    prior, sensors = (
        prior or je.Gaussian(1, 1),
        {"y": je.Points(TS, [0, 1], noise or je.White(0.1))},
    )
    inverse = jnp.linalg.inv(mass)
    given = je.LinearSystem(A, B, t1=2, known=je.Signal([0, 2], KNOWN), mass=mass)
    known = je.Signal([0, 2], KNOWN @ inverse.T)
    divided = je.LinearSystem(inverse @ A, None if B is None else inverse @ B, t1=2, known=known)
    return [je.Problem(system, prior, sensors) for system in (given, divided)]


@pytest.mark.slow
def test_recovery():
    found, wanted = (je.recover(problem, {"y": YS}) for problem in pair())
    assert_allclose(found.state(TS), wanted.state(TS), rtol=1e-12)
    assert_allclose(found.x0_sigma, wanted.x0_sigma, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.longest
def test_the_gradient_in_the_mass():
    cost = lambda mass, i: je.minimax_cost(pair(mass=mass)[i], je.StateAt([1, 0], 1.2))
    assert_allclose(jax.grad(cost)(MASS, 0), jax.grad(cost)(MASS, 1), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("varies", [False, pytest.param(True, marks=pytest.mark.longest)])
def test_a_filter_divides_its_controls_too_also_after_saving(varies, tmp_path):
    means = []
    for problem, control in zip(pair(), (CONTROL, np.linalg.solve(MASS, CONTROL)), strict=True):
        running = je.start_filter(problem if varies else _without_known(problem))
        for t, y in zip(TS, YS, strict=True):
            je.save(running.update(t, {"y": y}, known=control), tmp_path / "filter.jaxest")
            running = je.load(tmp_path / "filter.jaxest")
        means.append(running.mean)
    assert_allclose(*means, rtol=1e-10)


def _without_known(problem):
    system = problem.system
    system = je.LinearSystem(system.A, system.B, t1=2, mass=system.mass)
    return je.Problem(system, problem.prior, problem.sensors)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("has_input", [False, True])
def test_hard_bounds_in_real_time(has_input):
    prior = je.Box(-2, 2, input=(-0.1, 0.1) if has_input else None)
    problems = pair(prior, je.Bounded(-2, 2), np.array([1.0, 0.5]) if has_input else None)
    values = []
    for problem, control in zip(problems, (CONTROL, np.linalg.solve(MASS, CONTROL)), strict=True):
        estimator = je.PositionalEstimator(problem, [[1, 0]])
        for t, y in zip(TS, YS, strict=True):
            estimator, found = estimator.update(y, t, known=control)
        values.append(found.state)
    assert_allclose(*values, rtol=1e-8)


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        ([[1, 2], [2, 4]], "must not be singular"),
        ([1, 0], "must not be singular"),
        ([1, 2, 3], r"mass has shape \(3,\)"),
        (lambda t: t, "does not vary in time"),
    ],
)
def test_a_bad_mass(mass, message):
    with pytest.raises(ValueError, match=message):
        je.minimax_cost(
            je.Problem(je.LinearSystem(A, t1=1, mass=mass), je.Gaussian(1)), je.StateAt([1, 0], 1)
        )


def test_a_sparse_system_is_saved_as_one(tmp_path):
    A = -sp.random_array((3000, 3000), density=1e-3, rng=0)
    je.save(je.LinearSystem(A, t1=1, mass=sp.eye_array(3000)), tmp_path / "system.jaxest")
    system = je.load(tmp_path / "system.jaxest")
    assert (system.A.matrix != A).nnz == 0 and system.mass.matrix.nnz == 3000
