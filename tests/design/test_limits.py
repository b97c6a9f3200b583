"""`subject_to`, against closed forms and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxest as je
from jaxest.design.pieces import in_pieces
from jaxest.runtime.functions import Function

slow, longest = pytest.mark.slow, pytest.mark.longest
RESULTS, BOX, OPEN = je.RESULTS, je.Within(-5, 5), je.Within(-np.inf, np.inf)
ROOT_HALF = 0.5**0.5


def search(cost, start, limits, domain=BOX, **options):
    free = je.Free(lambda x: x, domain)
    return je.optimise(cost, jnp.asarray(start, float), free, subject_to=limits, **options)


def disc(x):
    return x @ x - 1


def expect(design, limits, best, atol=1e-5):
    assert design.result == RESULTS.successful
    assert all(np.all(np.asarray(x) <= 0) for x in jax.tree.leaves(limits(design.best)))
    assert_allclose(design.best, best, atol=atol)


@pytest.mark.parametrize("start", [[0, 0], [3, 2]])
def test_the_lowest_point_of_a_disc_from_inside_and_outside(start):
    design = search(jnp.sum, start, disc)
    expect(design, disc, [-ROOT_HALF] * 2)
    assert_allclose(design.cost, -(2**0.5), rtol=1e-10)
    assert_allclose(design.local_costs, design.cost, rtol=1e-9)
    assert -1e-9 < design.limits <= 0
    assert design.history[0] == sum(start) and design.history[-1] == design.cost
    assert np.all(np.diff(design.history[1:]) <= 0)


def test_the_history_begins_with_a_start_that_is_cheap_and_not_allowed():
    design = search(jnp.sum, [-3, -2], disc, starts=1)
    assert design.history[0] == -5 and design.history[1:].min() == design.cost


@pytest.mark.parametrize(("cost", "first", "second"), [(1e-9, 1e12, 1e-10), (1e9, 1e-12, 1e10)])
def test_units_do_not_matter(cost, first, second):
    limits = lambda x: {"disc": first * disc(x), "left": [second * (-0.5 - x[0]), x - np.inf]}
    design = search(lambda x: cost * x.sum(), [3, 2], limits, starts=1)
    expect(design, limits, [-0.5, -(0.75**0.5)], atol=1e-9)
    assert jax.tree.structure(design.limits) == jax.tree.structure(limits(design.best))
    assert "limits['left'][1][0] = -inf" in str(design)


# fmt: off
CLOSED_FORMS = {
    "budget": (lambda x: (np.array([1, 4, 9]) / x).sum(), [1, 1, 1], lambda x: x[2] - 2,
               je.Budget(6), [4 / 3, 8 / 3, 2]),
    "spaced": (lambda x: ((x - 5) ** 2).sum(), [9, 0, 3], lambda x: x.sum() - 9,
               je.Spaced(0, 10, 1), [4, 2, 3]),
    "zone": (lambda x: ((x - np.array([[0.3, 0.4]])) ** 2).sum(), [[2, 2]], lambda x: x[0, 1] - 0.6,
             je.Within(-2, 2, forbidden=[je.Disc([0, 0], 1)]), [[0.8, 0.6]]),
    "positive": (lambda x: (1 / x).sum(), [1e-5, 1e3], lambda x: x[0] + 4 * x[1] - 3,
                 je.Positive(), [1, 0.5]),
    "drawn to 0": (jnp.sum, [1], lambda x: 1e-3 - x, je.Positive(), [1e-3]),
    "matrix": (lambda x: jnp.trace(jnp.linalg.inv(x)), np.eye(2), lambda x: x[0, 0] - 1,
               je.PositiveDefinite(trace=4), np.diag([1, 3])),
    "steep beyond": (lambda x: -(x[0] ** 5), [0.5], lambda x: x - 3, je.Within(0, np.inf), [3]),
    "wide": (lambda x: ((x - 2) ** 2).sum(), [0, 0], disc, je.Within(-1e6, 1e6), [ROOT_HALF] * 2),
    "no slope at the start": (lambda x: x[0] ** 2, [0], lambda x: 1 - x**2, je.Within(0, 3), [1]),
    "no inside": (lambda x: ((x - 1) ** 2).sum(), [0.5, 0.5], lambda x: x[0], je.Within(0, 1),
                  [0, 1]),
    "inactive": (lambda x: ((x - 0.5) ** 2).sum(), [4, 4], disc, BOX, [0.5, 0.5]),
    "kinked cost": (jnp.max, [3, 2], disc, BOX, [-ROOT_HALF] * 2),
    "kinked limit": (lambda x: ((x - np.array([3, 1, -2.5])) ** 2).sum(), [1, 1, 1],
                     lambda x: abs(x).sum() - 2, BOX, [1.25, 0, -0.75]),
    "norm of 0": (lambda x: x[0] + x[1], [0, 0], lambda x: jnp.linalg.norm(x) - 1, OPEN,
                  [-ROOT_HALF] * 2),
}
# fmt: on


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in CLOSED_FORMS])
def test_closed_forms(name):
    *problem, best = CLOSED_FORMS[name]
    expect(search(*problem, starts=1), problem[2], best, atol=1e-4)


@slow
def test_a_limit_may_move_what_the_cost_ignores():
    design = search(lambda x: (x[0] - 1) ** 2 + 1, [0, 0], lambda x: 5 - x[1], OPEN)
    assert design.best[1] >= 5 and np.isclose(design.cost, 1)


@slow
def test_several_starts_find_the_better_of_two_allowed_pieces():
    cost, limit = lambda x: (x[0] - 0.2) ** 2, lambda x: 1 - x[0] ** 2
    expect(search(cost, [-3], limit), limit, [1])


def random_problem(seed):
    """A convex cost in six numbers, under ellipsoids and planes whose sizes differ widely."""
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(6, 6)) * np.geomspace(0.1, 3, 6), 5 * random.normal(size=6)
    G, E = random.normal(size=(5, 6)), random.normal(size=(3, 6, 6))
    room, units = random.uniform(0.2, 2, 8), 10 ** random.uniform(-6, 6, 8)
    cost = lambda x: jnp.sum((A @ x - b) ** 2) + jnp.exp(x / 2).sum()
    plain = lambda x: jnp.append(G @ x, ((E @ x) ** 2).sum(1) / 10) - room
    return cost, plain, units, random.uniform(-1, 1, 6)


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=slow) for i in range(1, 8))])
def test_random_problems_against_slsqp(seed):
    cost, plain, units, start = random_problem(seed)
    limits = lambda x: units * plain(x)
    design = search(cost, start, limits, je.Within(-1, 1), starts=1)
    constraints = {"type": "ineq", "fun": lambda x: -np.asarray(plain(x))}
    other = minimize(
        cost, 0 * start, method="SLSQP", bounds=[(-1, 1)] * 6, constraints=constraints, tol=1e-13
    )
    expect(design, limits, other.x, atol=1e-4)
    assert_allclose(design.cost, other.fun, rtol=1e-8)


@slow
@pytest.mark.parametrize(
    "optimiser",
    [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=longest)],
    ids=["adam", "lbfgs"],
)
def test_an_optax_optimiser(optimiser):
    design = search(jnp.sum, [3, 2], disc, optimiser=optimiser, starts=1)
    expect(design, disc, [-ROOT_HALF] * 2)


@pytest.mark.parametrize(
    ("function", "counts"),
    [
        (lambda x: jnp.max(abs(x)) / 2 - 1, [4]),
        (lambda x: [1 - x.min(), 1 - x.max(), x.min() - 1], [4, 1, 1]),
        (lambda x: jnp.array([x.max() - 1, x.sum(), jnp.maximum(x[0], x.max())]), [4, 1, 5]),
        (lambda x: x.reshape(2, 2).max(0) * np.array([3, -2]), [2, 2]),
        (lambda x: -2 / x.max(), [1]),
        (
            lambda x: [jnp.linalg.norm(x, np.inf) - 1, jnp.sqrt(x.max()), jax.jit(jnp.max)(x)],
            [5, 4, 4],
        ),
    ],
)
def test_each_value_is_the_largest_of_its_pieces(function, counts):
    x = np.array([0.3, -2.0, 1.5, 0.7])
    pieces, found = jax.jit(lambda x: in_pieces(Function(function, (4,)), [x]))(x)
    assert found.tolist() == counts
    largest = [piece.max() for piece in np.split(np.asarray(pieces), np.cumsum(counts)[:-1])]
    assert_allclose(largest, np.hstack(jax.tree.leaves(function(x))))


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (lambda x: {"hot": x @ x + 2, "ok": x[0] - 4}, r"limits\['hot'\] is not met.* is 2,"),
        (lambda x: jnp.stack([x[0] - 4, 7 - x[1]]), r"limits\[1\] is not met.* is 2,"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named(limits, message):
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        search(jnp.sum, [3, 2], limits, starts=2)
    design = search(jnp.sum, [3, 2], limits, starts=2, throw=False)
    assert design.result == RESULTS.limit_not_met and str(design).count("is not met") == 1


@slow
def test_the_other_endings():
    run = lambda *problem, **options: search(*problem, starts=1, throw=False, **options)
    assert run(lambda x: -x.sum(), [0, 0], lambda x: x[1] - 1, OPEN).result == RESULTS.no_minimum
    assert run(jnp.sum, [0, 0], lambda x: x * np.nan).result == RESULTS.no_finite_cost
    early = run(jnp.sum, [3, 2], disc, max_steps=1)
    assert early.result == RESULTS.search_unfinished and disc(early.best) <= 0


@pytest.mark.parametrize(
    ("limits", "message"),
    [([disc], "one function"), (lambda x: {"a": x < 1}, "'a'.*bool"), (lambda x: None, "NoneType")],
)
def test_bad_limits(limits, message):
    with pytest.raises(ValueError, match=message):
        search(jnp.sum, [3, 2], limits)


def test_a_design_saves_with_its_limits(tmp_path):
    design = search(jnp.sum, [3, 2], lambda x: {"disc": disc(x), "each": x - 4}, starts=1)
    je.save(design, tmp_path / "design.jaxest")
    loaded = je.load(tmp_path / "design.jaxest")
    assert eqx.tree_equal(loaded.limits, design.limits) and str(loaded) == str(design)


def on_circle(radius, slope, **options):
    cost, limits = lambda x: x[0] + slope * x[1], lambda x: [x @ x - radius, x[0] - 4]
    return search(cost, [3, 2], limits, **options)


@slow
def test_a_batch_with_a_member_that_fails_agrees_with_direct_calls():
    run = lambda size: on_circle(size, 2.0, starts=2, throw=False)
    batch = jax.jit(jax.vmap(run))(jnp.array([1.0, 4.0, -1.0]))
    for i, size in enumerate([1.0, 4.0, -1.0]):
        member, alone = jax.tree.map(lambda x, i=i: x[i], batch), run(size)
        assert member.result == alone.result
        assert_allclose(member.best, alone.best, atol=1e-5)
        assert_allclose(member.limits, alone.limits, atol=1e-5)
    assert np.all(batch.limits[0][:2] <= 0) and alone.result == RESULTS.limit_not_met


@slow
@longest
def test_under_jit_a_limit_that_cannot_be_met_raises():
    with pytest.raises(Exception, match="meets every limit"):
        jax.jit(lambda size: on_circle(size, 2.0, starts=1).cost)(-1.0).block_until_ready()


@slow
@longest
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivatives_count_a_curved_limit(jacobian):
    def found(p):
        design = on_circle(*p, starts=1)
        return jnp.hstack([design.cost, design.best, *design.limits])

    def exact(p):
        x = -(p[0] ** 0.5) * jnp.stack([1, p[1]]) / jnp.hypot(1, p[1])
        return jnp.hstack([x[0] + p[1] * x[1], x, 0, x[0] - 4])

    p = jnp.array([2.0, 0.7])
    assert_allclose(jacobian(found)(p), jacobian(exact)(p), atol=1e-5)


@slow
@longest
def test_derivatives_where_a_maximum_ties_and_the_domain_binds():
    wanted = np.array([3.0, 4.0, 0.5, -9.0])

    def found(top):
        limit = lambda x: jnp.max(x * np.array([1, 2, 1, 1])) - top
        design = search(lambda x: ((x - wanted) ** 2).sum(), np.zeros(4), limit, starts=1)
        return jnp.append(design.best, design.cost)

    assert_allclose(jax.jit(jax.jacfwd(found))(2.0), [1, 0.5, 0, 0, -2 - 3], atol=1e-7)


@slow
@longest
def test_a_kink_that_is_not_opened_has_no_derivative():
    def cost(size):
        distance = lambda x: ((x - np.array([3, 1, -2.5])) ** 2).sum()
        return search(distance, [1, 1, 1], lambda x: abs(x).sum() - size, starts=1).cost

    value, slope = jax.jit(jax.value_and_grad(cost))(2.0)
    assert np.isclose(value, 2 * 1.75**2 + 1, rtol=1e-6) and np.isnan(slope)


@slow
@longest
def test_an_optax_optimiser_under_jit():
    run = jax.jit(lambda size: on_circle(size, 1.0, starts=2, optimiser=optax.adam(0.05)))
    expect(run(1.0), disc, [-ROOT_HALF] * 2)


def test_limits_are_traced_once_and_new_numbers_compile_nothing(caplog):
    traces = []

    def run(size):
        return search(jnp.sum, [3, 2], lambda x: traces.append(1) or x @ x - size, starts=1)

    run(1.0)
    with jax.log_compiles():
        design = run(4.0)
    assert len(traces) == 2 and "Compiling" not in caplog.text
    assert_allclose(design.cost, -(8**0.5))
