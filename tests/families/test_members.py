"""Members of every kind, against each member's own `worst_case_error`, and the checks on them."""

import dataclasses

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxest as je
from tests.families.models import AREA, HOURS, LEVELS, drug, drug_range, drugs

slow = pytest.mark.slow
TS = np.array([0.5, 1, 2, 3, 4.0])


def sensors(H, R, **terms):
    H = np.array(H, float)
    return {
        "at": je.Points(TS, [H, 2 * H[::-1]], je.White(R), **terms),
        "mean": je.Averages([0, 1], [2, 3], H, je.Correlated(10, 2)),
    }


def unlike_members():
    """They differ in their states, priors, inputs, jumps, noises and efforts."""
    doses, ramp = je.Jumps([0.7, 2], [1, 0]), je.Signal([0, 1.3, 5], [[0.0], [1], [0]])
    swinging = je.LinearSystem([[0, 1], [-2, -0.3]], [0, 1], t1=4, jumps=doses)
    return [
        je.Problem(swinging, je.Gaussian(1, je.Matern(1, 2), x0=[1, 0]), sensors([1, 0], 0.1)),
        je.Problem(
            je.LinearSystem(-0.4, 1, t1=5, known=ramp),
            je.Ellipsoid(2, 3, x0=0.5, f0=0.2),
            sensors([1], [[0.2, 0.05], [0.05, 0.1]], effort=[1, 2, 0, 1, 1], known=0.1),
        ),
        je.Problem(
            je.LinearSystem(-0.2, 1, t1=4), je.Ellipsoid(1, 2, Q2=1), sensors([1], [0.1, 0.3])
        ),
    ]


def errors_of(members, target, weights, offset):
    own = lambda member: target(member) if callable(target) else target
    return np.array([je.worst_case_error(x, own(x), weights, offset) for x in members])


@slow
@pytest.mark.longest
def test_members_that_differ_in_everything():
    members = unlike_members()
    target = lambda member: je.StateIntegral(np.eye(member.system.state_size)[0], 1, 3.5)
    missing = {"at": np.arange(10).reshape(5, 2) == 3}
    best = je.guarantee(je.Family(members), target, missing=missing)
    errors = errors_of(members, target, best.weights, best.offset)
    assert_allclose(errors.max(), best.sigma, rtol=1e-8)
    assert_allclose(errors[np.asarray(best.shares) > 1e-2], best.lower_bound, rtol=1e-4)
    assert best.weights["at"][1, 1] == 0 and not best.weights["at"][2].any()


@slow
@pytest.mark.longest
def test_no_other_estimator_does_better():
    """A general search over the weights, with each member's error from `worst_case_error`."""
    members = drugs("ellipsoid").members
    errors = lambda x: errors_of(members, AREA, {"y": x[:6]}, x[6])
    found = scipy.optimize.minimize(
        lambda x: x[7],
        [1, 1, 3, 4, 8, 6, 0, 30],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: x[7] - errors(x)},
        options={"ftol": 1e-10},
    )
    best = je.guarantee(je.Family(members), AREA)
    assert best.lower_bound <= errors(found.x).max() and abs(found.fun / best.sigma - 1) < 1e-6


@slow
@pytest.mark.longest
def test_a_dose_of_which_nothing_is_known():
    members = [dataclasses.replace(drug(k), prior=je.Ellipsoid(0, 100)) for k in (0.08, 0.12)]
    best = je.guarantee(je.Family(members), AREA)
    assert_allclose(errors_of(members, AREA, best.weights, best.offset).max(), best.sigma, 1e-6)
    found = je.recover(je.Family(members), LEVELS, tuned_for=AREA)
    assert_allclose(found.state_sigma([3.0])[0, 1], found.sigma(je.StateAt([0, 1], 3)), 1e-6)
    noises = [{"y": je.Points(HOURS, [0, 1], je.White(R))} for R in (0.25, 1)]
    alike = je.Family([dataclasses.replace(members[0], sensors=x) for x in noises])
    found, end = je.recover(alike, LEVELS, tuned_for=AREA), je.StateAt([0, 1], 24)
    assert_allclose(found.state_sigma([3.0])[0, 1], found.sigma(je.StateAt([0, 1], 3)), 1e-6)
    sigma = je.kalman_bucy(alike, LEVELS, [0.5, 24], tuned_for=end).sigma[:, 1]
    assert_allclose(sigma, [np.inf, je.guarantee(alike, end).sigma], rtol=1e-5)
    one_sample = [dataclasses.replace(x, sensors=drug(0, ts=[4]).sensors) for x in members]
    assert je.minimax_cost(je.Family(one_sample), AREA) == np.inf


@slow
@pytest.mark.longest
def test_discrete_members_and_a_family_of_one():
    def problem(a):
        system = je.DiscreteSystem(a, 1, dt=0.5, t1=4, known=0.1)
        return je.Problem(system, je.Gaussian(1, 0.2), {"y": je.Points(TS, 1, je.White(0.1))})

    target, members = je.InputAt(1, 1.5), [problem(0.5), problem(0.9)]
    best = je.guarantee(je.Family(members), target)
    assert_allclose(errors_of(members, target, best.weights, best.offset).max(), best.sigma, 1e-9)
    twice, alone = (
        je.guarantee(je.Family([members[0]] * 2), target),
        je.guarantee(members[0], target),
    )
    assert_allclose([*twice.weights["y"], twice.offset], [*alone.weights["y"], alone.offset], 1e-9)


def random_members(seed):
    """Four members that are anything from almost alike to quite unlike, in random units."""
    rng = np.random.default_rng(seed)
    A, H, x0 = rng.normal(size=(2, 2)) - np.eye(2), rng.normal(size=2), rng.normal(size=2)
    unlike, noise, unit, centre = 10 ** rng.uniform([-4, -4, -6, -2], [0, 0, 6, 2])

    def member(is_set):
        near = lambda x: x * (1 + unlike * rng.uniform(-0.9, 0.9, np.shape(x)))
        P, V, mean = near(unit**2), near(unit**2), near(unit * centre * x0)
        prior = je.Ellipsoid(1 / P, 1 / V, mean) if is_set else je.Gaussian(P, V, mean)
        sensor = je.Points(TS, near(H), je.White(near(noise * unit) ** 2))
        return je.Problem(je.LinearSystem(near(A), [0, 1], t1=4), prior, {"y": sensor})

    return [member(is_set) for is_set in (True, True, False, True)]


@slow
@hypothesis.given(seed=st.integers(0, 10_000))
def test_sigma_is_the_worst_error_and_meets_its_lower_bound(seed):
    members, target = random_members(seed), je.StateAt([1, 0], 2.5)
    best = je.guarantee(je.Family(members), target)
    assert_allclose(errors_of(members, target, best.weights, best.offset).max(), best.sigma, 1e-6)
    assert best.lower_bound > (1 - 1e-4) * best.sigma


@slow
@pytest.mark.longest
def test_derivatives_and_batches():
    def answers(shift):
        family = drugs("ellipsoid", ts=HOURS - shift)
        best = je.guarantee(family, AREA)
        return jnp.array([je.minimax_cost(family, AREA), best.apply(LEVELS)])

    above, below = answers(0.51), answers(0.49)
    slopes = jax.jit(jax.jacrev(answers))(0.5)
    assert_allclose(slopes, (above - below) / 0.02, rtol=5e-3)
    cost = lambda shift: je.minimax_cost(drugs("ellipsoid", ts=HOURS - shift), AREA, throw=False)
    study = je.run_study(cost, {"shift": [0.51, 0.49, 2.0]}, progress=False)
    assert_allclose(study.value, [above[0], below[0], np.nan], rtol=1e-6)


@slow
@pytest.mark.longest
def test_the_gradient_over_a_range():
    cost = lambda shift: je.minimax_cost(drug_range(ts=HOURS - shift), AREA)
    assert_allclose(jax.grad(cost)(0.5), (cost(0.55) - cost(0.45)) / 0.1, rtol=2e-2)


def nonlinear():
    system = je.NonlinearSystem(lambda t, x: -(x**2), 2, [0, 1], C=[1, 0], t1=24)
    return dataclasses.replace(drug(0.1), system=system)


def with_sensors(**sensors):
    return dataclasses.replace(drug(0.1), sensors=sensors)


CONTINUOUS = je.Interval(0, 24, [0, 1], je.White(1))
REFUSED = {
    "member number 1: it is nonlinear": lambda: je.Family([drug(0.1), nonlinear()]),
    "number 1: sensor 'y' must have the same times": lambda: je.Family(
        [drug(0.1), drug(0.1, ts=HOURS - 0.5)]
    ),
    "has 5 here and 6": lambda: je.Family([drug(0.1), drug(0.1, ts=HOURS[1:])]),
    r"its sensors are \['z'\]": lambda: je.Family([drug(0.1), with_sensors(z=CONTINUOUS)]),
    "reads Interval": lambda: je.Family([drug(0.1), with_sensors(y=CONTINUOUS)]),
    "with k = 1.0: sensor 'y' must have the same times": lambda: je.Family(
        lambda p: drug(0.1, ts=[p["k"]]), {"k": (1, 2)}
    ),
    "range of k is empty": lambda: je.Family(lambda p: drug(p["k"]), {"k": (0.2, 0.1)}),
    "range of k must be a pair": lambda: je.Family(lambda p: drug(p["k"]), {"k": 0.2}),
    "range of k must be finite": lambda: je.Family(lambda p: drug(p["k"]), {"k": (0, np.inf)}),
    "range of k has limits of shapes": lambda: je.Family(drug, {"k": ([1, 2], [3, 4, 5])}),
    "both the model and the truth": lambda: je.true_cost(drug_range(), drug(0.1), lambda p: AREA),
    "not empty": lambda: je.Family([]),
    "tuned_for=": lambda: je.recover(drugs(), LEVELS),
    "give one target": lambda: je.minimax_cost(drugs(), [AREA]),
    "function from a member": lambda: je.minimax_cost(
        je.Family(unlike_members()), je.StateAt([1, 0], 1)
    ),
    "is an Interval": lambda: je.guarantee(je.Family([with_sensors(y=CONTINUOUS)]), AREA),
    "not under jit": lambda: jax.jit(lambda: je.true_cost(drug(0.1), drug_range(), AREA))(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
