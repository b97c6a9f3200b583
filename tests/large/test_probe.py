"""Probes, against scikit-fem's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import jaxest as je
from jaxest import plot
from tests.large.models import plume, plume_parts

SQUARE = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
slow = lambda *values: pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.longest])


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshTri().refined(2), skfem.ElementTriP2()),
        slow(skfem.MeshTri().refined(1), skfem.ElementTriMorley()),
        slow(skfem.MeshLine(np.linspace(0, 1, 6) ** 2), skfem.ElementLineP2()),
        slow(skfem.MeshQuad().refined(2), skfem.ElementQuad2()),
        slow(skfem.MeshTet().refined(1), skfem.ElementTetP1()),
        slow(skfem.MeshHex().refined(1), skfem.ElementHex1()),
    ],
)
def test_rows(mesh, element):
    basis, at = skfem.Basis(mesh, element), np.random.default_rng(0).random((5, len(mesh.p)))
    probe, wanted = je.Probe(basis, at), basis.probes(at.T).toarray()
    assert_allclose(probe.toarray(), wanted, atol=1e-11)
    assert_allclose(probe[np.array([3, 1])].at, at[[3, 1]])


@pytest.mark.slow
@pytest.mark.longest
def test_a_vector_element_and_fixed_unknowns():
    basis = SQUARE.with_element(skfem.ElementVector(skfem.ElementTriP1()))
    at, fixed = np.array([[0.1, 0.6], [0.8, 0.3]]), basis.get_dofs(lambda x: x[0] == 0).all()
    wanted = np.kron(SQUARE.probes(at.T).toarray(), [0.6, 0.8])
    rows = je.Probe(basis, at, direction=[3, 4], fixed=fixed).toarray()
    assert_allclose(rows, np.delete(wanted, fixed, axis=1), atol=1e-14)
    moving = je.Probe(basis, at, direction=[3, 4], fixed=fixed, reads="velocity").toarray()
    assert_allclose(moving, np.hstack([0 * rows, rows]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SQUARE, [[0.5, 0.5], [0.5, 1.1]]), r"on the mesh, but entry 1 is \[0.5 1.1\]"),
        ((SQUARE, np.zeros((2, 5))), "need a transpose"),
        ((SQUARE.mesh, [0.5, 0.5]), "basis must be a skfem.Basis"),
    ],
)
def test_bad_probes(arguments, message):
    with pytest.raises(ValueError, match=message):
        je.Probe(*arguments)


@pytest.mark.slow
def test_a_probe_that_moves_is_one_probe_for_each_time(sparse_from_20):
    ts, basis = np.linspace(0.5, 2, 4), plume_parts(10)[0]
    ends = jnp.array([[0.22, 0.31], [0.83, 0.64]])
    problem, target = plume(10, je.Signal([0, 2], ends), ts)
    rows = basis.probes(np.asarray(problem.sensors["c"].H.at(ts)).T).toarray()[:, None]
    wanted = je.minimax_cost(eqx.tree_at(lambda p: p.sensors["c"].H, problem, rows), target)
    assert_allclose(je.minimax_cost(problem, target), wanted, rtol=1e-5)
    with pytest.raises(ValueError, match="on the mesh"):
        plume(10, lambda t: jnp.array([0.6 * t, 0.5]), ts)
    with pytest.raises(ValueError, match="must cover"):
        plume(10, je.Signal([0, 1], ends), ts)


@pytest.mark.slow
@pytest.mark.longest
def test_a_path_is_designed_under_a_speed_limit(sparse_from_20):
    knots = np.linspace(0.5, 2, 3)
    problem, target = plume(10, je.Signal(knots, [[0.33, 0.44]] * 3), np.linspace(0.5, 2, 7))
    small = je.reduce_model(problem, target)
    path = lambda p: p.sensors["c"].H.at.values
    speeds = lambda p: jnp.sum((jnp.diff(path(p), axis=0) / 0.75) ** 2, axis=1) - 0.2**2
    cost, free = lambda p: je.minimax_cost(p, small.target), je.Free(path, je.Within(0.02, 0.98))
    design = je.optimise(cost, small.problem, free, subject_to=speeds, starts=1, throw=False)
    lower, upper = small.verify(design.best)
    assert speeds(design.best).max() <= 0 and design.cost < 0.8 * design.history[0]
    assert lower <= upper <= 1.01 * lower
    assert_allclose(design.cost, lower, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.longest
def test_the_same_answer_under_every_transformation():
    problem, target = plume(4, [[0.3, 0.4], [0.7, 0.15]])
    cost = lambda at: je.minimax_cost(
        eqx.tree_at(lambda p: p.sensors["c"].H.at, problem, at), target, throw=False
    )
    at, step = problem.sensors["c"].H.at, jnp.array([[1.0, -0.5], [0.3, 0.2]])
    ahead, behind, off = jax.vmap(cost)(jnp.stack([at + 1e-6 * step, at - 1e-6 * step, at + 1]))
    slope = jnp.sum(jax.jit(jax.grad(cost))(at) * step)
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-5)
    assert_allclose(cost(at + 1e-6 * step), ahead, rtol=1e-9)
    assert np.isnan(off)


def test_the_picture():
    from matplotlib.figure import Figure

    x, y = SQUARE.doflocs
    fixed, axes = np.flatnonzero(x == 0), Figure().subplots(1, 2)
    plot.mesh_field(SQUARE, x[x > 0], y[x > 0], sensors=[0.2, 0.3], fixed=fixed, ax=axes)
    assert_allclose(axes[0].collections[0].get_array(), x)
    assert_allclose(axes[1].collections[0].get_array(), y * (x > 0))
    assert_allclose(axes[1].lines[0].get_xydata(), [[0.2, 0.3]])
    with pytest.raises(ValueError, match="lift a reduced"):
        plot.mesh_field(SQUARE, np.ones(3))
