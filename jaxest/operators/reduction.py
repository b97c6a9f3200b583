"""The lowest modes of mass and stiffness matrices, found once on the host by SciPy."""

from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from ..model.arguments import Numbers
from ..numerics.sparse import Solve, definite_solver

MatrixLike: TypeAlias = Numbers | sp.sparray | sp.spmatrix
Sparse: TypeAlias = sp.csc_array

_DENSE_LIMIT = 600


def as_sparse(
    given: MatrixLike, name: str, size: int | None = None, *, skew: bool = False
) -> Sparse:
    """A finite, square matrix in sparse form, symmetric unless `skew`. A vector is a diagonal."""
    matrix: Any = given  # SciPy's base classes declare none of the methods
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix.todense() if hasattr(matrix, "todense") else matrix)
        except jax.errors.TracerArrayConversionError:
            raise ValueError(
                f"{name} is traced, but modes are found outside jit, grad and vmap. Reduce once, "
                "then vary the reduced matrices with Galerkin(structure.basis, ...)."
            ) from None
        matrix = sp.diags_array(matrix, dtype=None) if matrix.ndim == 1 else matrix
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, but holds {matrix.dtype}.")
    if matrix.ndim != 2 or matrix.shape != (size or matrix.shape[0],) * 2:
        wanted = "be square" if size is None else f"have shape {(size, size)}"
        raise ValueError(f"{name} has shape {matrix.shape}, but must {wanted}.")
    matrix = sp.csc_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite.")
    uneven, root = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    bad = np.flatnonzero(np.abs(uneven.data) > 1e-7 * root[uneven.row] * root[uneven.col])
    if not len(bad):
        return sp.csc_array((matrix + matrix.T) / 2)
    is_triangle = not (sp.tril(matrix, -1).count_nonzero() and sp.triu(matrix, 1).count_nonzero())
    if skew and not is_triangle:
        return matrix
    i, j = uneven.row[bad[0]], uneven.col[bad[0]]
    advice = " If only one triangle is stored, add the other." * is_triangle
    advice += " If it is meant so, project it on the modes and give it to Galerkin." * skew
    raise ValueError(
        f"{name} {'is a triangle:' if skew else 'must be symmetric, but'} entry ({i}, {j}) is "
        f"{matrix[i, j]} and entry ({j}, {i}) is {matrix[j, i]}.{advice}"
    )


def free_indices(fixed: Numbers | None, dofs: int) -> np.ndarray:
    """The degrees of freedom that are not among the `fixed`."""
    index = np.asarray([] if fixed is None else fixed).ravel()
    if index.size and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= dofs):
        raise ValueError(f"fixed must hold integer indices from 0 to {dofs - 1}, but is {index}.")
    return np.setdiff1d(np.arange(dofs), index)


def lowest_modes(
    mass: Sparse, stiffness: Sparse, count: int
) -> tuple[np.ndarray, np.ndarray, Sparse]:
    """The lowest eigenvalues (count,) of K v = value M v, and vectors with v' M v = 1.

    The columns of the third result are the motions that have no mass.

    Inverting the shifted stiffness, never the mass, sends massless motions to eigenvalue 0 of the
    inverted problem, away from the wanted ones. The shift allows rigid motions; it does not enter
    the result.
    """
    diagonal = mass.diagonal()
    heavy = np.flatnonzero(diagonal > 0)
    padding = sp.diags_array(np.where(diagonal > 0, 1e-10 * diagonal, 1e-300))
    definite_solver(
        mass + padding, "mass must be positive semidefinite, but has a negative eigenvalue."
    )
    if count > len(heavy):
        raise _too_many(count, len(heavy))
    shift = rigid_shift(mass, stiffness)
    solve = definite_solver(
        stiffness + shift * mass,
        "stiffness must be positive semidefinite, and every motion must have mass or stiffness. "
        "Remove degrees of freedom that are attached to nothing, or list them in `fixed`.",
    )
    root, massless = _split(mass, heavy, len(heavy) <= max(_DENSE_LIMIT, 4 * count))
    vectors = _lowest_span(mass, stiffness, count, root, shift, solve)
    first = np.einsum("ij,ij->j", vectors, stiffness @ vectors)
    first = first / np.einsum("ij,ij->j", vectors, mass @ vectors)
    if first.max() > 1e4 * (max(first.min(), 0) + shift):
        # Next to a rigid motion the highest modes lose digits: shift to the middle and repeat.
        shift = np.sqrt(first.max() * (max(first.min(), 0) + shift))
        solve = definite_solver(
            stiffness + shift * mass, "stiffness must be positive semidefinite."
        )
        vectors = _lowest_span(mass, stiffness, count, root, shift, solve)
    vectors = vectors / np.sqrt(np.einsum("ij,ij->j", vectors, mass @ vectors))
    small = vectors.T @ (stiffness @ vectors), vectors.T @ (mass @ vectors)
    values, rotation = scipy.linalg.eigh(*small)
    vectors = vectors @ rotation
    large = np.abs(vectors) > 0.5 * np.abs(vectors).max(axis=0)
    signs = np.sign(vectors[large.argmax(axis=0), np.arange(count)])
    # The factorisation has shown that no eigenvalue is negative, and a rigid motion's must be 0.
    energy, eps = np.einsum("ij,ij->j", vectors, stiffness @ vectors), np.finfo(float).eps
    terms = np.einsum("ij,ij->j", abs(vectors), abs(stiffness) @ abs(vectors))
    is_rigid = (energy <= eps * terms + eps**1.5 * values[-1]) | (values < 0)
    return np.where(is_rigid, 0, values), vectors * signs, massless


def rigid_shift(mass: Sparse, stiffness: Sparse) -> float:
    """How much of the mass to add to the stiffness of a free body, so that it can be factorised."""
    heavy = mass.diagonal() > 0
    ratios = stiffness.diagonal()[heavy] / mass.diagonal()[heavy]
    return 1e-10 * float(np.median(ratios[ratios > 0])) if (ratios > 0).any() else 1.0


def _split(mass: Sparse, heavy: np.ndarray, is_small: bool) -> tuple[np.ndarray | None, Sparse]:
    """R with M = R R', and the massless motions. Of a large M, only empty rows are found."""
    diagonal = mass.diagonal()
    empty = sp.csc_array(
        sp.csc_array(sp.eye_array(len(diagonal)))[:, np.flatnonzero(diagonal <= 0)]
    )
    if not is_small:
        return None, empty
    scale = np.sqrt(diagonal[heavy])
    weights, axes = np.linalg.eigh(mass[heavy][:, heavy].toarray() / np.outer(scale, scale))
    rounding = 10 * len(heavy) * np.finfo(float).eps
    kept = weights > rounding * weights[-1]
    root, others = np.zeros((len(diagonal), kept.sum())), np.zeros((len(diagonal), (~kept).sum()))
    root[heavy] = scale[:, None] * axes[:, kept] * np.sqrt(weights[kept])
    others[heavy] = (axes * (abs(axes) > rounding))[:, ~kept] / scale[:, None]
    return root, sp.csc_array(sp.hstack([empty, others])) if others.size else empty


def _lowest_span(
    mass: Sparse,
    stiffness: Sparse,
    count: int,
    root: np.ndarray | None,
    shift: float,
    solve: Solve,
) -> np.ndarray:
    size = len(mass.diagonal())
    if root is None:
        inverse = LinearOperator((size, size), solve, dtype=float)  # pyright: ignore
        start = np.random.default_rng(0).standard_normal(size)
        # Lanczos can pass over a copy of a repeated eigenvalue when it stops right at it.
        values, vectors = eigsh(stiffness, count + 6, mass, -shift, v0=start, OPinv=inverse)
        return solve(mass @ vectors[:, np.argsort(values)[:count]])
    # With M = R R', the wanted vectors come from the largest eigenvalues of R' (K + shift M)^-1 R.
    if count > root.shape[1]:
        raise _too_many(count, root.shape[1])
    deflections = solve(root)
    return deflections @ np.linalg.eigh(root.T @ deflections)[1][:, -count:]


def _too_many(count: int, rank: int) -> ValueError:
    return ValueError(f"modes is {count}, but the mass matrix allows at most {rank} modes.")
