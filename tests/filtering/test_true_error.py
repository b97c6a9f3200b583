import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from tests.references import embedding, field_error, string


def error(alpha, modes=4):
    P = je.true_error(string(modes), string(16), [4.0], alpha, embedding=embedding(modes, 16))
    return field_error(P[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "true"),
    [(1e-1, 0.05271959), (1e-2, 0.02040428), (1e-4, 0.01227159), (1e-6, 0.01560571)],
)
def test_true_error_of_four_modes_on_sixteen(alpha, true):
    assert_allclose(error(alpha), true, rtol=1e-6)


@pytest.mark.slow
def test_best_alpha():
    weight = np.arange(32) < 16
    choice = je.alpha_from_truth(
        string(4), string(16), [4.0], 1e-5, 1e-2, weight=weight, embedding=embedding(4, 16)
    )
    assert_allclose(choice.alpha, 2.10e-4, rtol=3e-3)
    assert_allclose(choice.value, 0.01205506, rtol=1e-6)
    assert not choice.at_limit
    choice = je.alpha_from_truth(
        string(4), string(16), [4.0], 1e-3, 1e-2, weight=weight, embedding=embedding(4, 16)
    )
    assert choice.at_limit and np.isclose(choice.alpha, 1e-3)


def mismatched(wrong, wrap=lambda x: x):
    known = je.Signal([0, 0.8, 2], [[0, 1], [1 + wrong, 0], [0, 0]])
    A, jumps = np.array([[-1, 2 + wrong], [-1, -0.5]]), je.Jumps([0.6 + wrong], [1, wrong])
    system = je.LinearSystem(wrap(A), [0, 1], t1=2, known=known, jumps=jumps)
    sensors = {
        "p": je.Points([0.5, 1.2], [[1, wrong], [1, 1]], je.White([0.1 + wrong, 0.3]), [1, 2]),
        "c": je.Interval(0.3, 1.7, [wrong, 1], je.White(0.2 - wrong / 2)),
    }
    return je.Problem(system, je.Gaussian([1, 2 + wrong], 1 + wrong, x0=[wrong, 1]), sensors)


@pytest.mark.slow
def test_an_exact_model_has_the_error_it_claims():
    problem = mismatched(0.0)
    assert_allclose(
        je.true_error(problem, problem, [1.2, 2]), je.riccati(problem, [1.2, 2]), rtol=1e-10
    )


@pytest.mark.slow
@pytest.mark.longest
def test_a_wrong_model_agrees_with_lemma_one():
    model, truth, c = mismatched(0.0), mismatched(0.3), np.array([1.0, -2])
    found = je.true_error(model, truth, [1.2, 2])[1]
    assert_allclose(c @ found @ c, je.true_cost(model, truth, je.StateAt(c, 2)), rtol=1e-5)


@pytest.mark.slow
def test_functions_of_time_agree_with_constants():
    model, wrap = mismatched(0.0), lambda A: lambda t: A
    expected = je.true_error(model, mismatched(0.3), [1.2, 2], 0.1)
    assert_allclose(je.true_error(model, mismatched(0.3, wrap), [1.2, 2], 0.1), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
def test_gradient_in_alpha_and_positions():
    def cost(x):
        P = je.true_error(
            string(2, x[1:]), string(4, x[1:]), [4.0], x[0], embedding=embedding(2, 4)
        )
        return field_error(P[0])

    both, x = jax.jit(jax.value_and_grad(cost)), np.array([1e-3, 0.23, 0.61])
    expected = [(both(x + d)[0] - both(x - d)[0]) / (2 * d.sum()) for d in 1e-5 * np.diag(x)]
    assert_allclose(both(x)[1], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_derivatives_in_a_time_that_ties_with_another():
    model, truth, x = string(1), string(2), np.array([2.0, 0.01])

    def cost(t, alpha):
        ts = jnp.array([2.0, t])
        return je.true_error(model, truth, ts, alpha, embedding=embedding(1, 2))[1, 0, 0]

    slope_of = lambda f: (f(2 + 1e-5, x[1]) - f(2 - 1e-5, x[1])) / 2e-5
    assert_allclose(jax.jit(jax.grad(cost))(*x), slope_of(cost), rtol=1e-6)
    in_alpha = jax.jit(jax.grad(cost, 1))
    assert_allclose(jax.jacfwd(in_alpha)(*x), slope_of(in_alpha), rtol=1e-6)


def test_mismatched_problems_are_refused():
    with pytest.raises(ValueError, match="embedding"):
        je.true_error(string(2), string(4), [1.0])
    other = eqx.tree_at(lambda p: p.sensors["u"].end, string(2), jnp.array(3.0))
    with pytest.raises(ValueError, match="sensor 'u': end"):
        je.true_error(string(2), other, [1.0])


@pytest.mark.parametrize("method", ["likelihood", "discrepancy"])
@pytest.mark.slow
@pytest.mark.longest
def test_alpha_from_data_finds_noise_that_the_model_lacks(method):
    data = je.simulate(string(2, W=(0.0102, 0.0002)), jax.random.key(0), samples=401).data
    choice = je.alpha_from_data(string(2), data, 1e-7, 1e-1, method=method)
    assert 1.3e-4 < choice.alpha < 3e-4 and not choice.at_limit
    assert choice.value <= np.nanmin(choice.values)


@pytest.mark.slow
@pytest.mark.longest
def test_the_chosen_alpha_has_a_derivative():
    def chosen(R):
        build = lambda R: je.Problem(
            je.LinearSystem(-1, 1, t1=1),
            je.Gaussian(1, 1),
            {"y": je.Interval(0, 1, 1, je.White(R))},
        )
        return je.alpha_from_truth(build(0.0), build(R), 1.0, 1e-3, 1).alpha

    assert_allclose(jax.jit(jax.value_and_grad(chosen))(0.05), (0.05, 1), rtol=1e-5)


def test_the_rule_meets_the_theorems_condition():
    eps = np.array([1e-2, 1e-4, 1e-6])
    alpha = je.alpha_from_rule(eps, power=1.5)
    assert (np.diff(alpha) < 0).all() and (np.diff(eps**2 / alpha) < 0).all()
    with pytest.raises(ValueError, match="power"):
        je.alpha_from_rule(0.1, power=2)
