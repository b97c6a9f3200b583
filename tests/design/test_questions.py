"""Certificates, rounding and users' questions on quadratic regression, whose designs are known.

The D-optimal design on [-1, 1] puts a third of the effort at each of -1, 0 and 1, where the
determinant of the information is 4 / 27.
"""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxest as je

BEST = (27 / 4) ** (1 / 3)


def sensor(ts, effort=None):
    return je.Points(ts, [1.0], je.White(1.0), effort)


def cost(points):
    rows = points.ts[:, None] ** jnp.arange(3)
    efforts = jnp.ones(len(rows)) * (1 if points.effort is None else points.effort)
    return jnp.maximum(jnp.linalg.det(rows.T * efforts @ rows), 1e-30) ** (-1 / 3)


def plain(ts, efforts=1.0):
    rows = np.vander(ts, 3)
    return max(np.linalg.det(rows.T * efforts @ rows), 1e-30) ** (-1 / 3)


def times(gap=0.0, **options):
    return je.Free(lambda s: s.ts, je.Spaced(-1, 1, gap, **options))


def efforts(total=1.0, **options):
    return je.Free(lambda s: s.effort, je.Budget(total, **options))


def test_the_optimum_is_certified():
    proof = je.certify(cost, sensor([-1, 0, 1], 1 / 3), times())
    assert proof.efficiency == pytest.approx(1, abs=1e-12) and "% efficient" in str(proof)
    t = proof.places
    np.testing.assert_allclose(proof.sensitivity, BEST * (1 - 1.5 * t**2 * (1 - t**2)))


@settings(max_examples=5)
@given(st.integers(0, 2**31))
@pytest.mark.slow
def test_the_bound_is_never_above_the_optimum(seed):
    rng = np.random.default_rng(seed)
    ts, shares = np.array([-0.9, 0, 0.9]) + rng.uniform(-0.1, 0.1, 3), rng.dirichlet([30] * 3)
    proof = je.certify(cost, sensor(ts, shares), times())
    assert proof.lower_bound <= BEST <= proof.cost
    dense, rows = np.vander(np.linspace(-1, 1, 200001), 3), np.vander(ts, 3)
    variance = np.sum(dense @ np.linalg.inv(rows.T * shares @ rows) * dense, axis=1).max()
    assert proof.sensitivity.max() == pytest.approx(proof.cost * variance / 3, abs=1e-8)
    assert proof.lower_bound > 0.998 * BEST


def test_zones_fixed_samples_and_prices_enter_the_bound():
    free = times(forbidden=[(-0.3, 0.6)], fixed=[0])
    design = sensor([-1, -0.3, 1])
    assert je.certify(cost, design, free).stretches.tolist() == [[-1, -0.3], [0.6, 1]]
    assert je.certify(cost, design, free).efficiency > je.certify(cost, design, times()).efficiency
    start, free = sensor(np.linspace(-1, 1, 9), np.ones(9)), efforts(costs=np.linspace(1, 3, 9))
    found = je.optimise(cost, start, free)
    assert je.certify(cost, found.best, free).efficiency > 0.9999
    assert je.certify(cost, start, free).lower_bound <= found.cost


def test_peaks_add_and_move_samples():
    added = je.add_sample(cost, sensor([-1, -0.9, 1]), times(0.1))
    grid = np.linspace(-0.8, 0.9, 1701)
    assert added.cost == pytest.approx(min(plain([-1, -0.9, 1, t]) for t in grid))
    assert added.cost == pytest.approx(cost(added.best)) and added.best.effort is None
    moved = je.move_sample(cost, sensor([-1, -0.9, 1]), times(0.1))
    peak = je.certify(cost, sensor([-1, -0.9, 1]), times(0.1)).peak
    assert moved.best.ts.tolist() == [-1, peak, 1] and moved.cost < 1.001 * plain([-1, 0, 1])
    assert je.move_sample(cost, sensor([-1, 0, 1]), times()).loss == pytest.approx(0)


@pytest.mark.parametrize("count", [3, 4, 7])
def test_whole_samples(count):
    ts = np.linspace(-1, 1, 9)
    found = je.optimise(cost, sensor(ts, np.ones(9)), efforts())
    rounded = je.round_design(cost, found.best, efforts(), step=1 / count)
    samples = np.asarray(rounded.best.effort) * count
    np.testing.assert_allclose(samples, samples.round(), atol=1e-10)
    every = itertools.combinations_with_replacement(ts, count)
    best = min(plain(np.array(chosen), 1 / count) for chosen in every)
    assert samples.round().sum() == count and rounded.loss == pytest.approx(best / BEST - 1)


def test_rounding_keeps_prices_gaps_zones_and_fixed_samples():
    prices = np.linspace(1, 3, 9)
    start = sensor(np.linspace(-1, 1, 9), np.ones(9))
    rounded = je.round_design(cost, start, efforts(13.5, costs=prices), step=1).best.effort
    assert np.all(rounded == rounded.round()) and 12.5 < prices @ rounded <= 13.5
    free = times(0.15, forbidden=[(-0.33, 0.42)], fixed=[0])
    found = je.optimise(cost, sensor([-0.97, -0.5, 0, 0.5, 0.9]), free)
    rounded = je.round_design(cost, found.best, free, step=0.1)
    grid = [t / 10 for t in range(-8, 11) if not -4 < t < 5]
    fits = [ts for ts in itertools.combinations(grid, 4) if np.diff(ts).min() > 0.15]
    assert rounded.best.ts[0] == -0.97 and tuple(rounded.best.ts[1:].tolist()) in fits
    assert rounded.loss == pytest.approx(plain(np.asarray(rounded.best.ts)) / found.cost - 1)
    with pytest.raises(ValueError, match="finer"):
        je.round_design(cost, found.best, free, step=1)


def test_fewest_samples():
    # With a, b and c samples at -1, 0 and 1 the determinant is 4 a b c.
    found = je.fewest_samples(cost, sensor([0.5]), times(), cost=47 ** (-1 / 3), most=12)
    assert len(found.best.ts) == 7 and found.cost == pytest.approx(48 ** (-1 / 3))
    assert cost(found.best) == pytest.approx(found.cost)
    kept = je.fewest_samples(cost, sensor([0.5]), times(fixed=[0]), cost=1, most=12)
    np.testing.assert_allclose(kept.best.ts, [-1, 0.5, 1])


@pytest.mark.slow
def test_a_cost_out_of_reach_is_said_with_the_best():
    best = plain(np.linspace(-1, 1, 5))
    with pytest.raises(eqx.EquinoxRuntimeError, match=f"best is {best:.6g}, with the 5 samples"):
        je.fewest_samples(cost, sensor([0.5]), times(0.5), cost=0.01, most=12)
    found = je.fewest_samples(cost, sensor([0.5]), times(0.5), cost=0.01, most=12, throw=False)
    assert found.result == je.RESULTS.out_of_reach and found.cost == pytest.approx(best)


def test_windows():
    design = sensor([-1, 0, 1])
    alone = je.sampling_windows(cost, design, times(), efficiency=0.9, jointly=False)
    np.testing.assert_allclose(alone[1], np.array([-1, 1]) * (1 - 0.9**1.5) ** 0.5, atol=1e-6)
    assert alone[0, 0] == -1 and alone[2, 1] == 1
    windows = je.sampling_windows(cost, design, times(), efficiency=0.9)
    worst = max(plain(np.array(ts)) for ts in itertools.product(*np.linspace(*windows.T, 5).T))
    assert 0.9 <= plain([-1, 0, 1]) / worst < 0.901
    held = je.sampling_windows(cost, design, times(fixed=[0], forbidden=[(0.01, 0.5)]))
    assert held[0].tolist() == [-1, -1] and held[1, 1] <= 0.01


@pytest.mark.parametrize("count", [10, 24])
def test_best_subset_against_every_subset(count):
    candidates = np.sort(np.random.default_rng(1).uniform(-1, 1, count))
    found = je.best_subset(cost, sensor(np.zeros(4)), times(0.2), candidates)
    fits = [ts for ts in itertools.combinations(candidates, 4) if np.diff(ts).min() >= 0.2]
    np.testing.assert_array_equal(found.best.ts, min(fits, key=plain))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="for each sample"):
        je.certify(cost, je.Points([0, 1], [1.0], je.White([1, 2])), times())
    with pytest.raises(ValueError, match="Points sensor"):
        je.certify(jnp.sum, np.zeros(2), je.Free(lambda x: x, je.Spaced(0, 1)))
    with pytest.raises(ValueError, match="only 2 candidates"):
        je.best_subset(cost, sensor(np.zeros(4)), times(), [0, 1])


def test_a_certificate_of_whole_samples_names_its_rivals_and_the_searches():
    # Four samples cannot be shared equally between the three best times.
    best = je.certify(cost, sensor([-1, 0, 0, 1]), times())
    assert best.efficiency == pytest.approx((8 / (4 * (4 / 3) ** 3)) ** (1 / 3), abs=1e-3)
    assert best.efficiency_at_most == pytest.approx(1) and len(best.local_costs) >= 8
    assert "is the best that" in str(best) and "may split each sample" in str(best)
    poor = je.certify(cost, sensor([-1, -0.9, 0.5, 0.6]), times())
    assert poor.efficiency_at_most == pytest.approx(best.cost / poor.cost)
    assert f"at most {100 * poor.efficiency_at_most + 0.005:.2f}% efficient" in str(poor)
    alone = je.certify(cost, sensor([-1, 0, 0, 1]), times(), starts=0)
    assert alone.local_costs is None and "may split" in str(alone) and "searches" not in str(alone)


def test_an_objective_that_drops_the_efforts_is_refused():
    with pytest.raises(ValueError, match="but not its `effort`"):
        je.certify(lambda s: cost(sensor(s.ts)), sensor([-1, 0, 1]), times())
