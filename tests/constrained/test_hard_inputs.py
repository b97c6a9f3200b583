"""What is refused, what fails, and priors and readings that leave nothing or everything open."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

from .models import POSITIVE, TANK, tank

TARGET = je.StateAt([1.0, 0.0], 3)
OTHERS = {
    "minimax_cost": lambda problem, data: je.minimax_cost(problem, TARGET),
    "guarantee": lambda problem, data: je.guarantee(problem, TARGET),
    "simulate": lambda problem, data: je.simulate(problem, jax.random.key(0)),
    "recover_states": lambda problem, data: je.recover_states(
        problem, {"level": [data["level"]]}, [0]
    ),
    "a family": lambda problem, data: je.recover(je.Family([problem]), data, tuned_for=TARGET),
}


@pytest.mark.parametrize("call", OTHERS.values(), ids=OTHERS)
def test_linear_estimators_refuse(call):
    with pytest.raises(ValueError, match="cannot honour the problem's constraints"):
        call(*tank())
    with pytest.raises(ValueError, match="cannot honour the Huber noise of sensor 'level'"):
        call(*tank(None, noise=je.Huber(1.0)))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ((0, 1), "constraints must be a Box or a Polytope"),
        (je.Box([0, 0, 0], 1), "constraints: lower"),
        (je.Polytope([1, 1, 1], 0), "constraints: G"),
        (je.Box(0, 1, input=(1, 0)), "constraints: input: lower must not exceed upper"),
        (je.Box(0, 1, input=([0, 0], 1)), "constraints: input: lower"),
    ],
)
def test_wrong_limits_are_named(constraints, message):
    with pytest.raises(ValueError, match=message):
        tank(constraints)


@pytest.mark.slow
def test_other_refusals():
    with pytest.raises(ValueError, match="the system has no unknown input"):
        je.Problem(je.LinearSystem(-1.0, t1=1), je.Gaussian(1.0), constraints=POSITIVE)
    with pytest.raises(ValueError, match="an Interval has no separate readings"):
        je.Interval(0, 1, 1.0, je.Huber(1.0))
    with pytest.raises(ValueError, match="start"):
        je.recover(*tank(), start=[1, 2, 3])
    with pytest.raises(ValueError, match="draw_states cannot honour"):
        je.recover(*tank()).draw_states(jax.random.key(0), [0])


@pytest.mark.slow
@pytest.mark.longest
def test_limits_that_nothing_satisfies_are_named():
    """With an input of at most 0.05, the first state must fall below 1 within a few steps."""
    problem, data = tank(je.Box([1, 0], [1.5, np.inf], input=(0, 0.05)))
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"`constraints`.*lower limit of state 0"):
        je.recover(problem, data)
    found = je.recover(problem, data, throw=False)
    assert found.result == je.RESULTS.infeasible_limits and np.isnan(found.x0).all()

    known = je.Problem(
        problem.system, je.Gaussian(0.0, 1.0, x0=[0, -0.01]), problem.sensors, constraints=POSITIVE
    )
    with pytest.raises(eqx.EquinoxRuntimeError, match="lower limit of state 1 at t = 0"):
        je.recover(known, data)


def by_nonnegative_least_squares(data, P0, sd=0.05):
    """The tank's states. They are positive if x0 and the inputs are."""
    from scipy.optimize import nnls

    maps = [np.eye(2, 42) * P0**0.5]
    for k in range(40):
        maps.append(TANK @ maps[-1] + np.outer([1, 0], np.eye(42)[2 + k]))
    rows = np.vstack([np.eye(42), np.array(maps)[:, 1] / sd])
    return np.array(maps) @ nnls(rows, np.append(np.zeros(42), data["level"] / sd))[0]


@pytest.mark.parametrize("P0", [1.0, 0.0, 1e8])
def test_a_start_that_is_vague_or_known_to_be_at_its_limit(P0):
    problem, data = tank()
    problem = je.Problem(
        problem.system, je.Gaussian(P0, 1.0), problem.sensors, constraints=POSITIVE
    )
    states = je.recover(problem, data).state(np.arange(41))
    assert_allclose(states, by_nonnegative_least_squares(data, P0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.longest
def test_noise_free_readings_and_a_state_that_nothing_determines():
    system = je.DiscreteSystem(np.eye(3), [1.0, 0, 0], dt=1, t1=3)
    sensors = {"y": je.Points([0, 2, 3], [[1.0, 1, 0], [0, 1, 0]], je.Huber([0.0, 1.0]))}
    limits = je.Box([0, -np.inf, 2], [np.inf, np.inf, 3])
    problem = je.Problem(system, je.Ellipsoid(0.0, 1.0), sensors, constraints=limits)
    found = je.recover(problem, {"y": [[1, 5], [3, 5], [2, 5]]})
    states = found.state([0, 1, 2, 3])
    assert_allclose(states[:, :2], [[0, 1], [1, 1], [2, 1], [1, 1]], atol=1e-8)
    assert (abs(states[:, 2] - 2.5) <= 0.5 + 1e-9).all() and np.isinf(found.x0_sigma[2])
    assert_allclose(found.weights["y"], np.tile([1, 1.345 / 4], (3, 1)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.filterwarnings("ignore:.*32-bit")
def test_32_bits():
    with jax.enable_x64(False):
        problem, data = tank()
        states = je.recover(problem, data).state(np.arange(41))
    assert states.dtype == np.float32
    assert_allclose(states, by_nonnegative_least_squares(data, 1.0), atol=1e-4)


def test_a_recovery_with_limits_is_saved_whole(tmp_path):
    found = je.recover(*tank())
    je.save([found, tank(None, noise=je.Huber(2.0, 3.0))[0]], tmp_path / "tank.jaxest")
    again, robust = je.load(tmp_path / "tank.jaxest")
    assert_allclose(again.misfit, 32.437354, atol=1e-6)
    assert robust.sensors["level"].noise.threshold == 3
