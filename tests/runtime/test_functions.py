"""A user's function is read afresh in each call, and kept programs take bounded memory."""

import gc
import os
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.runtime import compile as runtime
from jaxest.runtime.functions import Function
from tests.compiling import compilations

slow = pytest.mark.slow
NOW = {"c": 2.0}  # stands for a notebook's globals
ARRAY = np.array([2.0])
X = je.Free(lambda x: x, je.Within(0, 10))


@pytest.fixture(autouse=True)
def _start_at_two():
    change_to(2.0)


def change_to(value):
    NOW["c"] = ARRAY[0] = value


class Distance:
    def method(self, x):
        return (x - NOW["c"]) ** 2

    __call__ = method


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: (x - NOW["c"]) ** 2,
        lambda x: ((x - ARRAY) ** 2).sum(),
        Distance().method,
        Distance(),
    ],
    ids=["global", "array changed in place", "bound method", "callable object"],
)
def test_a_cell_that_is_run_again_finds_the_new_minimum(objective):
    assert_allclose(je.optimise(objective, 5.0, X, starts=1).best, 2, atol=1e-6)
    change_to(7.0)
    with compilations() as compiled:
        assert_allclose(je.optimise(objective, 5.0, X, starts=1).best, 7, atol=1e-6)
    assert not compiled


def decay(A=-0.5, ts=(1.0,), t1=10):
    sensors = {"y": je.Points(ts, 1.0, je.White(1.0), np.ones(len(ts)))}
    return je.Problem(je.LinearSystem(A, t1=t1), je.Gaussian(1.0), sensors)


@slow
def test_a_certificate_is_for_the_new_target():
    objective = lambda problem: je.minimax_cost(problem, je.StateAt(1.0, NOW["c"]))
    efforts = je.Free(lambda p: p.sensors["y"].effort, je.Budget(1))
    for t in (2.0, 8.0):
        change_to(t)
        assert_allclose(je.certify(objective, decay(), efforts).cost, np.exp(-t) / (1 + np.exp(-1)))


class Rate(eqx.Module):
    gain: float

    def __call__(self, t, *x):
        return -self.gain * NOW["c"] * (x[0] if x else 1.0)


def rate(gain, t, *x):
    return Rate(gain)(t, *x)


@pytest.mark.parametrize("function", [Rate(0.1), jax.tree_util.Partial(rate, 0.1)])
@pytest.mark.parametrize("kind", ["linear", pytest.param("nonlinear", marks=slow)])
def test_a_module_that_reads_a_global(function, kind):
    if kind == "linear":
        system = je.LinearSystem(function, t1=1)
    else:
        system = je.NonlinearSystem(function, 1, t1=1)
    problem = je.Problem(system, je.Gaussian(1.0, x0=1.0))
    for c in (2.0, 7.0):
        change_to(c)
        assert_allclose(je.kalman_bucy(problem, {}, [1.0]).mean, [[np.exp(-0.1 * c)]], rtol=1e-8)


@slow
def test_a_fit_and_hard_bounds_with_a_module_that_reads_a_global():
    def model(p):
        sensors = {"y": je.Points([1.0, 2], 1.0, je.White(0.01))}
        system = je.NonlinearSystem(Rate(p["k"]), 1, t1=2)
        return je.Problem(system, je.Gaussian(0.0, x0=1.0), sensors)

    hard = je.Problem(je.LinearSystem(Rate(0.1), t1=1), je.Box(0, 1))
    for c in (2.0, 7.0):
        change_to(c)
        found = je.fit(model, {"k": 0.1}, {"y": np.exp([-1.0, -2])})
        assert_allclose(found.parameters["k"], 1 / c, rtol=1e-6)
        assert_allclose(je.bounds(hard, {}, [1.0], at=1.0).value, np.exp(-0.1 * c), rtol=1e-7)


def test_a_new_float_in_a_new_lambda_compiles_nothing():
    def last(k):
        problem = decay(lambda t: -k * (1 + 0.1 * jnp.sin(t)), t1=1)
        return je.recover(problem, {"y": [1.0]}).x0

    last(0.3)
    with compilations() as compiled:
        found = [last(k) for k in (0.4, 0.5)]
    F = np.exp(-np.array([[0.4], [0.5]]) * (1.1 - 0.1 * np.cos(1)))
    assert_allclose(found, F / (1 + F**2), rtol=1e-8)
    assert not compiled


def test_a_changed_rule_for_derivatives_or_callback_is_another_program():
    def with_rule(slope):
        function = jax.custom_jvp(lambda x: 2 * x)
        function.defjvp(lambda x, dx: (2 * x[0], slope * dx[0]))
        return Function(lambda x: function(x), ())

    def with_callback(callback):
        return Function(lambda x: jax.pure_callback(callback, x, x), ())

    assert with_rule(2.0).program == with_rule(2.0).program != with_rule(3.0).program
    assert with_callback(np.sin).program != with_callback(np.cos).program
    assert Function(jax.nn.relu, ()).program == Function(lambda x: jax.nn.relu(x), ()).program


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps as Linux lists them")
@pytest.mark.longest
def test_a_loop_of_new_programs_takes_bounded_memory():
    def maps_after(powers):
        for n in powers:
            je.optimise(lambda x, n=n: (x - 2) ** 2 + 1e-9 * (x / 10) ** n, 5.0, X, starts=1)
        gc.collect()
        with open(f"/proc/{os.getpid()}/maps") as maps:
            return len(maps.readlines())

    most = runtime._MOST_PROGRAMS
    full = maps_after(range(3, 13 + most))
    assert maps_after(range(100, 100 + most)) < full + most
