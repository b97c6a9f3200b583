"""`select_sensors` against every subset, on a plume, and what it refuses."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxest as je
from tests.design.plume import grid, plume

RNG = np.random.default_rng(7)
M, TS = 7, np.array([1.5, 0.4, 2.6])
A, B = RNG.normal(size=(3, 3)) - np.eye(3), RNG.normal(size=(3, 2))
H, FEEDTHROUGH = RNG.normal(size=(M, 3)), RNG.normal(size=(M, 2))
VARIANCES, KNOWN = RNG.uniform(0.01, 0.1, M), RNG.normal(size=M)
ROOTS = RNG.normal(size=(3, M, M + 1))
MATRICES = 0.02 * ROOTS @ ROOTS.mT
PRICES = np.array([0.1, 0.2, 0.1, 0.1, 0.3, 0.2, 0.1])
SYSTEM, PRIOR = je.LinearSystem(A, B, t1=3), je.Gaussian(2.0, 0.5)
LAST = je.StateAt([1, 0, -1], 3)


def plain(noise=None, prior=PRIOR, **others):
    sensor = je.Points(TS, H, noise or je.White(VARIANCES), known=KNOWN)
    return je.Problem(SYSTEM, prior, {"c": sensor, **others})


def closed_form(members):
    """The cost of `LAST` in `plain()`, from the Lyapunov equation and matrix exponentials."""
    steady = scipy.linalg.solve_continuous_lyapunov(A, -0.5 * B @ B.T)
    flow = lambda t: scipy.linalg.expm(A * t)

    def between(t, s):
        if t < s:
            return between(s, t).T
        return flow(t - s) @ (steady + flow(s) @ (2 * np.eye(3) - steady) @ flow(s).T)

    times, members = [*TS, 3], list(members)
    rows = scipy.linalg.block_diag(*[H[members]] * 3, [1, 0, -1])
    cov = rows @ np.block([[between(t, s) for s in times] for t in times]) @ rows.T
    return 1 / np.linalg.inv(cov + np.diag([*np.tile(VARIANCES[members], 3), 0]))[-1, -1]


def test_a_count_and_a_budget_against_a_closed_form(capsys):
    problem, triples = plain(), list(itertools.combinations(range(M), 3))
    chosen = je.select_sensors(problem, LAST, "c", count=3, gap=0, progress=True)
    best = min(triples, key=closed_form)
    assert tuple(chosen.indices) == best and chosen.result == je.RESULTS.successful
    assert_allclose([chosen.cost, chosen.lower_bound], closed_form(best), rtol=1e-9)
    assert je.minimax_cost(chosen.problem, LAST) == chosen.cost
    assert np.array_equal(chosen.problem.sensors["c"].known, KNOWN[chosen.indices])
    assert "selection" in capsys.readouterr().err
    assert str(chosen).splitlines() == [
        f"channels {best[0]}, {best[1]}, {best[2]}",
        f"cost {chosen.cost:.6g}",
        f"lower bound {chosen.cost:.6g}: proved the best set",
    ]

    # A channel that is free comes on top of two that use up the budget, to the last digit.
    prices = np.array([0.2, 0.2, 0.1, 0.2, 0.2, 0, 0.2])
    bought = je.select_sensors(problem, LAST, "c", costs=prices, budget=0.3, gap=0)
    best = min((x for x in triples if prices[list(x)].sum() < 0.31), key=closed_form)
    assert tuple(bought.indices) == best and bought.price == pytest.approx(0.3)
    assert_allclose(bought.cost, closed_form(best), rtol=1e-9)

    hurried = je.select_sensors(problem, LAST, "c", count=3, gap=0, time_limit=0)
    assert hurried.result == je.RESULTS.selection_unfinished and "time_limit" in str(hurried)
    assert 0 < hurried.lower_bound < chosen.cost <= hurried.cost
    assert_allclose(hurried.cost, closed_form(hurried.indices), rtol=1e-9)
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_two_failures_against_a_closed_form():
    worst = lambda members: max(map(closed_form, itertools.combinations(members, 2)))
    best = min(itertools.combinations(range(M), 4), key=worst)
    chosen = je.select_sensors(plain(), LAST, "c", 4, failures=2, gap=0)
    assert_allclose([chosen.cost, chosen.lower_bound, worst(chosen.indices)], worst(best), 1e-9)
    assert_allclose(closed_form(np.setdiff1d(chosen.indices, chosen.worst_loss)), chosen.cost)


@pytest.mark.slow
def test_a_dear_channel_that_would_stand_alone_is_passed_over():
    prices = np.where(np.arange(M) == min(range(M), key=lambda i: closed_form([i])), 2, 1)
    worst = lambda pair: max(closed_form([i]) for i in pair)
    best = min(itertools.combinations(np.flatnonzero(prices == 1), 2), key=worst)
    chosen = je.select_sensors(plain(), LAST, "c", costs=prices, budget=2, failures=1, gap=0)
    assert tuple(chosen.indices) == best
    assert_allclose([chosen.cost, chosen.lower_bound], worst(best), rtol=1e-9)


TARGETS = [LAST, je.StateIntegral([0, 1, 0], 0.5, 2), je.InputMean([1, -1], 1, 2)]


def with_other_sensors():
    others = {
        "a": je.Points([0.4, 2], H[:2] + 1, je.White(MATRICES[0, :2, :2]), effort=[1, 3]),
        "z": je.Interval(0.3, 1.8, [1, 1, 0], je.White(0.2)),
    }
    sensor = je.Points(TS, H, je.White(MATRICES), effort=[2, 0, 0.5])
    return je.Problem(SYSTEM, PRIOR, {"c": sensor, **others}), TARGETS, "D"


def averages_in_a_set():
    noise = je.Correlated(np.linalg.inv(MATRICES[0]), eps=3)
    known = je.Signal([0, 3], [KNOWN, -KNOWN])
    sensor = je.Averages([0, 0.5, 2], [1, 1.5, 3], H, noise, feedthrough=FEEDTHROUGH, known=known)
    prior = je.Ellipsoid([1, 2, 3], [2, 1], eps=1.5)
    return je.Problem(SYSTEM, prior, {"c": sensor}), [*TARGETS, je.Functional([1, 0, 0])], "E"


def varying_in_time():
    system = je.LinearSystem(lambda t: A * (1 + 0.3 * jnp.sin(t)), B, t1=3)
    noise = je.Correlated(lambda t: (1 + t) * np.linalg.inv(MATRICES[1]), eps=2)
    sensor = je.Points(TS, lambda t: H * jnp.cos(t * H), noise, known=lambda t: t * KNOWN)
    return je.Problem(system, PRIOR, {"c": sensor}), TARGETS, "worst"


def rows_for_each_sample():
    rows = np.stack([H, H[::-1], H**2])
    sensor = je.Points(TS, rows, je.Correlated(1 / VARIANCES, eps=3), feedthrough=FEEDTHROUGH)
    problem = je.Problem(SYSTEM, je.Gaussian(1, je.Matern(1.0, 0.5)), {"c": sensor})
    return problem, [je.InputAt([1, 0], 1), LAST], "A"


def a_diffuse_start_that_another_sensor_bounds():
    prior = je.Ellipsoid(0, [2, 1], Q2=0.5)
    return plain(prior=prior, a=je.Points([0.1, 1, 2], [1, 2, 0], je.White(1.0))), TARGETS, "A"


def in_discrete_time():
    system = je.DiscreteSystem(scipy.linalg.expm(0.5 * A), B, C=np.eye(3)[:, :2], dt=0.5, t1=3)
    sensor = je.Points([0, 1, 1, 2.5], H, je.White(0.05), feedthrough=FEEDTHROUGH)
    return je.Problem(system, je.Ellipsoid(1, 2), {"c": sensor}), TARGETS, "D"


def a_wide_prior():
    return plain(prior=je.Gaussian(1e6, 0.5)), TARGETS, "D"


LONGEST = [
    averages_in_a_set,
    varying_in_time,
    rows_for_each_sample,
    a_diffuse_start_that_another_sensor_bounds,
    in_discrete_time,
    a_wide_prior,
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        with_other_sensors,
        *(pytest.param(case, marks=pytest.mark.longest) for case in LONGEST),
    ],
)
def test_kinds_of_problem_against_the_smoother_on_every_subset(case):
    problem, targets, kind = case()
    samples = len(problem.sensors["c"].ts)

    def cost(members):
        missing = {"c": np.tile(~np.isin(range(M), members), (samples, 1))}
        return float(je.criterion(je.minimax_cost(problem, targets, missing=missing), kind))

    best = min(itertools.combinations(range(M), 3), key=cost)
    chosen = je.select_sensors(problem, targets, "c", count=3, criterion=kind, gap=0)
    assert tuple(chosen.indices) == best and chosen.problem.sensors.keys() == problem.sensors.keys()
    again = je.criterion(je.minimax_cost(chosen.problem, targets), kind)
    assert_allclose([chosen.cost, again], cost(best), rtol=1e-7)
    assert chosen.cost * (1 - 1e-5) <= chosen.lower_bound <= chosen.cost
    before, after = problem.sensors["c"].known, chosen.problem.sensors["c"].known
    if callable(before):
        assert_allclose(after(0.7), before(0.7)[chosen.indices])


@pytest.fixture(scope="module")
def forty():
    return plume(grid(8, 5))


@pytest.mark.slow
@pytest.mark.parametrize("gap", [pytest.param(0, marks=pytest.mark.longest), 0.01])
def test_the_best_five_of_forty_on_the_plume(forty, gap):
    chosen = je.select_sensors(*forty, "c", count=5, gap=gap, time_limit=None)
    assert chosen.indices.tolist() == [7, 15, 25, 26, 31] and chosen.gap <= gap
    assert_allclose(chosen.cost, 8.3285133e-5, rtol=1e-6)
    assert je.minimax_cost(chosen.problem, forty[1]) == chosen.cost


@pytest.mark.slow
@pytest.mark.longest
def test_the_best_five_if_any_one_may_fail(forty):
    chosen = je.select_sensors(*forty, "c", count=5, failures=1, time_limit=None)
    assert chosen.indices.tolist() == [11, 15, 25, 26, 31] and chosen.gap <= 0.01
    assert_allclose(chosen.cost, 2.1499e-4, rtol=1e-4)
    usual = plume(grid(8, 5)[[7, 15, 25, 26, 31]])
    assert_allclose(je.select_sensors(*usual, "c", count=5, failures=1).cost, 3.9318e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_budget_on_the_plume(forty):
    prices = np.where(grid(8, 5)[:, 0] > 0.5, 3, 2)
    chosen = je.select_sensors(*forty, "c", costs=prices, budget=11, time_limit=None)
    assert chosen.indices.tolist() == [6, 7, 10, 16, 30] and chosen.price == 11
    assert_allclose(chosen.cost, 8.3429641e-5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_twenty_of_four_hundred():
    problem, target = plume(grid(20, 20))
    chosen = je.select_sensors(problem, target, "c", count=20, gap=0.05, time_limit=None)
    assert len(chosen.indices) == 20 and chosen.result == je.RESULTS.successful
    assert chosen.cost <= 1.20480e-5  # greedy choice and exchanges
    assert 0.95 * chosen.cost <= chosen.lower_bound <= 1.152336e-5  # the relaxed optimum
    greedy = je.select_sensors(problem, target, "c", count=20, time_limit=0)
    assert greedy.result == je.RESULTS.selection_unfinished
    assert_allclose(greedy.cost, 1.41453e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor": "d"}, r"sensor must name .*\['c'\].*'d'"),
        ({"count": None}, "Nothing limits the choice"),
        ({"count": 0}, "count must be a whole number"),
        ({"budget": 3}, "budget is given without costs"),
        ({"costs": PRICES}, "costs is given without budget"),
        ({"costs": [1, 2], "budget": 3}, r"costs has shape \(2,\).*\(7,\)"),
        ({"costs": -PRICES, "budget": 3}, "costs must not be negative"),
        ({"costs": PRICES, "budget": 0.05}, "budget is 0.05, but the cheapest channel costs 0.1"),
        ({"costs": PRICES, "budget": 0.1, "failures": 1}, "outlasts failures=1 costs 0.2"),
        ({"failures": 3}, "failures is 3.*at least 4"),
        ({"criterion": "Ds"}, 'criterion must be.*give only those, with "D"'),
        ({"gap": 5}, "gap must be a fraction below 1"),
        ({"time_limit": -1}, "time_limit must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        je.select_sensors(plain(), LAST, **{"sensor": "c", "count": 3} | options)


def alone(sensor, prior=PRIOR):
    return je.Problem(SYSTEM, prior, {"c": sensor})


def slowly(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: je.Family([plain(), plain()]), "Family.*one Problem"),
        (lambda: alone(je.Interval(0, 1, H, je.White(1))), "Interval.*Averages"),
        (lambda: plain(je.White(1, relative=0.1)), "nonlinear.*best_subset"),
        (lambda: plain(je.Bounded(-1, 1), je.Box(-1, 1, input=(-1, 1))), "Box.*mean square"),
        (lambda: alone(je.Points(np.ones(3000), H, je.White(1))), "7 channels at 3000 times"),
        (lambda: plain(je.White(VARIANCES * (np.arange(M) != 2))), "'c'.*no noise.*small variance"),
        (lambda: plain(prior=je.Gaussian(0.0, 0.0)), "known exactly"),
        (lambda: plain(prior=je.Gaussian(1e15, 0.5)), "rounding would decide"),
        slowly(lambda: plain(je.White(np.ones((M, M)))), "combination of channels, with no noise"),
        slowly(lambda: plain(prior=je.Ellipsoid(0, 1)), "diffuse.*positive definite Q0"),
    ],
)
def test_problems_that_are_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        je.select_sensors(problem(), LAST, "c", count=3)


@pytest.mark.slow
def test_questions_that_are_refused():
    with pytest.raises(ValueError, match="follows from the others"):
        je.select_sensors(plain(), [LAST, LAST], "c", count=3, criterion="D")
    with pytest.raises(ValueError, match="184,756 ways"):
        je.select_sensors(
            alone(je.Points(1, np.ones((30, 3)), je.White(1))), LAST, "c", 20, failures=10
        )
    with pytest.raises(ValueError, match="not under jit"):
        jax.jit(lambda problem: je.select_sensors(problem, LAST, "c", count=3).cost)(plain())
