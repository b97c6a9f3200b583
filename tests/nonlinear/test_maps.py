"""Nonlinear problems in discrete time, against least squares and the textbook's filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxest as je

DT, T0, STEPS = 0.5, 1.0, 24
TS = T0 + DT * np.arange(STEPS + 1)
READ = np.array([0, 1, 2, 5, 6, 11, 12, 13, 17, 22])
G, P0, X0, V, R, F0 = np.array([0.1, 0.5]), 0.02, np.array([0.8, 0.0]), 0.01, 1e-3, 0.05
KNOWN = 0.05 * np.random.default_rng(0).normal(size=(STEPS, 2))


def swing(t, x, gravity=1.0):
    speed = 0.95 * x[1] - DT * gravity * jnp.sin(x[0]) + 0.05 * jnp.cos(t)
    return jnp.array([x[0] + DT * speed, speed])


def height(t, x):
    return jnp.sin(x[0]) + 0.5 * x[0]


def pendulum(gravity=1.0, t1=TS[-1], known=KNOWN):
    system = je.NonlinearMap(
        lambda t, x: swing(t, x, gravity), 2, G, dt=DT, t0=T0, t1=t1, known=known
    )
    sensor = je.Points(TS[READ], je.Observation(height), je.White(R))
    return je.Problem(system, je.Gaussian(P0, V, X0, F0), {"y": sensor})


@jax.jit
def follow(unknowns):
    """The states from x0 and the inputs, which stand end to end."""

    def step(x, row):
        t, f, known = row
        return (swing(t, x) + G * f + known,) * 2

    later = jax.lax.scan(step, unknowns[:2], (TS[:-1], unknowns[2:], KNOWN))[1]
    return jnp.vstack([unknowns[:2], later])


CENTRE = np.append(X0, np.full(STEPS, F0))
SPREAD = np.sqrt(np.append([P0, P0], np.full(STEPS, V)))


def readings_of(unknowns):
    return jax.vmap(height)(TS[READ], follow(unknowns)[READ])


@pytest.fixture(scope="module")
def y():
    random = np.random.default_rng(1)
    exact = readings_of(CENTRE + SPREAD * random.normal(size=len(CENTRE)))
    return np.where(READ == 6, np.nan, exact + R**0.5 * random.normal(size=len(READ)))


def textbook_filter(y):
    x, P, means, covs, total = X0, P0 * np.eye(2), [], [], 0.0
    slope, row = jax.jit(jax.jacfwd(swing, 1)), jax.jit(jax.grad(height, 1))
    readings = dict(zip(READ, y, strict=True))
    for k, t in enumerate(TS):
        if np.isfinite(readings.get(k, np.nan)):
            H, e = np.asarray(row(t, x)), readings[k] - float(height(t, x))
            S = H @ P @ H + R
            x, P = x + P @ H * e / S, P - np.outer(P @ H, P @ H) / S
            total -= (e**2 / S + np.log(2 * np.pi * S)) / 2
        means.append(x)
        covs.append(P)
        if k < STEPS:
            F = np.asarray(slope(t, x))
            x, P = np.asarray(swing(t, x)) + G * F0 + KNOWN[k], F @ P @ F.T + V * np.outer(G, G)
    return np.array(means), np.array(covs), total


def test_the_smoother_is_least_squares(y):
    def residuals(u):
        errors = jnp.where(np.isnan(y), 0, readings_of(u) - np.nan_to_num(y))
        return jnp.append((u - CENTRE) / SPREAD, errors / R**0.5)

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    best = least_squares(jax.jit(residuals), CENTRE, jax.jit(jax.jacfwd(residuals)), **tight)
    cov, slopes = np.linalg.inv(best.jac.T @ best.jac), np.asarray(jax.jacfwd(follow)(best.x))
    found = je.recover(pendulum(), {"y": y})
    assert_allclose(found.state(TS), follow(best.x), atol=1e-7)
    assert_allclose(found.input(TS[:-1])[:, 0], best.x[2:], atol=1e-7)
    assert_allclose(found.misfit, 2 * best.cost, rtol=1e-8)
    assert_allclose(found.state_cov(TS), slopes @ cov @ slopes.transpose(0, 2, 1), atol=1e-8)
    assert 0 < found.nonlinearity < 1


def test_linearising_once_is_the_textbook_filter(y):
    found = je.kalman_bucy(pendulum(), {"y": y}, TS, solver=je.Sweep(linearise_once=True))
    mean, cov, likelihood = textbook_filter(y)
    assert_allclose(found.mean, mean, atol=1e-12)
    assert_allclose(found.cov, cov, atol=1e-12)
    assert_allclose(found.log_likelihood, likelihood, rtol=1e-11)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="step must be a function"):
        je.NonlinearMap(np.eye(2), 2, dt=1, t1=3)
    with pytest.raises(ValueError, match=r"step\(t, x\) has shape \(1,\)"):
        je.NonlinearMap(lambda t, x: x[:1], 2, dt=1, t1=3)
    with pytest.raises(ValueError, match="t1 must lie on the grid"):
        je.NonlinearMap(swing, 2, dt=1, t1=3.5)
    system, prior = je.NonlinearMap(swing, 2, dt=1, t1=3), je.Gaussian(1)
    with pytest.raises(ValueError, match="must lie on the grid"):
        je.Problem(system, prior, {"y": je.Points([0.5], [1, 0], je.White(1))})
    with pytest.raises(ValueError, match="no state between its steps"):
        je.Problem(system, prior, {"y": je.Interval(0, 3, [1, 0], je.White(1))})


@pytest.mark.slow
def test_the_guarantee_is_that_of_the_nominal_path():
    H, c = np.asarray(jax.jacfwd(readings_of)(CENTRE)), jax.jacfwd(follow)(CENTRE)[-1, 0]
    cov = np.linalg.inv(np.diag(SPREAD**-2) + H.T @ H / R)
    problem, target = pendulum(), je.StateAt([1, 0], TS[-1])
    best = je.guarantee(problem, target)
    assert_allclose([best.cost, je.minimax_cost(problem, target)], c @ cov @ c, rtol=1e-9)
    assert_allclose(best.weights["y"], c @ cov @ H.T / R, atol=1e-9)
    assert_allclose(best.apply({"y": readings_of(CENTRE)}), follow(CENTRE)[-1, 0], rtol=1e-9)


@pytest.mark.slow
def test_the_running_filter_has_no_end(y):
    whole = je.kalman_bucy(pendulum(), {"y": y}, TS[READ])
    start = je.start_filter(pendulum(t1=np.inf, known=je.Signal(TS[:-1], KNOWN, hold=True)))

    def update(running, row):
        running = running.update(row[0], {"y": row[1]})
        return running, running.mean

    running = start
    for row in zip(TS[READ], y, strict=True):
        running, _ = update(running, row)
    assert_allclose(running.mean, whole.mean[-1], atol=1e-7)
    assert_allclose(running.cov, whole.cov[-1], atol=1e-8)
    assert_allclose(running.log_likelihood, whole.log_likelihood, rtol=1e-6)


def linear_pair(prior):
    F, gain = np.array([[1.05, 0.3], [-0.2, 0.9]]), np.array([[1.0, 0.2], [0.0, 0.5]])
    shared = {"dt": DT, "t0": T0, "t1": TS[-1], "known": KNOWN, "C": [[1, 0.5], [0, 2]]}
    sensors = {"y": je.Points(TS[READ], [1, 0.3], je.White(0.1), feedthrough=[[0.2, -0.4]])}
    systems = (
        je.NonlinearMap(lambda t, x: F @ x, 2, gain, **shared),
        je.DiscreteSystem(F, gain, **shared),
    )
    return [je.Problem(system, prior, sensors) for system in systems]


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda: je.Gaussian(2.0, je.Matern([0.5, 1.0], 2.0, 1.5), X0, [0.1, 0.2]),
        pytest.param(
            lambda: je.Ellipsoid(0.5, lambda t: jnp.array([1 + t, 2.0]), X0, eps=2),
            marks=pytest.mark.longest,
        ),
    ],
)
def test_a_linear_step_is_a_discrete_system(prior, y):
    def answers(problem):
        found, filtered = je.recover(problem, {"y": y}), je.kalman_bucy(problem, {"y": y}, TS)
        smoothed = found.x0, found.misfit, found.state(TS), found.input(TS)
        return *smoothed, filtered.mean, filtered.cov, filtered.log_likelihood

    for ours, linear in zip(*map(answers, linear_pair(prior())), strict=True):
        assert_allclose(ours, linear, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_set", [False, True])
def test_a_simulation_follows_the_map(is_set):
    prior = je.Ellipsoid(50, 100, X0, F0) if is_set else je.Gaussian(P0, V, X0, F0)
    sensors = {
        "y": je.Points(TS[READ], je.Observation(height), je.White(1e-20), feedthrough=[[2.0]]),
        "mean": je.Averages(TS[[1, 8]], TS[[4, 9]], [1, 0], je.White(1e-20)),
    }
    targets = [
        je.StateIntegral([0, 1], TS[2], TS[7]),
        je.InputMean(1, TS[3], TS[9]),
        je.InputAt(1, TS[4]),
        je.Functional([1, 0], 1),
    ]
    truth = je.simulate(je.Problem(pendulum().system, prior, sensors), jr.key(0), target=targets)
    f, x = np.asarray(truth.input[:, 0]), np.asarray(truth.state)
    unknowns = np.append(truth.x0, f[:-1])
    assert_allclose(x, follow(unknowns), atol=1e-12)
    assert_allclose(truth.data["y"], readings_of(unknowns) + 2 * f[READ], atol=1e-8)
    assert_allclose(truth.data["mean"], [x[1:4, 0].mean(), x[8, 0]], atol=1e-8)
    values = [DT * x[2:7, 1].sum(), f[3:9].mean(), f[4], x[0, 0] + DT * f[:-1].sum()]
    assert_allclose(truth.value, values, atol=1e-12)
    if is_set:
        assert_allclose(50 * np.sum((x[0] - X0) ** 2) + 100 * np.sum((f - F0) ** 2), 1)


@pytest.mark.slow
def test_a_simulated_matern_input_has_its_covariance():
    system = je.NonlinearMap(lambda t, x: jnp.tanh(x), 1, 1, dt=0.5, t1=2)
    problem = je.Problem(system, je.Gaussian(1, je.Matern(2.0, 1.5)))
    f = jax.vmap(lambda key: je.simulate(problem, key).input[:, 0])(jr.split(jr.key(0), 20_000))
    lags = 0.5 * np.abs(np.arange(5) - np.arange(5)[:, None])
    assert_allclose(np.cov(f.T), 4 * np.exp(-lags / 1.5), atol=0.16)  # four standard errors


@pytest.mark.slow
@pytest.mark.longest
def test_a_long_chaotic_record():
    def henon(t, x):
        return jnp.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])

    ts, system = np.arange(3001.0), je.NonlinearMap(henon, 2, [1, 0], dt=1, t1=3000)
    sensors = {"y": je.Points(ts[ts % 3 != 1], [1, 0], je.White(1e-4))}
    problem = je.Problem(system, je.Gaussian(1e-3, 1e-7, [0.1, 0.1]), sensors)
    truth = je.simulate(problem, jr.key(2))
    found = je.recover(problem, truth.data)
    x, f = np.asarray(found.state(ts)), np.asarray(found.input(ts))
    assert found.compatible
    assert_allclose(x[1:], jax.vmap(henon)(ts, x)[:-1] + f[:-1] * [1, 0], atol=1e-9)
    assert 0.8 < np.std((x - truth.state) / found.state_sigma(ts)) < 1.2


def battery(resistance=0.05, t1=600.0):
    """The state of charge and the voltage of one RC pair, read through a curved voltage."""
    ts = np.arange(0, 601, 10.0)
    current = je.Signal(ts, 2 + np.sin(ts / 40), hold=True)

    def voltage(t, x):
        return 3.2 + 0.7 * x[0] + 0.3 * x[0] ** 4 - x[1] - resistance * current(t)

    system = je.DiscreteSystem(np.diag([1, 0.8]), np.eye(2), dt=10, t1=t1)
    prior = je.Gaussian([0.1**2, 1e-5], [1e-7, 1e-7], x0=[0.8, 0])
    sensors = {"v": je.Points(ts, je.Observation(voltage), je.White(1e-6, relative=1e-3))}
    return je.Problem(system, prior, sensors), current(ts)[:, None] * np.array([-10 / 3600, 0.004])


def with_known(problem, known):
    system = problem.system
    system = je.DiscreteSystem(system.F, system.G, dt=10, t1=600, known=known)
    return je.Problem(system, problem.prior, problem.sensors)


@pytest.mark.slow
@pytest.mark.longest
def test_a_battery():
    (endless, controls), ts = battery(t1=np.inf), np.arange(0, 601, 10.0)
    problem = with_known(endless, controls)
    truth = je.simulate(problem, jr.key(3))
    found, filtered = je.recover(problem, truth.data), je.kalman_bucy(problem, truth.data, ts)
    assert np.all(np.abs(found.state(ts) - truth.state) < 4 * found.state_sigma(ts))
    assert found.state_sigma(0.0)[0] < 0.003
    assert_allclose(filtered.mean[-1], found.state(600.0), atol=0.05 * filtered.sigma[-1].min())

    def update(running, row):
        running = running.update(row[0], {"v": row[1]}, known=row[2])
        return running, running.mean

    first = je.start_filter(endless).update(0.0, {"v": truth.data["v"][0]})
    _, means = jax.lax.scan(update, first, (ts[1:], truth.data["v"][1:], controls[:-1]))
    assert_allclose(means, filtered.mean[1:], atol=1e-8)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    "answer",
    [
        lambda problem, y: je.recover(problem, {"y": y}).state(TS[8])[0],
        lambda problem, y: je.kalman_bucy(problem, {"y": y}, TS[-1:]).log_likelihood,
        lambda problem, y: je.minimax_cost(problem, je.StateAt([1, 0], TS[8])),
    ],
    ids=["smoother", "filter", "cost"],
)
def test_transformations(answer, y):
    def of(gravity):
        return answer(pendulum(gravity), y)

    points = np.array([1.0, 1.02])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of)))(points)
    assert_allclose(values, [of(jnp.array(x)) for x in points], rtol=1e-7)
    differences = [(of(jnp.array(x + 1e-4)) - of(jnp.array(x - 1e-4))) / 2e-4 for x in points]
    assert_allclose(slopes, differences, rtol=1e-4)


@pytest.mark.slow
def test_a_horizon_that_moves_or_is_traced():
    def grown(t1):
        system = je.NonlinearMap(lambda t, x: x + 1e-3 * jnp.cos(x), 1, dt=1, t1=t1)
        return je.Problem(system, je.Gaussian(0))

    def end(problem):
        return je.simulate(problem, jr.key(0), problem.system.t1, throw=False)

    traced = jax.jit(lambda t1: end(grown(t1)))
    moved = eqx.tree_at(lambda p: p.system.t1, grown(5), jnp.array(900.0))
    assert_allclose(traced(900.0).state, end(moved).state, rtol=1e-13)
    assert_allclose(end(moved).state, np.arcsin(np.tanh(0.9)), rtol=1e-3)
    assert traced(5000.0).result == je.RESULTS.too_many_steps


def test_the_program_does_not_grow_with_the_steps():
    def size(steps):
        system = je.NonlinearMap(swing, 2, G, dt=DT, t1=DT * steps)
        problem = je.Problem(system, je.Gaussian(P0, V, X0))
        return len(str(jax.make_jaxpr(lambda key: je.simulate(problem, key))(jr.key(0))).split("="))

    assert size(3000) == size(30_000)


def ricker(p, noise=None):
    system = je.NonlinearMap(
        lambda t, x: x * jnp.exp(p["r"] * (1 - x / p["K"])), 1, noise and 1, dt=1, t1=19
    )
    sensors = {"y": je.Points(np.arange(20.0), 1, je.White(0.04))}
    return je.Problem(system, je.Gaussian(0, noise, 0.5), sensors)


def ricker_path(p):
    step = lambda x, _: (x * jnp.exp(p[0] * (1 - x / p[1])), x)
    return jax.lax.scan(step, 0.5, length=20)[1]


@pytest.mark.slow
def test_a_fit_is_least_squares():
    y = ricker_path(np.array([0.5, 10.0])) + 0.2 * np.random.default_rng(0).normal(size=20)
    path = jax.jit(ricker_path)
    best = least_squares(
        lambda p: (path(p) - y) / 0.2, [0.4, 8.0], "3-point", xtol=1e-14, ftol=1e-14
    )
    fit = je.fit(ricker, {"r": 0.4, "K": 8.0}, {"y": y})
    assert_allclose([fit.parameters["r"], fit.parameters["K"]], best.x, rtol=1e-6)
    information = je.fisher_information(ricker, dict(zip("rK", best.x, strict=True)))
    assert_allclose(information.matrix, best.jac.T @ best.jac, rtol=1e-6)


@pytest.mark.slow
def test_linearise_takes_a_map():
    def step(t, x, p):
        return x * jnp.exp(p[0] * (1 - x / p[1]))

    nominal, ts = np.array([0.5, 10.0]), np.arange(20.0)
    readings = {"y": (lambda t, x, p: x[0], ts[::2], je.White(0.04))}
    problem = je.linearise(step, 0.5, nominal, readings, dt=1, t1=19)
    path, J = ricker_path(nominal), np.asarray(jax.jacfwd(ricker_path)(nominal))
    y = ricker_path(np.array([0.505, 9.9]))[::2]
    found, change = je.recover(problem, {"y": y}), np.linalg.lstsq(J[::2], y - path[::2])[0]
    assert_allclose(found.x0, nominal + change, rtol=1e-9)
    assert_allclose(found.x0_cov, 0.04 * np.linalg.inv(J[::2].T @ J[::2]), rtol=1e-8)
    assert_allclose(found.state(ts)[:, 0], path + J @ change, rtol=1e-9)
    with pytest.warns(UserWarning, match="linearisation does not hold"):
        je.recover(problem, {"y": ricker_path(np.array([1.0, 20.0]))[::2]})
