"""Readings and times as users hold them."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from jaxest.model.arrays import as_float

PLAIN = np.array([[1.0, np.nan], [np.nan, np.nan], [3.0, 4.0]])
MASKED = np.ma.array([[1, 99], [99, 99], [3, 4]], mask=np.isnan(PLAIN))
FRAME = pd.DataFrame(
    {"a": pd.array([1, None, 3], "Int64"), "b": pd.array([None, None, 4], "Float64")}
)
FORMS = [
    MASKED,
    list(MASKED),
    [list(row) for row in MASKED],
    [[1, None], None, (3, 4)],
    [[1, np.nan], np.nan, [3, 4]],
    [[1, pd.NA], [None, None], np.array([3, 4])],
    FRAME,
    FRAME.to_numpy(),
    [row for _, row in FRAME.iterrows()],
    pd.Series([[1, None], None, [3, 4]]),
]


def two_channels():
    sensor = je.Points([0.2, 0.5, 0.9], np.eye(2), je.White(1.0))
    return je.Problem(je.LinearSystem(-np.eye(2), t1=1), je.Gaussian(1.0), {"y": sensor})


@pytest.mark.parametrize("given", FORMS)
def test_whatever_marks_a_gap_becomes_nan(given):
    assert_array_equal(as_float(given, "y"), PLAIN)
    assert_array_equal(je.Signal([0, 1, 2], given).values, PLAIN)


def test_gaps_beside_traced_numbers():
    assert_array_equal(jax.jit(lambda x: as_float([[x, None], None, MASKED[2]], "y"))(1.0), PLAIN)


@pytest.mark.slow
def test_estimators_leave_the_gaps_out():
    problem, target = two_channels(), je.Functional([1, 1])
    right = je.recover(problem, {"y": PLAIN})
    for given in (list(MASKED), FRAME):
        assert_array_equal(je.recover(problem, {"y": given}).x0, right.x0)
    for gaps in (list(MASKED), FRAME, FRAME.isna().astype("boolean")):
        assert_allclose(
            je.guarantee(problem, target, missing={"y": gaps}).sigma, right.sigma(target)
        )
    assert_allclose(je.recover(problem, {"y": None}).x0_sigma, 1)


STEPS = np.arange(1, 31)
GRIDS = [STEPS * 0.1, STEPS / 10, np.cumsum(np.full(30, 0.1))]


def dosed(reading_times, dose_times):
    system = je.LinearSystem(-1.0, 1.0, t1=3, jumps=je.Jumps(dose_times, 1.0))
    gain = je.Signal(np.append(0, dose_times), np.arange(1.0, 32), hold=True)
    return je.Problem(
        system, je.Gaussian(1.0, 1.0), {"y": je.Points(reading_times, gain, je.White(1.0))}
    )


@pytest.mark.slow
def test_times_that_differ_by_rounding_are_one_time():
    def answers(readings, doses, asked):
        problem, data = dosed(readings, doses), {"y": np.sin(STEPS)}
        found = je.recover(problem, data)
        return je.kalman_bucy(problem, data, asked).mean, found.state(asked), found.input(asked)

    right = answers(*[GRIDS[1]] * 3)
    for grids in [(0, 1, 1), (1, 0, 2), (2, 0, 1), (0, 2, 1), (1, 2, 0)]:
        assert_allclose(answers(*(GRIDS[i] for i in grids)), right, atol=1e-11)


@pytest.mark.slow
def test_a_running_filter_and_hard_bounds_count_a_dose_at_their_own_time():
    running = je.start_filter(dosed(GRIDS[1], GRIDS[0]))
    for t in (0.1, 0.2, 0.3, 0.1 * 3, 0.3):
        running = running.update(t, {"y": None})
        assert_allclose(running.mean, np.exp(-0.1 * np.arange(round(10 * t))).sum())
    problem = je.Problem(je.LinearSystem(0.0, t1=3, jumps=je.Jumps(GRIDS[0], 1.0)), je.Box(0, 0))
    assert_allclose(je.bounds(problem, {}, [1.0], at=0.3).value, 3)


def test_a_knot_beyond_the_horizon_does_not_act_at_its_end():
    def cost(t):
        system = je.LinearSystem(je.Signal([0, 2], [-1.0, -5.0], hold=True), t1=1)
        return je.minimax_cost(je.Problem(system, je.Gaussian(1.0)), je.StateAt(1.0, t))

    assert_allclose(jax.jit(jax.grad(cost))(1.0), -2 * np.exp(-2))
