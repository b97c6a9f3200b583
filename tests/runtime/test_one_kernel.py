import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as je
from jaxest.runtime.one_kernel import one_kernel

GAINS = jax.__version_info__ < (0, 11) and jax.device_count() == 1
VECTOR, MATRIX = np.linspace(0.1, 1, 5), np.random.default_rng(0).normal(size=(16, 16))


def is_one_kernel(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


def with_sine(function):
    return lambda x: (function(x), jnp.sin(x))


@pytest.mark.parametrize(
    ("function", "x", "fits"),
    [
        (with_sine(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x + 1, x)), VECTOR, True),
        (with_sine(lambda x: x @ x[0]), MATRIX, True),
        (with_sine(lambda x: x @ x[0, 0]), MATRIX * np.ones((15, 1, 1)), True),
        (with_sine(lambda x: x @ jnp.ones(80) + jnp.full(80, x[0, 0]) @ x), np.eye(80), True),
        (with_sine(lambda x: jnp.full((80, 80), x[0]) @ x), np.ones(80), True),
        (with_sine(lambda x: x @ x), np.ones(4096), False),
        (with_sine(lambda x: x @ x), MATRIX[:7, :7], True),
        (with_sine(lambda x: x @ x), MATRIX[:8, :8], False),
        (with_sine(jnp.sum), np.ones(4095), True),
        (with_sine(jnp.sum), np.ones(4096), False),
        (with_sine(jnp.sort), VECTOR, False),
        (with_sine(lambda x: x.at[np.array([3, 0])].add(1.0)), VECTOR, False),
        (with_sine(jnp.linalg.inv), MATRIX, False),
        (lambda x: jnp.sin(jnp.cos(x) * x + jnp.exp(x)), np.ones(60_000), True),
        (lambda x: x * np.arange(60_000.0) ** 0.5, np.ones(60_000), True),
        (lambda x: x + 1, np.ones(70_000), False),
        (lambda x: jnp.where(jnp.arange(5) >= 0, x[0], x[1]), (VECTOR, -VECTOR), True),
        (lambda x: jnp.concatenate(x), (VECTOR, np.ones(0), np.ones(0, bool)), True),
    ],
)
def test_only_what_the_code_generator_takes_is_one_kernel(function, x, fits):
    assert is_one_kernel(one_kernel(function), x) == (fits and GAINS)
    found, expected = jax.jit(one_kernel(function))(x), jax.jit(function)(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13), found, expected)


@pytest.mark.parametrize("constant", [0, 1, 2])
def test_arguments_that_the_compiler_knows(constant):
    product = one_kernel(lambda a, b: a * b)
    given = lambda x: [jnp.ones(5) * VECTOR if i < constant else x for i in range(2)]
    np.testing.assert_allclose(jax.jit(lambda x: product(*given(x)))(VECTOR), VECTOR**2)


def test_the_choice_follows_vmap_and_grad():
    def plain(x, i):
        return x.at[i].get(mode="clip") * jnp.sum(x), jnp.cos(x)

    index, batch = np.array([3, 0]), np.ones((1000, 1)) * VECTOR
    gradient = lambda f: jax.grad(lambda x: f(x, index)[0].sum())
    mapped = lambda f: jax.vmap(lambda x: f(x, index))
    assert is_one_kernel(mapped(one_kernel(plain)), batch[:3]) == GAINS
    assert not is_one_kernel(mapped(one_kernel(plain)), batch)
    np.testing.assert_allclose(
        jax.jit(gradient(one_kernel(plain)))(VECTOR), gradient(plain)(VECTOR)
    )


def test_the_gradient_of_a_small_cost_is_one_kernel():
    def cost(ts):
        sensors = {"y": je.Points(ts, 1.0, je.White(0.1))}
        problem = je.Problem(je.LinearSystem(-1.0, 1.0, t1=2), je.Gaussian(1, 1), sensors)
        return je.minimax_cost(problem, je.Functional(1.0))

    assert is_one_kernel(jax.grad(cost), VECTOR) == GAINS
