"""The positional estimator in a control loop: controls, no end, gaps, unknown inputs, resuming."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxest as je
from tests.bounded.stepwise import Stepwise, random_discrete

BOTH = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])


def in_time_order(problem, data):
    """(t, sensor, y) of every reading, and the problem with its samples in that order."""
    sensors, readings = {}, []
    for name, sensor in problem.sensors.items():
        order = np.argsort(sensor.ts)
        noise = je.Bounded(*(np.array(x)[order] for x in (sensor.noise.lower, sensor.noise.upper)))
        terms = {"feedthrough": sensor.feedthrough, "known": sensor.known}
        sensors[name] = je.Points(np.array(sensor.ts)[order], sensor.H, noise, **terms)
        readings += [(float(sensor.ts[i]), name, data[name][i]) for i in order]
    return je.Problem(problem.system, problem.prior, sensors), sorted(readings, key=lambda x: x[:2])


@pytest.mark.slow
@pytest.mark.parametrize(("current", "capacity"), [(True, 30), (False, 30), (True, 6)])
def test_a_discrete_system_with_an_unknown_input(current, capacity):
    for seed, kind in enumerate(["plain", "exact", "singular", "unstable", "quantised"] * 2):
        problem, data, directions = random_discrete(seed, kind)
        expected = Stepwise(problem, data).bounds(directions, 2.0 if current else None)
        ordered, readings = in_time_order(problem, data)
        estimator = je.PositionalEstimator(ordered, directions, current=current, capacity=capacity)
        for _, name, y in readings:
            estimator, found = estimator.update(y, sensor=name)
        assert found.exact == (capacity == 30) and found.result == je.RESULTS.successful
        assert np.all(found.value >= expected - 1e-9)
        if found.exact:
            assert_allclose(found.value, expected, atol=1e-8)
            assert_allclose(np.sum(found.state * directions, axis=1), expected, atol=1e-7)


def loop(A, count, disturbance, seed=0):
    """A run under feedback with steps of 0.1: the times, controls, readings and true states."""
    rng, x, rows = np.random.default_rng(seed), np.array([0.3, -0.2]), []
    step = expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]) * 0.02)[:2]
    for k in range(1, count + 1):
        control = np.array([0, np.sin(0.07 * k) - 4 * x[0] - 2 * x[1]])
        for f in disturbance * np.sign(np.sin(0.2 * k) + rng.normal(size=5)):
            x = step @ np.r_[x, control + np.array([0, f])]
        y = np.nan if k % 7 == 0 else x[0] + 0.05 * np.clip(rng.normal(), -1, 1)
        rows.append((0.1 * k, control, y, x))
    return tuple(map(np.array, zip(*rows, strict=True)))


def endless(A, disturbance, t1=np.inf, ts=(), known=None):
    system = je.LinearSystem(A, [0, 1] if disturbance else None, t1=t1, known=known)
    prior = je.Box(-1, 1, input=(-disturbance, disturbance) if disturbance else None)
    return je.Problem(system, prior, {"s": je.Points(ts, [1, 0], je.Bounded(-0.05, 0.05))})


def run(estimator, ts, controls, ys):
    step = lambda estimator, x: estimator.update(x[2], x[0], known=x[1])
    return jax.lax.scan(step, estimator, (ts, controls, ys))


DAMPED, UPRIGHT = np.array([[0, 1], [-1, -0.3]]), np.array([[0, 1], [2.0, 0]])


@pytest.mark.slow
def test_controls_and_a_missing_reading_with_no_end():
    ts, controls, ys, _ = loop(DAMPED, 20, 0)
    estimator = je.PositionalEstimator(endless(DAMPED, 0), BOTH, current=True)
    for t, control, y in zip(ts, controls, ys, strict=True):
        estimator, found = estimator.update(None if np.isnan(y) else y, t, known=control)
    whole = endless(DAMPED, 0, 2.0, ts, je.Signal(ts - 0.1, controls, hold=True))
    assert_allclose(found.value, je.bounds(whole, {"s": ys}, BOTH, at=2.0).value, atol=1e-10)
    with pytest.raises(ValueError, match="must not go back"):
        estimator.update(0.0, 1.0)
    with pytest.raises(ValueError, match="known has shape"):
        estimator.update(0.0, 3.0, known=[1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", [0, 0.2])
@pytest.mark.longest
def test_a_long_run_holds_the_truth_and_can_be_resumed(disturbance, tmp_path):
    A = UPRIGHT if disturbance else DAMPED
    ts, controls, ys, states = loop(A, 600, disturbance)
    start = je.PositionalEstimator(endless(A, disturbance), BOTH, current=True)
    found = run(start, ts, controls, ys)[1]
    assert np.all(found.result == je.RESULTS.successful)
    assert np.all(found.value >= states @ BOTH.T - 1e-9)
    assert np.max(found.value[100:, 0] + found.value[100:, 1]) < 0.2

    paused = run(start, ts[:300], controls[:300], ys[:300])[0]
    je.save(paused, tmp_path / "paused.jaxest")
    resumed = je.load(tmp_path / "paused.jaxest")
    for i in range(300, 310):
        resumed, now = resumed.update(ys[i], ts[i], known=controls[i])
        assert_allclose(now.value, found.value[i], atol=1e-10)
    with pytest.raises(ValueError, match="state"):
        je.PositionalEstimator(start.problem, BOTH, current=True, capacity=5, state=paused.state)


@pytest.mark.slow
@pytest.mark.longest
def test_the_window_is_nearly_as_tight_as_the_whole_record():
    ts, controls, ys, _ = loop(DAMPED, 100, 0.2)
    start = je.PositionalEstimator(endless(DAMPED, 0.2), BOTH, current=True)
    live = np.array(run(start, ts, controls, ys)[1].value[-1])
    whole = endless(DAMPED, 0.2, 10.0, ts, je.Signal(ts - 0.1, controls, hold=True))
    found = je.bounds(whole, {"s": ys}, BOTH, at=10.0)
    assert np.all(live >= found.value - found.suboptimality)
    assert np.all(live[::2] + live[1::2] < 1.1 * (found.value[::2] + found.value[1::2]))
    with pytest.raises(Exception, match="contradict"):
        start.update(0.3, 0.1)[0].update(0.9, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", [0, 0.2])
@pytest.mark.longest
def test_derivatives_match_differences(disturbance):
    ts, controls, ys, _ = loop(DAMPED, 12, disturbance / 2)

    def last(theta):
        problem = endless(DAMPED * (1 + theta[0]), disturbance)
        start = je.PositionalEstimator(problem, [1, 0.5], current=True, capacity=8)
        found = run(start, ts * (1 + theta[1]), controls * (1 + theta[2]), ys + theta[3])[1]
        return found.value[-1] + found.state[-1, 0]

    both = jax.jit(jax.value_and_grad(last))
    differences = [(both(h)[0] - both(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(both(np.zeros(4))[1], differences, atol=1e-5)


@pytest.mark.slow
def test_stored_estimators_go_on():
    """One without and one with an unknown input, saved in the middle of a run."""
    for stored in je.load(Path(__file__).parent / "samples" / "positional.jaxest"):
        y, t, control = stored["next"]
        found = stored["estimator"].update(y, t, known=control)[1]
        assert_allclose(found.value, stored["bounds"].value, atol=1e-10)
