"""The printed tables, and the files that the user asked for."""

import decimal
import math
import unicodedata
from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from ..files.study.study import Case, Study
from ..files.writing import as_csv, as_json
from ..runtime.atomic import write_files
from .job import SUBJECTS_DRAWN, Answer
from .runtime import note, printable

FORMAT = 1
_DIGITS = 6
_OUTLIERS_SHOWN = 10
_TIMES = ("t", "time", "t0", "t1")


def _cell(value: object, column: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return printable(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if column in ("lower", "upper"):
        return _outwards(value, up=column == "upper")
    return f"{value + 0.0:.{12 if column in _TIMES else _DIGITS}g}"


def _outwards(value: float, up: bool) -> str:
    """A bound, rounded so that it still holds."""
    context = decimal.Context(_DIGITS, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(value))) + 0.0:.{_DIGITS}g}"


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def as_text(frame: pd.DataFrame) -> str:
    """A frame in aligned columns: text to the left and numbers to the right."""
    columns = []
    for name in map(str, frame.columns):
        cells = [printable(name), *(_cell(value, name) for value in frame[name].tolist())]
        width, right = max(map(_width, cells)), frame[name].dtype.kind in "fiu"
        gaps = (" " * (width - _width(cell)) for cell in cells)
        columns.append([g + c if right else c + g for g, c in zip(gaps, cells, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _joined(cases: Sequence[Case], frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(frames, ignore_index=True)
    for key in ("occasion", "subject"):
        if getattr(cases[0], key) is not None:
            labels = pd.Index([getattr(case, key) for case in cases])
            joined.insert(0, key, labels.repeat(list(map(len, frames))))
    return joined


def _outliers(weights: pd.DataFrame | None) -> str:
    """The readings that count least, if any counts for less than a whole one."""
    if weights is None or not (count := len(weights.query("weight < 1"))):
        return ""
    least = weights.nsmallest(min(count, _OUTLIERS_SHOWN), "weight")
    title = f"{count} of {len(weights)} readings have a weight below 1. Those that count least:"
    return f"{title}\n{as_text(least)}"


def deliver(
    arguments: Namespace,
    study: Study,
    cases: list[Case],
    answers: list[Answer],
    remarks: Sequence[str],
) -> None:
    """Write the files, all or none, and then print the results."""
    results = _joined(cases, [answer.results for answer in answers])
    summary = _joined(cases, [pd.DataFrame([answer.summary]) for answer in answers])
    files, weights = {}, None
    if answers[0].weights is not None:
        weights = _joined(cases, [one.weights for one in answers if one.weights is not None])
        if arguments.weights:
            files[arguments.weights] = as_csv(weights)
    if arguments.csv:
        files[arguments.csv] = as_csv(results)
    if arguments.json:
        about = {"command": arguments.command, "title": study.title, "time_unit": study.unit}
        document = {"format": FORMAT, **about, "results": results, "summary": summary}
        files[arguments.json] = as_json(
            document | ({} if weights is None else {"weights": weights})
        )
    if getattr(arguments, "curves", None):
        curves = _joined(cases, [one.curves for one in answers if one.curves is not None])
        files[arguments.curves] = as_csv(curves.loc[curves.pop("listed")])
    if arguments.figure:
        from .figures import draw

        if len(cases) > SUBJECTS_DRAWN:
            note(f"The figure shows the first {SUBJECTS_DRAWN} subjects. Choose with --subject.")
        drawn = list(zip(cases, answers, strict=True))[:SUBJECTS_DRAWN]
        files[arguments.figure] = draw(arguments.command, study, drawn, arguments.figure.suffix)
    write_files(files)
    blocks = [
        printable(study.title),
        as_text(results),
        as_text(summary),
        _outliers(weights),
        "\n".join(remarks),
    ]
    print("\n\n".join(filter(None, blocks)))
    for path in files:
        note(f"Wrote {path}.")
