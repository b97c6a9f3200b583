"""A gauge on a path, against fixed gauges: one for each time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from skfem.helpers import ddot, dot, grad, sym_grad

import jaxest as je

slow, longest = pytest.mark.slow, pytest.mark.longest
TS, NOISE = np.array([0.2, 0.5, 0.9]), je.White(0.01)
PATH = je.Signal([0, 0.4, 1], [0.2, 0.7, 0.4])
PAIR = je.Signal([0, 1], [[0.2, 0.8], [0.6, 0.3]])  # two places on a line, or one in a plane


def watched(structure, V=0.1, **sensors):
    return je.Vibration(structure, sensors, t1=1, U0=1.0, U1=1.0, V=V)


def cost(vibration, **options):
    problem = vibration.problem()
    target = je.StateAt(np.ones(problem.system.state_size), 1.0)
    return je.minimax_cost(problem, target, **options)


def on_mesh(mesh, element):
    basis = skfem.Basis(mesh, element)
    if isinstance(element, skfem.ElementVector):
        mass = skfem.BilinearForm(lambda u, v, _: dot(u, v))
        stiffness = skfem.BilinearForm(lambda u, v, _: ddot(sym_grad(u), sym_grad(v)))
    else:
        mass = skfem.BilinearForm(lambda u, v, _: u * v)
        stiffness = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
    matrices = mass.assemble(basis), stiffness.assemble(basis)
    return je.FiniteElements(*matrices, modes=2, mesh=basis, fixed=basis.get_dofs().all())


def rod():
    return on_mesh(skfem.MeshLine().refined(2), skfem.ElementLineP1())


def plate():
    return on_mesh(skfem.MeshTri().refined(2), skfem.ElementVector(skfem.ElementTriP1()))


def test_its_rows_are_those_of_a_fixed_gauge_at_each_time():
    string = je.String(2)
    for reads in ("displacement", "velocity"):
        H, _ = je.Gauge(PATH, NOISE, reads=reads, ts=TS).project(string)
        assert_allclose(H(0.7), string.rows(0.55, reads=reads), atol=1e-14)


@slow
@pytest.mark.parametrize(
    ("structure", "path", "options"),
    [
        (lambda: je.String(2), PATH, {}),
        *(
            pytest.param(*case, marks=longest)
            for case in [
                (lambda: je.String(2), PAIR, {"reads": "velocity", "width": [0.1, 0.2]}),
                (lambda: je.String(2), je.Signal([0, 0.5], [0.2, 0.7], hold=True), {}),
                (lambda: je.Beam(2), lambda t: 0.5 + 0.3 * jnp.sin(4 * t), {"reads": "strain"}),
                (lambda: je.Beam(2), PATH, {"reads": "acceleration"}),
                (lambda: je.Membrane((2, 1)), PAIR, {"reads": "strain", "direction": [1, 2]}),
                (lambda: je.Membrane((2, 1)), lambda t: jnp.stack([PAIR(t), PAIR(1 - t)]), {}),
                (rod, PATH, {"width": 0.2}),
                (plate, PAIR, {"direction": [0, 1]}),
            ]
        ),
    ],
)
def test_sampled_readings(structure, path, options):
    structure, V = structure(), None if options.get("reads") == "acceleration" else 0.1
    moving = watched(structure, V, g=je.Gauge(path, NOISE, ts=TS, **options))
    fixed = {f"at {t}": je.Gauge(path(t), NOISE, ts=[t], **options) for t in TS}
    assert_allclose(cost(moving), cost(watched(structure, V, **fixed)), rtol=1e-9)


@slow
@longest
def test_continuous_readings_of_a_path_that_is_held():
    string, steps = je.String(2), je.Signal([0, 0.3, 0.31], [0.2, 0.5, 0.7], hold=True)
    windows = [(0, 0.3), (0.3, 0.31), (0.31, 1)]
    fixed = {str(w): je.Gauge(steps(w[0]), NOISE, window=w) for w in windows}
    moving = watched(string, g=je.Gauge(steps, NOISE))
    assert_allclose(cost(moving), cost(watched(string, **fixed)), rtol=1e-7)


@slow
@longest
@pytest.mark.parametrize(
    ("structure", "reads"),
    [(lambda: je.String(2), "velocity"), (rod, "displacement"), (rod, "strain")],
)
def test_continuous_readings_are_the_limit_of_dense_samples(structure, reads):
    structure, count = structure(), 4000

    def moving(speed):  # Outside its window the path is off the structure.
        path = lambda t: 0.5 + speed * (t - 0.5)
        return cost(watched(structure, g=je.Gauge(path, NOISE, reads=reads, window=(0.3, 0.7))))

    def sampled(speed):
        ts = 0.3 + 0.4 * (np.arange(count) + 0.5) / count
        rows = structure.rows(0.5 + speed * (ts - 0.5), reads=reads)[:, None]
        bare, sensor = (
            watched(structure).problem(),
            je.Points(ts, rows, je.White(0.01 * count / 0.4)),
        )
        return je.minimax_cost(
            je.Problem(bare.system, bare.prior, {"g": sensor}), je.StateAt(np.ones(4), 1.0)
        )

    assert_allclose(moving(2.0), sampled(2.0), rtol=1e-5)
    if reads == "strain":
        with pytest.raises(ValueError, match="jumps from cell to cell"):
            jax.grad(moving)(2.0)
    else:
        assert_allclose(jax.grad(moving)(2.0), jax.grad(sampled)(2.0), rtol=1e-4)


class Sweep(eqx.Module):
    rate: float

    def __call__(self, t):
        return 0.1 + self.rate * t


@slow
@longest
def test_a_module_has_derivatives_and_a_traced_path_that_leaves_is_invalid():
    start = watched(je.String(2), g=je.Gauge(Sweep(0.5), NOISE, ts=TS))

    def at(rate):
        return cost(eqx.tree_at(lambda v: v.sensors["g"].at.rate, start, rate), throw=False)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at)))(
        jnp.array([0.5, 0.50001, 0.49999, 2])
    )
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-6)
    assert np.isnan(values[3])


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (je.Signal([0, 0.4, 1], [0.2, 0.7, 1.3]), {"ts": TS}, r"stay on the structure.*0\.9 1\.2"),
        (je.Signal([0, 0.4, 0.8], [0.2, 0.7, 0.4]), {"ts": TS}, "at: the times of a Signal must"),
        (je.Signal([0, 1], np.ones((2, 2, 2)) / 2), {}, r"has shape \(2, 2\)"),
        (PATH, {"reads": "acceleration", "ts": TS}, "no load"),
        *(
            pytest.param(*case, marks=[slow, longest])
            for case in [
                (PATH, {"ts": [1.5]}, "at: the times of a Signal must cover"),
                (je.Signal([0, 0.5], [0.2, 0.7]), {}, "at: the times of a Signal must cover"),
                (lambda t: PATH(2 * t), {}, "at: the times of a Signal must cover"),
                (je.Signal([0, 0.333, 0.334, 1], [0, 1.001, 0, 0]), {}, "stay on the structure"),
                (PATH, {"width": 0.5}, "the whole patch"),
                (PATH, {"width": [0.1, 0.1]}, "width"),
                (lambda t: np.sin(t), {}, "JAX cannot trace"),
            ]
        ),
    ],
)
def test_errors_name_the_cause(path, options, message):
    with pytest.raises(ValueError, match=message):
        watched(je.String(2), g=je.Gauge(path, NOISE, **options))


def test_matrices_have_no_path():
    with pytest.raises(ValueError, match="needs a geometry"):
        je.Gauge(PATH, NOISE).project(je.FiniteElements(np.eye(2), np.eye(2), modes=2))


def test_it_saves_and_loads_and_so_does_its_problem(tmp_path):
    vibration = watched(je.String(2), g=je.Gauge(PATH, NOISE, ts=TS))
    je.save([vibration, vibration.problem()], tmp_path / "moving.jaxest")
    loaded, problem = je.load(tmp_path / "moving.jaxest")
    assert eqx.tree_equal(loaded.sensors, vibration.sensors)
    assert_allclose(problem.sensors["g"].H(0.7), vibration.structure.rows(0.55), atol=1e-14)


@slow
@longest
def test_a_path_is_designed_under_a_speed_limit():
    from scipy.optimize import minimize

    knots = np.linspace(0, 1, 5)
    path = je.Signal(knots, np.full(5, 0.4))
    start = watched(je.String(3), g=je.Gauge(path, NOISE, ts=np.linspace(0.1, 1, 10)))
    where = lambda v: v.sensors["g"].at.values
    too_fast = lambda v: {"speed": jnp.max(abs(jnp.diff(where(v)) / 0.25)) - 0.2}
    found = je.optimise(cost, start, je.Free(where, je.Within(0, 1)), subject_to=too_fast)
    assert -1e-9 < too_fast(found.best)["speed"] <= 0 and found.cost < cost(start)

    steps = np.diff(np.eye(5), axis=0) / 0.25
    checked = minimize(
        jax.jit(jax.value_and_grad(lambda x: cost(eqx.tree_at(where, start, x)))),
        np.asarray(where(found.best)) + 0.01,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * 5,
        constraints={"type": "ineq", "fun": lambda x: 0.2 - np.append(steps @ x, -steps @ x)},
        options={"ftol": 1e-14},
    )
    assert_allclose(found.cost, checked.fun, rtol=1e-7)
