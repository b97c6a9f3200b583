"""Rows of H that read a finite-element field at points, differentiably in the points."""

import copy
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from ..model.arguments import CoefficientLike, Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks, to_check
from ..model.coefficient_checks import check_coefficient
from ..model.matrices import Implicit
from ..model.signals import (
    Coefficient,
    Signal,
    as_coefficient,
    shape_of,
    traced_coefficient,
    value_at,
)
from ..numerics.tolerances import agreement_tolerance
from ..runtime.compile import ESTIMATOR_SCOPE, compiled
from . import scikit_fem
from .cells import Cells, Powers, monomials
from .readings import check_quantity
from .reduction import free_indices
from .shapes import in_blocks

if TYPE_CHECKING:
    import skfem


class Elements(eqx.Module):
    """The functions of a finite-element space, as polynomials on each cell.

    `states` names the state that each of a cell's functions belongs to, or -1 if it is held at 0.
    It holds floats, so that `grad` takes a problem. `vectors` is the basis of a reduced model.
    """

    cells: Cells
    states: Float[Array, "cells functions"]
    polynomials: Float[Array, "#cells terms components functions"]
    vectors: Float[Array, "n size"] | None
    powers: Powers = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @jax.named_scope(ESTIMATOR_SCOPE)  # The search for the cell is no switch of a user's function.
    def at(self, place: Float[Array, " d"], direction: Array) -> tuple[Array, Array, Array]:
        """The states that a place reads, their weights, and whether it is on the mesh."""
        cell, local = self.cells.locate(place)
        polynomial = self.polynomials[cell if len(self.polynomials) > 1 else 0]
        weights = direction @ jnp.tensordot(monomials(local, self.powers), polynomial, 1)
        states = self.states[cell].astype(int)
        inside = self.cells.search(place)[2] >= -agreement_tolerance()
        return jnp.maximum(states, 0), jnp.where(states < 0, 0, weights), inside


class Probe(Implicit):
    """In place of a sensor's H: the field at points of a mesh. It has a derivative in `at`.

    As the weight of a target, such as `StateAt(Probe(basis, point), t)`, it is a fixed row.

    Args:
        basis: the `skfem.Basis` on which the system was assembled.
        at: (m, d) points, or (d,) for a plain row; on a line also (m,) or a number. For a sensor
            that moves, a `Signal` or a function of t that gives them.
        direction: (d,) or (m, d): for a vector element, the component that is read.
        fixed: the degrees of freedom that were taken out of the system, and are held at 0.
        reads: for a structure, whose state is (u, du/dt), "displacement" or "velocity".
    """

    at: Coefficient
    direction: Float[Array, "..."] | None
    _elements: Elements = eqx.field(repr=False)

    def __init__(
        self,
        basis: "skfem.CellBasis",
        at: CoefficientLike,
        *,
        direction: Numbers | None = None,
        fixed: Numbers | None = None,
        reads: Literal["displacement", "velocity"] | None = None,
    ) -> None:
        if reads is not None:
            check_quantity(reads, ("displacement", "velocity"))
        scikit_fem.check_mesh(basis, getattr(basis, "N", 0), "basis")
        self.at = as_coefficient(at, "Probe: at")
        self.direction = None if direction is None else as_float(direction, "Probe: direction")
        free, powers = free_indices(fixed, basis.N), scikit_fem.element_powers(basis)
        state_of = np.full(basis.N, -1)
        state_of[free] = np.arange(len(free)) + len(free) * (reads == "velocity")
        self._elements = Elements(
            cells=scikit_fem.read_cells(basis),
            states=as_float(state_of[basis.element_dofs.T], "the mesh"),
            polynomials=as_float(scikit_fem.shape_functions(basis, powers), "the mesh"),
            vectors=None,
            powers=powers,
            size=len(free) * (1 if reads is None else 2),
        )

    def __check_init__(self) -> None:
        d, components = self._dimension, self._elements.polynomials.shape[2]
        if (self.direction is None) != (components == 1):
            raise ValueError("Probe: a vector element needs a direction, and no other takes one.")
        channels = self.shape[:-1]
        if self.direction is not None:
            expect_shape("Probe: direction", self.direction.shape, (d,), (*channels, d))
            sizes = np.linalg.norm
            Checks().refuse(
                "Probe: direction must be finite and not zero",
                lambda v: ~((sizes(v, axis=-1) > 0) & (sizes(v, axis=-1) < np.inf)),
                self.direction,
            )
        self._check_times(Checks(), "Probe", as_float([], "ts"))

    @property
    def _dimension(self) -> int:
        return self._elements.cells.origins.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of H: (m, n), or (n,) for one point."""
        given, d, vectors = shape_of(self.at, "Probe: at"), self._dimension, self._elements.vectors
        channels = given if d == 1 and len(given) < 2 else given[:-1]
        if len(channels) > 1 or given not in ((*channels, d), *[channels] * (d == 1)):
            raise ValueError(
                f"Probe: at has shape {given}, but a point of this mesh has {d} coordinates: give "
                f"shape ({d},) or (m, {d}). scikit-fem's own arrays need a transpose."
            )
        return (*channels, self._elements.size if vectors is None else vectors.shape[1])

    def __getitem__(self, channels: Numbers) -> "Probe":
        """The probe of some of the points."""
        index, at, picked = np.arange(self.shape[0])[np.asarray(channels)], self.at, copy.copy(self)
        if isinstance(at, Signal):
            at = Signal(at.ts, at.values[:, index], at.hold)
        elif callable(at):
            at = as_coefficient(lambda t: value_at(self.at, t)[index], "Probe: at")
        else:
            at = at[index]
        vars(picked)["at"] = at
        if self.direction is not None and self.direction.ndim == 2:
            vars(picked)["direction"] = self.direction[index]
        return picked

    def _places(self, ts: Float[Array, "..."]) -> Float[Array, "#N m d"]:
        """Where it is at each of `ts`; the first axis has length 1 if it does not move."""
        return _places(traced_coefficient(self.at, "Probe: at"), ts, self._dimension)

    def _check_times(self, checks: Checks, name: str, ts: Float[Array, "..."]) -> None:
        if callable(self.at) and not ts.size:
            return
        if callable(self.at):
            check_coefficient(checks, f"{name}: at", self.at, (ts.min(), ts.max()))
        places = self._places(ts if callable(self.at) else as_float([], "ts"))
        inside = _read(*to_check((self._on(None)._elements, places, self.direction)))[2]
        message = f"{name}: every point must lie on the mesh"
        squeezed = (places, inside) if callable(self.at) else _first(places, inside)
        checks.refuse(message, lambda _, inside: ~inside, *squeezed)

    def _on(self, vectors: Float[Array, "n size"] | None) -> "Probe":
        """The probe of a reduced model with this basis or, for None, of the full one."""
        is_none = lambda x: x is None
        return eqx.tree_at(lambda p: p._elements.vectors, self, vectors, is_leaf=is_none)

    def _dense(self) -> Coefficient:
        if not callable(self.at):
            return _rows(self._elements, self.at, self.direction, self.shape)
        at, parts = self.at, (self.direction, self.shape)
        return traced_coefficient(lambda t: _rows(self._elements, value_at(at, t), *parts), "H")

    def _entries(self, ts: Float[Array, "..."]) -> tuple[Array, Array]:
        """The states that the full model's rows read at `ts`, and their weights: (#N, m, k)."""
        return _read(self._on(None)._elements, self._places(ts), self.direction)[:2]

    def _times(self, vectors: np.ndarray, more: np.ndarray, ts: Float[Array, "..."]) -> Array:
        """The full model's rows times `vectors @ more`. A path is read at `ts`."""
        states, weights = self._entries(ts)
        read = vectors[np.asarray(to_check(states))] @ more
        return _weighted(
            weights, read, None if callable(self.at) else (*self.shape[:-1], more.shape[1])
        )

    def _scattered(self, random: np.random.Generator) -> "Probe":
        """As many points that do not move, in the middle of random cells."""
        cells, d = self._elements.cells, self._dimension
        picked = random.integers(len(cells.origins), size=self.shape[:-1])
        middle = np.full(d, 1 / (d + 1) if cells.simplex else 0.5)
        offsets = np.linalg.solve(np.asarray(cells.inverses)[picked], middle)
        at = as_float(np.asarray(cells.origins)[picked] + offsets, "at")
        return eqx.tree_at(lambda p: p.at, self, at if at.ndim > 1 or d > 1 else at.reshape(()))

    def _sparse(self, ts: Float[Array, "..."], whole_cells: bool) -> sp.csr_array:
        """The full model's rows at `ts`. With `whole_cells`, enough to span their slopes too."""
        states, weights = (np.asarray(x).reshape(-1, x.shape[-1]) for x in self._entries(ts))
        if whole_cells:
            states = np.unique(states)[:, None]
            weights = np.ones(states.shape)
        rows = np.arange(len(states)).repeat(states.shape[1])
        shape = (len(states), self._elements.size)
        return sp.csr_array((weights.ravel(), (rows, states.ravel())), shape)


@compiled
def _first(*arrays: Array) -> list[Array]:
    return [x[0] for x in arrays]


@compiled
def _weighted(weights: Array, values: Array, shape: tuple[int, ...] | None) -> Array:
    rows = jnp.einsum("...k,...ks->...s", weights, values)
    return rows if shape is None else rows.reshape(shape)


@compiled
def _places(at: Coefficient, ts: Float[Array, "..."], d: int) -> Float[Array, "#N m d"]:
    if not callable(at):
        return at.reshape(1, -1, d)
    return jax.vmap(lambda t: value_at(at, t).reshape(-1, d))(ts.ravel())


@compiled
def _read(
    elements: Elements, places: Float[Array, "... m d"], direction: Array | None
) -> tuple[Array, Float[Array, "... m k"], Bool[Array, "... m"]]:
    """`Elements.at` for many places."""
    elements, shape = jax.lax.stop_gradient(elements), places.shape[:-1]
    along = jnp.ones(1) if direction is None else direction
    unit = along / jnp.linalg.norm(along, axis=-1, keepdims=True)
    both = (places, jnp.broadcast_to(unit, (*shape, along.shape[-1])))
    flat = [x.reshape(-1, x.shape[-1]) for x in both]
    found = in_blocks(lambda row: elements.at(*row), flat, elements.cells.cost)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)


@compiled
def _rows(
    elements: Elements, at: Array, direction: Array | None, shape: tuple[int, ...]
) -> Float[Array, "... size"]:
    """H. The row of a place off the mesh is NaN, so that estimators refuse it."""
    places = at.reshape(-1, elements.cells.origins.shape[1])
    states, weights, inside = _read(elements, places, direction)
    if elements.vectors is None:
        rows = jnp.zeros((len(places), elements.size))
        rows = rows.at[np.arange(len(places))[:, None], states].add(weights)
    else:
        rows = jnp.einsum("mk,mks->ms", weights, jax.lax.stop_gradient(elements.vectors)[states])
    return (rows * jnp.where(inside, 1, jnp.nan)[:, None]).reshape(shape)
