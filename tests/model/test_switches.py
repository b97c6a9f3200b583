"""Functions that switch in time: no solver steps over a pulse, and switches have derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxest as je
from jaxest.model.breaks import find_breaks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pulse(a, b):
    return je.Signal([0, a, b], [0, 1, 0], hold=True)


def response(a, b):
    """x(100) of x' = -0.05 x + (1 on [a, b])."""
    return 20 * (jnp.exp(-0.05 * (100 - b)) - jnp.exp(-0.05 * (100 - a)))


def filtered(known, breaks=None):
    system = je.LinearSystem(-0.05, t1=100, known=known, breaks=breaks)
    return je.kalman_bucy(je.Problem(system, je.Gaussian(1e-4)), {}, [100.0]).mean[0, 0]


def breaks_of(function, stated=None):
    return find_breaks(function, within=(jnp.array(0.0), jnp.array(50.0)), stated=stated)


def times_of(function, stated=None):
    breaks = jax.jit(lambda: breaks_of(function, stated))()
    ts = np.zeros(0) if breaks is None else np.unique(np.round(np.clip(breaks.ts, -1e7, 1e7), 9))
    return ts[abs(ts) < 1e6].tolist()


@pytest.mark.slow
def test_a_hard_bound_holds_with_a_signal_inside_a_function():
    system = je.LinearSystem(-0.05, t1=100, known=lambda t: 1.0 * pulse(40, 41)(t))
    found = je.bounds(je.Problem(system, je.Box(-0.01, 0.01)), {}, [1.0], at=100.0)
    assert_allclose(found.value, 0.05112013, rtol=1e-7)


def test_the_filter_sees_a_pulse_written_with_where():
    assert_allclose(filtered(lambda t: jnp.where((t > 40) & (t < 41), 1.0, 0.0)), response(40, 41))


class Infusion(eqx.Module):
    rate: je.Signal
    gain: float

    def __call__(self, t):
        return self.gain * self.rate(t)


@pytest.mark.slow
def test_the_smoother_sees_a_signal_inside_a_module_between_its_nodes():
    system = je.LinearSystem(-0.05, t1=100, known=Infusion(pulse(40, 41), 2.0))
    problem = je.Problem(system, je.Gaussian(1e-4), {"y": je.Points([1.0], 1.0, je.White(1.0))})
    found = je.recover(problem, {"y": [0.0]}).state([40.0, 40.5, 100.0])[:, 0]
    assert_allclose(found, [0, 40 * (1 - np.exp(-0.025)), 2 * response(40, 41)], atol=1e-9)


@pytest.mark.parametrize(
    ("function", "ts"),
    [
        (lambda t: jnp.sin(t) * jnp.cos(3 * t), []),
        (lambda t: pulse(1, 2)(2 * (t - 3)), [3, 3.5, 4]),
        (lambda t: pulse(1, 2)(10 - t), [8, 9, 10]),
        (lambda t: 1.0 * (jnp.abs(t - 40.5) < 0.5), [40, 40.5, 41]),
        (lambda t: jnp.clip((t - 2) / 3, 0, 1), [2, 5]),
        (lambda t: jnp.sum(t > jnp.array([1.0, 7.0])) * 1.0, [1, 7]),
        (lambda t: jnp.heaviside(t - 3, 1.0) + jnp.sign(4 - t), [3, 4]),
        (lambda t: jnp.interp(t, jnp.array([1.0, 2, 4]), jnp.array([0.0, 1, 0])), [1, 2, 4]),
        (lambda t: jax.nn.relu(t - 6), [6]),
        (lambda t: jax.lax.cond(t > 5, jnp.sin, jnp.cos, t), [5]),
        (
            lambda t: jnp.exp(-(((t - 8) / 0.01) ** 2)) + jnp.tanh(100 * (t - 9)),
            [7.99, 8, 8.01, 8.99, 9, 9.01],
        ),
    ],
)
def test_switches_are_located(function, ts):
    assert times_of(function) == ts


@pytest.mark.parametrize(
    "function",
    [
        lambda t: pulse(1, 2)(2 * (t - 3)) + pulse(1, 2)(10 - t) * t,
        lambda t: jnp.where(jnp.abs(t - 4) < 1, t, -t) + jnp.clip(t - 2, 0, 1) + jnp.sign(4 - t),
        lambda t: jnp.interp(t, jnp.array([1.0, 2, 4]), jnp.array([0.0, 1, 3])),
        lambda t: jnp.sum(je.Signal([0, 1, 1, 2], [0, 1, 5, 2])(t - jnp.array([1.0, 1.5]))),
    ],
)
def test_each_piece_is_the_function_inside_and_its_limit_at_the_ends(function):
    @jax.jit
    def both():
        breaks = breaks_of(function)
        ts = jnp.concatenate([jnp.array([-5.0]), jnp.maximum(breaks.ts, -5), jnp.array([20.0])])
        ends, inward = jnp.stack([ts[:-1], ts[1:]]), jnp.array([[1e-9], [-1e-9]])
        held = jax.vmap(jax.vmap(lambda k, t: breaks.value(function, k, t)), (None, 0))
        return held(jnp.arange(len(ts) - 1), ends), jnp.vectorize(function)(ends + inward), ts

    held, limits, ts = both()
    assert_allclose(held[:, np.diff(ts) > 0], limits[:, np.diff(ts) > 0], atol=1e-7)


def slow_case(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


NEARLY = np.arccos(0.99999)


@pytest.mark.parametrize(
    ("function", "ts"),
    [
        (lambda t: 1.0 * (t % 24 < 1), [1, 24, 25, 48, 49]),
        (
            lambda t: jnp.maximum(jnp.cos(t / 3 - 9) - 0.99999, 0),
            [3 * (9 + 2 * np.pi * k + s * NEARLY) for k in (-1, 0, 1) for s in (-1, 1)],
        ),
        (lambda t: jax.lax.fori_loop(0, 3, lambda i, x: x + (t > i), 0.0), [0, 1, 2]),
        slow_case(lambda t: jnp.sign(jnp.cos(t / 10)), [5 * np.pi, 15 * np.pi]),
        slow_case(lambda t: pulse(1, 8)((t + 0.5) ** 3), [-1.5, -0.5, 0.5, 1.5]),
        slow_case(lambda t: jnp.arange(3.0)[(t / 20).astype(int)], [20, 40]),
        slow_case(lambda t: jnp.round(t / 30) + t // 21, [15, 21, 42, 45]),
        slow_case(
            lambda t: jnp.interp(t, jnp.array([1.0, 2]), jnp.array([0.0, 1]), period=30),
            [1, 2, 30, 31, 32],
        ),
        slow_case(
            lambda t: jnp.min(jnp.array([t - 1, 2 - t])) + jnp.copysign(1.0, t - 5), [1.5, 5]
        ),
        slow_case(lambda t: jax.lax.cond(t > 5, lambda t: 1.0 * (t < 7), jnp.cos, t), [5, 7]),
    ],
)
def test_other_switches_are_searched_for(function, ts):
    assert_allclose(times_of(function), ts, atol=1e-8)


def daily_response(width, t1=72, lag=0.0):
    """x(t1) of x' = -0.1 x + (1 for `width` in each day)."""
    since = t1 - lag - 24 * np.arange(t1 // 24)
    return 10 * jnp.sum(jnp.exp(-0.1 * (since - width)) - jnp.exp(-0.1 * since))


def dosed(known, t1=72, **more):
    return je.Problem(je.LinearSystem(-0.1, t1=t1, known=known, **more), je.Gaussian(0.0))


@pytest.mark.slow
def test_a_daily_dose():
    for width, t1 in ((1.0, 72), (0.25, 72), (1e-4, 72), (0.25, 24 * 365)):
        found = je.kalman_bucy(dosed(lambda t: 1.0 * (t % 24 < width), t1), {}, [t1])  # noqa: B023
        assert_allclose(found.mean, daily_response(width, t1), rtol=1e-7)
    with pytest.raises(RuntimeError, match="breaks="):
        je.kalman_bucy(dosed(lambda t: 1.0 * (t % 24 < 0.25), 24 * 500), {}, [72.0])


@pytest.mark.slow
def test_listed_breaks_make_room_for_more_switches():
    breaks = (24 * np.arange(500)[:, None] + [0, 0.25]).ravel()
    found = je.kalman_bucy(
        dosed(lambda t: 1.0 * (t % 24 < 0.25), 12000, breaks=breaks), {}, [12000]
    )
    assert_allclose(found.mean, daily_response(0.25, 12000), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.longest
def test_a_daily_dose_in_hard_bounds_and_in_a_field():
    daily = lambda t: 1.0 * (t % 24 < 0.25)
    hard = je.Problem(dosed(daily).system, je.Box(-1, 1))
    found = je.bounds(hard, {}, [1.0], at=72.0)
    assert_allclose(found.value, daily_response(0.25) + np.exp(-7.2), rtol=1e-6)
    field = je.NonlinearSystem(lambda t, x: daily(t) - 0.1 * x, 1, t1=72)
    problem = je.Problem(field, je.Gaussian(0.0))
    assert_allclose(je.kalman_bucy(problem, {}, [72]).mean, daily_response(0.25), rtol=1e-7)
    found = je.simulate(problem, jax.random.key(0), [72])
    assert_allclose(found.state, daily_response(0.25), rtol=1e-7)


def test_a_signal_within_a_function_is_never_extended():
    ramp = je.Signal([0, 1], [0, 2])
    for known in (lambda t: 1 * ramp(t), lambda t: je.Signal([0], [1], hold=True)(t - 1)):
        with pytest.raises(ValueError, match="known: the times of a Signal must cover"):
            dosed(known)
    with pytest.raises(ValueError, match="field: the times of a Signal must cover"):
        je.NonlinearSystem(lambda t, x: x * ramp(t), 1, t1=10)
    dosed(lambda t: (t < 3) * ramp(t - 2) + ramp(t % 1))


@pytest.mark.parametrize(
    "V", [lambda t: 0.2 + jnp.cos(2 * np.pi * t), lambda t: 1 - 2.0 * (abs(t - 7.3) < 1e-4)]
)
def test_a_weight_that_is_negative_between_even_times_is_refused(V):
    with pytest.raises(ValueError, match="V must be finite and not negative"):
        je.Problem(je.LinearSystem(0.0, 1.0, t1=32), je.Gaussian(1.0, V))


def test_one_weight_for_each_step_is_a_signal():
    V = np.array([1.0, 2, 3]).reshape(3, 1, 1)
    with pytest.raises(ValueError, match=r"Signal\(ts, V, hold=True\)"):
        je.Gaussian(1.0, V)
    prior = je.Gaussian(1.0, je.Signal([0, 1, 2], V, hold=True))
    assert_allclose(je.riccati(je.Problem(je.DiscreteSystem(1.0, 1.0, dt=1, t1=3), prior), 3.0), 7)


def in_a_long_loop(t, start):
    return jax.lax.fori_loop(0, 100, lambda i, x: x + 0.01 * ((t > start) & (t < start + 1)), 0.0)


def test_a_switch_in_a_long_loop_needs_its_breaks():
    with pytest.raises(ValueError, match="breaks="):
        filtered(lambda t: in_a_long_loop(t, 40.0))
    assert_allclose(filtered(lambda t: in_a_long_loop(t, 40.0), [41, 40]), response(40, 41))


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    bump = lambda t: jnp.exp(-(((t - 40.5) / 0.01) ** 2))
    exact = quad(lambda t: np.exp(-(((t - 40.5) / 0.01) ** 2) - 0.05 * (100 - t)), 40.4, 40.6)[0]
    assert_allclose(filtered(bump), exact, rtol=1e-8)


@pytest.mark.slow
def test_switch_times_have_derivatives_even_where_they_coincide():
    def x(ends):
        a, b, c = ends
        return filtered(lambda t: pulse(1, 2)(t - a) + 3.0 * ((t >= b) & (t < c)), breaks=[41.0])

    exact = lambda ends: response(ends[0] + 1, ends[0] + 2) + 3 * response(ends[1], ends[2])
    ends = jnp.array([39.0, 41.0, 50.0])
    assert_allclose(jax.jit(jax.grad(x))(ends), jax.grad(exact)(ends), rtol=1e-8)


@pytest.mark.slow
def test_a_hidden_switch_moves_with_its_breaks_or_has_no_derivative():
    def x(lag, shift):
        return filtered(lambda t: in_a_long_loop(t, lag), jnp.array([0.0, 1.0]) + shift)

    slope = jax.grad(lambda lag: response(lag, lag + 1))(40.0)
    assert_allclose(jax.grad(lambda lag: x(lag, lag))(40.0), slope, rtol=1e-8)
    with pytest.raises(ValueError, match="from the same parameter"):
        jax.eval_shape(jax.grad(x), 40.0, 40.0)


@pytest.mark.slow
def test_periodic_switches_have_derivatives_even_where_they_coincide():
    def x(p):
        a, b, lag = p
        known = lambda t: 1.0 * ((t - lag) % 24 < a) + 3.0 * ((t - lag) % 24 < b)
        return je.kalman_bucy(dosed(known, breaks=[5.0, 6.0]), {}, [72.0]).mean[0, 0]

    exact = lambda p: daily_response(p[0], lag=p[2]) + 3 * daily_response(p[1], lag=p[2])
    p = jnp.array([1.0, 1.0, 5.0])
    assert_allclose(jax.jit(jax.grad(x))(p), jax.grad(exact)(p), rtol=1e-7)


def test_an_array_inside_a_functions_own_jit_is_not_remembered():
    def system(array):
        table[:] = [array]
        return je.LinearSystem(-0.05, t1=100, known=known)

    table = []
    known = lambda t: jax.jit(lambda t: jnp.sum(table[0] + 0 * t))(t)
    for array in (np.ones(2), np.full(2, 3.0)):
        found = je.kalman_bucy(je.Problem(system(array), je.Gaussian(1.0)), {}, [100.0]).mean
        assert_allclose(found, array.sum() * response(0, 100))


def test_breaks_are_checked_and_saved(tmp_path):
    with pytest.raises(ValueError, match="breaks must be finite"):
        je.LinearSystem(-1.0, t1=1, breaks=[np.nan])
    je.save(je.LinearSystem(-1.0, t1=1, breaks=[0.25, 0.5]), tmp_path / "system.jaxest")
    assert je.load(tmp_path / "system.jaxest").breaks.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jax.scipy.linalg.expm(t * jnp.array([[0, 1.0], [-1, 0]])),
        lambda t: jax.scipy.stats.norm.cdf(jnp.sin(t)) + jax.scipy.special.gamma(2 + jnp.sin(t)),
        lambda t: jax.nn.softmax(jnp.array([0, jnp.sin(t)])) + jax.nn.softplus(jnp.sin(t)),
        lambda t: jax.scipy.special.logsumexp(jnp.array([0, jnp.sin(t)])),
        lambda t: jnp.linalg.det(jnp.eye(4) + jnp.sin(t)),
    ],
)
def test_smooth_functions_that_switch_inside_need_no_search(function):
    assert getattr(jax.eval_shape(lambda: breaks_of(function)), "levels", None) is None


def test_opposite_tests_of_one_time_are_one_switch():
    volume = lambda t, s=5.0: 10.0 * (t < s) + 20.0 * (t >= s)
    assert len(jax.jit(lambda: breaks_of(volume).ts)()) == 1
    system = je.LinearSystem(lambda t: -1 / volume(t), t1=10)
    found = je.kalman_bucy(je.Problem(system, je.Gaussian(0.0, x0=1)), {}, [10.0])
    assert_allclose(found.mean, np.exp(-0.75))


@pytest.mark.slow
def test_separate_switches_at_one_time_with_no_value_between_them():
    noise = je.White(lambda t: 2 * (1 - pulse(4, 5)(t)) + pulse(4, 5)(t))
    sensors = {"y": je.Interval(0, 10, 1.0, noise)}
    problem = je.Problem(je.LinearSystem(0.0, t1=10), je.Gaussian(1.0), sensors)
    assert_allclose(
        jax.value_and_grad(lambda t: je.riccati(problem, t)[0, 0])(9.0), [1 / 6, -1 / 72]
    )
    field = lambda t, x, k: -k * x / (10.0 * (t < 5) + 20.0 * (2 * t >= 10))
    assert_allclose(
        je.linearise(field, 1, 1, {}, t1=10).system.A.path(jnp.array(10.0)), np.exp(-0.75)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("known", "order"),
    [
        (lambda t: 2500 * (s := jnp.maximum(t - 57.3, 0)) * jnp.exp(-50 * s), 2),
        (lambda t: jax.scipy.stats.gamma.pdf(t, 3.0, loc=57.3, scale=0.02), 3),
    ],
)
def test_a_fast_transient_that_starts_from_zero(known, order):
    assert_allclose(filtered(known), np.exp(-0.05 * 42.7) * (50 / 49.95) ** order, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.longest
def test_a_recovered_input_serves_as_a_function_of_t():
    sensors = {"y": je.Points([57.3, 57.5, 100], 1.0, je.White(0.0))}
    problem = je.Problem(je.LinearSystem(0.0, 1.0, t1=100), je.Gaussian(0.0, 1.0), sensors)
    found = je.recover(problem, {"y": [0, 1, 1]})
    assert_allclose(filtered(lambda t: found.input(t)[0]), 5 * response(57.3, 57.5), rtol=1e-6)
