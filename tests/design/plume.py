"""A plume in a stirred square, as a dense problem, with a grid of places for sensors."""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import jaxest as je


def grid(columns, rows):
    """The middles of the cells of a grid on the unit square, with y running fastest."""
    return np.array([[(i + 0.5) / columns, (j + 0.5) / rows] for i, j in np.ndindex(columns, rows)])


def plume(places, cells=20, ts=(0.5, 1, 1.5, 2)):
    """The problem with a channel of the sensor "c" at each place, and its target."""
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(edges, edges), skfem.ElementTriP1(), intorder=4)

    def stirring(u, v, w):
        x, y = np.pi * w.x
        return (np.sin(x) * np.cos(y) * grad(u)[0] - np.cos(x) * np.sin(y) * grad(u)[1]) * v

    def matrix(form):
        return skfem.BilinearForm(form).assemble(basis).toarray()

    def spot(x, y):
        bump = lambda w: np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / 0.01) / (0.01 * np.pi)
        return skfem.LinearForm(lambda v, w: bump(w) * v).assemble(basis)

    M, L = matrix(lambda u, v, _: u * v), matrix(lambda u, v, _: dot(grad(u), grad(v)))
    A = -np.linalg.solve(M, 0.005 * L + matrix(stirring))
    root = np.linalg.solve(0.1 * L + 8 * M, np.linalg.cholesky(M))
    system = je.LinearSystem(A, np.linalg.solve(M, spot(0.3, 0.7)), t1=2)
    sensor = je.Points(ts, basis.probes(places.T).toarray(), je.White(0.02**2))
    problem = je.Problem(system, je.Gaussian(root @ root.T, 0.01), {"c": sensor})
    return problem, je.StateAt(spot(0.8, 0.25), 2)
