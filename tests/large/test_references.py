"""A plume and a hot spot, against values that SciPy gave on Krylov spaces of several sizes."""

import tracemalloc

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from tests.large.models import READINGS, WELLS, hot_spot, plume

SLOPE = [-1.199e-4, 2.335e-4]  # of the cost with 100 cells, in the place of the seventh well


def moved(problem, at):
    return eqx.tree_at(lambda p: p.sensors["c"].H.at, problem, at)


def blind(problem):
    return je.Problem(problem.system, problem.prior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "cost", "prior", "estimate"),
    [
        (20, 2.7267172e-5, 0.11346490, 0.1940246),
        pytest.param(100, 3.0332665e-5, 0.11457260, 0.216975, marks=pytest.mark.longest),
    ],
)
def test_the_plume(cells, cost, prior, estimate):
    problem, target = plume(cells)
    assert_allclose(je.minimax_cost(problem, target), cost, rtol=1e-5)
    assert_allclose(je.minimax_cost(blind(problem), target), prior, rtol=1e-5)
    found = je.recover(problem, READINGS)
    assert_allclose(found.estimate(target), estimate, rtol=1e-5)
    assert_allclose(found.sigma(target) ** 2, cost, rtol=1e-5)
    assert_allclose(found.state(2.0) @ target.c, estimate, rtol=1e-4)


@pytest.mark.slow
def test_the_full_plume_forms_no_dense_matrix():
    problem, target = plume(100)
    tracemalloc.start()
    cost = je.minimax_cost(problem, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(cost, 3.0332665e-5, rtol=1e-5)
    assert peak < 8 * 10_201**2 / 3
    with pytest.raises(ValueError, match="reduce_model"):
        je.kalman_bucy(problem, READINGS, [2])
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda at: je.minimax_cost(moved(problem, at), target))(WELLS)


@pytest.mark.slow
@pytest.mark.longest
def test_the_gradient_of_the_full_plume():
    problem, target = plume(100)
    slopes = jax.grad(lambda at: je.minimax_cost(moved(problem, at), target))(WELLS)
    assert_allclose(slopes[6], SLOPE, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_the_plume_with_a_quarter_of_a_million_unknowns():
    problem, target = plume(500)
    assert_allclose(je.minimax_cost(problem, target), 3.0495e-5, rtol=1e-4)
    assert_allclose(je.minimax_cost(blind(problem), target), 0.11461796, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.longest
def test_wells_are_moved_on_the_reduced_plume_and_verified_on_the_full_one():
    problem, target = plume(100)
    small = je.reduce_model(problem, target)
    cost = lambda p: je.minimax_cost(p, small.target)
    assert_allclose(cost(small.problem), 3.0332665e-5, rtol=1e-3)
    slopes = jax.grad(lambda at: cost(moved(small.problem, at)))(WELLS)
    assert_allclose(slopes[6], SLOPE, rtol=1e-2)
    place = je.Free(lambda p: p.sensors["c"].H.at, je.Within(0.02, 0.98))
    design = je.optimise(cost, small.problem, place, starts=1, tolerance=1e-3)
    lower, upper = small.verify(design.best)
    exact = je.minimax_cost(moved(problem, design.best.sensors["c"].H.at), target)
    assert lower <= exact <= upper <= 1.01 * lower
    assert upper < 3.0332665e-5 / 4


def test_the_hot_spot():
    problem, target = hot_spot()
    assert_allclose(je.minimax_cost(problem, target) ** 0.5, 0.709290, rtol=1e-5)


@pytest.mark.slow
def test_the_reduced_hot_spot_keeps_what_modes_lose():
    problem, target = hot_spot()
    assert_allclose(je.minimax_cost(blind(problem), target) ** 0.5, 17.49980, rtol=1e-5)
    small = je.reduce_model(problem, target)
    assert small.size <= 40
    assert_allclose(je.minimax_cost(small.problem, small.target), 0.709290**2, rtol=1e-3)
    lower, upper = np.sqrt(small.verify())
    assert lower <= 0.7092905 and 0.7092895 <= upper <= 1.001 * lower


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("cells", [20, 30])
def test_probes_are_chosen_on_the_full_plume(cells):
    sites = np.array([[(i + 0.5) / 8, (j + 0.5) / 5] for i in range(8) for j in range(5)])
    problem, target = plume(cells, sites, np.linspace(0.5, 2, 4))
    chosen = je.select_sensors(problem, target, "c", count=5)
    assert_allclose(chosen.problem.sensors["c"].H.at, sites[chosen.indices])
    assert 0.99 * chosen.cost <= chosen.lower_bound <= chosen.cost
    if cells == 20:
        assert chosen.indices.tolist() == [7, 15, 25, 26, 31]
        assert_allclose(chosen.cost, 8.3285133e-5, rtol=1e-6)
    else:
        dense = eqx.tree_at(lambda p: p.system.A, chosen.problem, problem.system.A.toarray())
        assert_allclose(chosen.cost, je.minimax_cost(dense, target), rtol=1e-5)
