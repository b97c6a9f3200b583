"""Sparse LU factorisations, by SciPy's SuperLU, of matrices such as finite elements give."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

SparseMatrix: TypeAlias = sp.csc_array | sp.csr_array
Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]


def factorised(matrix: SparseMatrix, message: str, pivoting: float = 1e-3) -> SuperLU:
    """The factors of a matrix whose pattern is about symmetric. `message` says why it is singular.

    A pivot leaves the diagonal only if it is below `pivoting` times the largest of its column.
    """
    try:
        return splu(
            sp.csc_array(matrix),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=pivoting,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise ValueError(message) from None


def definite_solver(matrix: SparseMatrix, message: str) -> Solve:
    """A solver for a positive definite matrix. Without pivoting, the pivots show definiteness."""
    factors = factorised(matrix, message, pivoting=0)
    if not ((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all()):
        raise ValueError(message)
    return factors.solve


def is_symmetric(matrix: SparseMatrix) -> bool:
    """Whether a square matrix equals its transpose, to the rounding of its assembly."""
    uneven, root = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    return bool((np.abs(uneven.data) <= 1e-12 * root[uneven.row] * root[uneven.col]).all())
