"""Forecasts against recoveries on a longer horizon, closed forms and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as je

A = np.array([[-0.3, 1.0], [-0.8, -0.2]])
TS, YS = np.arange(1.0, 6), np.array([0.9, -0.2, np.nan, -0.4, 0.6])
ASKED = np.array([9.0, 2.0, 5.0, 6.0, 7.0])  # in any order; t1 is 6
PRIORS = {
    "white": je.Gaussian([1, 2], 0.3, x0=[1, 0], f0=0.2),
    "matern": je.Gaussian([1, 2], je.Matern(0.7, 2.0, 1.5), f0=0.2),
    "diffuse": je.Ellipsoid(0, 2.0),
}


def spring(t1, prior="white", discrete=False, rate=1.0, **terms):
    if discrete:
        system = je.DiscreteSystem(rate * (np.eye(2) + A / 2), [0, 1], dt=0.5, t1=t1, **terms)
    else:
        system = je.LinearSystem(rate * A, [0, 1], t1=t1, **terms)
    felt = 0.5 if discrete or prior == "matern" else None
    sensor = je.Points(TS, [1, 0.5], je.White(0.1), feedthrough=felt, known=0.3)
    return je.Problem(system, PRIORS[prior], {"y": sensor})


def run_through(problem, ys=YS, end=6.0):
    running = je.start_filter(problem)
    for t, y in zip(TS, ys, strict=True):
        running = running.update(t, {"y": y})
    return running.update(end)


def assert_same(ahead, found, ts, rtol=1e-8):
    assert_allclose(ahead.mean, found.state(ts), rtol=rtol, atol=rtol)
    assert_allclose(ahead.cov, found.state_cov(ts), rtol=rtol, atol=rtol)


def test_a_random_walk_with_a_control_has_its_closed_form():
    sensors = {"y": je.Points([1.0], 2.0, je.White(0.5))}
    problem = je.Problem(je.LinearSystem(0, 1, t1=np.inf, known=1.0), je.Gaussian(1, 0.3), sensors)
    running = je.start_filter(problem).update(1, {"y": 3.0})
    mean, variance, ts = running.mean[0], running.cov[0, 0], np.array([1.0, 4.0])
    ahead = running.forecast(ts, known=0.5)
    assert_allclose(ahead.mean[:, 0], mean + 1.5 * (ts - 1))
    assert_allclose(ahead.sigma[:, 0] ** 2, variance + 0.3 * (ts - 1))
    with pytest.raises(ValueError, match="before the filter's time"):
        running.forecast(0.5)
    with pytest.raises(ValueError, match="must cover"):
        running.forecast(ts, known=je.Signal([1, 3], [0, 1]))
    with pytest.raises(ValueError, match="no sensor 'z'"):
        running.forecast(ts, sensor="z")
    with pytest.raises(ValueError, match="must have 1 states"):
        running.forecast(ts, problem=spring(9))


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    ("prior", "discrete"), [("matern", False), ("white", True), ("matern", True)]
)
def test_every_estimator_agrees_with_a_longer_recovery(prior, discrete):
    known = je.Signal([0, 3, 7.5], [[0, 1], [1, 0], [0, -1]], hold=True)
    short, long = (spring(t1, prior, discrete, known=known) for t1 in (6, 9))
    whole, found = je.recover(long, {"y": YS}), je.recover(short, {"y": YS})
    assert_same(found.forecast(ASKED), whole, ASKED)
    late = ASKED[ASKED >= 5]
    assert_same(je.kalman_bucy(short, {"y": YS}, [1.0]).forecast(late), whole, late)
    assert_same(run_through(short, end=5.0).forecast(late), whole, late)

    # A reading that is missing has an innovation's covariance, and readings of 0 show its mean.
    ahead = found.forecast(ASKED, sensor="y")
    own = long.sensors["y"]
    for t, mean, variance in zip(ASKED, ahead.mean[:, 0], ahead.cov[:, 0, 0], strict=True):
        extra = je.Points([t], own.H, own.noise, feedthrough=own.feedthrough, known=own.known)
        both = je.Problem(long.system, long.prior, {"y": own, "z": extra})
        misfits = [je.recover(both, {"y": YS, "z": [mean + e]}).misfit for e in (0, 1)]
        assert_allclose(misfits, whole.misfit + np.array([0, 1 / variance]), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.longest
def test_a_plan_takes_over_at_t1():
    def pushed(t1, ts, values, jumps):
        known = je.Signal(ts, np.outer(values, [0, 1]))
        return spring(t1, known=known, jumps=je.Jumps(jumps, [1, 0]), mass=[2, 3])

    past = pushed(6, [0, 6], [0, 1], [2.5])
    found = je.recover(past, {"y": YS})
    whole = je.recover(pushed(9, [0, 6, 9], [0, 1, -2], [2.5, 6, 7]), {"y": YS})
    later = np.array([6.5, 7, 9])
    assert_same(found.forecast(later, problem=whole.problem), whole, later)
    plan = je.Signal([6, 9], [[0, 1], [0, -2]])
    whole = je.recover(pushed(9, [0, 6, 9], [0, 1, -2], [2.5]), {"y": YS})
    assert_same(found.forecast(later, known=plan), whole, later)
    with pytest.raises(ValueError, match=r"known= or problem=.*must cover"):
        found.forecast(later)
    with pytest.raises(ValueError, match="beyond t1"):
        found.forecast([5.5], known=plan)


@pytest.mark.slow
@pytest.mark.longest
def test_rows_for_each_step_do_not_reach_ahead():
    rows = np.random.default_rng(0).normal(size=(18, 2))
    found = je.recover(spring(6, discrete=True, known=rows[:12]), {"y": YS})
    with pytest.raises(ValueError, match="row for each step"):
        found.forecast([7.0])
    with pytest.raises(ValueError, match="grid"):
        found.forecast([7.2], known=[0, 0])
    whole = je.recover(spring(9, discrete=True, known=rows), {"y": YS})
    assert_same(found.forecast(ASKED, known=rows[12:]), whole, ASKED)


@pytest.mark.slow
@pytest.mark.longest
def test_a_sum_of_diffuse_states_is_forecast():
    def problem(H, n, t1=6):
        sensors = {"y": je.Points(TS, H, je.White(0.1))}
        return je.Problem(je.LinearSystem(-0.2 * np.eye(n), t1=t1), je.Ellipsoid(0), sensors)

    both, alone = (je.recover(x, {"y": YS}) for x in (problem([1, 1], 2), problem(1, 1, 9)))
    assert np.isinf(both.forecast(ASKED).sigma).all()
    for ahead, ts in [
        (both.forecast(ASKED, sensor="y"), ASKED),
        (run_through(both.problem).forecast([8.0], sensor="y"), [8.0]),
    ]:
        assert_allclose(ahead.mean, alone.state(ts))
        assert_allclose(ahead.cov, alone.state_cov(ts) + 0.1)


@pytest.mark.slow
@pytest.mark.longest
def test_averages_and_a_start_of_another_size():
    def problem(t1):
        system = je.LinearSystem(A, [0, 1], t1=t1, C=[[1, 0, 1], [0, 1, 1]])
        sensors = {"y": je.Averages(TS - 1, TS + 0.5, [1, 0], je.White(0.1))}
        return je.Problem(system, je.Gaussian(1, je.Matern(0.7, 2.0)), sensors)

    found = je.recover(problem(6), {"y": YS})
    assert_same(found.forecast(ASKED), je.recover(problem(9), {"y": YS}), ASKED)
    with pytest.raises(ValueError, match="only Points"):
        found.forecast(ASKED, sensor="y")


@pytest.mark.slow
@pytest.mark.longest
def test_an_autoregression_agrees_with_statsmodels():
    models = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    ys = np.random.default_rng(1).normal(size=30)
    theirs = models.SARIMAX(ys, order=(1, 0, 0), measurement_error=True).filter([0.8, 0.2, 0.5])
    system = je.DiscreteSystem(0.8, 1, dt=1, t1=29)
    sensors = {"y": je.Points(np.arange(30), 1, je.White(0.2))}
    problem = je.Problem(system, je.Gaussian(0.5 / 0.36, 0.5), sensors)
    ahead = je.kalman_bucy(problem, {"y": ys}, [0]).forecast(np.arange(30, 36), sensor="y")
    assert_allclose(ahead.mean[:, 0], theirs.get_forecast(6).predicted_mean, rtol=1e-7)
    assert_allclose(ahead.sigma[:, 0], theirs.get_forecast(6).se_mean, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("prior", ["matern", "rate"])
def test_a_nonlinear_forecast_is_the_longer_recovery(prior):
    def problem(t1):
        system = je.NonlinearSystem(lambda t, x: -x - 0.3 * x**3, 1, 1, t1=t1)
        small = {
            "matern": je.Gaussian(0.01, je.Matern(0.2, 3.0), 1, 1),
            "rate": je.Ellipsoid(100, None, 1, 1, Q2=100),
        }
        sensor = je.Points(TS, je.Observation(lambda t, x: jnp.exp(x[0] / 2)), je.White(0.01))
        return je.Problem(system, small[prior], {"y": sensor})

    data = {"y": 1.6 + YS / 10}
    whole, found = je.recover(problem(9), data), je.recover(problem(6), data)
    assert_same(found.forecast(ASKED), whole, ASKED, 1e-4)
    reading, level = found.forecast(ASKED, sensor="y"), np.exp(whole.state(ASKED) / 2)
    assert_allclose(reading.mean, level, rtol=1e-4)
    assert_allclose(reading.sigma, np.hypot(level / 2 * whole.state_sigma(ASKED), 0.1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.longest
def test_a_nonlinear_filter_carries_on_as_scipy_does():
    system = je.NonlinearSystem(lambda t, x: x * (1 - x), 1, 1, t1=6)
    sensors = {"y": je.Points(TS, 1, je.White(0.01))}
    problem, ys = je.Problem(system, je.Gaussian(1e-4, 1e-4, x0=0.1), sensors), 0.15 * TS
    running = run_through(problem, ys)
    rates = lambda t, z: [z[0] * (1 - z[0]) - 0.1, 2 * (1 - 2 * z[0]) * z[1] + 1e-4]
    start = [running.mean[0], running.cov[0, 0]]
    mean, variance = solve_ivp(rates, (6, 9), start, t_eval=[7, 9], rtol=1e-11, atol=1e-14).y
    for estimate in (running, je.kalman_bucy(problem, {"y": ys}, [1.0])):
        ahead = estimate.forecast([7, 9], known=-0.1)
        assert_allclose([ahead.mean[:, 0], ahead.cov[:, 0, 0]], [mean, variance], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_transformations_change_nothing():
    def answer(x, t1):
        found = je.recover(spring(t1, "diffuse", rate=x[0]), {"y": YS + x[1] * TS})
        ts = jnp.array([2.5, 8]) * x[2]
        if t1 == 6:
            ahead = found.forecast(ts)
            return ahead.mean.sum() + ahead.sigma.sum()
        return found.state(ts).sum() + found.state_sigma(ts).sum()

    xs = jnp.array([[1.0, 0.1, 1.0], [0.8, 0.0, 1.1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: answer(x, 6))))(xs)
    for x, value, slope in zip(xs, values, slopes, strict=True):
        steps = [(answer(x + h, 9) - answer(x - h, 9)) / 2e-5 for h in 1e-5 * np.eye(3)]
        assert_allclose(value, answer(x, 9), rtol=1e-9)
        assert_allclose(slope, steps, rtol=1e-6)


def test_a_forecast_is_saved_whole(tmp_path):
    ahead = je.Forecast(jnp.ones(1), jnp.ones((1, 2)), jnp.eye(2)[None], je.RESULTS.successful)
    je.save(ahead, tmp_path / "ahead.zip")
    assert_allclose(je.load(tmp_path / "ahead.zip").sigma, [[1, 1]])


@pytest.mark.slow
@pytest.mark.longest
def test_a_forecast_starts_within_the_limits_and_may_not_leave_them():
    sensors = {"y": je.Points(TS, 1, je.Huber(0.1))}
    system, ys = je.DiscreteSystem(0.9, 1, dt=1, t1=5), np.array([9, 1, 0.5, -0.5, -1])
    problem = je.Problem(system, je.Gaussian(1, 0.2), sensors, constraints=je.Box(0, np.inf))
    found = je.recover(problem, {"y": ys})
    ahead = found.forecast([2, 6], known=0.5)
    assert_allclose(ahead.mean[:, 0], [found.state(2)[0], 0.5], atol=1e-7)
    assert_allclose(
        ahead.cov,
        found.state_cov([2, 5]) * np.array([[[1]], [[0.81]]]) + np.array([[[0]], [[0.2]]]),
    )
    with pytest.raises(RuntimeError, match="outside the problem's limits"):
        found.forecast([2, 6], known=-0.5)


@pytest.mark.slow
@pytest.mark.longest
def test_a_map_is_forecast_from_a_gated_filter_and_from_a_fit():
    step = lambda x, r: r * x * (1 - x)

    def model(p, V=None):
        G, P0 = (None, 0) if V is None else (1, 1e-4)
        system = je.NonlinearMap(lambda t, x: step(x, p["r"]), 1, G, dt=1, t1=5)
        return je.Problem(system, je.Gaussian(P0, V, 0.1), {"y": je.Points(TS, 1, je.White(1e-4))})

    def path(r, count):
        return jax.lax.scan(lambda x, _: (step(x, r),) * 2, 0.1, length=count)[1]

    ys = np.array(path(1.5, 5))
    fitted, slope = je.fit(model, {"r": 1.2}, {"y": ys}), jax.jacfwd(path)(1.5, 7)
    ahead = fitted.forecast([2, 7])
    assert_allclose(ahead.mean[:, 0], path(1.5, 7)[np.array([1, 6])], rtol=1e-7)
    assert_allclose(
        ahead.sigma[:, 0], slope[np.array([1, 6])] / np.linalg.norm(slope[:5]) / 100, rtol=1e-5
    )

    filtered = je.kalman_bucy(model({"r": 1.5}, 1e-5), {"y": ys + (TS == 5)}, [5], gate=0.999)
    x, P = filtered.mean[0, 0], filtered.cov[0, 0, 0]
    ahead = filtered.forecast(6, problem=model({"r": 2.0}, 3e-5))
    assert_allclose([ahead.mean[0], ahead.cov[0, 0]], [step(x, 2), (2 - 4 * x) ** 2 * P + 3e-5])


@pytest.mark.slow
@pytest.mark.longest
def test_a_moving_horizon_is_carried_on():
    sensors = {"y": je.Points([], 1, je.White(0.1))}
    system = je.LinearSystem(-1, 1, t1=np.inf)
    problem = je.Problem(system, je.Gaussian(1, 0.2), sensors, constraints=je.Box(0, np.inf))
    running = je.start_filter(problem, window=3).update(1, {"y": -1.0})
    ahead = running.forecast(2, known=1.0)
    assert_allclose(ahead.mean, [1 - np.exp(-1)], rtol=1e-6)
    assert_allclose(ahead.cov, np.exp(-2) * running.cov + 0.1 * (1 - np.exp(-2)))


@pytest.mark.slow
@pytest.mark.longest
def test_a_bound_on_the_input_and_its_rate_reaches_to_each_time():
    def problem(t1):
        sensors = {"y": je.Points(TS, 1, je.White(0.1))}
        return je.Problem(je.LinearSystem(-1, 1, t1=t1), je.Ellipsoid(1, 0.5, Q2=2), sensors)

    ahead = je.recover(problem(6), {"y": YS}).forecast([7, 9])
    for i, t1 in enumerate([7, 9]):
        whole = je.recover(problem(t1), {"y": YS})
        assert_allclose([ahead.mean[i], ahead.sigma[i]], [whole.state(t1), whole.state_sigma(t1)])
