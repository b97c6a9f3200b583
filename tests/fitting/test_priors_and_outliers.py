"""Fits with priors and with robust noise, and their forecasts, against SciPy and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxest as je
from jaxest.fitting.heavy_tails import log_density_and_slopes
from jaxest.model.densities import density_of

TS = np.linspace(0.25, 10, 40)
CLEAN = 1 + 0.5 * TS + 0.2 * np.random.default_rng(0).normal(size=40)
SPIKED = CLEAN + 6 * np.isin(np.arange(40), [7, 30])
X = np.stack([np.ones(40), TS], 1)


def line(p, noise=None, t1=10):
    system = je.LinearSystem(0, t1=t1, known=p["c"][1])
    sensor = je.Points(TS, 1, noise or je.White(0.04))
    return je.Problem(system, je.Gaussian(0, x0=p["c"][0]), {"y": sensor})


def huber_log_density(r, k=1.345):
    unscaled = lambda r: -np.where(abs(r) > k, k * abs(r) - k**2 / 2, r**2 / 2)
    parts = [integrate.quad(lambda r: np.exp(unscaled(r)), *x)[0] for x in ((0, k), (k, np.inf))]
    return unscaled(r) - np.log(2 * sum(parts))


def test_a_prior_on_a_line_gives_the_normal_posterior(tmp_path):
    priors = {"c": ([2, 0], [0.1, np.inf])}
    fitted = je.fit(line, {"c": [0.0, 0.0]}, {"y": CLEAN}, priors=priors)
    cov = np.linalg.inv(X.T @ X / 0.04 + np.diag([100, 0]))
    mean = cov @ (X.T @ CLEAN / 0.04 + [200, 0])
    assert_allclose(fitted.parameters["c"], mean, rtol=1e-8)
    assert_allclose(fitted.cov, cov, rtol=1e-8)
    assert_allclose(fitted.log_likelihood, stats.norm.logpdf(CLEAN, X @ mean, 0.2).sum())
    assert_allclose(fitted.log_prior, stats.norm.logpdf(mean[0], 2, 0.1))
    assert_allclose(fitted.profile("c[0]"), stats.norm.interval(0.95, mean[0], cov[0, 0] ** 0.5))
    assert "2 ± 0.1" in str(fitted) and "from the mean of its prior" in str(fitted)
    je.save(fitted, tmp_path / "fit.zip")
    assert str(je.load(tmp_path / "fit.zip")) == str(fitted)


@pytest.mark.parametrize(
    "priors", [{"d": (0, 1)}, {"c": 1.0}, {"c": (0, 0)}, {"c": (np.nan, 1)}, {"c": ([0, 0, 0], 1)}]
)
def test_bad_priors_are_refused(priors):
    with pytest.raises(ValueError, match="priors"):
        je.fit(line, {"c": [0.0, 0.0]}, {"y": CLEAN}, priors=priors)


def test_what_has_no_likelihood_is_refused():
    def limited(p):
        plain = line(p)
        return je.Problem(plain.system, plain.prior, plain.sensors, constraints=je.Box(0, np.inf))

    start, robust = {"c": [0.0, 0.0]}, lambda p: line(p, je.Huber(0.04))
    with pytest.raises(ValueError, match="constraints"):
        je.fit(limited, start, {"y": CLEAN})
    with pytest.raises(ValueError, match="constraints"):
        je.fisher_information(limited, start)
    with pytest.raises(ValueError, match="Huber or StudentT"):
        je.fisher_information(robust, start)
    with pytest.raises(ValueError, match="lloq"):
        je.fit(robust, start, {"y": CLEAN}, lloq={"y": 0.0})


@pytest.mark.slow
@pytest.mark.longest
def test_subjects_share_a_prior_on_a_logarithm():
    def model(p):
        sensors = {"y": je.Points(TS[:5], 1, je.White(0.01))}
        systems = (je.LinearSystem(-k, t1=2) for k in p["k"])
        return [je.Problem(system, je.Gaussian(0, x0=1), sensors) for system in systems]

    ys = np.exp(-np.outer([0.3, np.nan], TS[:5]))
    data, domains = [{"y": y} for y in ys], {"k": je.Positive()}
    fitted = je.fit(model, {"k": [1.0, 1.0]}, data, domains, priors={"k": (np.log(0.5), 0.2)})
    errors = lambda u: np.append(
        (np.exp(-np.exp(u) * TS[:5]) - ys[0]) / 0.1, (u - np.log(0.5)) / 0.2
    )
    best = optimize.least_squares(errors, [0.0], xtol=1e-14, ftol=1e-14)
    k = np.array([np.exp(best.x[0]), 0.5])
    assert_allclose(fitted.parameters["k"], k, rtol=1e-6)
    assert_allclose(fitted.standard_errors["k"] / k, [1 / np.linalg.norm(best.jac), 0.2], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [je.Huber, pytest.param(je.StudentT, marks=pytest.mark.longest)])
def test_a_robust_fit_is_scipys(kind):
    model = lambda p: line(p, kind(p["sd"] ** 2))
    log_density = huber_log_density if kind is je.Huber else stats.t(4).logpdf
    ys = np.where(np.arange(40) == 3, np.nan, SPIKED)
    fitted = je.fit(model, {"c": [0.0, 0.0], "sd": 1.0}, {"y": ys}, {"sd": je.Positive()})
    cost = lambda u: -np.nansum(log_density((ys - X @ u[:2]) / np.exp(u[2])) - u[2])
    best = optimize.minimize(cost, [1, 0.5, -1], method="Nelder-Mead", tol=1e-10)
    assert_allclose(fitted.parameters["c"], best.x[:2], rtol=1e-5)
    assert_allclose(fitted.parameters["sd"], np.exp(best.x[2]), rtol=1e-5)
    assert_allclose(fitted.log_likelihood, -best.fun, rtol=1e-9)
    r = (ys - X @ best.x[:2]) / np.exp(best.x[2])
    assert_allclose(fitted.residuals["y"], r, atol=1e-4)
    weights = np.minimum(1.345 / abs(r), 1) if kind is je.Huber else 5 / (4 + r**2)
    assert_allclose(fitted.weights["y"], weights, rtol=1e-4)
    assert "have a weight below 0.5" in str(fitted)

    rng, scores = np.random.default_rng(1), []
    for _ in range(200):  # a tenth of the errors are twenty times too large
        ys = X @ [1, 0.5] + 0.2 * rng.normal(size=40) * np.where(rng.random(40) < 0.1, 20, 1)
        one = je.fit(model, fitted.parameters, {"y": ys}, {"sd": je.Positive()})
        scores.append((one.parameters["c"] - np.array([1, 0.5])) / one.standard_errors["c"])
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.98


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("kind", [je.Huber, je.StudentT])
def test_the_densities_agree_with_quadrature(kind):
    noise, r = kind(1.0), np.sinh(np.linspace(-9, 9, 400_001))
    own = huber_log_density if kind is je.Huber else lambda r, dof=4: stats.t.logpdf(r, dof)
    density, mass = jax.jit(density_of)(noise), np.exp(own(r)) * np.gradient(r)
    pull = -np.gradient(own(r), r)
    level, shape = (pull * r - 1) / 2, (own(r, float(density.shape) + 1e-6) - own(r)) / 1e-6
    products = [r**2, pull**2, level**2, level * shape, shape**2]
    assert_allclose([density.variance, *density[3:]], np.array(products) @ mass, rtol=1e-3)

    e, v = (x.ravel() for x in np.meshgrid([0, 0.7, -3, 40], [1e-2, 1, 30, 1e6]))
    found = jax.jit(log_density_and_slopes)(noise, e, v)
    joint, rest = stats.norm.pdf(e - r[:, None], 0, v**0.5) * mass[:, None], (e - r[:, None]) / v
    total = joint.sum(0)
    first, second = ((joint * rest**power).sum(0) / total for power in (1, 2))
    assert_allclose(found[0], np.log(total), atol=1e-5)
    assert_allclose(found[1], first, rtol=1e-4, atol=1e-9)
    assert_allclose(found[2] * (1 + v), (1 / v - second + first**2) * (1 + v), atol=1e-4)


def walk(p, noise, ts):
    sensors = {"y": je.Points(ts, 1, noise(p["sd"] ** 2))}
    system = je.DiscreteSystem(p["a"], 1, dt=1, t1=ts[-1])
    return je.Problem(system, je.Gaussian(1, p["q"] ** 2), sensors)


@pytest.mark.slow
@pytest.mark.longest
def test_a_robust_filter_has_nearly_the_exact_likelihood():
    ts, truth, rng = np.arange(200), {"a": 0.9, "q": 0.4, "sd": 0.5}, np.random.default_rng(2)
    model, domains = lambda p: walk(p, je.StudentT, ts), dict.fromkeys(["q", "sd"], je.Positive())

    def readings():
        x = [rng.normal()]
        for _ in ts[1:]:
            x.append(0.9 * x[-1] + 0.4 * rng.normal())
        return x + 0.5 * rng.standard_t(4, len(ts))

    def on_a_grid(p, ys, x=np.linspace(-8, 8, 321)):
        moves, mass = stats.norm.pdf(x[:, None], p["a"] * x, p["q"]) / 20, stats.norm.pdf(x) / 20
        total = 0
        for chances in stats.t.pdf(ys[:, None], 4, x, p["sd"]):
            total, mass = (
                total + np.log(mass @ chances),
                moves @ (mass * chances / (mass @ chances)),
            )
        return total

    ys = readings() + 1e3 * (ts == 50)
    fitted = je.fit(model, {"a": 0.5, "q": 1.0, "sd": 1.0}, {"y": ys}, domains)
    found = np.array(list(fitted.parameters.values()))
    cost = lambda x: -on_a_grid(dict(zip(truth, x, strict=True)), ys)
    exact = optimize.minimize(cost, found, bounds=[(0.1, 1)] * 3, tol=1e-6)
    assert np.all(abs(found - exact.x) < 0.3 * np.diag(fitted.cov) ** 0.5)
    assert abs(fitted.log_likelihood + exact.fun) < 1
    assert fitted.weights["y"].argmin() == 50
    fits = [je.fit(model, truth, {"y": readings()}, domains) for _ in range(30)]
    scores = [[(x.parameters[k] - truth[k]) / x.standard_errors[k] for k in truth] for x in fits]
    assert np.all(abs(np.log(np.std(scores, 0))) < 0.4)


@pytest.mark.slow
@pytest.mark.longest
def test_a_wide_threshold_is_white_noise_in_a_filter_with_correlated_channels():
    def model(p, noise):
        sensors = {"y": je.Points(TS, [[1], [2]], noise(jnp.array([[1, 0.5], [0.5, 2]]) * p["r"]))}
        return je.Problem(je.LinearSystem(p["a"], 1, t1=10), je.Gaussian(1, 1), sensors)

    ys = np.outer(np.sin(TS), [1, 2]) + np.random.default_rng(3).normal(size=(40, 2))
    ys[5, 0] = ys[9, 1] = np.nan
    white, wide = (
        je.fit(lambda p, x=x: model(p, x), {"a": -1.0, "r": 1.0}, {"y": ys}, {"r": je.Positive()})
        for x in (je.White, lambda R: je.Huber(R, 50))
    )
    assert_allclose(wide.log_likelihood, white.log_likelihood, rtol=1e-7)
    assert_allclose(wide.parameters["a"], white.parameters["a"], rtol=1e-5)
    assert_allclose(np.diag(wide.cov), np.diag(white.cov), rtol=0.05)


@pytest.mark.slow
def test_a_fitted_line_has_the_textbook_prediction_band():
    fitted = je.fit(line, {"c": [0.0, 0.0]}, {"y": CLEAN})
    rows = np.array([[1, 3.0], [1, 25.0]])
    variance = np.diag(rows @ np.linalg.inv(X.T @ X / 0.04) @ rows.T)
    ahead = fitted.forecast(rows[:, 1], sensor="y")
    assert_allclose(ahead.mean[:, 0], rows @ np.linalg.lstsq(X, CLEAN)[0], rtol=1e-8)
    assert_allclose(ahead.cov[:, 0, 0], variance + 0.04, rtol=1e-8)
    back = fitted.forecast([3, 15], sensor="y", problem=lambda p: line({"c": -p["c"]}, t1=15))
    assert_allclose(back.mean[1, 0], np.array([1, 5]) @ fitted.parameters["c"], rtol=1e-8)
    assert_allclose(back.cov[1, 0, 0], np.array([1, 5]) @ fitted.cov @ np.array([1, 5]) + 0.04)
    with pytest.raises(ValueError, match="function from the parameters"):
        fitted.forecast([15], problem=fitted.problem)


@pytest.mark.slow
@pytest.mark.longest
def test_subjects_share_their_degrees_of_freedom(tmp_path):
    ys = 1 + 0.3 * np.random.default_rng(4).standard_t(3, 140)

    def model(p):
        noise, system = je.StudentT(p["sd"] ** 2, p["dof"]), je.LinearSystem(0, t1=1)
        sensors = ({"y": je.Points(np.zeros(count), 1, noise)} for count in (60, 80))
        return [je.Problem(system, je.Gaussian(0, x0=p["level"]), x) for x in sensors]

    start, domains = (
        {"dof": 10.0, "level": 0.0, "sd": 1.0},
        dict.fromkeys(["dof", "sd"], je.Positive()),
    )
    fitted = je.fit(model, start, [{"y": ys[:60]}, {"y": ys[60:]}], domains)
    cost = lambda x: -stats.t.logpdf(ys, *x).sum()
    best = optimize.minimize(cost, [3, 1, 0.3], method="Nelder-Mead", tol=1e-10)
    assert_allclose(list(fitted.parameters.values()), best.x, rtol=1e-5)
    je.save(fitted, tmp_path / "fit.zip")
    assert_allclose(je.load(tmp_path / "fit.zip").weights[1]["y"], fitted.weights[1]["y"])


@pytest.mark.slow
@pytest.mark.longest
def test_the_forecast_of_a_robust_fit_with_a_prior_has_a_derivative():
    def answer(shift):
        model, ys = lambda p: line(p, je.StudentT(0.04)), SPIKED + shift * TS**2
        fitted = je.fit(model, {"c": [1.0, 0.5]}, {"y": ys}, priors={"c": (1, 0.5)})
        ahead = fitted.forecast(15.0)
        return ahead.mean[0] + ahead.sigma[0]

    value, slope = jax.jit(jax.value_and_grad(answer))(0.0)
    assert_allclose(value, answer(0.0), rtol=1e-7)
    assert_allclose(slope, (answer(1e-4) - answer(-1e-4)) / 2e-4, rtol=1e-4)
