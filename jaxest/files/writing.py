"""Writing files whole or not at all, with users' text kept as text."""

import contextlib
import errno
import json
import math
import os
import re
import secrets
import shutil
import tempfile
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd


def check_writable(path: Path) -> None:
    """Raise the error that writing `path` would, before any work is spent."""
    folder = path.resolve().parent
    if path.is_dir():
        raise OSError(errno.EISDIR, "this is a folder; give the name of a file", str(path))
    if not folder.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist", str(path))
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def identity(path: Path) -> Hashable:
    """What two paths have in common if they name one file, however they are spelt."""
    place = path.resolve()
    if path.exists():
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(place)
    with tempfile.NamedTemporaryFile(dir=place.parent, prefix=".jaxest-") as probe:
        ignores_case = place.with_name(Path(probe.name).name.upper()).exists()
    name = unicodedata.normalize("NFC", place.name).casefold() if ignores_case else place.name
    return identity(place.parent), name


def _spare_name(place: Path) -> Path:
    return place.with_name(f".jaxest-{secrets.token_hex(6)}.part")


def _move_in(drafts: Mapping[Path, Path]) -> None:
    """Give each draft its name. If one is refused, as Windows does for an open file, undo all."""
    earlier: dict[Path, Path | None] = {}
    for path, draft in drafts.items():
        place = path.resolve()
        copy = _spare_name(place) if place.exists() and len(earlier) + 1 < len(drafts) else None
        try:
            if copy is not None:
                try:
                    os.link(place, copy)
                except OSError:  # some file systems have no links
                    shutil.copy2(place, copy)
            draft.replace(place)
        except OSError as error:
            if copy is not None:
                copy.unlink(missing_ok=True)
            for moved, old in earlier.items():
                moved.unlink() if old is None else old.replace(moved)
            reason = f"{error.strerror}; is it open in another program? No file was changed"
            raise OSError(error.errno, reason, str(path)) from None
        earlier[place] = copy
    for copy in filter(None, earlier.values()):
        with contextlib.suppress(OSError):
            copy.unlink()


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write the files beside their places, and move them in only when all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            check_writable(path)
            try:
                if path.exists() and not path.is_file():
                    # A pipe or a device must be written to, never replaced.
                    path.write_bytes(content)
                    continue
                place = path.resolve()
                drafts[path] = _spare_name(place)
                with drafts[path].open("xb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                if place.exists():
                    shutil.copymode(place, drafts[path])
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
        _move_in(drafts)
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _no_formula(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell)
    return f"'{cell}" if is_formula else cell


def as_csv(frame: pd.DataFrame) -> bytes:
    """A frame as CSV. Text that a spreadsheet would take for a formula gets an apostrophe."""
    frame = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        frame[name] = frame[name].map(_no_formula)
    text = frame.rename(columns=_no_formula).to_csv(index=False, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def as_json(document: Mapping[str, Any]) -> bytes:
    """Strict JSON: frames become lists of rows, NaN null and infinities "inf" and "-inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            value = value.to_dict("records")
        if isinstance(value, Mapping):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value.isoformat() if isinstance(value, pd.Timestamp) else value

    return (json.dumps(plain(document), indent=1, allow_nan=False) + "\n").encode()
