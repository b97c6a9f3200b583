"""The positional estimator, against solving each position afresh."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from tests.bounded.judge import constraints, highs, random_problem


def afresh(problem, data, directions, count):
    rows = constraints(problem, {"s": np.where(np.arange(12)[:, None] < count, data["s"], np.nan)})
    return [highs(*rows, p) for p in directions]


@pytest.mark.slow
def test_every_position_from_a_python_loop():
    for seed in range(8):
        problem, data, directions, _ = random_problem(seed)
        estimator = je.PositionalEstimator(problem, directions)
        for count, y in enumerate(data["s"], 1):
            estimator, found = estimator.update(y, throw=False)
            if count % 3 == 1:
                assert_allclose(found.value, afresh(problem, data, directions, count), atol=1e-8)
        assert found.exact and found.time == problem.sensors["s"].ts[-1]


@pytest.mark.slow
def test_a_contradiction_lasts_but_the_estimator_before_it_carries_on():
    problem, data, directions, _ = random_problem(0)
    estimator, _ = je.PositionalEstimator(problem, directions).update(data["s"][0])
    with pytest.raises(eqx.EquinoxRuntimeError, match="contradict"):
        estimator.update([1e3, 1e3])
    failed, _ = estimator.update([1e3, 1e3], throw=False)
    assert failed.update(data["s"][2], throw=False)[1].result == je.RESULTS.contradictory
    assert_allclose(estimator.update(data["s"][1])[1].value, afresh(problem, data, directions, 2))


@pytest.mark.slow
def test_forgetting_keeps_the_bounds_true_and_never_loosens_them():
    problem, data, directions, _ = random_problem(0)
    estimator = je.PositionalEstimator(problem, directions, capacity=3)
    found = jax.lax.scan(je.PositionalEstimator.update, estimator, data["s"])[1]
    assert found.exact.tolist() == [True] + [False] * 11
    assert np.all(np.diff(found.value, axis=0) <= 1e-12)
    assert np.all(found.value[-1] >= np.array(afresh(problem, data, directions, 12)) - 1e-12)
    assert np.all(found.value[-1] < found.value[0])
