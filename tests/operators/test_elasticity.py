import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as je

skfem = pytest.importorskip("skfem")
from skfem.helpers import ddot, dot, sym_grad  # noqa: E402
from skfem.models.elasticity import linear_elasticity, linear_stress, plane_stress  # noqa: E402

LAME = (1.5, 0.7)
NOISE = je.White(1e-3)
MASS = skfem.BilinearForm(lambda u, v, _: 2 * dot(u, v))


def distorted(mesh):
    shifts = np.random.default_rng(0).uniform(-0.06, 0.06, mesh.p.shape)
    return type(mesh)(mesh.p + shifts * (mesh.p[0] > 0), mesh.t)


MESHES = {
    "triangles": lambda: (distorted(skfem.MeshTri().refined(2)), skfem.ElementTriP2()),
    "quadrilaterals": lambda: (distorted(skfem.MeshQuad().refined(2)), skfem.ElementQuad2()),
    "rectangles": lambda: (skfem.MeshQuad().refined(2), skfem.ElementQuadS2()),
    "bubbles": lambda: (skfem.MeshTri().refined(2), skfem.ElementTriMini()),
    "curved": lambda: (skfem.MeshTri2.init_circle(2), skfem.ElementTriP2()),
    "tetrahedra": lambda: (distorted(skfem.MeshTet().refined(1)), skfem.ElementTetP2()),
    "hexahedra": lambda: (distorted(skfem.MeshHex().refined(2)), skfem.ElementHex1()),
}
QUICK = ("triangles", "quadrilaterals")
EVERY_MESH = [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in MESHES]


@functools.cache
def body(kind="triangles", modes=4, **options):
    mesh, element = MESHES[kind]()
    basis = skfem.Basis(mesh, skfem.ElementVector(element))
    M, K = MASS.assemble(basis), linear_elasticity(*LAME).assemble(basis)
    fixed = basis.get_dofs(lambda x: x[0] < 1e-9)
    options = {"fixed": fixed, "mesh": basis, "lame": LAME} | options
    return basis, je.FiniteElements(M, K, modes, **options)


def by_scikit_fem(basis, vector, local):
    """Places, and the displacement, its gradient and the stress there, with the cells first."""
    rule = (np.array(local)[: basis.mesh.dim(), None], np.ones(1))
    probe = skfem.Basis(basis.mesh, basis.elem, quadrature=rule)
    u = probe.interpolate(np.asarray(vector))
    found = probe.global_coordinates(), u, u.grad, linear_stress(*LAME)(sym_grad(u))
    return [np.moveaxis(np.asarray(x)[..., 0], -1, 0) for x in found]


def unit_vectors(shape, seed):
    vectors = np.random.default_rng(seed).normal(size=shape)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.mark.parametrize("kind", EVERY_MESH)
def test_readings_in_any_direction_are_those_of_scikit_fem(kind):
    basis, solid = body(kind)
    for local in ([0.3, 0.2, 0.4], [0.996, 0.001, 0.002]):
        at, u, gradient, stress = by_scikit_fem(basis, solid.basis.vectors[:, 3], local)
        n, t = unit_vectors((2, *at.shape), 0)
        read = lambda **how: solid.rows(at, direction=3 * n, **how)  # noqa: B023
        close = functools.partial(np.testing.assert_allclose, atol=1e-11)
        close(read(reads="velocity")[:, 7], np.einsum("pi,pi->p", n, u))
        close(read(reads="strain")[:, 3], np.einsum("pi,pij,pj->p", n, gradient, n))
        close(read(reads="stress", across=t)[:, 3], np.einsum("pi,pij,pj->p", n, stress, t))
    assert np.isfinite(solid.rows(basis.doflocs[:, basis.nodal_dofs[0]].T, direction=n[0])).all()
    with pytest.raises(ValueError, match="must lie on the structure"):
        solid.rows(at + 1, direction=n)


@pytest.mark.parametrize("kind", ["triangles", pytest.param("curved", marks=pytest.mark.slow)])
def test_a_strain_gauge_is_differentiable_in_its_place_and_angle(kind):
    basis, solid = body(kind)
    start = np.append(by_scikit_fem(basis, solid.basis.vectors[:, 0], [0.3, 0.3])[0][-1], 0.4)

    @jax.jit
    def row(x):
        return solid.rows(
            x[:2], reads="strain", direction=jnp.array([jnp.cos(x[2]), jnp.sin(x[2])])
        )

    differences = [(row(start + h) - row(start - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(row))(start).T, differences, atol=1e-7)
    assert np.isnan(row(start + 2)).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bubbles", pytest.param("hexahedra", marks=pytest.mark.longest)])
def test_integrals_are_those_of_scikit_fem(kind):
    basis, solid = body(kind)
    modes, d = np.asarray(solid.basis.vectors), basis.mesh.dim()
    on_modes = lambda form: modes.T @ skfem.BilinearForm(form).assemble(basis) @ modes
    close = functools.partial(np.testing.assert_allclose, atol=1e-10)
    close(solid.weight()[:4, :4], np.eye(4) / 2)
    close(solid.embedding(body(kind, 6)[1])[:6, :4], np.eye(6, 4))
    stress = lambda u: linear_stress(*LAME)(sym_grad(u))
    close(solid.weight("stress")[:4, :4], on_modes(lambda u, v, _: ddot(stress(u), stress(v))))

    load = skfem.LinearForm(lambda v, w: dot(w.x**2, v)).assemble(basis)
    close(solid.forces(lambda x: x**2), modes.T @ load)
    close(solid.forces(load), modes.T @ load)
    close(solid.project(lambda x: x**2), 2 * modes.T @ load)
    if d == 2:  # a field that searches a mesh of hexahedra at each node would take minutes
        close(solid.project(lambda x: solid.basis.at(x)[:, 1:3]), np.eye(4)[:, 1:3])

    weights = np.asarray(solid.forces(lambda x: 2 * jnp.eye(d)))
    close(solid.system(t1=1, ground=np.eye(d)).B[4:], -weights)
    model = je.Vibration(solid, t1=1, U0=0, U1=0, V=je.Kernel(lambda x, y: 4.0))
    close(model.problem().prior.V, weights @ weights.T)


@pytest.mark.slow
def test_a_slender_cantilever_bends_as_a_beam():
    young, depth = 3.0, 0.02
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 61), np.linspace(-depth, depth, 3) / 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    lame = plane_stress(young, 0.3)
    M, K = MASS.assemble(basis), linear_elasticity(*lame).assemble(basis)
    fixed = basis.get_dofs(lambda x: x[0] == 0)
    plate = je.FiniteElements(M, K, 1, fixed=fixed, mesh=basis, lame=lame)
    beam = je.Beam(1, ends=("clamped", "free"), rigidity=young * depth**2 / 12, density=2)
    np.testing.assert_allclose(plate.frequencies(), beam.frequencies(), rtol=2e-3)
    stress = plate.rows([0.31, depth / 2], reads="stress", direction=[1, 0])[0]
    wanted = -young * depth / 2 * beam.rows(0.31, reads="strain")[0] / beam.rows(1.0)[0]
    np.testing.assert_allclose(stress / plate.rows([1, 0], direction=[0, 1])[0], wanted, rtol=3e-3)


@pytest.mark.slow
def test_smoothed_strain_is_the_projection_on_the_element():
    basis, solid = body("quadrilaterals", smooth=True)
    scalar = basis.with_element(skfem.ElementQuad2())
    wanted = scalar.project(
        sym_grad(basis.interpolate(np.asarray(solid.basis.vectors[:, 2])))[0, 1]
    )
    found = solid.rows(scalar.doflocs.T, reads="strain", direction=[1, 0], across=[0, 1])
    np.testing.assert_allclose(found[:, 2], wanted, atol=1e-10)


@pytest.mark.slow
def test_a_material_that_varies_in_place():
    solid, varying = body()[1], body(lame=lambda x: x[0] * jnp.array(LAME))[1]
    stress = lambda solid: solid.rows([0.3, 0.6], reads="stress", direction=[1, 1])
    np.testing.assert_allclose(stress(varying), 0.3 * stress(solid), atol=1e-13)


@pytest.mark.slow
@pytest.mark.longest
def test_optimise_places_a_strain_gauge_better_than_a_grid_does():
    solid = body("rectangles", 3, smooth=True, damping_ratio=0.05)[1]
    ts = np.linspace(0, 5, 11)
    gauge = je.Gauge([0.7, 0.5], NOISE, reads="strain", direction=[1, 0], ts=ts)
    start = je.Vibration(solid, {"e": gauge}, t1=5, U0=1, U1=1)
    target = je.StateAt(solid.rows([0.1, 0.5], reads="stress", direction=[1, 1]), 5.0)
    cost = lambda model: je.minimax_cost(model.problem(), target)
    place = lambda model: model.sensors["e"].at
    found = je.optimise(cost, start, je.Free(place, je.Within(0.2, 0.9)))
    grid = np.stack(np.meshgrid(*[np.linspace(0.2, 0.9, 12)] * 2), axis=-1).reshape(-1, 2)
    costs = jax.jit(jax.vmap(lambda at: cost(eqx.tree_at(place, start, at))))(grid)
    assert found.cost <= costs.min() * (1 + 1e-9) < 0.5 * cost(start)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: body()[1].rows([0.5, 0.5]), "needs a direction"),
        (lambda: body()[1].rows([0.5, 0.5], direction=[1, 0], across=[0, 1]), "across goes with"),
        (lambda: body()[1].rows([0.5, 0.5], direction=[1, 0, 0]), "direction has shape"),
        (lambda: body(lame=None)[1].rows([0.5, 0.5], reads="stress", direction=[1, 0]), "lame="),
        (lambda: body(lame=(1.0, -1.0)), "stable material"),
        (lambda: body(lame=1.0), "lame.*has shape"),
        (lambda: body(mesh=None), "need a mesh"),
        (lambda: body(strain_order=2), "must be 1"),
        (lambda: body()[1].system(t1=1, ground=1.0), "ground has shape"),
        (lambda: body()[1].forces(np.ones(3)), "assembled load has shape"),
        (lambda: je.String(2).rows(0.5, direction=1.0), "direction goes with"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
