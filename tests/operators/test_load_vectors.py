"""A reduced structure that holds its loads' static deflections, against the full matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot
from skfem.models import poisson
from skfem.models.elasticity import linear_elasticity

import jaxest as je

slow = pytest.mark.slow
DRIFTS = np.eye(40) - np.eye(40, k=-1)
M, K = np.full(40, 2e5), 4e8 * DRIFTS.T @ DRIFTS
RUNNING = {"U0": "stationary", "U1": "stationary"}
TS, WIND, PUSH = np.linspace(0, 2, 101), je.Matern(1e5, 0.3), {"at": 19}


def tower(modes, **options):
    return je.FiniteElements(M, K, modes, damping_ratio=0.02, **options)


def watched(structure, V=WIND, sd=1e-4, **load):
    gauges = {"u": je.Gauge([9, 19, 39], je.White(sd**2), ts=TS)}
    return je.Vibration(structure, gauges, t1=2, **RUNNING, V=V, **(load or {"loads": PUSH}))


def deflection(structure, **load):
    """That of each degree of freedom (dofs, r) under steady loads, from the elastic modes."""
    forces, values = structure.system(t1=1, **load).B[structure.basis.size :], structure.eigenvalues
    elastic = np.asarray(values) > 0
    return (
        np.asarray(structure.basis.vectors)[:, elastic]
        / np.asarray(values)[elastic]
        @ np.asarray(forces)[elastic]
    )


def assert_same_shapes(found, wanted, tolerance=1e-9):
    assert (abs(found - wanted).max(0) <= tolerance * abs(wanted).max(0)).all()


@slow
def test_the_band_of_a_tower_covers_the_truth():
    def targets(structure):
        below, at, above = structure.rows([18, 19, 29])
        return [je.StateAt(at - below, 1.0), je.StateAt(above, 1.0), je.InputAt(1, 1.0)]

    full = tower(40)
    problem, wanted = watched(full).problem(), targets(full)
    keys = jax.random.split(jax.random.key(0), 2000)
    truth = jax.jit(jax.vmap(lambda key: je.simulate(problem, key, [1.0], target=wanted)))(keys)

    def coverage(model):
        best = je.guarantee(model.problem(), targets(model.structure))
        errors = jax.vmap(best.apply)(truth.data) - truth.value
        return np.mean(abs(errors) < 2 * best.sigma[None], axis=0)

    with pytest.warns(UserWarning, match="same `loads=` to FiniteElements"):
        before = coverage(watched(tower(6)))
    after = coverage(watched(tower(6, loads=PUSH)))
    print(before, after)
    assert before[0] < 0.2 and before[1] < 0.5
    assert (after > 0.92).all() and (after < 0.975).all()


def test_static_deflections_and_their_inertia_are_kept():
    load = {"loads": {"at": [19, 39]}, "ground": 1}
    found, plain = tower(6, depth=2, **load), tower(6)
    forces = np.column_stack([np.eye(40)[:, [19, 39]], -M])
    assert found.basis.size == 12
    assert_allclose(found.basis.vectors[:, :6], plain.basis.vectors)
    assert_same_shapes(deflection(found, **load), static := np.linalg.solve(K, forces))
    inertia = M[:, None] * static
    assert_same_shapes(deflection(found, loads={"nodal": inertia}), np.linalg.solve(K, inertia))


def test_no_vector_is_added_for_what_the_modes_hold():
    first = M * np.asarray(tower(1).basis.vectors[:, 0])
    assert tower(6, loads={"nodal": np.column_stack([first, 0 * M])}).basis.size == 6
    assert tower(40, ground=1).basis.size == 40
    complete = tower(35, loads={"at": 0})
    assert_allclose(complete.eigenvalues, scipy.linalg.eigvalsh(K, np.diag(M)), rtol=1e-9)


def test_the_added_vectors_take_the_last_damping_ratio():
    found = je.FiniteElements(M, K, 2, damping_ratio=[0.01, 0.05], loads=PUSH, depth=2)
    ratios = np.diag(found.matrices().damping) / (2 * np.sqrt(found.eigenvalues))
    assert_allclose(ratios, [0.01, 0.05, 0.05, 0.05])


@pytest.mark.parametrize("size", [30, 900])
def test_a_free_body_deflects_under_the_load_less_its_inertia(size):
    rng = np.random.default_rng(size)
    links = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    mass, springs = rng.uniform(1, 2, size), sp.diags_array(rng.uniform(1, 2, size - 1))
    stiffness, push = (links.T @ springs @ links).tocsc(), {"at": 7}
    body = je.FiniteElements(mass, stiffness, 3, loads=push)
    wanted = np.append(0, spsolve(stiffness[1:, 1:], (np.eye(size)[7] - mass / mass.sum())[1:]))
    assert body.eigenvalues[0] == 0 and body.basis.size == 15
    assert_same_shapes(deflection(body, loads=push)[:, 0], wanted - mass @ wanted / mass.sum())


@slow
def test_massless_and_fixed_degrees_of_freedom():
    mass, load = M * (np.arange(40) % 2), {"at": [10, 19]}
    free = np.setdiff1d(np.arange(40), [30])
    wanted = np.zeros((40, 2))
    wanted[free] = np.linalg.solve(K[np.ix_(free, free)], np.eye(40)[free][:, [10, 19]])
    for depth in (1, 30):
        frame = je.FiniteElements(mass, K, 3, fixed=[30], loads=load, depth=depth)
        at_once = frame.feedthrough(np.arange(40), load)
        assert_same_shapes(deflection(frame, loads=load) + np.asarray(at_once), wanted)


@slow
@pytest.mark.longest
def test_an_accelerometer_on_a_complete_basis_reads_what_all_modes_give():
    def cost(structure):
        gauges = {"a": je.Gauge([0, 39], je.White(1e-4), reads="acceleration", ts=TS[:9])}
        model = je.Vibration(structure, gauges, t1=1, **RUNNING, V=WIND, ground=1e-5)
        return je.minimax_cost(model.problem(), je.StateAt(structure.rows(3), 0.1))

    assert_allclose(cost(tower(6, ground=1, depth=34)), cost(tower(40)), rtol=1e-6)


@slow
def test_loads_on_an_elastic_mesh():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 9), np.linspace(0, 0.2, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    mass = skfem.BilinearForm(lambda u, v, _: 3 * dot(u, v)).assemble(basis)
    stiffness, clamp = linear_elasticity().assemble(basis), basis.get_dofs(lambda x: x[0] == 0)
    load = {"loads": {"at": [0.57, 0.13], "direction": [3, 4]}, "ground": [0, 1]}
    plate = je.FiniteElements(mass, stiffness, 2, fixed=clamp, mesh=basis, depth=1, **load)
    point = basis.probes(np.array([[0.57], [0.13]])).T @ np.array([0.6, 0.8])
    weight = skfem.LinearForm(lambda v, _: -3 * v[1]).assemble(basis)
    wanted = [skfem.solve(*skfem.condense(stiffness, f, D=clamp)) for f in (point, weight)]
    assert_same_shapes(deflection(plate, **load), np.column_stack(wanted))


@slow
@pytest.mark.parametrize(
    ("loads", "shape"),
    [
        (lambda x: x**2, lambda x: x**2),
        ({"at": 0.5, "width": 0.2}, lambda x: 5.0 * (abs(x - 0.5) < 0.1)),
    ],
)
def test_spread_loads_on_a_scalar_mesh(loads, shape):
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 21)), skfem.ElementLineP2())
    mass, stiffness = poisson.mass.assemble(basis), poisson.laplace.assemble(basis)
    ends = basis.get_dofs()
    rod = je.FiniteElements(mass, stiffness, 1, fixed=ends, mesh=basis, loads=loads, depth=1)
    forces = skfem.LinearForm(lambda v, w: shape(w.x[0]) * v).assemble(basis)
    wanted = skfem.solve(*skfem.condense(stiffness, forces, D=ends))
    assert_same_shapes(deflection(rod, loads={"nodal": forces})[:, 0], wanted, 1e-4)


@slow
def test_the_warning_comes_where_the_dropped_modes_matter():
    quake, six = je.Matern(1, 0.1), tower(6)
    watched(six, quake, sd=0.01, ground=1)
    watched(tower(6, ground=1, depth=34), quake, sd=1e-6, ground=1)
    with pytest.warns(UserWarning, match="sensor 'u' reads .* same `ground=`"):
        jax.eval_shape(lambda: watched(six, quake, sd=1e-6, ground=1).problem())
    with pytest.warns(UserWarning, match="a larger `depth`"):
        watched(tower(6, loads=PUSH), sd=1e-5)
    with pytest.warns(UserWarning, match="of the strain energy") as caught:
        jax.eval_shape(lambda sd: watched(six, je.Matern(sd, 1)).problem(), 1.0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tower(6, loads={"modal": np.eye(6)}), "must say where they act"),
        (lambda: tower(6, loads={"nodal": np.ones(6)}), "nodal has shape"),
        (lambda: tower(6, depth=2), "neither is given"),
        (lambda: tower(6, ground=1, depth=0), "depth must be a positive"),
        (lambda: jax.jit(lambda at: tower(6, loads={"at": at}))(3.0), "traced"),
        (lambda: je.Vibration(je.String(2), t1=1, U0="stationary", U1=0), "must both be"),
        (lambda: je.Vibration(je.String(2), t1=1, U0="still", U1="still"), 'or "stationary"'),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@slow
@pytest.mark.longest
def test_a_stationary_vibration(tmp_path):
    string = je.String(3, damping_ratio=0.1)
    model = je.Vibration(string, t1=1, **RUNNING, V=2, f0=1)
    je.save(model, tmp_path / "model.zip")
    start = jax.jit(lambda model: je.start_filter(model.problem()))(je.load(tmp_path / "model.zip"))
    omega = np.pi * np.arange(1, 4)
    assert_allclose(start.cov, np.diag(np.append(5 / omega**3, 5 / omega)), atol=1e-13)
    assert_allclose(start.mean, np.append(omega**-2, np.zeros(3)), atol=1e-13)
    with pytest.raises(ValueError, match="Give u0=0"):
        je.Vibration(string, t1=1, **RUNNING, V=2, f0=jnp.sin)
    assert not je.Vibration(string, t1=1, **RUNNING, f0=jnp.sin, u0=0).problem().prior.x0.any()
