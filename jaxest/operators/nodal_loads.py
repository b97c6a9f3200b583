"""Loads and ground motions as forces on the degrees of freedom of a finite-element model."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..model.arguments import Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..numerics.krylov import Columns
from ..runtime.compile import compiled
from . import scikit_fem
from .acceleration import influence
from .cells import Cells
from .full_model import FullModel
from .loads import Loads, LoadsLike, as_loads, nodal_forces
from .meshes import Meshed, Nodal
from .readings import local_rows
from .shapes import gauss, in_blocks, sample

_PATCH_POINTS = {1: 64, 2: 16, 3: 8}  # along each axis


def is_placed(loads: LoadsLike | None) -> bool:
    """Whether loads are given by where they act, and not as modal forces."""
    return callable(loads) or (isinstance(loads, Mapping) and "modal" not in loads)


def is_known(*trees: PyTree) -> bool:
    """Whether SciPy can read all these arrays."""
    try:
        jax.tree.map(np.asarray, trees)
    except jax.errors.TracerArrayConversionError:
        return False
    return True


def forces_of(
    full: FullModel, basis: Nodal | Meshed, loads: LoadsLike | None, ground: Numbers | None
) -> Columns:
    """(dofs, r): a column for each of `loads`, and then for each ground motion.

    On a mesh, a patch or a function is taken at Gauss points. That is close enough to choose
    vectors by; the modal forces are integrated afresh.
    """
    if loads is not None and not is_placed(loads):
        raise ValueError(
            'loads must say where they act: give {"at": places}, {"nodal": forces} or a function '
            "of place, and not modal forces."
        )
    given = None if loads is None else as_loads(loads, "loads", basis)
    if not is_known(given, ground):
        raise ValueError(
            "loads or ground is traced, but their vectors are found outside jit, grad and vmap. "
            "Give FiniteElements some typical loads, and vary those of the Vibration."
        )
    columns: list[Columns] = [np.zeros((len(full.vectors), 0))]
    with jax.ensure_compile_time_eval():
        if given is not None:
            columns.append(_of_loads(full, basis, given))
        if ground is not None:
            moved = influence(basis, ground)
            if isinstance(moved, Nodal):
                shares = np.asarray(moved.vectors)
            else:
                shares = scikit_fem.translations(full.mesh)  # pyright: ignore[reportArgumentType]
                shares = shares @ np.asarray(moved.values).reshape(-1, moved.size)
            columns.append(-np.asarray(full.mass @ shares))
    Checks().finite("loads", forces := np.hstack(columns))  # pyright: ignore[reportArgumentType]
    return forces


def _of_loads(full: FullModel, basis: Nodal | Meshed, loads: Loads) -> Columns:
    named = loads if isinstance(loads, dict) else {}
    if "nodal" in named:
        shape = named["nodal"].shape
        expect_shape("loads: nodal", shape, (len(full.vectors), *shape[1:]))
        return np.asarray(named["nodal"], float).reshape(shape[0], -1)
    place = [named.get(key) for key in ("at", "width", "direction")]
    if "at" in named:
        local_rows(Checks(), basis, named["at"], "displacement", 0, *place[1:])  # for its checks
    if isinstance(basis, Nodal):
        return np.asarray(nodal_forces(loads, basis), float)
    nodes, weights, _ = basis.quadrature()
    if "at" not in named:
        values = np.asarray(sample(loads, nodes), float)  # pyright: ignore[reportArgumentType]
        several = values.shape[1 + len(basis.value_shape) :]
        expect_shape("The value of loads", values.shape[1:], (*basis.value_shape, *several))
        values = values.reshape(len(nodes), (*basis.value_shape, 1)[0], -1)
        return scikit_fem.assembled(full.mesh, values * np.asarray(weights)[:, None, None])  # pyright: ignore
    return _at_places(full, basis, *place)  # pyright: ignore[reportArgumentType]


def _at_places(
    full: FullModel, basis: Meshed, at: Array, width: Array | None, direction: Array | None
) -> Columns:
    """Unit forces at points, or spread over the boxes about them."""
    d = basis.dimension
    places = np.reshape(at, (-1, 1, d))
    units, weights = gauss(1 if width is None else _PATCH_POINTS[d], d)
    if width is not None:
        sides = np.reshape(width, (-1, 1, d if np.ndim(width) else 1))
        places = places + sides * (units - 0.5)
    along = np.reshape(direction, (-1, d)) if basis.value_shape else np.ones((1, 1))  # pyright: ignore
    along = along / np.linalg.norm(along, axis=1, keepdims=True)
    cells, local = map(np.asarray, _located(basis.cells, as_float(places.reshape(-1, d), "at")))
    count, assembled = len(places), full.mesh
    assert assembled is not None
    pushes = np.broadcast_to(along, (count, along.shape[1]))[:, None] * weights[:, None]
    return scikit_fem.point_forces(
        assembled, basis.powers, cells.reshape(count, -1), local.reshape(count, -1, d), pushes
    )


@compiled
def _located(cells: Cells, places: Float[Array, "P d"]) -> tuple[Array, Float[Array, "P d"]]:
    return in_blocks(cells.locate, places, cells.cost)
