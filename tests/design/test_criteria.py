import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxest as je

OPTIONS = {"A": {}, "c": {"c": [1, -2, 0]}, "D": {}, "Ds": {"subset": [0, 1]}, "E": {}, "worst": {}}


@given(st.integers(0, 2**31))
def test_criteria_against_the_information_matrix(seed):
    rows = np.random.default_rng(seed).normal(size=(6, 3))
    M = rows.T @ rows
    errors, c = np.linalg.inv(M), np.array([1, -2, 0])
    expected = {
        "A": np.sum(1 / np.linalg.eigvalsh(M)),
        "c": c @ np.linalg.solve(M, c),
        "D": np.linalg.det(M) ** (-1 / 3),
        "Ds": (M[2, 2] / np.linalg.det(M)) ** 0.5,
        "E": 1 / np.linalg.eigvalsh(M)[0],
        "worst": errors.diagonal().max(),
    }
    for kind, options in OPTIONS.items():
        assert je.criterion(errors, kind, **options) == pytest.approx(expected[kind])


@pytest.mark.parametrize("kind", OPTIONS)
def test_derivatives_and_undetermined_targets(kind):
    value = jax.jit(lambda root: je.criterion(root @ root.T, kind, **OPTIONS[kind]))
    check_grads(value, (np.random.default_rng(0).normal(size=(3, 3)),), 1, eps=1e-6)
    assert np.isfinite(jax.grad(value)(np.eye(3))).all()
    errors = np.array([[1, 0, np.nan], [0, 1, np.inf], [np.nan, np.inf, np.inf]])
    expected = {"c": 5, "Ds": 1}.get(kind, np.inf)
    assert je.criterion(errors, kind, **OPTIONS[kind]) == expected
    assert np.isnan(je.criterion(np.full((3, 3), np.nan), kind, **OPTIONS[kind]))


def test_robust_forms():
    rng = np.random.default_rng(0)
    models, weights = rng.normal(size=7), rng.dirichlet(np.ones(7))
    objective, costs = lambda x, m: (x - m) ** 2, (0.3 - models) ** 2
    over = lambda **options: je.robust(objective, models, weights=weights, **options)(0.3)
    assert over() == pytest.approx(weights @ costs)
    assert over(risk="worst") == pytest.approx(costs.max())
    tail = scipy.optimize.linprog(
        -costs, A_eq=np.ones((1, 7)), b_eq=[1], bounds=[(0, w / 0.4) for w in weights]
    )
    assert over(risk="cvar", level=0.6) == pytest.approx(-tail.fun)
    worst = je.robust(lambda x, m: (x - m["at"]) ** 2, [{"at": m} for m in models], risk="worst")
    found = je.optimise(worst, 0.0, je.Free(lambda x: x, je.Within(-3, 3)))
    assert found.best == pytest.approx((models.min() + models.max()) / 2)


def test_efficiency():
    assert je.efficiency(lambda n: 1 / jnp.asarray(n), 3.0, 4.0) == pytest.approx(0.75)


def test_mistakes_are_named():
    for call, message in [
        (lambda: je.criterion(np.eye(2), "G"), "kind"),
        (lambda: je.criterion(np.eye(2), "c"), "c="),
        (lambda: je.criterion(np.eye(2), "Ds", subset=[2]), "subset"),
        (lambda: je.criterion(np.ones(2), "A"), "shape"),
        (lambda: je.robust(min, (np.ones(2), np.ones(3))), "first axis"),
        (lambda: je.robust(min, np.ones(2), level=1), "level"),
        (lambda: je.robust(min, np.ones(2), weights=[1, -1]), "weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
