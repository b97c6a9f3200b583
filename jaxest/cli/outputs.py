"""Checking the files that a run will write: none may replace an input, or another output."""

import contextlib
import os
import tempfile
import unicodedata
from argparse import Namespace
from collections.abc import Hashable, Iterator
from pathlib import Path

from ..files import limits
from ..runtime.atomic import check_writable, target_of

FIGURES = (".png", ".svg", ".pdf")


def identity(path: Path) -> Hashable:
    """What two paths have in common if they name one file, however they are spelt."""
    target, place = target_of(path), path.resolve()
    if target.exists():
        status = target.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(place)
    with tempfile.NamedTemporaryFile(dir=place.parent, prefix=".jaxest-") as probe:
        ignores_case = place.with_name(Path(probe.name).name.upper()).exists()
    name = unicodedata.normalize("NFC", place.name).casefold() if ignores_case else place.name
    return identity(place.parent), name


@contextlib.contextmanager
def guarding_inputs(arguments: Namespace) -> Iterator[None]:
    """Check the outputs. In the block, reading a file that is one of them is an error."""
    outputs: dict[Hashable, str] = {}
    for flag in ("csv", "json", "curves", "weights", "figure"):
        path = getattr(arguments, flag, None)
        if path is None:
            continue
        option = f"--{flag} {path}"
        check_writable(path)
        if (file := identity(path)) in outputs:
            raise ValueError(f"{option}: this file is also given to {outputs[file]}. Name another.")
        outputs[file] = option
        if flag == "figure" and path.suffix.lower() not in FIGURES:
            raise ValueError(f"{option}: the name must end in {', '.join(FIGURES)}.")
        if flag != "figure" and path.suffix.lower() in (".xlsx", ".xls"):
            raise ValueError(f"{option}: this writes text. Spreadsheets open a .csv file.")

    def refuse_output(path: Path) -> None:
        if option := outputs.get(identity(path)):
            raise ValueError(f"{option} would replace {path}, which is an input. Name another.")

    token = limits.before_reading.set(refuse_output)
    try:
        yield
    finally:
        limits.before_reading.reset(token)


def spare_named_files(table: object, folder: Path) -> None:
    """Count each file that a study names as read. Some are read only by another command."""
    if isinstance(table, dict | list):
        for value in table.values() if isinstance(table, dict) else table:
            spare_named_files(value, folder)
    if isinstance(table, dict) and "file" in table:
        for value in table.values():
            if isinstance(value, str) and os.path.isfile(path := folder / value.replace("\\", "/")):
                limits.before_reading.get()(path)
