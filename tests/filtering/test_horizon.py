"""The moving horizon, against the references, the Kalman filter, SciPy and `recover`."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, nnls

import jaxest as je
from tests.compiling import compilations
from tests.filtering import test_plant as plants

slow, longest = pytest.mark.slow, lambda test: pytest.mark.slow(pytest.mark.longest(test))

F = np.array([[0.9, 0], [0.1, 0.95]])
POSITIVE = je.Box(0, np.inf, input=(0, np.inf))


def tank(sd=0.05, ts=(), t1=np.inf):
    system = je.DiscreteSystem(F, [1, 0], dt=1, t1=t1)
    sensors = {"y": je.Points(ts, [0, 1], je.White(sd**2))}
    return je.Problem(system, je.Gaussian(1, 1), sensors, constraints=POSITIVE)


def levels():
    x, ys = np.zeros(2), []
    for k in range(41):
        ys.append(x[1] + 0.05 * np.sin(k**2))
        x = F @ x + np.array([4.0 * (k == 5) + (22 <= k <= 24), 0])
    return np.array(ys)


def by_least_squares(ys, window, sd=0.05):
    """The tank after all of `ys`. Its start and its inputs are at least 0, and so is all else."""
    first, x, P, h = max(len(ys) - 1 - window, 0), np.zeros(2), np.eye(2), np.array([0, 1.0])
    for k, y in enumerate(ys[: first + 1]):
        x, P = (F @ x, F @ P @ F.T + np.diag([1, 0])) if k else (x, P)
        gain = np.zeros(2) if np.isnan(y) else P @ h / (h @ P @ h + sd**2)
        x, P = x + gain * np.nan_to_num(y - h @ x), P - np.outer(gain, h @ P)
    unknowns, root = np.eye(len(ys) + 1 - first), np.linalg.inv(np.linalg.cholesky(P))
    state, rows, right = unknowns[:2], [*root @ unknowns[:2]], [*root @ x]
    for y, f in zip(ys[first + 1 :], unknowns[2:], strict=True):
        state = F @ state + np.outer([1, 0], f)
        rows += [f, state[1] / sd * ~np.isnan(y)]
        right += [0, np.nan_to_num(y) / sd]
    return state @ nnls(np.array(rows), np.array(right))[0]


@slow
def test_the_tank_and_a_saved_horizon(tmp_path):
    running, ys = je.start_filter(tank(), window=20), levels()
    for k in range(21):
        running = running.update(k, {"y": ys[k]})
    assert_allclose(running.mean, [0.916985, 2.062628], atol=2e-6)  # Clarabel's digits
    assert_allclose(running.mean, by_least_squares(ys[:21], 20), atol=1e-9)
    je.save(running, tmp_path / "horizon.jaxest")
    stored = Path(__file__).parent / "samples" / "moving-horizon-1.jaxest"
    for running in map(je.load, (tmp_path / "horizon.jaxest", stored)):
        with compilations() as compiled:
            for k in range(21, 41):
                running = running.update(k, {"y": ys[k]})
        assert not compiled
        assert_allclose(running.mean, by_least_squares(ys, 20), atol=1e-8)

    # The limits hold at the steps that an update skips, and do not shrink sigma.
    plain = je.start_filter(je.Problem(tank().system, tank().prior, tank().sensors))
    running, skipped = je.start_filter(tank(), window=20), np.arange(41) % 5 % 2 > 0
    for k in np.flatnonzero(~skipped):
        running, plain = (x.update(k, {"y": ys[k]}) for x in (running, plain))
        expected = by_least_squares(np.where(skipped, np.nan, ys)[: k + 1], 20)
        assert_allclose(running.mean, expected, atol=1e-8)
        assert_allclose(running.cov, plain.cov, atol=1e-10)
    with pytest.raises(ValueError, match="must be finite"):
        running.update(41, {"y": np.inf})


@longest
def test_the_tank_under_scan_has_a_gradient():
    def last(sd):
        step = lambda running, row: (running.update(row[0], {"y": row[1]}), None)
        start = je.start_filter(tank(sd), window=6, solver=je.Sweep(careful=False))
        return jax.lax.scan(step, start, (jnp.arange(15.0), levels()[:15]))[0].mean[0]

    ends = [by_least_squares(levels()[:15], 6, 0.05 + x)[0] for x in (0, -1e-6, 1e-6)]
    expected = ends[0], (ends[2] - ends[1]) / 2e-6
    assert_allclose(jax.jit(jax.value_and_grad(last))(0.05), expected, rtol=1e-6)


@longest
@pytest.mark.parametrize("kind", ["continuous", "discrete", "field", "map"])
def test_limits_that_are_never_reached_leave_the_kalman_filter(kind):
    def problem(flow):
        plain, wide = plants.plant(kind, flow), je.Box(-99, 99, input=(-99, 99))
        return je.Problem(plain.system, plain.prior, plain.sensors, constraints=wide)

    running, ys, found = je.start_filter(problem(0.5), window=3, gate=0.999), plants.readings(), []
    for k, (t, flow) in enumerate(zip(plants.TS, plants.FLOWS, strict=True)):
        with compilations() as compiled:
            running = running.update(t, {x: y[k] for x, y in ys.items()}, problem=problem(flow))
            found.append(plants.shown(running))
        assert not (k and compiled)
    found = jax.tree.map(lambda *x: np.stack(x), *found)
    plants.assert_same(found, plants.textbook(kind, plants.FLOWS, ys, 0.999), 1e-7)


@longest
@pytest.mark.parametrize("case", ["white", "field", "matern", "student", "feedthrough"])
def test_a_window_that_holds_all_is_the_recovery(case):
    rng = np.random.default_rng(1)
    is_discrete, R = case == "feedthrough", 0.01 * np.array([[1, 0.5], [0.5, 2]])
    ts = 0.5 * np.arange(11) if is_discrete else np.append(0, rng.uniform(0.2, 0.7, 10).cumsum())
    ys, controls = 0.3 * rng.normal(size=(11, 2)) + 0.2, 0.02 * rng.normal(size=(11, 2))
    ys[4, 0], ys[7, 1] = 5, np.nan
    noise = je.StudentT(R, 3) if case == "student" else je.Huber(R, 1.0)
    sensors = {"y": je.Points(ts, np.eye(2), noise, feedthrough=[1, 0] if is_discrete else None)}
    prior = je.Gaussian(1, je.Matern(1, 0.7) if case == "matern" else 0.5, x0=[-1, 0], f0=0.1)
    limits = je.Polytope([[1, 0], [1, 1]], [0, -1], [np.inf, 0.6], input=(-0.1, 0.8))

    def problem(known):
        A, more = np.array([[-1, 0.5], [0, -0.3]]), {"t1": ts[-1], "known": known}
        if is_discrete:
            system = je.DiscreteSystem(np.eye(2) + A / 2, [1, 0.5], dt=0.5, **more)
        elif case == "field" and known is None:
            system = je.NonlinearSystem(lambda t, x: A @ x, 2, [1, 0.5], jumps=dose, **more)
        else:
            system = je.LinearSystem(A, [1, 0.5], jumps=dose, **more)
        return je.Problem(system, prior, sensors, constraints=limits)

    dose = je.Jumps(ts[3], [0.1, 0])
    running = je.start_filter(problem(None), window=11)
    assert running.mean[0] > -1e-9
    for t, y, control in zip(ts, ys, controls, strict=True):
        running = running.update(t, {"y": y}, known=control)
    whole = je.recover(problem(je.Signal(ts[:-1], controls[1:], hold=True)), {"y": ys})
    assert_allclose(running.mean, whole.state(ts[-1]), atol=1e-7)
    assert_allclose(running.sigma, whole.state_sigma(ts[-1]), rtol=1e-6)


def reactions(t, x):
    r1, r2 = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-r1, r1 - 2 * r2, r1 + r2]


@longest
def test_the_reactor_is_tracked(tmp_path):
    ts = np.arange(121) / 4
    truth = solve_ivp(reactions, (0, 30), [0.5, 0.05, 0], t_eval=ts, rtol=1e-11, atol=1e-13).y.T
    ys = 32.84 * truth.sum(1) + 0.25 * 2**0.5 * np.sin(np.arange(121) ** 2)
    system = je.NonlinearSystem(reactions, 3, t1=np.inf)
    sensors = {"y": je.Points([], [32.84] * 3, je.White(0.25**2))}
    prior, limits = je.Gaussian(0.25, x0=[1, 0, 4]), je.Box(0, np.inf)
    start = je.start_filter(je.Problem(system, prior, sensors, constraints=limits), window=11)
    running, means = start, []
    for t, y in zip(ts, ys, strict=True):
        running = running.update(t, {"y": y})
        means.append(running.mean)
        if t == 5:
            eqx.tree_serialise_leaves(tmp_path / "reactor.eqx", running)
            running = eqx.tree_deserialise_leaves(tmp_path / "reactor.eqx", start)
    assert np.min(means) >= 0
    assert_allclose(means[40:], truth[40:], atol=0.01)

    def path(x0):
        return solve_ivp(reactions, (0, ts[11]), x0, t_eval=ts[:12], rtol=1e-12, atol=1e-14).y.T

    misses = lambda x0: np.append(
        (x0 - [1, 0, 4]) / 0.5, (32.84 * path(x0).sum(1) - ys[:12]) / 0.25
    )
    tight = {"xtol": 1e-14, "ftol": 1e-14, "jac": "3-point"}
    best = least_squares(misses, [0.5, 0.1, 0.1], bounds=(0, np.inf), **tight).x
    assert_allclose(means[11], path(best)[-1], atol=1e-6)
    step = lambda running, row: (running.update(row[0], {"y": row[1]}), running.mean)
    assert_allclose(jax.lax.scan(step, start, (ts, ys))[1][1:], means[:-1], atol=1e-7)
    with pytest.raises(ValueError, match="one constant control"):
        start.update(1, known=je.Signal([0, 1], np.zeros((2, 3))))


@longest
def test_a_nonlinear_map_and_its_derivative():
    ts, rng = np.arange(9.0), np.random.default_rng(0)
    ys, controls = np.abs(np.sin(ts)) + 0.1 * rng.normal(size=9), np.array([0.05, 0])

    def problem(rate):
        step = lambda t, x: jnp.array([x[0] - rate * x[0] * x[1], 0.9 * x[1] + 0.1 * jnp.sin(t)])
        sensor = je.Points(ts, je.Observation(lambda t, x: x[0] + x[0] ** 3 / 9), je.White(0.01))
        system = je.NonlinearMap(step, 2, [1, 0], dt=1, t1=8)
        return je.Problem(system, je.Gaussian(0.04, 0.05, x0=[0.2, 1]), {"y": sensor})

    def by_scipy(rate):
        def misses(unknown):
            x, found = 0.2 * unknown[:2] + [0.2, 1], [*unknown]
            for t, y, f in zip(ts, ys, [*unknown[2:], 0], strict=True):
                found, last = [*found, (x[0] + x[0] ** 3 / 9 - y) / 0.1], x
                x = np.array(
                    [x[0] * (1 - rate * x[1]) + 0.05**0.5 * f, 0.9 * x[1] + 0.1 * np.sin(t)]
                )
                x = x + controls
            return found, last

        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
        return misses(least_squares(lambda x: misses(x)[0], np.zeros(10), **tight).x)[1]

    def last(rate):
        step = lambda running, row: (running.update(row[0], {"y": row[1]}, known=controls), None)
        start = je.start_filter(problem(rate), window=9, solver=je.Sweep(careful=False))
        return jax.lax.scan(step, start, (ts, ys))[0].mean

    mean, slope = jax.jit(lambda rate: jax.jvp(last, (rate,), (1.0,)))(0.3)
    assert_allclose(mean, by_scipy(0.3), atol=1e-6)
    assert_allclose(slope, (by_scipy(0.301) - by_scipy(0.299)) / 0.002, rtol=1e-3)


def test_a_plain_linear_horizon_and_what_is_refused():
    assert plants.level(window=4).update(1, {"y": 1.0}).mean == pytest.approx(1.001 / 1.011)
    system, prior = je.LinearSystem(-1, 1, t1=1), je.Gaussian(1, 1)
    points, interval = (je.Points(1, 1, je.Huber(1)), je.Interval(0, 1, 1, je.White(1)))
    robust = je.Problem(system, prior, {"y": points})
    continuous = je.Problem(system, prior, {"y": interval}, constraints=je.Box(0, 1))
    for bad, message in [
        (lambda: je.start_filter(tank()), "has constraints.*window="),
        (lambda: je.start_filter(robust), "has Huber noise.*window="),
        (lambda: je.kalman_bucy(robust, {"y": [1]}, [1]), "has Huber noise.*window="),
        (lambda: je.start_filter(robust, window=2.5), "window must be a whole number"),
        (lambda: je.start_filter(continuous, window=2), "needs Points"),
        (
            lambda: je.start_filter(je.Family([je.Problem(system, prior)]), window=2),
            "window= needs a single",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            bad()
