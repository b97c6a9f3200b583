"""A structure from assembled mass and stiffness matrices."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arguments import CoefficientLike, Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..runtime.compile import compiled
from ..runtime.memo import Memo
from .full_model import FullModel
from .kernels import tidy_covariance
from .loads import LoadsLike
from .massless import Massless
from .meshes import Meshed, Nodal
from .nodal_loads import forces_of
from .reduction import MatrixLike, as_sparse, free_indices
from .scikit_fem import check_mesh
from .shapes import as_count, void_if_failed
from .structure import Matrices, Structure, check_damping

if TYPE_CHECKING:
    import skfem


class FiniteElements(Structure):
    """mass u'' + damping u' + stiffness u = load, on its lowest modes, each of unit mass.

    Modes alone lose a part of a load's static deflection, and error bands are then too narrow.
    With `loads` or `ground`, further vectors follow the modes and hold that part. They count as
    modes wherever the state is concerned, so its length is `2 * basis.size`.

    All are found once, outside jit. `basis.vectors` holds them, with shape (dofs, basis.size).

    Args:
        mass: (dofs, dofs), dense or sparse, or its diagonal. It may be singular.
        stiffness: the same. It may be singular where there is mass.
        modes: how many to keep.
        damping: a matrix like the others. It may have a skew, gyroscopic part.
        damping_ratio: adds this fraction of critical damping: a number, or one per mode. The
            vectors of the loads then take the last.
        fixed: the indices of degrees of freedom that are held at zero.
        mesh: the `skfem.Basis` on which the matrices were assembled. With it a place is a point
            of the mesh; without it, the index of a degree of freedom.
        strain_order: the derivative of u that a strain gauge reads, for a scalar element.
        lame: for a vector element, the material's Lame parameters (lambda, mu), or a function of
            place that returns them. They serve only to turn strain into stress. In plane stress,
            lambda is E nu / (1 - nu^2).
        smooth: for a vector element, replace the strain, which jumps from cell to cell, by the
            nearest continuous field. Use it to place strain gauges, within one material.
        loads: the loads that will act, as for `system`, but not as modal forces.
        ground: the ground motions that will act, as for `system`.
        depth: how many vectors to add for each: its static deflection, the deflection under the
            inertia of that, and so on. If None, 12, or fewer if there are over four loads.
    """

    basis: Nodal | Meshed
    eigenvalues: Float[Array, " n"]
    damping: Float[Array, "n n"]
    damping_ratio: Float[Array, "..."]
    strain_order: int = eqx.field(static=True)
    _modes: int = eqx.field(static=True, repr=False)  # how many of the vectors are modes
    _memo: Memo = eqx.field(repr=False)  # the `FullModel`, until this is traced or edited

    def __init__(
        self,
        mass: MatrixLike,
        stiffness: MatrixLike,
        modes: int,
        *,
        damping: MatrixLike | None = None,
        damping_ratio: Numbers = 0.0,
        fixed: Numbers | None = None,
        mesh: "skfem.CellBasis | None" = None,
        strain_order: int = 1,
        lame: CoefficientLike | None = None,
        smooth: bool = False,
        loads: LoadsLike | None = None,
        ground: Numbers | None = None,
        depth: int | None = None,
    ) -> None:
        modes, mass = as_count(modes, "modes"), as_sparse(mass, "mass")
        dofs = len(mass.diagonal())
        stiffness, free = as_sparse(stiffness, "stiffness", dofs), free_indices(fixed, dofs)
        if mesh is not None:
            check_mesh(mesh, dofs)
        elif lame is not None or smooth:
            raise ValueError("lame and smooth need a mesh with a skfem.ElementVector.")
        if depth is not None and loads is None and ground is None:
            raise ValueError("depth counts the vectors of loads or ground, but neither is given.")
        depth = None if depth is None else as_count(depth, "depth")
        damping = None if damping is None else as_sparse(damping, "damping", dofs, skew=True)
        full = FullModel.on_lowest_modes((mass, stiffness, damping), free, mesh, modes)
        if loads is not None or ground is not None:
            forces = forces_of(full, _basis(full, full.vectors, None, False), loads, ground)
            full = full.with_loads(forces, depth)
        self.basis = _basis(full, full.vectors, lame, smooth)
        self.eigenvalues, self.damping = _projected(full)
        self._modes, self._memo = modes, Memo(full=full)
        self.damping_ratio = as_float(damping_ratio, "damping_ratio")
        self.strain_order = 0 if mesh is None else as_count(strain_order, "strain_order")
        if self.basis.value_shape and strain_order != 1:
            raise ValueError(f"strain_order must be 1 for a vector element, not {strain_order}.")

    @property
    def density(self) -> Float[Array, " n"]:
        """The masses of the modes, which are 1."""
        return as_float(np.ones(self.basis.size), "density")

    def matrices(self) -> Matrices:
        checks, values = Checks(), self.eigenvalues
        shapes = dict.fromkeys([(), (self._modes,), values.shape])
        expect_shape("damping_ratio", self.damping_ratio.shape, *shapes)
        checks.positive("damping_ratio", self.damping_ratio, strict=False)
        checks.positive("eigenvalues", values, strict=False)
        check_damping(checks, "damping, on the modes,", self.damping)
        return void_if_failed(_modal(values, self.damping, self.damping_ratio), checks)

    def _shapes(self, vectors: np.ndarray) -> Nodal | Meshed:
        """Other vectors on the same mesh or degrees of freedom."""
        is_smooth = getattr(self.basis, "gradients", None) is not None
        return _basis(self._memo["full"], vectors, getattr(self.basis, "lame", None), is_smooth)

    def _on(self, full: FullModel) -> "FiniteElements":
        """The same structure on the vectors of `full`."""
        parts = self._shapes(full.vectors), *_projected(full)
        return eqx.tree_at(lambda s: (s.basis, s.eigenvalues, s.damping), self, parts)


def _basis(
    full: FullModel, vectors: np.ndarray, lame: CoefficientLike | None, smooth: bool
) -> Nodal | Meshed:
    if full.mesh is not None:
        return Meshed(vectors, full.mass, full.mesh, lame, smooth)
    massless = Massless(full.massless, full.stiffness) if full.massless.nnz else None
    return Nodal(vectors, full.mass, massless)


def _projected(full: FullModel) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues, and the damping matrix on the vectors."""
    vectors, matrix = full.vectors, full.damping
    damping = as_float(np.zeros((vectors.shape[1],) * 2), "damping")
    if matrix is not None:
        even, odd = (vectors.T @ ((matrix + s * matrix.T) @ vectors) / 2 for s in (1, -1))
        damping = tidy_covariance(as_float((even + even.T) / 2, "damping"))
        if odd.any():
            damping += as_float((odd - odd.T) / 2, "damping")
    return as_float(full.values, "the eigenvalues"), damping


@compiled
def _modal(values: Array, damping: Array, ratio: Array) -> Matrices:
    if ratio.ndim:
        ratio = jnp.pad(ratio, (0, len(values) - len(ratio)), mode="edge")
    rates = jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
    return Matrices(jnp.eye(len(values)), damping + jnp.diag(2 * ratio * rates), jnp.diag(values))
