"""One problem has one answer, by every call and under every transformation."""

import warnings

import diffrax
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.runtime.plain import short_cuts

slow = pytest.mark.slow
AREA = je.StateIntegral([1, -1], 0.1, 1.8)


def drawn(seed, count, diffuse):
    """A random problem of a fixed form, its data, and times to ask about."""
    rng = np.random.default_rng(seed)
    ts = rng.choice(np.append(rng.uniform(0, 2, count), [0, 2]), count)  # with ties and the ends
    sensors = {
        "y": je.Points(ts, rng.normal(size=2), je.White(10 ** rng.uniform(-3, 1, count))),
        "mean": je.Averages([0.3], [rng.uniform(0.5, 2)], rng.normal(size=2), je.White(0.2)),
    }
    system = je.LinearSystem(rng.normal(size=(2, 2)), rng.normal(size=2), t1=2, known=[1, -0.5])
    Q0 = 0.0 if diffuse else 10 ** rng.uniform(-4, 2)
    problem = je.Problem(system, je.Ellipsoid(Q0, 10 ** rng.uniform(-1, 1), x0=[1, 2]), sensors)
    y = np.where(np.arange(count) == rng.integers(count), np.nan, rng.normal(size=count))
    return problem, {"y": y, "mean": rng.normal(size=1)}, rng.uniform(0, 2, 3)


def answers(problem, data, ts):
    found = je.recover(problem, data)
    return found.x0, found.x0_cov, found.misfit, found.state(ts), found.state_cov(ts), cost(problem)


def cost(problem):
    return je.minimax_cost(problem, AREA)


def slopes(problem):
    found = jax.grad(cost)(problem)
    return found.system.A, found.sensors["y"].noise.R, found.sensors["mean"].H, found.prior.Q1


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-8 * np.abs(b).max())


jitted, jitted_slopes, mapped = jax.jit(answers), jax.jit(slopes), jax.jit(jax.vmap(answers))


@slow
@pytest.mark.parametrize("count", [6, pytest.param(600, marks=pytest.mark.longest)])
@hypothesis.settings(max_examples=12)
@hypothesis.given(seed=st.integers(0, 2**32 - 1), diffuse=st.booleans())
def test_every_route_agrees_with_the_plain_one(count, seed, diffuse):
    question, other = drawn(seed, count, diffuse), drawn(seed + 1, count, False)
    with short_cuts(False):
        expected, expected_slopes = answers(*question), slopes(question[0])
    assert_same(answers(*question), expected)
    assert_same(jitted(*question), expected)
    batch = mapped(*jax.tree.map(lambda *xs: np.stack(xs), question, other))
    assert_same([x[0] for x in batch], expected)
    assert_same(slopes(question[0]), expected_slopes)
    assert_same(jitted_slopes(question[0]), expected_slopes)


@hypothesis.settings(max_examples=10)
@hypothesis.given(seed=st.integers(0, 2**32 - 1))
def test_a_direct_call_agrees_with_the_plain_route(seed):
    problem, data, _ = drawn(seed, 6, False)
    ask = lambda found: (found.x0, found.misfit, found.state(problem.sensors["y"].ts))
    with short_cuts(False):
        expected = ask(je.recover(problem, data))
    assert_same(ask(je.recover(problem, data)), expected)


def nonlinear(field, x0, t1, sensors=None):
    return je.Problem(
        je.NonlinearSystem(field, np.size(x0), t1=t1), je.Gaussian(0.0, x0=x0), sensors
    )


@slow
@pytest.mark.longest
def test_smooth_doses_from_exactly_zero():
    rate = lambda t: 10 * jax.scipy.stats.gamma.pdf(t - 24 * np.arange(4), 21, scale=1 / 52.5).sum()
    ts = np.array([4.0, 12, 23, 47, 71, 95])
    since = ts[:, None] - 24 * np.arange(4)
    ys = (10 * (1 - 0.02 / 52.5) ** -21 * np.exp(-0.02 * since) * (since > 0)).sum(1)
    sensors = {"y": je.Points(ts, 1.0, je.White(0.01))}
    model = lambda p: nonlinear(lambda t, x: rate(t) - p["k"] * x, 0.0, 96, sensors)
    assert_allclose(ys[-1], 14.245472, rtol=1e-7)
    assert_allclose(je.kalman_bucy(model({"k": 0.02}), {"y": ys}, ts).mean[:, 0], ys, rtol=1e-7)
    assert_allclose(je.fit(model, {"k": 0.03}, {"y": ys}).parameters["k"], 0.02, rtol=1e-6)


@slow
@pytest.mark.longest
def test_a_pulse_in_a_rate_as_a_linear_and_as_a_nonlinear_system():
    A = lambda t: -0.01 - jnp.cos(np.pi * (t - 19) / 24) ** 400 / 0.6
    expected = np.exp(scipy.integrate.quad(A, 0, 24, points=[18, 19, 20])[0])
    linear = je.Problem(je.LinearSystem(A, t1=24), je.Gaussian(0.0, x0=1.0))
    for problem in (linear, nonlinear(lambda t, x: A(t) * x, 1.0, 24)):
        assert_allclose(je.kalman_bucy(problem, {}, [24.0]).mean, [[expected]], rtol=1e-7)
        assert_allclose(je.start_filter(problem).update(24.0).mean, [expected], rtol=1e-7)


@slow
@pytest.mark.longest
@pytest.mark.parametrize("power", [4000, 100_000])  # the second's sd is a thousandth of the horizon
def test_a_narrow_dip_in_a_weight_counts_wherever_it_lies(power):
    Q1 = lambda t, c, cos=jnp.cos: 100 * (1 - 0.99 * cos(np.pi * (t - c) / 24) ** power)

    def cost(c):
        prior = je.Ellipsoid(1, lambda t: Q1(t, c))
        sensors = {"y": je.Points([0.0], 1.0, je.White(1.0))}
        problem = je.Problem(je.LinearSystem(0.0, 1.0, t1=24), prior, sensors)
        return je.minimax_cost(problem, je.StateAt(1.0, 24))

    whole = scipy.integrate.quad(lambda t: 1 / Q1(t, 12, np.cos), 0, 24, points=[11.8, 12, 12.2])
    both = jax.jit(jax.value_and_grad(cost))
    for call in (cost, jax.jit(cost), lambda c: both(c)[0]):
        for c in (7.0, 10.0, 12.0, 19.0, *np.random.default_rng(0).uniform(2, 22, 20)):
            assert_allclose(call(c), 0.5 + whole[0], rtol=1e-6)


@slow
@pytest.mark.longest
def test_a_state_that_decays_keeps_its_digits():
    found = je.kalman_bucy(nonlinear(lambda t, x: -x, 100.0, 35), {}, [35.0])
    assert_allclose(found.mean, [[100 * np.exp(-35)]], rtol=1e-6)
    smooth = je.LinearSystem(lambda t: -6 * jnp.cos(jnp.pi * t / 20), t1=20)
    found = je.kalman_bucy(je.Problem(smooth, je.Gaussian(0.0, x0=1.0)), {}, [20.0])
    assert_allclose(found.mean, [[1]], rtol=1e-5)
    A = lambda t: jnp.where(t < 10, -4.0, 4.0)
    linear = je.Problem(je.LinearSystem(A, t1=20), je.Gaussian(0.0, x0=1.0))
    for problem in (linear, nonlinear(lambda t, x: A(t) * x, 1.0, 20)):
        assert_allclose(je.kalman_bucy(problem, {}, [20.0]).mean, [[1]], rtol=1e-5)
        assert_allclose(je.simulate(problem, jax.random.key(0), [20.0]).state, [[1]], rtol=1e-5)


@slow
def test_a_fit_to_relative_errors_is_that_of_the_linear_system():
    ts, x0 = np.arange(1, 21) / 20, np.array([4.0, 0, 0])
    matrix = lambda k: jnp.diag(-k) + jnp.diag(k[:2], -1)
    ys = np.array([scipy.linalg.expm(matrix(np.array([80.0, 15, 2])) * t) @ x0 for t in ts])
    ys[:, 0] = 4 * np.exp(-80 * ts)
    sensors = {"y": je.Points(ts, np.eye(3), je.White(0.0, relative=0.1))}
    model = lambda p: nonlinear(lambda t, x: matrix(p["k"]) @ x, x0, 1, sensors)
    found = je.fit(model, {"k": [70.0, 12, 3]}, {"y": ys})
    assert_allclose(found.parameters["k"][0], 80.0144, atol=1e-4)


@slow
@pytest.mark.longest
def test_hundreds_of_cycles():
    field = lambda t, x: jnp.array([x[1] ** 2 - x[0] ** 2 - 144, -2 * x[0] * x[1]])
    sensors = {"y": je.Points([100.0], [0, 1], je.White(1e-4))}
    model = lambda p: nonlinear(field, jnp.array([0, p["y0"]]), 100, sensors)
    problem, data = model({"y0": 13.2}), {"y": [13.178433]}
    for state in (
        je.kalman_bucy(problem, data, [100.0]).mean,
        je.simulate(problem, jax.random.key(0), [100.0]).state,
        je.recover(problem, data).state([100.0]),
    ):
        assert_allclose(state[0, 1], 13.178433, rtol=1e-6)
    assert_allclose(je.fit(model, {"y0": 13.19}, data).parameters["y0"], 13.2, rtol=1e-5)


@pytest.mark.slow
def test_parameters_are_named_and_have_no_positions():
    def information(parameters):
        def model(p):
            sensors = {"y": je.Points([0.0, 2], 1.0, je.White(0.01))}
            system = je.LinearSystem(-p["rate"], t1=2)
            return je.Problem(system, je.Gaussian(0.0, x0=p["amount"]), sensors)

        return je.fisher_information(model, parameters)

    parameters = {"rate": 0.5, "amount": 10.0}
    for transform in (lambda f: f, jax.jit):
        of = lambda **options: transform(lambda p: je.criterion(information(p), **options))  # noqa: B023
        assert_allclose(of(kind="c", c={"rate": 1})(parameters), (1 + np.e**2) / 40_000)
        for options in ({"kind": "c", "c": [1, 0]}, {"kind": "Ds", "subset": [0]}):
            with pytest.raises(ValueError, match="must give parameters by name"):
                of(**options)(parameters)
    with pytest.raises(ValueError, match="cannot be matched to traced parameters"):
        jax.jit(lambda p: information(p) + np.diag([1.0, 0]))(parameters)
    earlier = information(parameters) + np.diag([1.0, 0])
    total = jax.jit(lambda p: je.criterion(information(p) + earlier, "Ds", subset=["rate"]))
    assert_allclose(total(parameters), (information(parameters) + earlier).cov[0, 0])


@slow
@pytest.mark.longest
def test_every_call_of_the_filter_gives_the_same_warning():
    ts = np.arange(1.0, 11)
    sensors = {"y": je.Points(ts, je.Observation(lambda t, x: x[0] ** 2), je.White(0.01))}
    problem = je.Problem(je.LinearSystem(0.0, t1=10), je.Gaussian(4.0, x0=0.1), sensors)

    def running():
        state = je.start_filter(problem)
        for t in ts:
            state = state.update(t, {"y": 4.0})

    def first_warning(call):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        return [str(one.message) for one in caught[:1]]

    whole = lambda times: lambda: je.kalman_bucy(problem, {"y": np.full(10, 4.0)}, times)
    assert first_warning(whole(ts)) == first_warning(whole([10.0])) == first_warning(running) != []


@slow
@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(je.Sweep(always_integrate=True), marks=pytest.mark.longest),
        je.Sweep(diffrax.Tsit5()),
        pytest.param(
            je.Sweep(diffrax.Kvaerno5(), controller=diffrax.PIDController(1e-9, 1e-9, pcoeff=0.3)),
            marks=pytest.mark.longest,
        ),
    ],
    ids=["always", "solver", "controller"],
)
def test_a_users_solver_runs_through_diffeqsolve_and_agrees_with_the_default(solver, monkeypatch):
    def posed(a):
        A = lambda t: jnp.array([[0, 1], [-2 - a * jnp.sin(3 * t), -0.1]])
        sensors = {
            "y": je.Points([0.4, 1.1], [1, 0], je.White(0.1)),
            "line": je.Interval(0.5, 1.5, [0, 1], je.White(0.3)),
        }
        return je.Problem(je.LinearSystem(A, [0, 1], t1=2), je.Gaussian(1, 1), sensors)

    calls, diffeqsolve = [], diffrax.diffeqsolve
    monkeypatch.setattr(
        diffrax, "diffeqsolve", lambda *a, **k: calls.append(a[1]) or diffeqsolve(*a, **k)
    )
    for ask in (
        lambda solver: je.riccati(posed(0.5), [1.0, 2.0], solver=solver),
        lambda solver: jax.grad(lambda a: je.minimax_cost(posed(a), AREA, solver=solver))(0.5),
    ):
        expected = ask(None)
        assert not calls
        assert_allclose(ask(solver), expected, rtol=1e-6)
        assert type(calls.pop()) is type(solver.integrator or diffrax.Dopri8())
        calls.clear()


@slow
def test_a_controllers_longest_step_is_in_real_time():
    pulse = lambda t: jnp.exp(-((jnp.sin(t - 7.1234) / 1e-3) ** 2)) * (t > 6) * (t < 8)
    system = je.LinearSystem(0.0, t1=10, known=pulse)
    solver = je.Sweep(controller=diffrax.PIDController(1e-9, 1e-9, dtmax=0.01))
    found = je.kalman_bucy(je.Problem(system, je.Gaussian(1.0)), {}, [10.0], solver=solver)
    assert_allclose(found.mean, [[1e-3 * np.pi**0.5]], rtol=1e-5)


def test_a_controller_that_cannot_serve_is_refused():
    pid = diffrax.PIDController(1e-6, 1e-6)
    for options, message in [
        ({"controller": diffrax.ConstantStepSize()}, "must hold the error"),
        ({"controller": diffrax.ClipStepSizeController(pid, step_ts=[1.0])}, "`breaks`"),
        ({"controller": pid, "rtol": 1e-3}, "its own tolerances"),
    ]:
        with pytest.raises(ValueError, match=message):
            je.Sweep(**options)
