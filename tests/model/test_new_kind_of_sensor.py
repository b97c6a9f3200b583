"""The architecture page's recipe for a new kind of sensor, as it is written there."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
STARTS, ENDS, MEANS = np.array([0.0, 1, 3]), np.array([1.0, 2.5, 5]), np.array([1.0, 0.6, 0.1])
WIDTHS, TARGET = ENDS - STARTS, je.StateAt(1.0, 2.0)


@pytest.fixture(scope="module")
def totals():
    (code,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    exec(code, names := {})
    return names["Totals"]


def problem_with(sensor):
    return je.Problem(je.LinearSystem(-0.5, 1.0, t1=5), je.Gaussian(1.0, 0.3), {"y": sensor})


@pytest.mark.slow
def test_totals_tell_what_means_do(totals):
    new = problem_with(totals(STARTS, ENDS, 1.0, je.White(0.1 * WIDTHS**2)))
    old = problem_with(je.Averages(STARTS, ENDS, 1.0, je.White(0.1)))
    found, wanted = je.recover(new, {"y": MEANS * WIDTHS}), je.recover(old, {"y": MEANS})
    assert_allclose(found.estimate(TARGET), wanted.estimate(TARGET), rtol=1e-10)
    assert_allclose(found.sigma(TARGET), wanted.sigma(TARGET), rtol=1e-10)


def test_it_is_checked_like_any_other(totals):
    with pytest.raises(ValueError, match="Totals: each window must end after it starts"):
        totals(ENDS, STARTS, 1.0, je.White(0.1))
    with pytest.raises(ValueError, match="ts must lie in the horizon"):
        problem_with(totals([4.0], [6.0], 1.0, je.White(0.1)))
    with pytest.raises(ValueError, match="need kalman_bucy"):
        je.start_filter(problem_with(totals(STARTS, ENDS, 1.0, je.White(0.1))))


@pytest.mark.slow
@pytest.mark.longest
def test_every_linear_estimator_takes_it(totals):
    def both(ends):
        widths = ends - STARTS
        new = totals(STARTS, ends, 1.0, je.White(0.1 * widths**2))
        old = je.Averages(STARTS, ends, 1.0, je.White(0.1), overlap=1)
        return problem_with(new), problem_with(old)

    new, old = both(ENDS)
    slopes = [
        jax.grad(lambda ends, i=i: je.minimax_cost(both(ends)[i], TARGET))(ENDS - 0.1)
        for i in (0, 1)
    ]
    assert_allclose(*slopes, rtol=1e-8)
    weights = [je.guarantee(problem, TARGET).weights["y"] for problem in (new, old)]
    assert_allclose(weights[0] * WIDTHS, weights[1], rtol=1e-9)
    means = (
        je.kalman_bucy(new, {"y": MEANS * WIDTHS}, ENDS),
        je.kalman_bucy(old, {"y": MEANS}, ENDS),
    )
    assert_allclose(means[0].mean, means[1].mean, rtol=1e-9)
    drawn = [je.simulate(problem, jax.random.key(0)).data["y"] for problem in (new, old)]
    assert_allclose(np.ravel(drawn[0]), np.ravel(drawn[1]) * WIDTHS, rtol=1e-9)
