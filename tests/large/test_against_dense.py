"""Each kind of prior, source, sensor and target of a sparse model, against the dense engine."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.large import settle

pytestmark = pytest.mark.usefixtures("sparse_from_20")

N, TS = 120, np.linspace(0.2, 1, 5)
X = (np.arange(N) + 0.5) / N
M = sp.diags_array([1, 4.0, 1], offsets=[-1, 0, 1], shape=(N, N)) / (6 * N)
L = N * sp.diags_array([-1, 2.0, -1], offsets=[-1, 0, 1], shape=(N, N))
DRIFT = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(N, N))
A = -0.03 * L - 0.3 * DRIFT
SMOOTH = np.linalg.inv((0.02 * L + M).toarray())
H = sp.csr_array(sp.eye_array(N))[[30, 85]]


def bump(centre):
    return np.exp(-(((X - centre) / 0.1) ** 2))


def rod(dense, system=None, prior=None, sensor=None, target=None):
    """A rod with drift. Each argument changes one part."""
    form = (lambda x: x @ np.eye(x.shape[1])) if dense else (lambda x: x)
    parts = {"A": form(A), "B": M @ bump(0.4), "mass": form(M)} | (system or (lambda _: {}))(form)
    prior = prior or (lambda form: je.Gaussian(form(spla.aslinearoperator(SMOOTH)), 2.0))
    sensor = sensor or (lambda H: je.Points(TS, H, je.White(0.01)))
    problem = je.Problem(je.LinearSystem(**parts, t1=1), prior(form), {"y": sensor(form(H))})
    return problem, target or je.StateAt(M @ bump(0.6), 0.9)


def field(form):
    return {"B": form(M)}


CASES = {
    "a field of inputs": {
        "system": field,
        "prior": lambda form: je.Gaussian(1.0, form(spla.aslinearoperator(SMOOTH)), f0=bump(0.3)),
    },
    "centres, jumps and a known term": {
        "system": lambda _: {
            "known": je.Signal([0, 0.5, 1], np.outer([1, -1, 2], M @ bump(0.8))),
            "jumps": je.Jumps([0.3, 0.7], bump(0.5)),
        },
        "prior": lambda _: je.Gaussian(0, 2.0, x0=bump(0.2), f0=1.0),
    },
    "an upwind mass": {"system": lambda form: {"mass": form(M + DRIFT / (3 * N))}},
    "an ellipsoid": {
        "system": field,
        "prior": lambda form: je.Ellipsoid(form(0.02 * L + M), form(M), x0=1.0, eps=3),
        "sensor": lambda H: je.Points(TS, H, je.Correlated(100, 5)),
        "target": je.Functional(M @ bump(0.3), M @ bump(0.7)),
    },
    "a few diffuse shapes": {
        "system": lambda _: {"C": np.column_stack([bump(0.2), bump(0.7)])},
        "prior": lambda _: je.Ellipsoid(0, 1),
        "target": je.Functional([1, 0]),
    },
    "a part of the rod": {
        "system": lambda form: {"C": form(sp.csc_array(sp.eye_array(N))[:, :50])},
        "prior": lambda _: je.Gaussian(np.linspace(1, 2, 50), 2.0, x0=0.5),
    },
    "a Matern input that a sensor feels": {
        "prior": lambda _: je.Gaussian(1.0, je.Matern(1, 0.3, nu=1.5)),
        "sensor": lambda H: je.Points(TS, H, je.White(0.01), feedthrough=[0.1, 0]),
        "target": je.InputAt(1, 0.5),
    },
    "a stationary start": {"prior": lambda _: je.Gaussian("stationary", je.Matern(1, 0.3), f0=1)},
    "averages": {
        "sensor": lambda H: je.Averages(TS - 0.1, TS, H, je.White(0.01)),
        "target": je.StateIntegral(M @ bump(0.6), 0.1, 0.8),
    },
    "a source that moves": {
        "system": lambda _: {"B": je.Signal([0, 0.5], [M @ bump(0.3), M @ bump(0.6)], hold=True)},
        "prior": lambda _: je.Gaussian(0, 2.0),
    },
}
LONGEST = list(CASES)[1:]


def assert_close(found, wanted, rtol):
    assert_allclose(found, wanted, rtol=0, atol=rtol * np.abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.longest] * (x in LONGEST)) for x in CASES]
)
def test_recovery(name):
    (problem, target), (dense, _) = rod(False, **CASES[name]), rod(True, **CASES[name])
    data = {"y": np.random.default_rng(0).normal(size=(5, 2))}
    data["y"][1, 0] = np.nan
    found, wanted, ts = je.recover(problem, data), je.recover(dense, data), [0.25, 0.95]
    assert isinstance(found, je.LargeRecovery) and isinstance(wanted, je.Recovery)
    assert_allclose(found.misfit, wanted.misfit, rtol=1e-4)
    assert_allclose(found.misfit_limit, wanted.misfit_limit)
    assert_allclose(found.estimate(target), wanted.estimate(target), rtol=1e-4)
    assert_allclose(found.sigma(target), wanted.sigma(target), rtol=1e-5)
    assert_close(found.x0, wanted.x0, 2e-4)
    assert_close(found.state(ts), wanted.state(ts), 2e-4)
    assert_close(found.input(ts), wanted.input(ts), 2e-4)


@pytest.mark.slow
def test_the_cost_of_several_targets_with_alpha_and_a_missing_reading():
    (problem, target), (dense, _) = rod(False), rod(True)
    targets = [target, je.StateAt(np.eye(N)[70], 0.4)]
    options = {"alpha": 0.02, "missing": {"y": np.arange(10).reshape(5, 2) == 3}}
    wanted = je.minimax_cost(dense, targets, **options)
    assert_close(je.minimax_cost(problem, targets, **options), wanted, 1e-5)


@pytest.mark.slow
@pytest.mark.longest
def test_a_continuous_sensor():
    sensor = lambda H: je.Interval(0.1, 0.9, H, je.White(0.01))
    assert_allclose(*(je.minimax_cost(*rod(x, sensor=sensor)) for x in (False, True)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.longest
def test_bands_and_what_needs_dense_matrices():
    data = {"y": np.where(np.arange(10).reshape(5, 2) == 3, np.nan, 1)}
    found, wanted = (je.recover(rod(x)[0], data) for x in (False, True))
    assert_allclose(found.state_sigma([0.3, 1]), wanted.state_sigma([0.3, 1]), rtol=1e-2)
    assert_allclose(found.x0_sigma, wanted.x0_sigma, rtol=2e-2)
    assert_allclose(found.output_sigma(H, 0.5), wanted.output_sigma(H.toarray(), 0.5), rtol=1e-4)
    assert_allclose(found.residuals["y"], wanted.residuals["y"], atol=1e-3)
    assert_close(found.state_cov(0.5), wanted.state_cov(0.5), 1e-8)


@pytest.mark.slow
@pytest.mark.longest
def test_gradients_in_the_sensor_and_in_the_prior():
    def cost(ts, V, dense):
        sensor = lambda H: je.Points(ts, H, je.White(0.01))
        return je.minimax_cost(*rod(dense, sensor=sensor, prior=lambda _: je.Gaussian(1.0, V)))

    for argument in (0, 1):  # the second needs dense matrices, which a model of this size may have
        assert_close(*(jax.grad(cost, argument)(TS - 0.05, 2.0, x) for x in (False, True)), 1e-3)


@pytest.mark.slow
def test_an_answer_that_does_not_settle_is_a_failure(monkeypatch):
    monkeypatch.setattr(settle, "MOST_VECTORS", 6)
    with pytest.raises(eqx.EquinoxRuntimeError, match="did not settle: with 6 vectors"):
        je.minimax_cost(*rod(False))
    assert np.isnan(je.minimax_cost(*rod(False), throw=False))


def tower(storeys, free=False):
    K = 4000 * sp.lil_array(L / N)[:storeys, :storeys]
    K[-1, -1], K[0, 0] = 4000, 4000 if free else 8000
    eye, rows = sp.eye_array(storeys), np.eye(2 * storeys)
    A, mass = (
        sp.block_array([[None, eye], [-K, -0.002 * K - 0.1 * eye]]),
        np.repeat([1, 2], storeys),
    )
    system = je.LinearSystem(A, rows[storeys + 25], t1=4, mass=mass)
    sensors = {"y": je.Points(np.linspace(0.1, 4, 40), rows[[12, storeys - 1]], je.White(1e-8))}
    problem = je.Problem(system, je.Gaussian(0, je.Matern(10, 0.5)), sensors)
    return problem, je.StateAt(rows[25] - rows[24], 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("free", [False, pytest.param(True, marks=pytest.mark.longest)])
def test_a_structure_stays_stable_and_keeps_its_static_deflection(free):
    problem, target = tower(60, free)
    dense = eqx.tree_at(lambda p: p.system.A, problem, problem.system.A.toarray())
    wanted, small = je.minimax_cost(dense, target), je.reduce_model(dense, target, 1e-2)
    assert_allclose(je.minimax_cost(problem, target), wanted, rtol=1e-5)
    assert (
        small.size <= 80
        and np.linalg.eigvals(small.problem.system.A).real.max() < 0.13 * free + 1e-9
    )
    assert_allclose(je.true_cost(small.problem, small.problem, small.target), wanted, rtol=1e-2)


@pytest.mark.slow
def test_a_poor_reduction_is_still_bracketed():
    problem, target = rod(True)
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"With 6 states.*error of \d.*0.001 was"):
        je.reduce_model(problem, target, max_size=6)
    small = je.reduce_model(problem, target, max_size=6, throw=False)
    assert small.result == je.RESULTS.reduction_unfinished and small.error > 1e-2
    lower, upper = small.verify()
    built = je.guarantee(small.problem, small.target)
    risked = je.worst_case_error(problem, target, built.weights, built.offset) ** 2
    assert lower <= je.minimax_cost(problem, target) <= 1.0001 * lower
    assert risked <= upper <= 1.0001 * risked


@pytest.mark.slow
@pytest.mark.longest
def test_verify_follows_what_a_design_changes():
    (problem, target), changed = rod(False), je.Points(TS[:3], H[[1]], je.White(0.04))
    small = je.reduce_model(problem, target)
    sensor = je.Points(TS[:3], small.problem.sensors["y"].H[1:], je.White(0.04))
    louder = lambda p: eqx.tree_at(lambda prior: prior.V, p.prior, np.array(5.0))
    lower, upper = small.verify(
        je.Problem(small.problem.system, louder(small.problem), {"y": sensor})
    )
    exact = je.minimax_cost(je.Problem(problem.system, louder(problem), {"y": changed}), target)
    assert lower <= exact <= upper <= 1.01 * lower
    for where, message in [
        (lambda p: p.sensors["y"].H, "give a Probe"),
        (lambda p: p.system.A, "another system"),
    ]:
        with pytest.raises(ValueError, match=message):
            small.verify(eqx.tree_at(where, small.problem, replace_fn=lambda x: 2 * x))
    data = {"y": np.ones((5, 2))}
    found, wanted = je.recover(small.problem, data), je.recover(rod(True)[0], data)
    assert_close(small.lift(found.state(0.9)), wanted.state(0.9), 1e-2)
    assert_close(small.lift_sigma(found.state_cov(0.9)), wanted.state_sigma(0.9), 5e-2)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"system": lambda _: {"mass": np.arange(N)}}, "must be positive definite. Take out"),
        ({"prior": lambda _: je.Gaussian(spla.aslinearoperator(-M), 1)}, "P0 must be finite, sym"),
        ({"prior": lambda _: je.Gaussian(spla.aslinearoperator(A), 1)}, "P0 must be finite, sym"),
        ({"prior": lambda _: je.Gaussian(M + DRIFT, 1)}, "P0 must be symmetric"),
        ({"prior": lambda _: je.Gaussian(M.tocsr()[:50, :50], 1)}, r"P0 has shape \(50, 50\)"),
        ({"prior": lambda _: je.Ellipsoid(0, 1)}, "Q0 must be positive definite"),
        ({"system": lambda _: {"A": spla.aslinearoperator(A)}}, "A is a LinearOperator"),
        ({"sensor": lambda H: je.Points(TS, H, je.Huber(1))}, "with White noise in place of"),
        ({"system": lambda _: {"A": A * np.nan}}, "A must be finite"),
        ({"system": lambda _: {"A": lambda t: t * A.toarray()}}, "A must be constant in time"),
    ],
)
def test_what_cannot_be_reduced_is_named(parts, message):
    with pytest.raises(ValueError, match=message):
        je.reduce_model(*rod(False, **parts))


@pytest.mark.slow
@pytest.mark.longest
def test_a_tower_in_the_wind_is_reduced_with_its_band():
    drifts, push = np.eye(40) - np.eye(40, k=-1), {"at": 19}
    tower = je.FiniteElements(np.full(40, 2e5), 4e8 * drifts.T @ drifts, 40, damping_ratio=0.02)
    gauges = {"u": je.Gauge([9, 19, 39], je.White(1e-4**2), ts=np.linspace(0, 2, 101))}
    start = {"U0": "stationary", "U1": "stationary"}
    problem = je.Vibration(
        tower, gauges, t1=2, V=je.Matern(1e5, 0.3), loads=push, **start
    ).problem()
    drift = je.StateAt(tower.rows(19) - tower.rows(18), 1.0)
    small, exact = je.reduce_model(problem, drift, 1e-2), je.minimax_cost(problem, drift)
    lower, upper = small.verify()
    assert small.size < 80 and lower <= exact <= upper <= 1.02 * lower
    assert_allclose(je.minimax_cost(small.problem, small.target), exact, rtol=1e-2)
