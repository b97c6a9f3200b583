"""A study file as TOML, with its version and parameters checked."""

import contextlib
import dataclasses
import functools
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...design.domains.positive import Positive
from ...design.domains.within import Within
from .. import limits
from ..text import decode
from ..units import seconds_in
from .arithmetic import Value, names_in
from .section import ChangesInTime, Section, StudyError

FORMAT = 1
BOUNDS_KEYS = ("t", "directions", "pieces")
DESIGN_KEYS = ("criterion", "targets", "starts", "seed", "certify", "free")
DESIGN_KEYS += ("parameters", "relative", "random", "subjects", "reduced", "groups")
_WORDS = ("title", "data", "column", "select", "file")
_TOP = ("format", "title", "time_unit", "alpha")
_TABLES = ("parameters", "data", "system", "structure", "prior", "sensors", "targets", "outputs")


def read_document(path: Path) -> Section:
    """The top table of a study file, with those parameters that need no covariate."""
    text, assumed = decode(limits.read_bytes(path, limits.STUDY_BYTES), path)
    too_deep = ValueError(
        f"{path}: its tables and lists are nested beyond the limit of {limits.NESTING} levels."
    )
    # The parser's time grows with the square of a dotted key's length.
    if re.search(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){200}""", text):
        raise too_deep
    try:
        values = tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        advice = ' Use straight quotes (").' if re.search("[\u201c-\u201e]", shown) else ""
        advice += " It is not in UTF-8: save it so." if assumed else ""
        shown = f" The line is: {shown}" if shown else ""
        raise ValueError(f"{path} is not a TOML study file: {error}.{advice}{shown}") from None
    if _depth(values) > limits.NESTING:
        raise too_deep
    study = Section(values, path)
    if "format" in study and (version := study.count("format", 10**6)) > FORMAT:
        raise study.fault(f"has format {version}; this jaxest reads {FORMAT}. Upgrade jaxest.")
    study.only(*_TOP, *_TABLES, "constraints", "bounds", "design")
    if "format" not in study:
        raise study.fault(f"needs the line `format = {FORMAT}` at its top.")
    with study.blame("time_unit"):
        seconds_in(study.text("time_unit", "s"))
    study = dataclasses.replace(study, time_unit=study.text("time_unit", None))
    parameters = study.section("parameters", {})
    for name in parameters.values:
        with contextlib.suppress(StudyError):  # with_parameters reports it, once there are data
            study.parameters[name] = _parameter(parameters, name)
    return study


def _depth(values: dict[str, object]) -> int:
    depth, level = 0, [values]
    while level:
        entries = (x for one in level for x in (one.values() if isinstance(one, dict) else one))
        depth, level = depth + 1, [x for x in entries if isinstance(x, dict | list)]
    return depth


def with_parameters(study: Section, fitted: Mapping[str, Value]) -> Section:
    """The top table with its parameters evaluated, and `fitted` in place of their starts."""
    study = dataclasses.replace(study, parameters={}, varying={})
    parameters = study.section("parameters", {})
    for name in parameters.values:
        try:
            study.parameters[name] = fitted.get(name, _parameter(parameters, name))
        except ChangesInTime:
            if isinstance(parameters.values[name], dict):
                raise
            above = {"parameters": dict(study.parameters), "varying": dict(study.varying)}
            so_far = dataclasses.replace(parameters, **above)
            study.varying[name] = functools.partial(_parameter_at, so_far, name)
    return study


def _parameter_at(parameters: Section, name: str, t: Value) -> Value:
    return dataclasses.replace(parameters, time=t).number(name)


def _parameter(parameters: Section, name: str) -> float:
    if not name.isidentifier():
        raise parameters.fault("a name is a letter and then letters, digits or _.", name)
    if not isinstance(parameters.values[name], dict):
        return parameters.number(name)
    one = parameters.section(name).only("start", "lower", "upper", "range", "prior", "log_prior")
    if one.one_of("start", "range") == "start":
        return one.number("start")
    return sum(_range_in(one.only("range"))) / 2


def _range_in(parameter: Section) -> tuple[float, float]:
    limits = parameter.array("range")
    if limits.shape != (2,) or not -math.inf < limits[0] <= limits[1] < math.inf:
        raise parameter.fault("must be two finite numbers, the lower one first.", "range")
    return float(limits[0]), float(limits[1])


def _marked(study: Section, key: str) -> dict[str, Section]:
    """The parameters that are written as a table with this key."""
    parameters = study.section("parameters", {})
    tables = (name for name, x in parameters.values.items() if isinstance(x, dict) and key in x)
    return {name: parameters.section(name) for name in tables}


def ranges_of(study: Section) -> dict[str, tuple[float, float]]:
    """The limits of the parameters that are written as {range = ...}."""
    return {name: _range_in(one) for name, one in _marked(study, "range").items()}


def marked_for_fitting(study: Section) -> tuple[dict[str, float], dict[str, Positive | Within]]:
    """The starts and the domains of the parameters that are written as {start = ...}."""
    starts, domains = {}, {}
    for name, one in _marked(study, "start").items():
        starts[name] = study.parameters[name]
        lower, upper = one.number("lower", -math.inf), one.number("upper", math.inf)
        if not lower <= starts[name] <= upper:
            raise one.fault(f"start = {starts[name]:g} must lie between lower and upper.")
        domains[name] = (Positive if lower >= 0 and starts[name] > 0 else Within)(lower, upper)
    return starts, domains


def priors_for_fitting(study: Section) -> dict[str, tuple[float, float]]:
    """The priors of those parameters. That of a positive one is of its logarithm, and says so."""
    priors, domains = {}, marked_for_fitting(study)[1]
    for name, one in _marked(study, "start").items():
        is_log = isinstance(domains[name], Positive)
        key, other = ("log_prior", "prior") if is_log else ("prior", "log_prior")
        if other in one:
            kind = "with" if is_log else "without"
            raise one.fault(f"{kind} lower >= 0 and start > 0, write {key} = [mean, sd].", other)
        if key in one:
            if (pair := one.array(key)).shape != (2,) or not pair[1] > 0:
                raise one.fault("must be a mean and a positive standard deviation.", key)
            priors[name] = float(pair[0]), float(pair[1])
    return priors


def columns_named(value: object) -> Iterator[str]:
    """Every name that is given under a key `column`, at any depth."""
    if isinstance(value, dict):
        given = value.get("column", [])
        yield from (n for n in (given if isinstance(given, list) else [given]) if type(n) is str)
        value = list(value.values())
    if isinstance(value, list):
        for entry in value:
            yield from columns_named(entry)


def names_used(value: object) -> set[str]:
    """Every name that may be part of an expression, at any depth."""
    if isinstance(value, dict):
        value = [entry for key, entry in value.items() if key not in _WORDS]
    if isinstance(value, list):
        return set().union(*map(names_used, value))
    return names_in(value) if isinstance(value, str) else set()
