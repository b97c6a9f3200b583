"""Published problems with limits and outliers. The figures are from CVXPY and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

from .models import nile, reactor, tank

YEARS = [1913, 1920, 1970]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "slip", "misfit", "levels"),
    [
        (je.Huber, False, 93.019995, [820.84031, 828.78024, 793.85146]),
        (je.White, True, 3144.2645, [928.84817, 1973.4086, 798.37065]),
        (je.Huber, True, 252.40851, [827.05742, 862.40377, 793.85148]),
    ],
)
def test_the_nile(noise, slip, misfit, levels):
    problem, data = nile(noise(15099.0), slip)
    found = je.recover(problem, data)
    assert_allclose(found.misfit, misfit, rtol=1e-7)
    assert_allclose(found.state(YEARS)[:, 0], levels, rtol=1e-7)
    errors = (data["flow"] - found.state(problem.sensors["flow"].ts)[:, 0]) / np.sqrt(15099)
    assert_allclose(found.residuals["flow"], errors, atol=1e-9)
    weights = np.minimum(1, 1.345 / abs(errors)) if noise is je.Huber else np.ones(100)
    assert_allclose(found.weights["flow"], weights, rtol=1e-9)


def test_spills_into_a_tank():
    problem, data = tank()
    found = je.recover(problem, data)
    assert_allclose(found.misfit, 32.437354, atol=1e-6)
    states = found.state(np.arange(41))
    assert_allclose(states[40], [0.673477, 2.703341], atol=2e-6)
    assert states.min() > -1e-12
    assert_allclose(
        je.recover(*tank(last=20)).state(np.arange(21))[20], [0.916985, 2.062628], atol=2e-6
    )


@pytest.mark.slow
def test_every_question_about_the_tank_keeps_its_limits():
    found, free = je.recover(*tank()), je.recover(*tank(None))
    assert_allclose(free.misfit, 24.832299, atol=1e-6)
    inputs = found.input(np.arange(40))[:, 0]
    assert_allclose(inputs[np.array([4, 5, 6, 15])], [0.515399, 2.784560, 0.691092, 0], atol=1e-6)
    assert inputs.min() > -1e-12
    assert_allclose(found.state(40), [0.673477, 2.703341], atol=2e-6)
    assert_allclose(found.estimate(je.InputAt(1.0, 5)), 2.784560, atol=1e-6)
    # An estimate that sits at 0 is not known to be 0.
    assert_allclose(found.sigma(je.InputAt(1.0, 15)), free.sigma(je.InputAt(1.0, 15)), rtol=1e-12)
    assert_allclose(found.state_cov([0, 3, 40]), free.state_cov([0, 3, 40]), rtol=1e-12)


@pytest.mark.slow
def test_a_batch_reactor():
    found = je.recover(*reactor(je.Box(0, np.inf)))
    assert_allclose(found.x0, [0.489834, 0.042027, 0.020019], atol=1e-5)
    assert_allclose(found.misfit, 182.70833, atol=1e-5)
    assert_allclose(found.state(30), [0.012424, 0.185877, 0.664209], atol=1e-5)
