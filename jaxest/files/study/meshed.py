"""A [structure] of kind "mesh": an isotropic elastic body, assembled by scikit-fem."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...model.arrays import as_float
from ...operators.finite_elements import FiniteElements
from .. import limits
from ..abaqus import plain_deck
from .load_vectors import holding_loads
from .section import Section

if TYPE_CHECKING:
    import skfem

KEYS = ("file", "young", "poisson", "density", "thickness", "plane", "order", "fixed", "smooth")
_FORMATS = {".msh": "gmsh", ".inp": "abaqus", ".vtu": "vtu", ".vtk": "vtk"}
_ELEMENTS = {"triangle": "TriP", "quad": "Quad", "tetra": "TetP", "hexahedron": "Hex"}


def _read_mesh(path: Path) -> tuple["skfem.Mesh", str]:
    """The scikit-fem mesh, and the family of its elements."""
    try:
        import meshio
        from skfem.io import from_meshio
    except ImportError:
        raise ValueError("a mesh needs scikit-fem and meshio: install the extra `fem`.") from None
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} must end in one of {', '.join(_FORMATS)}.")
    if (form := _FORMATS[path.suffix.lower()]) == "abaqus":
        source = io.StringIO(plain_deck(path))
    else:
        limits.read_bytes(path)  # for its checks: meshio takes these formats only by name
        source = str(path)
    with limits.damaged(path):
        stored = getattr(meshio, form).read(source)
    dimension = max((block.dim for block in stored.cells), default=0)
    blocks = [block for block in stored.cells if block.dim == dimension]
    kinds = sorted({block.type for block in blocks})
    if len(kinds) != 1 or (family := _ELEMENTS.get(kinds[0].rstrip("0123456789"))) is None:
        raise ValueError(f"{path} needs cells of one kind among {[*_ELEMENTS]}, but has {kinds}.")
    listed = np.vstack([block.data for block in blocks])
    # Gmsh 2.2 lists a cell once for each physical group that it is in.
    first = np.unique(np.sort(listed, axis=1), axis=0, return_index=True)[1]
    used, cells = np.unique(listed[np.sort(first)], return_inverse=True)
    points, cells = stored.points[used], cells.reshape(len(first), -1)
    if np.ptp(points[:, dimension:], axis=0).any():
        raise ValueError(f"{path} is a surface whose z varies. A plane mesh lies in x and y.")
    _expect_joined(points, cells, path)
    with limits.damaged(path):
        return from_meshio(meshio.Mesh(points[:, :dimension], [(kinds[0], cells)])), family


def _expect_joined(points: np.ndarray, cells: np.ndarray, path: Path) -> None:
    """Raise if pieces touch and share no node. They may be meant as one body, or as several."""
    corners = np.repeat(cells[:, 0], cells.shape[1])
    links = scipy.sparse.coo_array(
        (np.ones(cells.size), (corners, cells.ravel())), [len(points)] * 2
    )
    count, piece = connected_components(links, directed=False)
    if count == 1:
        return
    pairs = KDTree(points).query_pairs(1e-9 * np.ptp(points, axis=0).max(), output_type="ndarray")
    for node, _ in pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]][:1]:
        raise ValueError(
            f"{path} has pieces that touch at {points[node].tolist()} but share no node, so each "
            "would vibrate alone. Merge the coincident nodes, or keep one piece."
        )


def _number(
    section: Section, key: str, *default: float, lower: float = 0, upper: float = np.inf
) -> float:
    reason = "cannot be fitted on a mesh. Fit a `scale` of its matrices."
    value = section.unfitted(key, section.number(key, *default), reason)
    if not lower < value < upper:
        raise section.fault(f"must lie between {lower:g} and {upper:g}, but is {value:g}.", key)
    return value


def _held(box: Section, basis: "skfem.CellBasis") -> np.ndarray:
    """The degrees of freedom whose places lie in a box."""
    places = basis.doflocs.T
    lower, upper = box.array("lower", -np.inf), box.array("upper", np.inf)
    if {np.shape(lower), np.shape(upper)} - {(), places.shape[1:]}:
        raise box.fault(f"lower and upper need {places.shape[1]} coordinates each.")
    slack = 1e-9 * np.ptp(places, axis=0).max()
    inside = ((places >= lower - slack) & (places <= upper + slack)).all(axis=1)
    if not inside.any():
        raise box.fault("holds no node of the mesh.")
    return np.flatnonzero(inside)


def _assemble(section: Section) -> FiniteElements:
    mesh, family = _read_mesh(section.file())
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity, plane_stress

    if mesh.dim() == 3 and ("plane" in section or "thickness" in section):
        raise section.fault("plane and thickness go with a plane mesh, but this one is solid.")
    material = _number(section, "young"), _number(section, "poisson", lower=-1, upper=0.5)
    is_thin = mesh.dim() == 2 and section.choice("plane", ["stress", "strain"]) == "stress"
    lame = (plane_stress if is_thin else lame_parameters)(*material)
    order = section.count("order", 2, 2)
    element = skfem.ElementVector(getattr(skfem, f"Element{family}{order}")())
    basis = skfem.Basis(mesh, element, intorder=2 * order)
    thickness, density = _number(section, "thickness", 1.0), _number(section, "density")
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
    fixed = None
    if "fixed" in section:
        fixed = _held(section.section("fixed").only("lower", "upper"), basis)
    structure = FiniteElements(
        thickness * density * mass,
        thickness * linear_elasticity(*lame).assemble(basis),
        section.count("modes", limits.STATES // 2),
        fixed=fixed,
        mesh=basis,
        lame=lame,
        smooth=section.flag("smooth"),
    )
    return holding_loads(section, structure)


def meshed_structure(section: Section) -> FiniteElements:
    """The structure. Of its numbers, only the damping ratio may be fitted."""
    if "damping" in section:
        raise section.fault("a mesh takes a damping_ratio.", "damping")
    values = [_number(section, key, 1.0, lower=-np.inf) for key in KEYS[1:5]]
    if (key := (section.where, *values)) not in section.loaded:
        section.loaded[key] = _assemble(section)
    ratio = section.positive(
        "damping_ratio", section.array("damping_ratio", np.zeros(())), zero=True
    )
    if ratio.shape not in ((), (section.loaded[key]._modes,)):
        raise section.fault("must be a number, or one per mode.", "damping_ratio")
    return eqx.tree_at(lambda s: s.damping_ratio, section.loaded[key], as_float(ratio, "ratio"))
