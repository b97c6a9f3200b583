"""An unknown input in continuous time: bounds must hold for every input, and be nearly attained."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxest as je
from tests.bounded.building import shear_building
from tests.bounded.stepwise import Stepwise, sampled

pytestmark = pytest.mark.slow
BOTH = np.array([[1.0, 0], [-1, 0]])


def test_the_range_of_a_floor_is_tight_by_default():
    """With 800 pieces, HiGHS attains [-1.334, -0.442] mm. Nothing is outside [-1.337, -0.439]."""
    problem, data = shear_building()
    found = je.bounds(problem, data, np.outer([-1, 1], np.eye(12)[3]), at=1.0)
    assert np.all(found.value >= np.array([1.3335e-3, -0.4425e-3])) and found.converged.all()
    assert np.all(found.value - found.suboptimality <= np.array([1.3375e-3, -0.4385e-3]))
    assert found.value.sum() < 1.03 * (1.334e-3 - 0.442e-3)


@pytest.mark.longest
def test_pieces_are_added_until_the_gap_is_small():
    """Over 60 periods, the input that pumps an oscillator adds 4 in each."""
    system = je.LinearSystem([[0, 1], [-1, 0]], [0, 1], t1=120 * np.pi)
    problem = je.Problem(system, je.Box(0, 0, input=(-1, 1)))
    coarse = je.bounds(problem, {}, [1, 0], at=system.t1, rtol=None)
    found = je.bounds(problem, {}, [1, 0], at=system.t1)
    assert coarse.value - coarse.suboptimality < 200 and coarse.value > 240
    assert found.value - found.suboptimality <= 240 <= found.value and found.converged
    assert found.suboptimality < 0.05 * 240

    def at_limit(limit):
        scaled = je.Problem(system, je.Box(0, 0, input=(-limit, limit)))
        return je.bounds(scaled, {}, [1, 0], at=system.t1).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at_limit)))(np.array([1.0, 2.0]))
    assert_allclose(values, found.value * np.array([1, 2]), rtol=1e-6)
    assert_allclose(slopes, found.value, rtol=1e-6)


def oscillator(theta, feedthrough=None):
    """theta: a stiffness, a shift of the times, an error limit, an input limit, a shift of y."""
    system = je.LinearSystem(jnp.array([[0, 1], [-theta[0], -0.2]]), [0, 1], t1=4, known=[0, 0.1])
    ts = jnp.array([0.5, 1.0, 1.75, 2.6]) + theta[1]  # three coincide with the ends of pieces
    sensor = je.Points(ts, [1, 0], je.Bounded(-0.1, theta[2]), feedthrough=feedthrough)
    data = {"s": jnp.array([0.5, 0.25, -0.2, -0.3]) + theta[4] * jnp.arange(4)}
    return je.Problem(system, je.Box(-2, 2, input=(-0.5, theta[3])), {"s": sensor}), data


THETA = np.array([1.5, 0.0, 0.1, 0.3, 0.02])


@pytest.mark.parametrize("feedthrough", [None, 0.2])
def test_fine_steps_lie_between_the_inner_and_the_outer_bound(feedthrough):
    problem, data = oscillator(THETA, feedthrough)
    found = je.bounds(problem, data, BOTH, at=2.0)
    coarse, fine = (Stepwise(sampled(problem, n), data).bounds(BOTH, 2.0) for n in (400, 800))
    assert np.all(fine <= found.value) and np.all(found.suboptimality < 1e-3)
    # A step in which the input is felt cannot push as it likes. That error is of the first order.
    assert_allclose(found.value, 2 * fine - coarse, atol=5e-4)


@pytest.mark.parametrize("question", ["bound", "width"])
@pytest.mark.longest
def test_derivatives_match_differences(question):
    def answer(theta):
        problem, data = oscillator(theta)
        if question == "width":
            return je.worst_case_width(problem, [1, 0.5], at=2.0, rtol=None)
        return je.bounds(problem, data, [1, 0.5], at=2.0, rtol=None).value

    both = jax.jit(jax.value_and_grad(answer))
    apart = THETA + np.array([0, 1e-3, 0, 0, 0])
    differences = [(both(apart + h)[0] - both(apart - h)[0]) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert_allclose(both(apart)[1], differences, atol=2e-4)
    # Where a reading meets the end of a piece, an empty stage must not lose its derivative.
    assert_allclose(both(THETA)[1], both(THETA + np.array([0, -1e-7, 0, 0, 0]))[1], atol=1e-5)


def test_a_varying_system_with_a_jump():
    system = je.LinearSystem(
        lambda t: -jnp.cos(t), lambda t: jnp.sin(3 * t), t1=3, jumps=je.Jumps([1.0], 0.5)
    )
    problem = je.Problem(system, je.Box(-1, 1, input=(-0.2, 0.6)))
    carried = lambda t: np.exp(np.sin(t) - np.sin(3))
    gain = lambda t: carried(t) * max(-0.2 * np.sin(3 * t), 0.6 * np.sin(3 * t))
    exact = carried(0) + 0.5 * carried(1) + quad(gain, 0, 3, points=[np.pi / 3, 2 * np.pi / 3])[0]
    found = je.bounds(problem, {}, [1], at=3)
    assert found.value - found.suboptimality <= exact <= found.value < exact + 1e-3


def test_a_contradiction_is_named():
    problem, data = oscillator(THETA)
    data = {"s": data["s"].at[1].add(1.0)}
    clash, widening = je.conflict(problem, data), Stepwise(sampled(problem, 400), data).widening()
    assert 0.99 * widening < clash.widening <= widening and ("s", 1, 0) in clash.readings
    assert je.bounds(problem, data, BOTH, at=2.0, throw=False).result == je.RESULTS.contradictory
