"""Bases that grow: block Krylov spaces, and matrices projected on them. All is NumPy.

A basis is orthonormal in an inner product, such as the mass matrix. It is kept so by block
Gram-Schmidt, done twice.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .sparse import Solve, SparseMatrix

Columns: TypeAlias = Float[np.ndarray, "n k"]

# A vector adds nothing to a basis if no more than this share of it lies outside.
_DEPENDENT = 1e-11
_COLUMNS_AT_ONCE = 32


class OrthonormalBasis:
    """Vectors V with V' inner V = I. It may start from such `vectors`, which it never writes to."""

    def __init__(self, inner: SparseMatrix, vectors: Columns | None = None) -> None:
        self.inner = inner
        self._rows = np.empty((0, len(inner.diagonal()))) if vectors is None else vectors.T
        self.size = len(self._rows)

    @property
    def vectors(self) -> Columns:
        """V, as a view that later additions leave unchanged."""
        return self._rows[: self.size].T

    def add(self, block: Columns) -> Columns:
        """Extend the basis to hold these columns, and return the vectors that this took."""
        before = self.size
        for start in range(0, block.shape[1], _COLUMNS_AT_ONCE):
            self._append(self._new_directions(block[:, start : start + _COLUMNS_AT_ONCE]))
        return self.vectors[:, before:]

    def _outside(self, rows: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        known = self._rows[: self.size]
        return rows - (weighted @ known.T) @ known

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return (self.inner @ rows.T).T

    def _new_directions(self, block: Columns) -> np.ndarray:
        rows = np.ascontiguousarray(block.T)
        weighted = self._weighted(rows)
        squares = np.einsum("kn,kn->k", rows, weighted)
        kept, kept_weighted, count = np.empty_like(rows), np.empty_like(rows), 0
        for row, square in zip(self._outside(rows, weighted), squares, strict=True):
            for _ in range(2):
                row = row - (kept_weighted[:count] @ row) @ kept[:count]
            product = self.inner @ row
            if (left := row @ product) > _DEPENDENT**2 * square and self.size + count < len(row):
                kept[count], kept_weighted[count] = row / left**0.5, product / left**0.5
                count += 1
        rows = self._outside(kept[:count], kept_weighted[:count])
        # What shrinks again in the second pass was only rounding.
        squares, axes = np.linalg.eigh(rows @ self._weighted(rows).T)
        return (axes[:, squares > 0.25] / np.sqrt(squares[squares > 0.25])).T @ rows

    def _append(self, rows: np.ndarray) -> None:
        size = self.size + len(rows)
        if size > len(self._rows):
            longer = np.empty((2 * size, rows.shape[1]))  # pages that stay unused cost no memory
            longer[: self.size] = self._rows[: self.size]
            self._rows = longer
        self._rows[self.size : size], self.size = rows, size


class Krylov:
    """The space of start, step(start), step(step(start)), ..., made as it is asked for."""

    def __init__(self, inner: SparseMatrix, start: Columns, step: Solve) -> None:
        self._basis, self._step = OrthonormalBasis(inner), step
        self._newest = self._basis.add(start)
        self._ends = [self._basis.size]
        self.width = self._basis.size

    def vectors(self, depth: int) -> Columns:
        """An orthonormal basis of the first `depth` blocks. It grows no more once invariant."""
        while len(self._ends) < depth and self._newest.size:
            self._newest = self._basis.add(self._step(self._newest))
            self._ends.append(self._basis.size)
        return self._basis.vectors[:, : self._ends[min(depth, len(self._ends)) - 1]]

    def ends_by(self, depth: int) -> bool:
        """Whether the first `depth` blocks have turned out to be the whole space."""
        return not self._newest.size and depth >= len(self._ends) - 1


class Congruence:
    """V' X V for a basis V that grows. X is applied to each vector once.

    `apply` multiplies columns by X, and `transposed` by X'. It is None if X is symmetric.
    """

    def __init__(self, apply: Solve, transposed: Solve | None = None) -> None:
        self._apply, self._transposed, self._known = apply, transposed, np.zeros((0, 0))

    def on(self, vectors: Columns) -> Float[np.ndarray, "k k"]:
        """The projection on `vectors`, which begin as those of the earlier calls did."""
        old, size = len(self._known), vectors.shape[1]
        if size > old:
            matrix = np.pad(self._known, (0, size - old))
            for start in range(old, size, _COLUMNS_AT_ONCE):
                new = slice(start, start + _COLUMNS_AT_ONCE)
                matrix[:, new] = vectors.T @ self._apply(vectors[:, new])
                if self._transposed is None:
                    matrix[new, :old] = matrix[:old, new].T
                elif old:
                    matrix[new, :old] = self._transposed(vectors[:, new]).T @ vectors[:, :old]
            self._known = matrix
        return self._known[:size, :size]
