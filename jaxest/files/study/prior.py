"""The table [prior] of a study file."""

from typing import NamedTuple

import numpy as np

from ...model.arguments import CoefficientLike
from ...model.hard_sets import Box, Polytope
from ...model.matern import Matern
from ...model.prior_base import Prior
from ...model.priors import Ellipsoid, Gaussian
from . import arrays
from .section import Section


class Names(NamedTuple):
    """What the entries of x, f and x0 are called."""

    states: list[str]
    inputs: list[str]
    initial: list[str]


def read_prior(
    section: Section, names: Names, duration: float, P0: np.ndarray | None = None
) -> Prior:
    """The prior, from the library's matrices or from sizes in the user's own units.

    `duration` is the horizon's length, or its number of steps. `P0` stands for that key.
    """
    kind = section.choice("kind", ("ellipsoid", "gaussian", "box", "polytope"))
    with section.blame():
        if kind in ("box", "polytope"):
            return _hard(section, kind, names)
        x0 = arrays.each(section, "x0", names.initial, None, rest=0.0)
        f0 = section.in_time("f0", lambda s: arrays.each(s, "f0", names.inputs, None, rest=0.0))
        if kind == "gaussian":
            section.only("kind", "x0", "f0", "P0", "x0_sd", "V")
            if P0 is None and section.one_of("P0", "x0_sd") == "P0":
                if is_stationary(section):
                    return Gaussian("stationary", _input_covariance(section, names.inputs), x0, f0)
                P0 = arrays.weight(section, "P0", names.initial)
            elif P0 is None:
                P0 = sizes(section, "x0_sd", names.initial, zero=True) ** 2
            assert P0 is not None
            return Gaussian(P0, _input_covariance(section, names.inputs), x0=x0, f0=f0)
        section.only(
            "kind", "x0", "f0", "eps", "Q0", "Q1", "Q2", "x0_radius", "input_rms", "rate_rms"
        )
        eps = section.number("eps", 1.0)

        def weight(key: str, size_key: str, entries: list[str], span: float) -> np.ndarray | None:
            given = section.one_of(key, size_key, needed=key == "Q0")
            if given == size_key:
                return eps / (span * sizes(section, size_key, entries) ** 2)
            return arrays.weight(section, key, entries, None)

        Q0 = weight("Q0", "x0_radius", names.initial, 1.0)
        Q1 = weight("Q1", "input_rms", names.inputs, duration)
        Q2 = weight("Q2", "rate_rms", names.inputs, duration)
        assert Q0 is not None
        return Ellipsoid(Q0, Q1, eps=eps, Q2=Q2, x0=x0, f0=f0)


def is_stationary(section: Section) -> bool:
    """Whether the prior asks for the start of a system that has long been running."""
    return section.values.get("P0") == "stationary"


def _input_covariance(section: Section, inputs: list[str]) -> CoefficientLike | Matern | None:
    """V: the intensity of white noise, or a `Matern` process."""
    given = section.values.get("V")
    if not (isinstance(given, dict) and ({"sd", "time_scale"} - set(inputs)) & set(given)):
        return section.in_time("V", lambda s: arrays.weight(s, "V", inputs, None))
    if not inputs:
        raise section.fault("describes the unknown input, but the system has no B.", "V")
    process = section.section("V").only("sd", "time_scale", "nu", "frequency")
    sd, time_scale = (arrays.each(process, key, inputs) for key in ("sd", "time_scale"))
    frequency = arrays.each(process, "frequency", inputs, None, rest=0.0)
    return Matern(sd, time_scale, process.number("nu", 0.5), frequency)


def sizes(section: Section, key: str, names: list[str], *, zero: bool = False) -> np.ndarray:
    """A positive size for each name; `zero` allows 0."""
    if not names:
        raise section.fault("bounds the unknown input, but the system has no B.", key)
    return section.positive(key, arrays.each(section, key, names), zero=zero)


def _hard(section: Section, kind: str, names: Names) -> Box | Polytope:
    own = ["G"] if kind == "polytope" else []
    section.only("kind", "lower", "upper", "input_lower", "input_upper", *own)
    sides = ("input_lower", "input_upper")
    given = any(side in section for side in sides)
    input = None
    if given:
        least, most = (arrays.each(section, side, names.inputs) for side in sides)
        input = least, most
    if own:
        G = arrays.rows(section, "G", names.initial)
        lower, upper = section.array("lower", -np.inf), section.array("upper", np.inf)
        return Polytope(G, lower, upper, input=input)
    lower = arrays.each(section, "lower", names.initial, -np.inf, rest=-np.inf)
    upper = arrays.each(section, "upper", names.initial, np.inf, rest=np.inf)
    return Box(lower, upper, input=input)
