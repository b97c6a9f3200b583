"""Matrices that are too large to hold as dense arrays: sparse ones, operators and probes."""

import abc
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .arguments import CoefficientLike
from .arrays import as_float

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

    from .checks import Checks

MatrixLike: TypeAlias = "CoefficientLike | sparray | spmatrix | LinearOperator | Implicit"

# Up to this many rows and columns, the dense engine is quick and a sparse matrix becomes an array.
ALWAYS_DENSE = 512


class Implicit(eqx.Module):
    """A matrix whose entries are not stored as an array. Estimators form them when they must."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the array of its entries."""

    @abc.abstractmethod
    def _dense(self) -> Any:
        """The entries as an array or, if they vary in time, as a function of t."""

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self.shape)

    def _check_times(self, checks: "Checks", name: str, ts: Float[Array, "..."]) -> None:
        """It has a value at each of `ts`."""

    def toarray(self) -> np.ndarray:
        """The entries, as for a sparse matrix."""
        return np.asarray(self._dense())


class _Held:
    """One of SciPy's matrices as static data, which JAX compares by identity."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __repr__(self) -> str:
        return "{} by {}".format(*self.matrix.shape)


class Sparse(Implicit):
    """A sparse matrix. It has no leaves, so it has no derivative."""

    held: _Held = eqx.field(static=True)

    @property
    def matrix(self) -> "csr_array":
        """SciPy's form of it."""
        return self.held.matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.matrix.shape

    def __getitem__(self, rows: np.ndarray) -> "Sparse":
        return Sparse(held=_Held(self.matrix[np.asarray(rows)]))

    def _dense(self) -> Float[Array, "rows columns"]:
        return as_float(self.matrix, "a sparse matrix")


class Operator(Implicit):
    """A covariance that is known only by its products with vectors."""

    held: _Held = eqx.field(static=True)

    @property
    def matrix(self) -> "LinearOperator":
        """SciPy's form of it."""
        return self.held.matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.matrix.shape

    def _dense(self) -> Float[Array, "n n"]:
        return as_float(
            checked_covariance(np.asarray(self.matrix @ np.eye(self.shape[1]))), "an operator"
        )


def checked_covariance(matrix: np.ndarray) -> np.ndarray:
    """A covariance that was computed by solves, freed of what their rounding did to it.

    One that is really asymmetric or indefinite is left as it is, for the checks to refuse.
    """
    if matrix.shape != matrix.T.shape or not matrix.size or not np.isfinite(matrix).all():
        return matrix
    rounding = np.finfo(float).eps ** 0.5 * abs(matrix).max()
    if abs(matrix - matrix.T).max() > rounding:
        return matrix
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(matrix)
    if not -rounding <= values[0] < 0:
        return matrix
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def is_scipy_matrix(value: object) -> bool:
    """Whether `value` is a sparse matrix or a `LinearOperator`."""
    return hasattr(value, "tocsr") or hasattr(value, "rmatmat")


def as_matrix(value: Any, name: str, *, may_be_operator: bool = False) -> Any:
    """One of SciPy's matrices as an array if it is small, and else as an `Implicit`.

    Anything else comes back as it is.
    """
    if not is_scipy_matrix(value):
        return value
    is_small = len(value.shape) < 2 or max(value.shape) <= ALWAYS_DENSE
    if not hasattr(value, "tocsr"):
        if not may_be_operator:
            raise ValueError(
                f"{name} is a LinearOperator, which only the P0 and the V of a Gaussian may be. "
                "Give a sparse matrix."
            )
        operator = Operator(held=_Held(value))
        return operator._dense() if is_small else operator
    if is_small:
        return as_float(value, name)
    from scipy.sparse import csr_array

    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but holds {value.dtype}.")
    matrix = csr_array(value, dtype=float, copy=True)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity.")
    return Sparse(held=_Held(matrix))
