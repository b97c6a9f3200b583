"""A study file as TOML, with its version and parameters checked."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import limits
from ..dates import seconds_in
from ..text import decode
from .section import Section

FORMAT = 1
BOUNDS_KEYS = ("t", "directions", "pieces")
DESIGN_KEYS = ("criterion", "targets", "starts", "seed", "certify", "free")
_TOP = ("format", "title", "time_unit", "alpha")
_TABLES = ("parameters", "data", "system", "structure", "prior", "sensors", "targets", "outputs")


def read_document(path: Path) -> Section:
    """The top table of a study file."""
    text, assumed = decode(limits.read_bytes(path, limits.STUDY_BYTES), path)
    try:
        values = tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        advice = ' Use straight quotes (").' if re.search("[\u201c-\u201e]", shown) else ""
        advice += " It is not in UTF-8: save it so." if assumed else ""
        shown = f" The line is: {shown}" if shown else ""
        raise ValueError(f"{path} is not a TOML study file: {error}.{advice}{shown}") from None
    study = Section(values, path)
    if "format" in study and (version := study.count("format", 10**6)) > FORMAT:
        raise study.fault(f"has format {version}; this jaxest reads {FORMAT}. Upgrade jaxest.")
    study.only(*_TOP, *_TABLES, "bounds", "design")
    if "format" not in study:
        raise study.fault(f"needs the line `format = {FORMAT}` at its top.")
    with study.blame("time_unit"):
        seconds_in(study.text("time_unit", "s"))
    parameters = study.section("parameters", {})
    for name in parameters.values:
        if not name.isidentifier():
            raise parameters.fault("a name is a letter and then letters, digits or _.", name)
        study.parameters[name] = parameters.number(name)
    return study


def columns_named(value: Any) -> Iterator[str]:
    """Every name that is given under a key `column`, at any depth."""
    if isinstance(value, dict):
        given = value.get("column", [])
        yield from (n for n in (given if isinstance(given, list) else [given]) if type(n) is str)
        value = list(value.values())
    if isinstance(value, list):
        for entry in value:
            yield from columns_named(entry)
