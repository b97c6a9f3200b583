"""The table [constraints] of a study file."""

import numpy as np

from ...model.checks import Checks
from ...model.hard_sets import Box, HardSet, Polytope, check_constraints
from ...model.system import System
from . import arrays
from .section import Section
from .structure import StudyModel


def _limits(section: Section, prefix: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limit of each name. One that is not given is infinite."""
    lower, upper = (
        arrays.each(section, prefix + side, names, np.full(len(names), none), rest=none)
        for side, none in (("lower", -np.inf), ("upper", np.inf))
    )
    return lower, upper


def read_constraints(study: Section, model: StudyModel, system: System) -> HardSet | None:
    """The limits on the state and on the unknown input, if the study has any."""
    if "constraints" not in study:
        return None
    section, names, on_input = study.section("constraints"), model.names, None
    section.only("G", "lower", "upper", "input_lower", "input_upper")
    if not section.values.keys() - {"G"}:
        raise section.fault("needs lower, upper, input_lower or input_upper.")
    for key in sorted(section.values.keys() & {"input_lower", "input_upper"}):
        if not names.inputs:
            raise section.fault("limits the unknown input, but the system has none.", key)
        on_input = _limits(section, "input_", names.inputs)
    with section.blame():
        if "G" in section:
            G = model.rows(section, "G")
            limits = Polytope(
                G, *_limits(section, "", arrays.numbered("G", len(G))), input=on_input
            )
        else:
            limits = Box(*_limits(section, "", names.states), input=on_input)
        check_constraints(limits, Checks(), system)
    return limits
