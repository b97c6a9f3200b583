"""A [structure] of kind "matrices", whose entries may hold fitted parameters."""

import equinox as eqx
import numpy as np

from ...model.arrays import as_float
from ...operators.finite_elements import FiniteElements
from ...operators.meshes import Nodal
from ...runtime.host import is_traced, linalg, xp
from .. import limits
from ..coordinates import Sparse, StoredMatrix
from .load_vectors import holding_loads
from .section import Section

_MOST_VARIED = 1000  # degrees of freedom, where the shapes of the modes change in a fit


class Assembled:
    """The modes of the matrices. `participation` is the mass matrix times their vectors.

    SciPy finds them once, at the parameters' starts. With other values, which may be traced, they
    follow from that `start`: by scaling if only a `scale` changed, else from a dense eigenproblem.
    """

    def __init__(self, section: Section, start: "Assembled | None") -> None:
        self.section, self.matrices, self.scales = section, {}, {}
        for key in ("mass", "stiffness", *(["damping"] if "damping" in section else [])):
            stored = section.stored(key)
            self.matrices[key] = section.array(key) if stored is None else stored
            self.scales[key] = 1.0 if stored is None else section.section(key).number("scale", 1.0)
        self.dofs = (*self.matrices["mass"].shape, 1)[0]
        # A study counts degrees of freedom from 1, as matrix files do.
        self.fixed = section.counts("fixed", self.dofs, np.zeros(0, int)) - 1
        ratio = section.array("damping_ratio", 0.0)
        if start is None:
            scaled = {key: self.scales[key] * matrix for key, matrix in self.matrices.items()}
            modes = section.count("modes", limits.STATES // 2)
            found = FiniteElements(modes=modes, damping_ratio=ratio, fixed=self.fixed, **scaled)
            found = holding_loads(section, found)
            self.structure, self.vectors = found, np.asarray(found.basis.vectors)
            self.participation, self.start = _times(scaled["mass"], self.vectors), self
            return
        self.start = start
        same = all(_equal(self.matrices[k], start.matrices[k]) for k in ("mass", "stiffness"))
        values, shapes, size = self._scaled(start) if same else self._solved(start)
        self.vectors, damping = size * shapes, start.structure.damping
        self.participation = self.scales["mass"] * size * _times(self.matrices["mass"], shapes)
        if "damping" in section:
            damping = shapes.T @ _times(self.matrices["damping"], shapes)
            damping = self.scales["damping"] * size**2 * damping
        numbers = (as_float(x, "the structure") for x in (values, damping, ratio))
        self.structure = eqx.tree_at(
            lambda s: (s.basis, s.eigenvalues, s.damping, s.damping_ratio),
            start.structure,
            (Nodal(self.vectors), *numbers),
        )

    def deflection(self, forces: np.ndarray, at: np.ndarray) -> np.ndarray | None:
        """(places, loads), how far massless degrees of freedom move at once; None if none does."""
        if (massless := getattr(self.start.structure.basis, "massless", None)) is None:
            return None
        # The flexibility is symmetric, so a unit force at each place shows which loads reach it.
        units = np.arange(self.dofs)[:, None] == np.ravel(at)
        reach = np.asarray(massless.deflection(as_float(units, "the places"))).T
        moves = reach @ forces if reach.any() else np.zeros(0)
        if not (is_traced(moves) or moves.any()):
            return None
        return moves * self.start.scales["stiffness"] / self.scales["stiffness"]

    def _scaled(self, start: "Assembled") -> tuple[np.ndarray, np.ndarray, float]:
        """The eigenvalues, the shapes, and the factor that gives those unit mass."""
        mass, stiffness = (self.scales[key] / start.scales[key] for key in ("mass", "stiffness"))
        return np.asarray(start.structure.eigenvalues) * stiffness / mass, start.vectors, mass**-0.5

    def _solved(self, start: "Assembled") -> tuple[np.ndarray, np.ndarray, float]:
        free, count = np.setdiff1d(np.arange(self.dofs), self.fixed), start.structure._modes
        advice = "Fit a `scale` of each whole matrix."
        limits.at_most("degrees of freedom with fitted entries", self.dofs, _MOST_VARIED, advice)

        def dense(one: Assembled, key: str) -> np.ndarray:
            return one.scales[key] * _dense(one.matrices[key])[np.ix_(free, free)]

        if np.linalg.matrix_rank(dense(start, "mass"), hermitian=True) < len(free):
            raise ValueError(f"with fitted entries, the mass must not be singular. {advice}")
        mass, stiffness = dense(self, "mass"), dense(self, "stiffness")
        root = linalg.cholesky(mass)
        whitened = linalg.solve(root, linalg.solve(root, stiffness).T)
        values, vectors = linalg.eigh((whitened + whitened.T) / 2)
        values, vectors = values[:count], vectors[:, :count]
        if start.vectors.shape[1] > count:  # the vectors of the loads, less what the modes now hold
            added = root.T @ start.vectors[free, count:]
            added = added - vectors @ (vectors.T @ added)
            added = linalg.solve(linalg.cholesky(added.T @ added), added.T).T
            more, rotation = linalg.eigh(added.T @ whitened @ added)
            values, vectors = xp.append(values, more), xp.hstack([vectors, added @ rotation])
        shapes = np.eye(self.dofs)[:, free] @ linalg.solve(root.T, vectors)
        signs = xp.where((shapes * start.participation).sum(axis=0) < 0, -1.0, 1.0)
        # A rigid motion stays one, whatever rounding makes of its eigenvalue.
        first = np.asarray(start.structure.eigenvalues)
        values = xp.where(first > 1e-14 * first[count - 1], values, first)
        return values, shapes * signs[None], 1.0


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or (not is_traced(a) and np.array_equal(a, b))


def _dense(matrix: StoredMatrix) -> np.ndarray:
    matrix = matrix.toarray() if isinstance(matrix, Sparse) else matrix
    return xp.diag(matrix) if matrix.ndim == 1 else matrix


def _times(matrix: StoredMatrix, vectors: np.ndarray) -> np.ndarray:
    """A dense, sparse or diagonal matrix times vectors."""
    if matrix.ndim == 1:
        return matrix[:, None] * vectors
    return (_dense(matrix) if is_traced(vectors) else matrix) @ vectors
