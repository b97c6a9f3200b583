"""Reading a scikit-fem basis: its cells, and its functions as a polynomial on each of them."""

from __future__ import annotations

import copy
import itertools
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..model.arrays import as_float
from .cells import Cells, Powers

if TYPE_CHECKING:
    from skfem import CellBasis

_OTHERWISE = "For any other, leave it out and place sensors by degree of freedom."


def check_mesh(basis: CellBasis, dofs: int, name: str = "mesh") -> None:
    """Raise unless `basis` is a scikit-fem basis that `Meshed` can follow."""
    if not all(hasattr(basis, name) for name in ("mesh", "elem", "element_dofs")):
        raise ValueError(f"{name} must be a skfem.Basis, not {type(basis).__name__}.")
    if dofs != basis.N:
        raise ValueError(
            f"mesh has {basis.N} degrees of freedom, but the matrices have {dofs}. Pass them as "
            "assembled, and the constrained ones as `fixed`."
        )
    d, (corners, cells) = basis.mesh.p.shape[0], basis.mesh.t.shape
    one_field = len(basis.basis[0]) == 1 and np.shape(basis.basis[0][0])[:-2] in ((), (d,))
    whole = basis.element_dofs.shape[1] == cells and not hasattr(basis, "normals")
    if not (one_field and whole and corners in (d + 1, 2**d)):
        raise ValueError(
            f"{name} must have a scalar element, or a vector element with one component per axis, "
            "on a whole mesh of segments, triangles, quadrilaterals, tetrahedra or hexahedra. "
            + _OTHERWISE
        )


def read_cells(basis: CellBasis) -> Cells:
    """The geometry of the mesh."""
    d, simplex = basis.mesh.p.shape[0], _is_simplex(basis)
    centre = np.full((1, d), 1 / (d + 1) if simplex else 0.5)
    jacobians = np.moveaxis(basis.mapping.DF(centre.T)[..., 0], -1, 0)
    origins = basis.mapping.F(centre.T)[..., 0].T - jacobians @ centre[0]
    degree = basis.mesh.elem.maxdeg
    powers = _powers(degree if simplex else -(-degree // d), d, simplex)
    offsets = np.moveaxis(basis.mapping.F(_lattice(powers).T), 0, -1) - origins[:, None]
    bend = np.abs(offsets - _lattice(powers) @ np.swapaxes(jacobians, 1, 2)).max()
    affine = basis.mesh.affine or bend <= 16 * np.finfo(float).eps * np.abs(basis.mesh.p).max()
    maps = None if affine else as_float(_fit(powers, offsets), "the mesh")
    inverses = as_float(np.linalg.inv(jacobians), "the mesh")
    return Cells(as_float(origins, "the mesh"), inverses, maps, powers, simplex)


def element_powers(basis: CellBasis) -> Powers:
    """The monomials of the local coordinates that make up the element's functions."""
    d, simplex, most = basis.mesh.p.shape[0], _is_simplex(basis), basis.elem.maxdeg
    if basis.mesh.affine:
        return _powers(max(most, 1), d, simplex)
    # An element states only its total degree. The degree along each axis is found by trial.
    rng = np.random.default_rng(0)
    vector, trial = rng.normal(size=(basis.N, 1)), rng.dirichlet(np.ones(d + 1), 3)[:, :d]
    wanted = interpolate(_at(basis, trial), vector)
    for degree in range(1, most + 1):
        powers = _powers(degree, d, simplex)
        fitted = polynomials(basis, vector, powers)
        found = np.einsum("pt,ct...->cp...", _vandermonde(trial, powers), fitted)
        if np.abs(found - wanted).max() <= 1e-7 * np.abs(wanted).max():
            return powers
    raise ValueError(f"mesh must have an element that is a polynomial on each cell. {_OTHERWISE}")


def polynomials(basis: CellBasis, vectors: np.ndarray, powers: Powers) -> np.ndarray:
    """Each vector's function, as coefficients of the monomials: (cells, terms, ..., n)."""
    return _fit(powers, interpolate(_at(basis, _lattice(powers)), vectors))


def shape_functions(basis: CellBasis, powers: Powers) -> np.ndarray:
    """Each cell's own functions, as for `polynomials`: (cells, terms, components, functions).

    The first axis has length 1 if all cells have the same, as with Lagrange's elements.
    """
    from skfem import ElementH1

    lattice, scalar = _lattice(powers), getattr(basis.elem, "elem", basis.elem)
    cells = np.arange(1) if type(scalar).gbasis is ElementH1.gbasis else None
    on_lattice = _rebuilt(basis, quadrature=(lattice.T, np.ones(len(lattice))), elements=cells)
    values = np.stack([np.asarray(one) for (one,) in on_lattice.basis])
    return _fit(powers, values.reshape(len(values), -1, *values.shape[-2:]).transpose(2, 3, 1, 0))


def interpolate(basis: CellBasis, vectors: np.ndarray, *, gradient: bool = False) -> np.ndarray:
    """Each vector's function or gradient at the quadrature points: (cells, points, ..., n)."""
    shapes = np.stack([np.asarray(one.grad if gradient else one) for (one,) in basis.basis])
    if not gradient and shapes.shape[1:-2] == (1,):  # On a line, a vector is a number.
        shapes = shapes[:, 0]
    return np.einsum("k...cp,kcn->cp...n", shapes, vectors[basis.element_dofs], optimize=True)


def assembled(basis: CellBasis, pushes: np.ndarray) -> np.ndarray:
    """Nodal forces (dofs, r), from forces (points, components, r) at the quadrature points."""
    (cells, points), forces = basis.dx.shape, np.zeros((basis.N, pushes.shape[-1]))
    pushes = pushes.reshape(cells, points, *pushes.shape[1:])
    for dofs, (one,) in zip(basis.element_dofs, basis.basis, strict=True):
        values = np.reshape(np.asarray(one), (-1, cells, points))
        np.add.at(forces, dofs, np.einsum("icp,cpir->cr", values, pushes))
    return forces


def point_forces(
    basis: CellBasis, powers: Powers, cells: np.ndarray, local: np.ndarray, pushes: np.ndarray
) -> np.ndarray:
    """Nodal forces (dofs, r), from forces (r, points, components) at local coordinates in cells."""
    shapes, forces = shape_functions(basis, powers), np.zeros((len(cells), basis.N))
    for force, cell, place, push in zip(forces, cells, local, pushes, strict=True):
        own = shapes[cell if len(shapes) > 1 else 0 * cell]
        shares = np.einsum("pt,ptik,pi->kp", _vandermonde(place, powers), own, push)
        np.add.at(force, basis.element_dofs[:, cell], shares)
    return forces.T


def smoothed_gradients(basis: CellBasis, vectors: np.ndarray, powers: Powers) -> np.ndarray:
    """The continuous fields nearest the gradients in least squares, as for `polynomials`."""
    order = 2 * max(map(max, powers)) + (0 if basis.mesh.affine else 2)
    fine = _rebuilt(basis, intorder=order)
    scalar = fine.with_element(fine.elem.elem)  # pyright: ignore[reportAttributeAccessIssue]
    gradients = interpolate(fine, vectors, gradient=True)
    values = np.stack([np.asarray(one) for (one,) in scalar.basis])
    points, dofs = np.arange(fine.dx.size).reshape(fine.dx.shape), scalar.element_dofs[..., None]
    index = tuple(np.broadcast_to(i, values.shape).ravel() for i in (points, dofs))
    sampling = sp.csr_array((values.ravel(), index), shape=(points.size, scalar.N))
    weighted = sampling.T @ sp.diags_array(fine.dx.ravel())
    solve = splu(sp.csc_array(weighted @ sampling), "MMD_AT_PLUS_A").solve
    fitted = polynomials(scalar, solve(weighted @ gradients.reshape(points.size, -1)), powers)
    return fitted.reshape(*fitted.shape[:2], *gradients.shape[2:])


def translations(basis: CellBasis) -> np.ndarray:
    """The degrees of freedom of a unit displacement of each component: (dofs, components)."""
    shape = np.shape(basis.basis[0][0])[:-2]
    unit = np.eye((*shape, 1)[0])
    nodal = np.zeros((basis.N, len(unit)))
    for k in range(len(unit)):
        nodal[basis.element_dofs[k :: len(unit)], k] = 1
    if np.allclose(interpolate(basis, nodal), unit, rtol=0, atol=1e-12):
        return nodal
    # Some degrees of freedom are not values: slopes, or the amplitudes of bubbles.
    full = _rebuilt(basis)
    fields = np.multiply.outer(unit.reshape(-1, *shape), np.ones(full.dx.shape))
    return np.column_stack([full.project(lambda _, field=field: field) for field in fields])


def _is_simplex(basis: CellBasis) -> bool:
    return len(basis.mesh.t) == len(basis.mesh.p) + 1


def _at(basis: CellBasis, local: np.ndarray) -> CellBasis:
    """The same basis, with these local coordinates as its quadrature points."""
    return _rebuilt(basis, quadrature=(local.T, np.ones(len(local))))


def _rebuilt(basis: CellBasis, **rule: object) -> CellBasis:
    """The same basis with another rule, and an element of its own."""
    element = copy.deepcopy(basis.elem)
    # `ElementLinePp` keeps its last values for as long as the number of points stays the same.
    element.gbasis(basis.mapping, np.full((len(basis.X), 1), 0.25), 0, tind=np.arange(1))
    return type(basis)(basis.mesh, element, basis.mapping, **rule)  # pyright: ignore


def _powers(degree: int, d: int, simplex: bool) -> Powers:
    every = itertools.product(range(degree + 1), repeat=d)
    return tuple(p for p in every if not simplex or sum(p) <= degree)


def _lattice(powers: Powers) -> np.ndarray:
    """Evenly spaced points of the reference cell, whose values determine a polynomial."""
    return np.array(powers) / np.max(powers)


def _vandermonde(local: np.ndarray, powers: Powers) -> np.ndarray:
    return np.prod(local[:, None] ** np.array(powers)[None], axis=2)


def _fit(powers: Powers, values: np.ndarray) -> np.ndarray:
    """Coefficients (cells, terms, ...) from values of that shape on the lattice."""
    columns = values.reshape(*values.shape[:2], -1)
    return np.linalg.solve(_vandermonde(_lattice(powers), powers), columns).reshape(values.shape)
