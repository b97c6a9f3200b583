"""A finite-element field and its error on the mesh, with the sensors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from ..model.arguments import Numbers
from ..operators.reduction import free_indices
from .axes import plain

if TYPE_CHECKING:
    import skfem


def mesh_field(
    basis: "skfem.CellBasis",
    field: Numbers,
    sigma: Numbers | None = None,
    *,
    sensors: Numbers | None = None,
    candidates: Numbers | None = None,
    fixed: Numbers | None = None,
    label: str = "estimate",
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw a field on a plane mesh and, beside it, its error.

    Args:
        basis: the `skfem.Basis`, of a scalar element with a value at each vertex.
        field: (n,) the state at one time, from `LargeRecovery.state` or `ReducedModel.lift`.
        sigma: (n,) its error, from `state_sigma` or `lift_sigma`.
        sensors: (m, 2) points to mark, such as a probe's `at`.
        candidates: (M, 2) points to mark faintly.
        fixed: the degrees of freedom that are not states, as for `Probe`.
        label: the name of the field.
        ax: where to draw: two axes if there is a `sigma`.
    """
    mesh, nodal = getattr(basis, "mesh", None), getattr(basis, "nodal_dofs", ())
    if mesh is None or len(mesh.p) != 2 or len(nodal) != 1:
        raise ValueError(
            "basis must be a skfem.Basis on a plane mesh, with one value at each vertex. For a "
            "solid, draw a slice from the values that a Probe reads."
        )
    panels = [("field", np.asarray(field), plain(label))]
    panels += [] if sigma is None else [("sigma", np.asarray(sigma), "sigma")]
    corners = mesh.t.T if len(mesh.t) == 3 else np.vstack([mesh.t[:3].T, mesh.t[[0, 2, 3]].T])
    x, y = mesh.p[:, : len(nodal[0])]
    triangles, free = Triangulation(x, y, corners), free_indices(fixed, basis.N)
    for name, values, _ in panels:
        if np.shape(values) != free.shape:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but must have one entry for each of the "
                f"{len(free)} states. Draw one time, and lift a reduced model's state first."
            )
    axes = _axes(ax, len(panels))
    for one, (name, values, title) in zip(axes, panels, strict=True):
        whole = np.zeros(basis.N)
        whole[free] = values
        colours = one.tripcolor(
            triangles,
            whole[nodal[0]],
            shading="gouraud",
            cmap="viridis" if name == "field" else "magma",
            rasterized=True,
        )
        one.figure.colorbar(colours, ax=one, label=title, shrink=0.8)
        if candidates is not None:
            one.plot(*_points(candidates, "candidates"), ".", c="0.8", ms=3, label="candidates")
        if sensors is not None:
            one.plot(*_points(sensors, "sensors"), "k^", mfc="white", label="sensors")
        one.set(xlabel="x", ylabel="y", aspect="equal")
        one.margins(0)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(
            fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, facecolor="0.6"
        )
    return axes


def _points(points: Numbers, name: str) -> np.ndarray:
    if np.shape(points)[-1:] != (2,):
        raise ValueError(f"{name} has shape {np.shape(points)}, but must have shape (m, 2).")
    return np.reshape(points, (-1, 2)).T


def _axes(given: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    if given is None:
        import matplotlib.pyplot as plt

        given = plt.subplots(1, count, figsize=(4.4 * count, 3.8), layout="constrained")[1]
    axes = list(np.ravel(np.array(given, object)))
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes, one for each panel, but holds {len(axes)}.")
    return axes
