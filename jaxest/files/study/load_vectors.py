"""The vectors that a study's loads add to the modes of its matrices or its mesh."""

import numpy as np

from ...operators.finite_elements import FiniteElements
from ...operators.full_model import MOST_MISSED, FullModel
from ...operators.nodal_loads import forces_of
from .. import limits
from . import arrays
from .section import Section


def holding_loads(section: Section, structure: FiniteElements) -> FiniteElements:
    """The structure with the vectors of its loads, if the modes need them or `depth` asks."""
    full: FullModel = structure._memo["full"]
    depth = section.count("depth", limits.STATES // 2, None, least=0)
    known = [drive.section("into") for drive in section.listed("drives")]
    loads = [*section.named("loads").values(), *known]
    columns = [_forces(load, structure, full) for load in loads if depth != 0]
    if not columns or not (forces := np.hstack(columns)).size:
        return structure
    if depth is None and full.missed(forces).max() <= MOST_MISSED:
        return structure
    full = full.with_loads(forces, depth)
    limits.at_most("states", 2 * len(full.values), limits.STATES, "Give a smaller `depth`.")
    return structure._on(full)


def _forces(load: Section, structure: FiniteElements, full: FullModel) -> np.ndarray:
    """(dofs, 1), a load as forces; no column if it does not suit this kind of structure."""
    dofs, has_mesh = len(full.vectors), full.mesh is not None
    load.only("at", "width", "direction", "uniform", "ground", "nodal")
    form = str(load.one_of("at", "uniform", "ground", "nodal"))
    if form == "uniform" or (form == "nodal" and has_mesh):
        return np.zeros((dofs, 0))  # `Modes` refuses it
    if form != "at" and not has_mesh:
        given = arrays.each(load, form, arrays.numbered("u", dofs), rest=0.0)[:, None]
        return given if form == "nodal" else -(full.mass @ given)
    with load.blame():
        if form == "ground":
            return forces_of(full, structure.basis, None, load.array(form).ravel())
        place = {key: load.array(key) for key in ("width", "direction") if key in load}
        place["at"] = load.array("at") if has_mesh else load.counts("at", dofs) - 1
        return forces_of(full, structure.basis, place, None).sum(axis=1, keepdims=True)
