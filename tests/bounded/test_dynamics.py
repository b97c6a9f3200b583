"""Everything that a problem can hold, against rows from SciPy's integrator."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as je
from tests.bounded.judge import highs

C = np.array([[1, 0], [0, 1], [0.5, -0.5]])
PULSE = np.array([0, 1, 1.01, 1.02, 4]), np.outer([0, 0, 50, 0, 0], [0, 1, 0])
JUMP_TIMES, JUMP = [0, 1.3], np.array([0.2, 0, -0.4])
DIRECTIONS = np.array([[1.0, 0, 0], [0.3, -1, 2]])


def varying(t, xp=jnp):
    return xp.array([[0, 1, 0], [-2 - xp.sin(t), -0.3, 1], [0.2 * xp.cos(2 * t), 0, -0.5]])


def map_at(A, t):
    def slope(s, state):
        rate = A(s) @ state.reshape(3, 3)
        rate[1, 2] += np.interp(s, PULSE[0], PULSE[1][:, 1])
        return rate.ravel()

    state = np.c_[C, JUMP]
    for start, end in itertools.pairwise(sorted({s for s in (*PULSE[0], 1.3, t) if s <= t})):
        path = solve_ivp(slope, (start, end), state.ravel(), "DOP853", rtol=1e-12, atol=1e-13)
        state = path.y[:, -1].reshape(3, 3) + (end == 1.3) * np.c_[0 * C, JUMP]
    return state


def case(A, reference):
    """Two sensors with uneven, unsorted times, gaps and effort, and the same as plain rows."""
    rng, effort = np.random.default_rng(0), np.array([1, 0, 2, 1])
    ts = {"pair": np.array([2.2, 0, 1.3, 4]), "dial": np.array([0.5, 3.1, 3.1])}
    H = {"pair": np.tile([[1, 0, 0], [0, 0.5, 1]], (4, 1, 1))}
    H["dial"] = np.array([[[np.cos(t), np.sin(t), 0]] for t in ts["dial"]])
    limits = {"pair": np.array([[0.1, 0.2]]), "dial": np.array([[0.05], [0.3], [0.1]])}
    data, parts = {}, [(np.eye(2), -np.ones(2), np.ones(2))]
    for name in ts:
        forms = H[name] @ np.stack([map_at(reference, t) for t in ts[name]])
        y = forms @ [0.3, -0.2, 1] + limits[name] * rng.uniform(-0.5, 1, forms.shape[:2])
        used = np.ones(y.shape, bool)
        if name == "pair":
            y[1], y[0, 1], used[1], used[0, 1] = 99, np.nan, False, False
        data[name], rest = y, y - forms[..., 2]
        parts.append(
            (forms[used][:, :2], (rest - limits[name])[used], (rest + limits[name] / 2)[used])
        )
    noise = {name: je.Bounded(-x.ravel() / 2, x.ravel()) for name, x in limits.items()}
    dial = lambda t: jnp.array([jnp.cos(t), jnp.sin(t), 0])
    sensors = {
        "pair": je.Points(ts["pair"], H["pair"][0], noise["pair"], effort),
        "dial": je.Points(ts["dial"], dial, noise["dial"]),
    }
    system = je.LinearSystem(
        A, t1=4, C=C, known=je.Signal(*PULSE), jumps=je.Jumps(JUMP_TIMES, JUMP)
    )
    rows = [np.concatenate(part) for part in zip(*parts, strict=True)]

    def expected(t):
        now = map_at(reference, t)
        return [highs(*rows, p @ now[:, :2]) + p @ now[:, 2] for p in DIRECTIONS]

    return je.Problem(system, je.Box(-1, 1), sensors), data, expected


def steady():
    return case(varying(1.0, np), lambda t: varying(1.0, np))


@pytest.mark.parametrize(
    "make",
    [steady, pytest.param(lambda: case(varying, lambda t: varying(t, np)), marks=pytest.mark.slow)],
)
def test_the_state_at_any_time(make):
    problem, data, expected = make()
    for t in (0, 1.015, 1.3, 4):
        found = je.bounds(problem, data, DIRECTIONS, at=t)
        assert_allclose(found.value, expected(t), atol=1e-8)
        assert_allclose(np.sum(found.state * DIRECTIONS, axis=1), found.value, atol=1e-10)
    for sensor, sample, t in zip(
        found.support.sensor[0], found.support.sample[0], found.support_times[0], strict=True
    ):
        assert problem.sensors[found.support.names[sensor]].ts[sample] == t


@pytest.mark.slow
def test_live_readings_from_two_sensors_out_of_order():
    problem, data, expected = steady()
    estimator = je.PositionalEstimator(problem, DIRECTIONS, current=True)
    for name, sensor in problem.sensors.items():
        for t, y in zip(sensor.ts, data[name], strict=True):
            estimator, found = estimator.update(y, t if name == "pair" else None, sensor=name)
    assert_allclose(found.value, expected(3.1), atol=1e-8)
    with pytest.raises(ValueError, match="has only 3 times"):
        estimator.update(0.0, sensor="dial")


def smooth_problem(theta):
    """theta: a stiffness, a shift of the times, an error limit, a shift of the data, a time."""
    ts = jnp.array([0.3, 0.9, 1.7, 2.6]) + theta[1] * jnp.arange(4)
    system = je.LinearSystem(jnp.array([[0, 1], [-theta[0], -0.2]]), t1=4, known=[0, 0.1])
    sensor = je.Points(ts, [1, 0], je.Bounded(-0.2, theta[2]))
    y = jnp.array([0.5, 0.25, -0.2, -0.3]) + theta[3] * jnp.arange(4)
    return je.Problem(system, je.Box(-2, [2, np.inf]), {"s": sensor}), {"s": y}


def afterwards(theta):
    found = je.bounds(*smooth_problem(theta), [1.0, 0.5], at=theta[4])
    return found.value + found.state[0]


def beforehand(theta):
    return je.worst_case_width(smooth_problem(theta)[0], [1.0, 0.5], at=theta[4])


def live(theta):
    problem, data = smooth_problem(theta)
    estimator = je.PositionalEstimator(problem, [1.0, 0.5], current=True)
    return jax.lax.scan(je.PositionalEstimator.update, estimator, data["s"])[1].value[1:].sum()


def area(theta):
    return je.polygon(*smooth_problem(theta), at=theta[4], max_vertices=12).area


@pytest.mark.parametrize(
    ("function", "derivative"),
    [
        (afterwards, jax.grad),
        pytest.param(beforehand, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param(live, jax.grad, marks=pytest.mark.slow),
        pytest.param(area, jax.grad, marks=pytest.mark.slow),
    ],
)
def test_derivatives_match_differences(function, derivative):
    theta = np.array([1.5, 0.01, 0.25, 0.02, 3.0])
    both = jax.jit(lambda theta: (function(theta), derivative(function)(theta)))
    if derivative is jax.grad:
        both = jax.jit(jax.value_and_grad(function))
    differences = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert np.count_nonzero(np.abs(differences) > 1e-3) >= 3
    assert_allclose(both(theta)[1], differences, atol=1e-7)


@pytest.mark.slow
def test_an_unknown_input_is_bracketed():
    """A double integrator, whose exact bound HiGHS approaches with 800 pieces."""
    ts, y = np.array([0.5, 1.13, 1.6]), np.array([0.1, 0.3, 0.35])
    system = je.LinearSystem([[0, 1], [0, 0]], [0, 1], t1=2)
    sensor = je.Points(ts, [1, 0], je.Bounded(-0.05, 0.05))
    problem = je.Problem(system, je.Box(-1, 1, input=(-0.5, 1)), {"s": sensor})
    edges = np.linspace(0, 2, 801)
    position = lambda t: np.r_[1, t, -np.diff(np.maximum(t - edges, 0) ** 2) / 2]
    G = np.vstack([np.eye(802), *map(position, ts)])
    lower, upper = np.r_[-1, -1, np.full(800, -0.5), y - 0.05], np.r_[np.ones(802), y + 0.05]
    exact = np.array([highs(G, lower, upper, sign * position(1.9)) for sign in (1, -1)])
    gaps = []
    for pieces in (8, 32):
        found = je.bounds(problem, {"s": y}, [[1, 0], [-1, 0]], at=1.9, pieces=pieces)
        assert np.all((found.value - found.suboptimality <= exact + 1e-9) & (exact <= found.value))
        assert_allclose(found.state[:, 0] * np.array([1, -1]), found.value - found.suboptimality)
        gaps.append(found.suboptimality.max())
    # The margins of all pieces add up to the first order in their length.
    assert gaps[1] < gaps[0] / 3


@pytest.mark.slow
def test_a_long_stiff_record_of_exact_readings_with_a_known_input():
    ts = np.random.default_rng(0).uniform(0, 30, 3000)
    system = je.LinearSystem([[0, 1, 0], [-1, 0, 0], [0, 0, -1e6]], t1=30, known=[0, 2, 0])
    sensor = je.Points(ts, [1, 0, 1], je.Bounded(0, 0))
    y = 2 - 1.7 * np.cos(ts) + 0.5 * np.sin(ts)
    box = je.bounding_box(je.Problem(system, je.Box(-1, 1), {"s": sensor}), {"s": y})
    assert_allclose([box.lower, box.upper], [[0.3, 0.5, -1], [0.3, 0.5, 1]], atol=1e-9)
