"""Many channels, targets, draws and subjects: the answers of the routes that keep them cheap."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.fitting.model import Problems
from tests.compiling import compilations

slow = pytest.mark.slow
SYSTEM = je.LinearSystem([[0, 1], [-1, -0.3]], [0, 1], t1=10)
TS = np.linspace(0.5, 10, 12)


def recovery(H, R, ys):
    problem = je.Problem(SYSTEM, je.Gaussian(1, 1), {"y": je.Points(TS, H, je.White(R))})
    return je.recover(problem, {"y": ys})


@slow
def test_independent_channels_agree_with_their_matrix():
    rng = np.random.default_rng(0)
    H, R, ys = rng.normal(size=(20, 2)), rng.uniform(0.1, 1, 20), rng.normal(size=(12, 20))
    ys[ys > 1] = np.nan
    found, right = recovery(H, R, ys), recovery(H, np.diag(R), ys)
    assert_allclose([*found.x0, *found.x0_sigma], [*right.x0, *right.x0_sigma], rtol=1e-10)


@slow
def test_a_long_list_of_targets_agrees_with_each_alone():
    found = recovery([1, 0], 0.1, np.sin(TS))
    targets = [je.StateIntegral([1, 0], t, t + 1) for t in np.linspace(0, 9, 12)]
    targets[3:3] = [je.InputMean(1, 2, 5), je.StateAt([0, 1], 4)]
    for ask in found.estimate, found.sigma:
        assert_allclose(ask(targets), [ask(target) for target in targets], rtol=1e-10)


@slow
def test_draws_in_several_groups_are_independent():
    found = recovery([1, 0], 0.1, np.sin(TS))
    draws = np.asarray(found.draw_states(jax.random.key(0), [3.0], 1001))[:, 0]
    assert len(np.unique(draws[:, 0])) == 1001
    errors = (draws - found.state(3.0)) / found.state_sigma(3.0)
    assert abs(errors.mean(0)).max() < 0.1 and abs(errors.std(0) - 1).max() < 0.07


def test_a_running_filter_ignores_how_many_times_its_sensor_lists():
    def after_three_updates(ts):
        sensors = {"y": je.Points(ts, [1, 0], je.White(0.1), known=0.5)}
        running = je.start_filter(je.Problem(SYSTEM, je.Gaussian(1, 1), sensors))
        with compilations() as names:
            for t in 1.0, 2.0, 3.0:
                running = running.update(t, {"y": t})
        assert "jit(filter_stretch)" not in names
        return running.mean

    assert_allclose(after_three_updates([]), after_three_updates([1.0]), rtol=1e-14)


def levels(k, dose, subject):
    ts, doses, stop = subject
    bolus = (np.exp(-k * (ts[:, None] - doses)) * (ts[:, None] >= doses)).sum(1)
    infused = (np.exp(-k * np.maximum(ts - stop, 0)) - np.exp(-k * ts)) / k
    return dose * bolus + infused


@slow
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "filtered"])
def test_subjects_with_records_of_different_lengths_share_one_program(kind):
    rng = np.random.default_rng(0)
    sizes = (2, 1, 2), (5, 3, 6), (3, 4, 3), (4, 2, 2)
    subjects = [(np.sort(rng.uniform(1, 9, n)), 2.0 * np.arange(d), 3.0) for n, d, _ in sizes]
    data = [{"y": levels(0.3, 5, s) + 0.1 * rng.normal(size=len(s[0]))} for s in subjects]

    def problem(p, subject, knots):
        (ts, _, stop), jumps = subject, je.Jumps(subject[1], p["dose"])
        starts = np.append(np.linspace(0, stop, knots)[:-1], stop)
        given = {"known": je.Signal(starts, 1.0 * (starts < stop), hold=True), "jumps": jumps}
        if kind == "nonlinear":
            system = je.NonlinearSystem(lambda t, x: -p["k"] * x, 1, t1=ts[-1] + 6, **given)
        else:
            system = je.LinearSystem(-p["k"], t1=ts[-1] + 6, **given)
        prior = je.Gaussian(1e-30 if kind == "filtered" else 0.0)
        return je.Problem(system, prior, {"y": je.Points(ts, 1.0, je.White(0.01))})

    def model(p):
        return [problem(p, s, size[2]) for s, size in zip(subjects, sizes, strict=True)]

    def errors(p):
        return np.hstack([one["y"] - levels(*p, s) for one, s in zip(data, subjects, strict=True)])

    found = je.fit(model, {"k": 0.5, "dose": 3.0}, data)
    right = scipy.optimize.least_squares(errors, [0.3, 5], xtol=1e-14, ftol=1e-14)
    assert_allclose(list(found.parameters.values()), right.x, rtol=1e-6)
    assert_allclose(np.hstack([z["y"] for z in found.residuals]), right.fun / 0.1, atol=1e-4)
    assert len(Problems(found.problem).pools) == 1
    assert [len(x.sensors["y"].ts) for x in found.problem] == [2, 5, 3, 4]


@slow
@pytest.mark.parametrize("estimator", ["recover", "kalman_bucy"])
def test_a_batch_of_models_in_tiles_agrees_with_each_alone(estimator):
    def estimate(scale, ys):
        system = je.LinearSystem(scale * np.asarray(SYSTEM.A), [0, 1], t1=10)
        problem = je.Problem(system, je.Gaussian(1, 1), {"y": je.Points(TS, [1, 0], je.White(0.1))})
        if estimator == "recover":
            return je.recover(problem, {"y": ys}, throw=False).state(TS)
        return je.kalman_bucy(problem, {"y": ys}, TS, throw=False).mean

    rng = np.random.default_rng(0)
    scales, records = rng.uniform(0.5, 2, 1001), rng.normal(size=(1001, 12))
    scales[400] = np.nan
    found = np.asarray(jax.jit(jax.vmap(estimate))(scales, records))
    assert np.flatnonzero(np.isnan(found).any((1, 2))).tolist() == [400]
    for i in 0, 401, 1000:
        assert_allclose(found[i], estimate(scales[i], records[i]), rtol=1e-9)


@pytest.mark.slow
def test_many_states_at_instants_agree_with_each_alone():
    found = recovery([1, 0], 0.1, np.sin(TS))
    targets = [je.StateAt([1, -t], t) for t in (*np.linspace(0, 10, 9), TS[3])]
    for ask in found.estimate, found.sigma:
        assert_allclose(ask(targets), [ask(target) for target in targets], rtol=1e-9)
