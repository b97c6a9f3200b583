"""Assembled matrices, and the vectors that their loads need beside the lowest modes.

Those are load-dependent Ritz vectors (Wilson, Yuan and Dickens, "Dynamic analysis by direct
superposition of Ritz vectors", 1982): the Krylov space of K^-1 F, K^-1 M K^-1 F, ... All is NumPy.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float

from ..numerics.krylov import Columns, OrthonormalBasis
from ..numerics.sparse import Solve, definite_solver
from .reduction import Sparse, lowest_modes, rigid_shift

if TYPE_CHECKING:
    import skfem

MOST_MISSED = 1e-3
"""The share of a load's static strain energy that a basis may leave out: 3% of the rms strain."""

_ROUNDING = 1e-16  # a share of strain energy that is only rounding
_DEEPEST, _SHALLOWEST, _MOST_ADDED = 12, 2, 48


@dataclasses.dataclass(frozen=True, eq=False)
class FullModel:
    """The matrices on all degrees of freedom, and the vectors V that are kept of them.

    V' M V is the identity, and V' K V the diagonal matrix of `values`.
    """

    mass: Sparse
    stiffness: Sparse
    damping: Sparse | None
    free: np.ndarray  # the degrees of freedom that are not fixed
    mesh: "skfem.CellBasis | None"
    values: Float[np.ndarray, " n"]
    vectors: Columns
    massless: Sparse  # the motions that have no mass, as columns

    @classmethod
    def on_lowest_modes(
        cls,
        matrices: tuple[Sparse, Sparse, Sparse | None],
        free: np.ndarray,
        mesh: "skfem.CellBasis | None",
        modes: int,
    ) -> "FullModel":
        """The model of the mass, stiffness and damping `matrices`."""
        mass, stiffness, _ = matrices
        vectors = np.zeros((len(mass.diagonal()), modes))
        values, vectors[free], motions = lowest_modes(
            mass[free][:, free], stiffness[free][:, free], modes
        )
        motions = sp.csc_array(sp.eye_array(len(vectors)))[:, free] @ motions
        return cls(*matrices, free, mesh, values, vectors, motions)

    def missed(self, forces: Columns) -> Float[np.ndarray, " k"]:
        """The share of the strain energy of each load's static deflection that V leaves out.

        A free body accelerates, and deflects under the load less its own inertia.
        """
        return self._missed(forces, *self._flexibility())[1]

    def with_loads(self, forces: Columns, depth: int | None) -> "FullModel":
        """The model with up to `depth` more vectors for each load. They follow the modes."""
        solve, shift = self._flexibility()
        deflections, shares = self._missed(forces, solve, shift)
        basis, modes = OrthonormalBasis(self.mass, self.vectors), len(self.values)
        newest = basis.add(deflections[:, shares > _ROUNDING])
        if not newest.size:
            return self
        depth = depth or int(np.clip(_MOST_ADDED // newest.shape[1], _SHALLOWEST, _DEEPEST))
        for _ in range(depth - 1):
            newest = basis.add(solve(self.mass @ newest)) if newest.size else newest
        added = self._condensed(basis.vectors[:, modes:])
        values, rotation = scipy.linalg.eigh(
            added.T @ (self.stiffness @ added), added.T @ (self.mass @ added)
        )
        return dataclasses.replace(
            self,
            values=np.append(self.values, np.maximum(values, 0)),  # K is semidefinite
            vectors=np.hstack([self.vectors, added @ rotation]),
        )

    def deepened(self, forces: Columns, modes: int) -> "FullModel":
        """The first `modes` vectors, with more vectors of these loads than the model has now."""
        plain = dataclasses.replace(
            self, values=self.values[:modes], vectors=self.vectors[:, :modes]
        )
        depth = (len(self.values) - modes) // max(forces.shape[1], 1)
        return plain.with_loads(forces, 2 * depth + _DEEPEST if depth else None)

    def _flexibility(self) -> tuple[Solve, float]:
        """A solver for K + shift M on the free degrees of freedom. Only a free body has a shift."""
        mass, stiffness = (x[self.free][:, self.free] for x in (self.mass, self.stiffness))
        shift = rigid_shift(mass, stiffness)
        shift *= self.values.min() < 1e-4 * shift  # else K alone can be factorised
        on_free = definite_solver(stiffness + shift * mass, "stiffness must not be negative.")

        def solve(forces: Columns) -> Columns:
            deflections = np.zeros_like(forces)
            deflections[self.free] = on_free(forces[self.free])
            return deflections

        return solve, shift

    def _missed(
        self, forces: Columns, solve: Solve, shift: float
    ) -> tuple[Columns, Float[np.ndarray, " k"]]:
        is_rigid = self.values == 0
        rigid, elastic = self.vectors[:, is_rigid], self.vectors[:, ~is_rigid]
        balanced = forces - self.mass @ rigid @ (rigid.T @ forces)
        balanced[:, abs(balanced).max(0) <= 1e-12 * abs(forces).max(0)] = 0  # it only accelerates
        whole = solve(balanced)
        whole -= rigid @ (rigid.T @ (self.mass @ whole))
        kept = elastic @ (elastic.T @ balanced / (self.values[~is_rigid, None] + shift))
        rest = self._condensed(whole - kept)
        energy, total = (np.einsum("ij,ij->j", x, self.stiffness @ x) for x in (rest, whole))
        return rest, energy / np.where(total > 0, total, 1)

    def _condensed(self, vectors: Columns) -> Columns:
        """The vectors with no force on the massless motions, whose own deflection is no state."""
        if not (N := self.massless).nnz:
            return vectors
        solve = definite_solver(N.T @ self.stiffness @ N, "every motion needs mass or stiffness.")
        return vectors - N @ solve(N.T @ (self.stiffness @ vectors))
