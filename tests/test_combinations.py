"""A stationary start and a mass, together with limits, new numbers, horizons and forecasts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

pytestmark = [pytest.mark.slow, pytest.mark.longest]

TS, YS = [0.5, 1.0, 1.5, 2.0], [0.9, -0.4, 0.3, 1.2]


def tank(stationary, rate=1.0, **more):
    """2 dx/dt = -2 rate x + 2 f + 1, or the same without its mass and with its moments written."""
    sensors = {"y": je.Points(TS, 1, je.White(0.04))}
    if stationary:
        system = je.LinearSystem(-2 * rate, 2, t1=2, known=1, mass=2)
        return je.Problem(system, je.Gaussian("stationary", 3.0), sensors, **more)
    system = je.LinearSystem(-rate, 1, t1=2, known=0.5)
    return je.Problem(system, je.Gaussian(1.5, 3.0, x0=0.5), sensors, **more)


def test_limits_and_a_forecast():
    limits, plan = {"constraints": je.Box(0, np.inf)}, np.array([1.0, 3.0])
    found, wanted = (je.recover(tank(x, **limits), {"y": YS}) for x in (True, False))
    assert_allclose(found.state(TS), wanted.state(TS), atol=1e-9)
    assert_allclose(found.misfit, wanted.misfit, rtol=1e-8)
    ahead = found.forecast([3, 4], known=je.Signal([2, 4], 2 * plan))
    right = wanted.forecast([3, 4], known=je.Signal([2, 4], plan))
    assert_allclose([ahead.mean, ahead.sigma], [right.mean, right.sigma], rtol=1e-8)


@pytest.mark.parametrize("window", [None, 3])
def test_new_numbers_after_saving(window, tmp_path):
    ends, more = [], {"constraints": je.Box(0, np.inf)} if window else {}
    for stationary in (True, False):
        running = je.start_filter(tank(stationary, **more), window=window)
        for t, y, rate in zip(TS, YS, [0.5, 1.0, -0.2, 2.0], strict=True):  # one is unstable
            now = tank(stationary, rate, **more)
            running = running.update(t, {"y": y}, problem=now, known=0.3 * (1 + stationary))
            if t == 1:
                je.save(running, tmp_path / "filter.jaxest")
                running = je.load(tmp_path / "filter.jaxest")
        ends.append([running.mean, running.sigma, running.forecast([3]).mean[0]])
    assert_allclose(*ends, rtol=1e-8)
