"""A pollutant in a square aquifer with one eddy, on linear triangles, for scripts to share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import jaxest as je

LEAK, INTAKE = (0.3, 0.7), (0.8, 0.25)
HORIZON, INTENSITY, NOISE = 2.0, 0.01, 0.02


class Plume(NamedTuple):
    """M dx/dt = -K x + leak f. The start has the covariance P0, and `intake` weighs the end."""

    basis: skfem.CellBasis
    M: sp.csr_matrix
    K: sp.csr_matrix
    P0: spla.LinearOperator
    leak: np.ndarray
    intake: np.ndarray

    def problem(self, wells, ts):
        """The problem with wells at these points, and its target."""
        system = je.LinearSystem(-self.K, self.leak, t1=HORIZON, mass=self.M)
        sensors = {"wells": je.Points(ts, je.Probe(self.basis, wells), je.White(NOISE**2))}
        prior = je.Gaussian(self.P0, INTENSITY)
        return je.Problem(system, prior, sensors), je.StateAt(self.intake, HORIZON)


def assemble(cells):
    """The plume on a mesh with so many cells along each side."""
    line = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP1(), intorder=4)

    @skfem.BilinearForm
    def advection(u, w, at):
        x, y = np.pi * at.x
        return dot(np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]), grad(u)) * w

    def patch(x, y):
        squared = lambda at: (at.x[0] - x) ** 2 + (at.x[1] - y) ** 2
        form = skfem.LinearForm(lambda w, at: np.exp(-squared(at) / 0.01) / (0.01 * np.pi) * w)
        return form.assemble(basis)

    M, L = mass.assemble(basis), laplace.assemble(basis)
    solve = spla.splu((0.1 * L + 8 * M).tocsc(), "MMD_AT_PLUS_A").solve
    smooth = lambda x: solve(M @ solve(x))
    P0 = spla.LinearOperator(M.shape, smooth, matmat=smooth, dtype=float)
    return Plume(basis, M, 0.005 * L + advection.assemble(basis), P0, patch(*LEAK), patch(*INTAKE))
