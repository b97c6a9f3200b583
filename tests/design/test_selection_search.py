"""The search of `select_sensors` against every subset, on random linear regressions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxest.design.selection import tree
from jaxest.design.selection.costs import Costs
from jaxest.design.selection.estimator import estimator_of
from jaxest.design.selection.limits import Deadline, checked_limits
from jaxest.design.selection.precision import Case, expansion, tangent, worst_direction
from jaxest.design.selection.readings import Readings

CRITERIA = {
    "A": np.trace,
    "D": lambda M: np.linalg.det(M) ** (1 / len(M)),
    "E": lambda M: np.linalg.norm(M, 2),
    "worst": lambda M: M.diagonal().max(),
}


class Regression:
    """Targets T x and readings Z x + noise, for x of unit covariance, in information form."""

    def __init__(self, rng, m, K=None):
        n, N, K = rng.integers(3, 9), rng.integers(1, 4), K or rng.integers(1, 4)
        self.Z = (
            rng.normal(size=(m, N, n)) * 10 ** rng.uniform(-1, 1.5) * rng.lognormal(size=(m, 1, 1))
        )
        self.Z[1], self.Z[2] = self.Z[0], 0  # twins, and a channel that sees nothing
        self.T = rng.normal(size=(K, n))
        cov = np.einsum("ian,jbn->iajb", self.Z, self.Z)
        self.readings = Readings(cov, self.Z @ self.T.T, self.T @ self.T.T)

    def errors(self, weights):
        information = np.einsum("i,ian,iak->nk", weights, self.Z, self.Z) + np.eye(self.T.shape[1])
        return self.T @ np.linalg.solve(information, self.T.T)

    def every_cost(self, kind, failures, count, prices, budget):
        m, intact, costs = len(self.Z), {}, {}
        for size in range(count + 1):
            for members in itertools.combinations(range(m), size):
                if prices[list(members)].sum() <= budget:
                    intact[members] = CRITERIA[kind](self.errors(np.isin(np.arange(m), members)))
                    left = itertools.combinations(members, max(size - failures, 0))
                    costs[members] = max(intact[x] for x in left)
        return costs


class Steps(Deadline):
    """A deadline that passes after it has been asked so many times."""

    def __init__(self, steps):
        self.left = steps

    @property
    def has_passed(self):
        self.left -= 1
        return self.left < 0


def question(seed):
    rng, m = np.random.default_rng(seed), 10
    model, kind, failures = Regression(rng, m), list(CRITERIA)[seed % 4], seed // 4 % 3
    count, prices, budget = int(rng.integers(3, 6)), np.zeros(m), 0.0
    if style := rng.integers(3):
        prices = rng.integers(0, 5, m) * rng.uniform(0.8, 1.2, m) ** rng.integers(2)
        count, budget = (count if style == 1 else m), np.sort(prices)[:3].sum() + rng.integers(1, 6)
    limits = checked_limits(m, count, prices, budget, failures)
    every = model.every_cost(kind, failures, count, prices, budget)
    return Costs(model.readings, kind, failures), limits, every


SEEDS = [*range(12), *(pytest.param(x, marks=pytest.mark.slow) for x in range(12, 48))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("most_sets", [3, 10_000])
def test_the_tree_alone_finds_the_best_set_and_its_bound_always_holds(seed, most_sets, monkeypatch):
    costs, limits, every = question(seed)
    least = min(every.values())
    monkeypatch.setattr(tree, "_MOST_SETS", most_sets)
    monkeypatch.setattr(tree, "_MOST_SETS_WITH_FAILURES", most_sets)
    # Exchanges would find the best set at once, and so hide a bound that cuts it off.
    monkeypatch.setattr(tree.Heuristics, "exchanged", lambda _, members: members)
    monkeypatch.setattr(tree.Heuristics, "changed", lambda _, members: members)

    def check(search):
        assert 0 < search.lower_bound <= least * (1 + 1e-9)
        assert_allclose(search.cost, every[search.best], rtol=1e-9)

    search = tree.Search(costs, limits, Deadline(np.inf), lambda _: None)
    search.run(0.0, check)
    assert_allclose([search.cost, search.lower_bound], least, rtol=1e-9)


@pytest.mark.parametrize("seed", [1, 4, 6, 11])
def test_the_bound_holds_wherever_the_time_runs_out(seed, monkeypatch):
    costs, limits, every = question(seed)
    monkeypatch.setattr(tree, "_MOST_SETS", 20)
    for steps in [*range(0, 60, 3), 100, 200]:
        search = tree.Search(costs, limits, Steps(steps), lambda _: None)
        search.run(0.0, lambda _: None)
        assert 0 < search.lower_bound <= min(every.values()) * (1 + 1e-9)
        assert_allclose(search.cost, every[search.best], rtol=1e-9)


@pytest.mark.parametrize("kind", CRITERIA)
def test_the_derivatives_of_the_precision_against_differences(kind):
    rng = np.random.default_rng(2)
    model, weights = Regression(rng, 6, K=3), rng.uniform(0.2, 0.9, 6)
    case = Case((), worst_direction(model.errors(weights), kind))
    at = lambda w: expansion(estimator_of(model.readings, w), w, kind, case)
    value, gradient, hessian = at(weights)
    steps = 1e-5 * np.eye(6)
    precision = lambda w: 1 / CRITERIA[kind](model.errors(w))
    slopes = [(precision(weights + h) - precision(weights - h)) / 2e-5 for h in steps]
    curvature = [(at(weights + h)[1] - at(weights - h)[1]) / 2e-5 for h in steps]
    assert_allclose(value, precision(weights), rtol=1e-10)
    assert_allclose(gradient, slopes, atol=1e-7 * value)
    assert_allclose(tangent(model.readings, weights, kind, case)[1], slopes, atol=1e-7 * value)
    assert_allclose(hessian, curvature, atol=1e-6 * value)


def test_useless_channels_do_not_hold_up_the_proof():
    rng = np.random.default_rng(0)
    Z = np.r_[rng.normal(size=(3, 4)), np.zeros((197, 4))]
    readings = Readings((Z @ Z.T)[:, None, :, None], Z[:, None, :1], np.eye(1))
    limits = checked_limits(200, 10, None, None, 0)
    search = tree.Search(Costs(readings, "A", 0), limits, Steps(1000), lambda _: None)
    search.run(0.0, lambda _: None)
    assert search.is_within(0) and search.best[:3] == (0, 1, 2)
