"""A plume and a heated plate on linear triangles, as sparse problems of any size."""

import functools

import numpy as np
import skfem
from skfem.models import laplace, mass

import jaxest as je
from scripts.plume import assemble

WELLS = np.array([[x, y] for x in (0.213, 0.507, 0.791) for y in (0.184, 0.466, 0.829)])
READINGS = {"c": 0.3 * np.sin(0.2 * np.arange(16)[:, None] + np.arange(9))}


plume_parts = functools.cache(assemble)


def plume(cells, at=WELLS, ts=np.linspace(0.5, 2, 16)):
    basis, M, K, P0, source, intake = plume_parts(cells)
    sensors = {"c": je.Points(ts, je.Probe(basis, at), je.White(0.02**2))}
    system = je.LinearSystem(-K, source, t1=2, mass=M)
    return je.Problem(system, je.Gaussian(P0, 0.01), sensors), je.StateAt(intake, 2)


def hot_spot(across=60, up=40):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.12, across + 1), np.linspace(0, 0.08, up + 1))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    cooled = basis.boundary(mesh.facets_satisfying(lambda x: np.isclose(x[0], 0.12)))
    heated = basis.boundary(
        mesh.facets_satisfying(lambda x: (x[0] == 0) & (abs(x[1] - 0.04) < 0.01))
    )
    K = 45 * laplace.assemble(basis) + 500 * mass.assemble(cooled)
    flux = skfem.LinearForm(lambda w, _: w).assemble(heated)
    system = je.LinearSystem(-K, flux, t1=300, mass=3.8e6 * mass.assemble(basis))
    probe = je.Probe(basis, [[0.01, 0.04], [0.03, 0.02], [0.06, 0.06]])
    sensors = {"c": je.Points(5.0 * np.arange(1, 61), probe, je.White(0.01))}
    problem = je.Problem(system, je.Gaussian(0, je.Matern(5e4, 60, nu=0.5)), sensors)
    return problem, je.StateAt(je.Probe(basis, [0, 0.04]), 200)
