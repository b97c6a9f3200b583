"""The search under jit, vmap and run_study, against closed forms and against direct calls."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxest as je
from tests.design.test_optimise import box_lucas, rosenbrock, whole
from tests.design.test_references import TIMES, auc_cost, even

slow = pytest.mark.slow
RESULTS = je.RESULTS


def codes(*results):
    return [int(result._value) for result in results]


@pytest.mark.slow
def test_members_of_a_batch_end_in_their_own_ways_and_do_not_disturb_each_other():
    def objective(x, steepness, cliff, slope):
        valley = steepness * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2 + 1
        return jnp.where(x[0] > cliff, jnp.nan, jnp.where(slope > 0, 1 + slope / x[0], valley))

    @jax.jit
    @jax.vmap
    def search(start, *numbers):
        cost = lambda x: objective(x, *numbers)
        return je.optimise(cost, start, whole(je.Positive()), starts=2, throw=False)

    easy, hard = (1, 1, np.inf, 0), (1, 1e4, np.inf, 0)
    failing = [(1, np.nan, np.inf, 0), (1, 1, 1.5, 0), (1, 1, np.inf, 1), (-1, 1, np.inf, 0)]
    run = lambda rows: search(np.outer(np.array(rows)[:, 0], [1, 1]), *np.array(rows).T[1:])
    mixed = run([easy, hard, *failing])
    assert mixed.result._value.tolist() == codes(
        RESULTS.successful,
        RESULTS.successful,
        RESULTS.no_finite_cost,
        RESULTS.search_blocked,
        RESULTS.no_minimum,
        RESULTS.invalid_input,
    )
    np.testing.assert_allclose(mixed.best[:2], [[2, 4]] * 2, rtol=1e-5)
    assert np.isnan(mixed.cost[-1]) and mixed.loss.shape == (6,) and "f64[6]" in str(mixed)
    for i, member in enumerate([easy, hard]):
        alone = run([member] * 6)
        np.testing.assert_array_equal(alone.best[i], mixed.best[i])
        np.testing.assert_array_equal(alone.local_costs[i], mixed.local_costs[i])


@slow
def test_times_with_traced_limits_and_samples_already_taken():
    def search(start, now, gap):
        domain = je.Spaced(now, 20, gap, forbidden=[(6, 9)], fixed=[0])
        return je.optimise(box_lucas, start, whole(domain), throw=False)

    starts = np.array([[first, 12, 12, 3, 30] for first in (0.5, 1.2, 2.0, 1.0)])
    now, gaps = np.array([0.5, 0.0, 2.0, 19.5]), np.array([0.1, 0.3, 0.7, 0.3])
    found = jax.vmap(search)(starts, now, gaps)
    assert found.result._value.tolist() == codes(*[RESULTS.successful] * 3, RESULTS.invalid_input)
    for i, ts in enumerate(np.asarray(found.best[:3])):
        assert ts[0] == starts[i, 0] and np.diff(np.sort(ts)).min() >= gaps[i]
        assert ts[1:].min() >= now[i] and not np.any((ts > 6) & (ts < 9))
        assert found.cost[i] == pytest.approx(search(starts[i], now[i], gaps[i]).cost, abs=1e-9)


@slow
def test_positions_keep_their_distances_exactly():
    def search(x):
        domain = je.Within(-2, 2, distance=1.0, forbidden=[je.Disc([0, 0], 1.0)])
        pull = lambda places: jnp.sum((places - jnp.array([x, 0])) ** 2)
        return je.optimise(pull, np.zeros((2, 2)), whole(domain), starts=2).best

    best = np.asarray(jax.vmap(search)(np.array([0.2, -0.4])))
    np.testing.assert_allclose(best[..., 0], np.outer([1, -1], [1, 1]) * 0.75**0.5, atol=1e-5)
    assert np.linalg.norm(best, axis=-1).min() >= 1
    assert np.linalg.norm(best[:, 0] - best[:, 1], axis=-1).min() >= 1


@slow
def test_a_kink_is_found_and_has_no_derivative():
    def search(weights):
        found = je.optimise(lambda x: jnp.max(weights / x), np.ones(3), whole(je.Budget(7)))
        return found.cost, found.best

    (_, best), (change, _) = jax.jvp(search, (np.array([1.0, 2, 4]),), (np.ones(3),))
    np.testing.assert_allclose(best, [1, 2, 4], rtol=1e-7)
    assert np.isnan(change)


@slow
@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()])
@pytest.mark.longest
def test_optax_optimisers(optimiser):
    def search(a):
        shares = lambda w: 1 / w[0] + a / w[1] + w[2]
        return je.optimise(shares, np.ones(3), whole(je.Budget(3)), optimiser=optimiser, starts=1)

    found = jax.vmap(search)(np.array([4.0, 9.0]))
    np.testing.assert_allclose(found.best, [[1, 2, 0], [0.75, 2.25, 0]], atol=1e-3)
    assert not found.best[:, 2].any() and not found.result._value.any()


@slow
def test_throw_raises_on_the_device_and_a_key_may_be_traced():
    def search(sign, key):
        return je.optimise(lambda x: 1 + x + sign / x, 3.0, whole(je.Positive()), key=key).best

    search = jax.jit(search)
    assert search(4.0, jax.random.key(1)) == pytest.approx(2, rel=1e-5)
    with pytest.raises(Exception, match="no minimum"):
        search(-1.0, jax.random.key(1)).block_until_ready()


def test_known_mistakes_are_still_named():
    search = lambda x, domain: je.optimise(rosenbrock, x, whole(domain))
    with pytest.raises(ValueError, match="room for 4"):
        jax.jit(lambda x: search(x, je.Spaced(0, 1, 0.3)))(np.zeros(5))
    with pytest.raises(ValueError, match="fixed must be known"):
        jax.jit(lambda i: search(np.zeros(5), je.Spaced(0, 1, fixed=[i])))(0)


def schedule(noise, rate):
    A = jnp.array([[-rate, 0], [rate, -0.08]])
    problem = eqx.tree_at(lambda p: p.system.A, even(4, noise), A)
    found = je.optimise(auc_cost, problem, TIMES, throw=False)
    return {"ts": found.best.sensors["blood"].ts, "cost": found.cost, "result": found.result}


@slow
@pytest.mark.longest
def test_a_study_of_schedules_has_the_reference_among_its_members():
    study = je.run_study(schedule, {"noise": [0.25, -1.0], "rate": [1.5, 0.7]}, progress=False)
    usual = study.sel(noise=0.25, rate=1.5)
    assert usual.cost == pytest.approx(308.900700, rel=1e-7)
    np.testing.assert_allclose(usual.ts, [2.773, 7.516, 13.139, 18.797], atol=1e-3)
    assert study.status.values.tolist() == [["successful"] * 2, ["no_finite_cost"] * 2]
    direct = schedule(0.25, 0.7)["cost"]
    assert study.cost.sel(noise=0.25, rate=0.7) == pytest.approx(direct, rel=1e-10)


@slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_it_lowers_with_no_callback(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    jax.clear_caches()
    traced = jax.jit(jax.vmap(schedule)).trace(np.ones(3), np.ones(3))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    jax.clear_caches()
    assert "callback" not in text and "stablehlo.while" in text


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jaxest as je

def best(a):
    cost = lambda w: 1 / w[0] + a / w[1]
    return je.optimise(cost, np.ones(2), je.Free(lambda w: w, je.Budget(1)), throw=False).cost

a = np.arange(1.0, 9)
study = je.run_study(best, {"a": a}, progress=False)
assert study.attrs["devices"] == 4
np.testing.assert_allclose(study.value, (1 + a**0.5) ** 2, rtol=1e-11)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("member",))
spread = jax.device_put(a, jax.NamedSharding(mesh, jax.P("member")))
costs = jax.jit(jax.vmap(best))(spread)
assert len(costs.sharding.device_set) == 4
np.testing.assert_allclose(costs, study.value, rtol=1e-11)
"""


@slow
@pytest.mark.longest
def test_sharded_over_four_devices():
    subprocess.run([sys.executable, "-c", SHARDED], check=True, env=os.environ)
