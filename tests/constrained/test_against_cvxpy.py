"""Random problems with limits and Huber's loss, and their derivatives, against CVXPY."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

from .oracle import Case, as_problem, random_case, solved, whitening

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]
INF = np.inf


def answer(case):
    problem, data = as_problem(case)
    found = je.recover(problem, data, throw=False)
    return found.misfit, found.state(problem.sensors["y"].ts)


def assert_agrees(found, expected, tolerance=1e-7):
    assert_allclose(found[0], expected[0], rtol=tolerance)
    assert_allclose(found[1], expected[1], atol=tolerance * (1 + abs(expected[1]).max()))


def with_equal_limits(case):
    on_state = {"lower": np.array([0.3, -INF, -INF]), "upper": np.array([0.3, INF, INF])}
    return case._replace(**on_state, least=np.array([-INF, 0.2]), most=np.array([INF, 0.2]))


def with_redundant_limits(case):
    """A positive system that wants to be negative: the limits on x follow from those on f."""
    model = {"F": abs(case.F) / abs(case.F).sum(1).max(), "B": abs(case.B), "x0": -abs(case.x0)}
    limits = {"G": np.eye(3), "lower": np.zeros(3), "upper": np.full(3, INF), "least": np.zeros(2)}
    return case._replace(**model, **limits)


VARIANTS = {
    "as drawn": lambda case: case,
    "equal limits": with_equal_limits,
    "redundant limits": with_redundant_limits,
    "precise readings": lambda case: case._replace(R=case.R * 1e-6),
    "a vague prior": lambda case: case._replace(Q0=case.Q0 * 1e-12),
    "no prior": pytest.param(lambda case: case._replace(Q0=0 * case.Q0), marks=pytest.mark.longest),
}


@pytest.mark.parametrize("change", VARIANTS.values(), ids=VARIANTS)
def test_the_optimum(change):
    for case in map(change, map(random_case, range(5))):
        assert_agrees(answer(case), solved(case))


def test_units_do_not_matter():
    case, u = random_case(5), np.array([1e-7, 1, 1e8])
    model = {"F": u[:, None] * case.F / u, "B": u[:, None] * case.B, "H": case.H / u}
    misfit, states = answer(case._replace(**model, G=case.G / u, x0=case.x0 * u, Q0=case.Q0 / u**2))
    assert_agrees((misfit, states / u), solved(case))


def test_an_outlier_of_any_size_pulls_alike():
    case = random_case(6)
    case = case._replace(R=np.diag(np.diag(case.R)))
    case.y[7, 0] = 1e3
    expected = solved(case)[1]
    case.y[7, 0] = 1e10
    assert_allclose(answer(case)[1], expected, atol=1e-6)


@pytest.mark.longest
def test_inputs_residuals_weights_and_errors():
    case, steps = random_case(7), np.arange(26)
    found, (_, states, inputs) = je.recover(*as_problem(case)), solved(case)
    assert_allclose(found.input(steps[:-1]), inputs, atol=1e-7)
    present, W = ~np.isnan(case.y), whitening(case)
    residuals = W @ (case.y - states @ case.H.T)[present]
    weights = np.minimum(1, case.threshold / abs(residuals))
    assert_allclose(found.residuals["y"][present], residuals, atol=1e-6)
    assert_allclose(found.weights["y"][present], weights, atol=1e-6)
    assert np.isnan(found.residuals["y"][~present]).all() and weights.min() < 0.2

    # The errors are those of weighted least squares, with no limits.
    maps = [np.eye(3, 53)]
    for k in range(25):
        maps.append(case.F @ maps[-1] + case.B @ np.eye(2, 53, 3 + 2 * k))
    seen = W @ (case.H @ np.array(maps))[present]
    prior = np.diag(np.concatenate([case.Q0, np.tile(1 / case.V, 25)]))
    cov = np.linalg.inv(prior + seen.T @ (weights[:, None] * seen))
    assert_allclose(found.state_cov(11), maps[11] @ cov @ maps[11].T, rtol=1e-6)


@pytest.mark.longest
def test_derivatives_in_every_array():
    case, rng = random_case(8), np.random.default_rng(0)
    sizes = (np.where(np.isfinite(x), abs(x) + 0.01, 0) for x in case)
    direction = Case(*(size * rng.normal(size=size.shape) for size in sizes))
    direction = direction._replace(R=case.R * np.array([[1, 0.5], [0.5, 2]]))
    weights = rng.normal(size=(26, 3))

    def moved(step):
        return Case(*(x + step * dx for x, dx in zip(case, direction, strict=True)))

    def of_jaxest(case):
        problem, data = as_problem(case)
        found = je.recover(problem, data)
        mean = found.estimate(je.InputMean([1.0, -2.0], 0, 25))
        return found.misfit / 100 + (weights * found.state(problem.sensors["y"].ts)).sum() + mean

    def of_cvxpy(case):
        misfit, states, inputs = solved(case)
        return misfit / 100 + (weights * states).sum() + inputs.mean(0) @ [1, -2]

    expected = (of_cvxpy(moved(1e-5)) - of_cvxpy(moved(-1e-5))) / 2e-5
    gradient = jax.jit(jax.grad(of_jaxest))(case)
    reverse = sum(np.sum(g * dx) for g, dx in zip(gradient, direction, strict=True))
    assert_allclose(reverse, expected, rtol=1e-5)


@pytest.mark.longest
def test_a_batch_of_problems_of_which_one_has_no_answer():
    def with_covariances(case):
        problem, data = as_problem(case)
        prior = je.Gaussian(1 / case.Q0, case.V, case.x0, case.f0)
        problem = je.Problem(
            problem.system, prior, problem.sensors, constraints=problem.constraints
        )
        found = je.recover(problem, data, throw=False)
        return found.misfit, found.state(problem.sensors["y"].ts), found.result

    cases = [random_case(seed) for seed in range(10, 20)]
    held = {"lower": np.full(3, 50.0), "upper": np.full(3, 51.0), "most": np.full(2, 0.7)}
    cases[3] = cases[3]._replace(**held)
    misfits, states, results = jax.vmap(with_covariances)(
        Case(*map(np.stack, zip(*cases, strict=True)))
    )
    assert solved(cases[3]) is None and np.isnan(states[3]).all()
    assert (results == je.RESULTS.infeasible_limits).tolist() == [i == 3 for i in range(10)]
    for i in {*range(10)} - {3}:
        assert_agrees((misfits[i], states[i]), solved(cases[i]))
