"""Mode shapes as a basis: on bare degrees of freedom, or on a scikit-fem mesh."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.arrays import as_float
from .shapes import Places, Shapes, in_blocks


class Nodal(Shapes):
    """Vectors over degrees of freedom. A place is an index, and an integral is a sum."""

    vectors: Float[Array, "dofs n"]
    size: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def __init__(self, vectors: np.ndarray) -> None:
        self.vectors = as_float(vectors, "the modes")
        self.size, self.dimension, self.points = vectors.shape[1], 1, 0

    @property
    def cost(self) -> int:
        return self.size

    def at(self, place: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.vectors[place[0].astype(int)]

    def contains(self, places: Places) -> Bool[Array, " P"]:
        index = places[:, 0]
        return (index >= 0) & (index < len(self.vectors)) & (index == jnp.round(index))

    def quadrature(self) -> tuple[Places, Float[Array, " P"], Float[Array, "P n"]]:
        count = len(self.vectors)
        return jnp.arange(count, dtype=float)[:, None], jnp.ones(count), self.vectors


class Meshed(Shapes):
    """Functions that are a polynomial on each simplex, so that JAX can differentiate in place."""

    vectors: Float[Array, "dofs n"]
    origins: Float[Array, "cells d"]
    inverses: Float[Array, "cells d d"]  # from a place less the origin to the reference cell
    coefficients: Float[Array, "cells terms n"]
    rule: tuple[Places, Float[Array, " P"], Float[Array, "P n"]]
    powers: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def __init__(self, vectors: np.ndarray, basis: Any) -> None:
        mesh, degree = basis.mesh, basis.elem.maxdeg
        d, n = mesh.p.shape[0], vectors.shape[1]
        powers = [p for p in itertools.product(range(degree + 1), repeat=d) if sum(p) <= degree]
        lattice = np.array(powers) / degree
        on_lattice = type(basis)(mesh, basis.elem, quadrature=(lattice.T, np.ones(len(lattice))))
        vandermonde = np.prod(lattice[:, None] ** np.array(powers)[None], axis=2)
        corners = mesh.p.T[mesh.t.T]
        edges = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
        nodes = np.asarray(basis.global_coordinates()).reshape(d, -1).T
        rule = nodes, basis.dx.ravel(), _interpolate(basis, vectors).reshape(-1, n)
        leaf = lambda array: as_float(array, "the mesh")
        self.vectors, self.origins = leaf(vectors), leaf(corners[:, 0])
        self.inverses, self.rule = leaf(np.linalg.inv(edges)), jax.tree.map(leaf, rule)
        self.coefficients = leaf(np.linalg.solve(vandermonde, _interpolate(on_lattice, vectors)))
        self.powers, self.size, self.dimension = tuple(powers), n, d
        self.points = {1: 64, 2: 16}.get(d, 8)

    @property
    def cost(self) -> int:
        return self.origins.size + self.coefficients[0].size

    def _depths(self, place: Float[Array, " d"]) -> Float[Array, " cells"]:
        """The least barycentric coordinate in each cell: negative outside it."""
        local = (self.inverses * (place[None] - self.origins)[:, None]).sum(axis=2)
        return jnp.minimum(local.min(axis=1), 1 - local.sum(axis=1))

    def at(self, place: Float[Array, " d"]) -> Float[Array, " n"]:
        cell = self._depths(jax.lax.stop_gradient(place)).argmax()
        local = self.inverses[cell] @ (place - self.origins[cell])
        terms = [jnp.stack([local[i] ** k for i, k in enumerate(p)]).prod() for p in self.powers]
        return jnp.stack(terms) @ self.coefficients[cell]

    def contains(self, places: Places) -> Bool[Array, " P"]:
        depth = in_blocks(lambda place: self._depths(place).max(), places, self.cost)
        return depth >= -(jnp.finfo(places.dtype).eps ** 0.6)

    def quadrature(self) -> tuple[Places, Float[Array, " P"], Float[Array, "P n"]]:
        return self.rule


def check_mesh(basis: Any, dofs: int) -> None:
    """Raise unless `basis` is a scikit-fem basis that `Meshed` can follow."""
    if not all(hasattr(basis, name) for name in ("mesh", "elem", "element_dofs")):
        raise ValueError(f"mesh must be a skfem.Basis, not {type(basis).__name__}.")
    if dofs != basis.N:
        raise ValueError(
            f"mesh has {basis.N} degrees of freedom, but the matrices have {dofs}. Pass them as "
            "assembled, and the constrained ones as `fixed`."
        )
    scalar = len(basis.basis[0]) == 1 and np.ndim(basis.basis[0][0]) == 2
    whole = basis.element_dofs.shape[1] == basis.mesh.t.shape[1]
    if not (scalar and whole and basis.mesh.affine):
        raise ValueError(
            "mesh must have a scalar element on a whole mesh of straight segments, triangles or "
            "tetrahedra. For any other, leave it out and place sensors by degree of freedom."
        )


def _interpolate(basis: Any, vectors: np.ndarray) -> np.ndarray:
    """Each vector's function at the quadrature points: (cells, points, n)."""
    return np.stack([np.asarray(basis.interpolate(vector)) for vector in vectors.T], axis=-1)
