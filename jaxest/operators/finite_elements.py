"""A structure from assembled mass and stiffness matrices."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ..model.arguments import CoefficientLike, Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..runtime.compile import compiled
from .kernels import tidy_covariance
from .massless import Massless
from .meshes import Meshed, Nodal
from .reduction import MatrixLike, as_sparse, free_indices, lowest_modes
from .scikit_fem import check_mesh
from .shapes import as_count, void_if_failed
from .structure import Matrices, Structure, check_damping

if TYPE_CHECKING:
    import skfem


class FiniteElements(Structure):
    """mass u'' + damping u' + stiffness u = load, on its lowest modes, each of unit mass.

    The modes are found once, outside jit. `basis.vectors` holds them, with shape (dofs, modes).

    Args:
        mass: (dofs, dofs), dense or sparse, or its diagonal. It may be singular.
        stiffness: the same. It may be singular where there is mass.
        modes: how many to keep.
        damping: a matrix like the others. It may have a skew, gyroscopic part.
        damping_ratio: adds this fraction of critical damping: a number, or one per mode.
        fixed: the indices of degrees of freedom that are held at zero.
        mesh: the `skfem.Basis` on which the matrices were assembled. With it a place is a point
            of the mesh; without it, the index of a degree of freedom.
        strain_order: the derivative of u that a strain gauge reads, for a scalar element.
        lame: for a vector element, the material's Lame parameters (lambda, mu), or a function of
            place that returns them. They serve only to turn strain into stress. In plane stress,
            lambda is E nu / (1 - nu^2).
        smooth: for a vector element, replace the strain, which jumps from cell to cell, by the
            nearest continuous field. Use it to place strain gauges, within one material.
    """

    basis: Nodal | Meshed
    eigenvalues: Float[Array, " n"]
    damping: Float[Array, "n n"]
    damping_ratio: Float[Array, "..."]
    strain_order: int = eqx.field(static=True)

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
    ) -> None:
        modes, mass = as_count(modes, "modes"), as_sparse(mass, "mass")
        dofs = len(mass.diagonal())
        stiffness, free = as_sparse(stiffness, "stiffness", dofs), free_indices(fixed, dofs)
        if mesh is not None:
            check_mesh(mesh, dofs)
        elif lame is not None or smooth:
            raise ValueError("lame and smooth need a mesh with a skfem.ElementVector.")
        vectors = np.zeros((dofs, modes))
        values, vectors[free], motions = lowest_modes(
            mass[free][:, free], stiffness[free][:, free], modes
        )
        if mesh is not None:
            self.basis = Meshed(vectors, mass, mesh, lame, smooth)
        elif motions.nnz:
            motions = sp.csc_array(sp.eye_array(dofs))[:, free] @ motions
            self.basis = Nodal(vectors, mass, Massless(motions, stiffness))
        else:
            self.basis = Nodal(vectors, mass)
        self.eigenvalues = as_float(values, "the eigenvalues")
        self.damping = as_float(np.zeros((modes, modes)), "damping")
        if damping is not None:
            matrix = as_sparse(damping, "damping", dofs, skew=True)
            even, odd = (vectors.T @ ((matrix + s * matrix.T) @ vectors) / 2 for s in (1, -1))
            self.damping = tidy_covariance(as_float((even + even.T) / 2, "damping"))
            if odd.any():
                self.damping += as_float((odd - odd.T) / 2, "damping")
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
        expect_shape("damping_ratio", self.damping_ratio.shape, (), values.shape)
        checks.positive("damping_ratio", self.damping_ratio, strict=False)
        checks.positive("eigenvalues", values, strict=False)
        check_damping(checks, "damping, on the modes,", self.damping)
        return void_if_failed(_modal(values, self.damping, self.damping_ratio), checks)


@compiled
def _modal(values: Array, damping: Array, ratio: Array) -> Matrices:
    rates = jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
    return Matrices(jnp.eye(len(values)), damping + jnp.diag(2 * ratio * rates), jnp.diag(values))
