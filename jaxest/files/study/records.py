"""A data file as one record for each subject, with times in the model's unit."""

import dataclasses
import datetime
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..reading import open_table
from ..table import Options, Table
from ..text import fold, matches, suggest
from .section import Section, xp_for
from .timing import read_times, since_origin

READING_KEYS = ("sheet", "encoding", "separator", "decimal", "missing", "day_first", "date_format")
_KEYS = ("time", "time_unit", "step", "origin", "timezone", "start", "end", "subject")


class Readings(NamedTuple):
    """`values` is (N, m), and `rows` holds the table's row of each reading."""

    ts: np.ndarray
    values: np.ndarray
    rows: np.ndarray


class _Columns:
    """Numbers by name, from a column each or from the rows that carry the name."""

    def __init__(self, table: Table, section: Section, timed: np.ndarray) -> None:
        self.table, self.timed, self.kinds = table, timed, None
        if "name" in section or "value" in section:
            labels = table.labels(table.index(section.text("name")))
            self.value = table.index(section.text("value"))
            self.codes, self.kinds = pd.factorize(labels)
        self.find = functools.cache(self._find)

    def _find(self, name: str) -> tuple[int, np.ndarray]:
        table, kinds = self.table, [] if self.kinds is None else list(self.kinds)
        if found := matches(name, kinds):
            same = [i for i, kind in enumerate(kinds) if fold(kind) == fold(kinds[found[0]])]
            if len(found) > len(same):
                raise ValueError(f"{table.source}: {name!r} fits several. {suggest(name, kinds)}")
            column, rows = self.value, np.isin(self.codes, same)
            part = dataclasses.replace(table, cells=table.cells[rows], lines=table.lines[rows])
            values = np.full(len(rows), np.nan)
            values[rows] = part.numbers(column)
        elif kinds and not table.matches(name):
            raise ValueError(f"{table.source} has no rows of {name!r}. {suggest(name, kinds)}")
        else:
            column = table.index(name)
            values = table.numbers(column)
        if (untimed := ~np.isnan(values) & ~self.timed).any():
            raise table.fault(untimed.argmax(), column, "has no time on its row.")
        return column, values


@dataclasses.dataclass(frozen=True)
class Record:
    """One subject's rows in order of time. `origin` is the date of time 0, if times are dates."""

    subject: str | None
    ts: np.ndarray
    rows: np.ndarray
    origin: pd.Timestamp | None
    columns: _Columns
    longest: int | None

    def readings(self, names: Sequence[str]) -> Readings:
        """The times at which any of the named columns has a value, and the values there."""
        values = np.column_stack([self.columns.find(name)[1][self.rows] for name in names])
        kept = ~np.isnan(values).all(axis=1)
        ts, values, rows = self.ts[kept], values[kept], self.rows[kept]
        if self.columns.kinds is None or len(names) == 1:
            return Readings(ts, values, rows)
        # With a row for each reading, the channels of one instant are on different rows.
        repeat = pd.Series(ts).groupby([ts, np.isnan(values).argmin(axis=1)]).cumcount()
        joined = pd.DataFrame(np.column_stack([ts, rows, values])).groupby([ts, repeat]).first()
        joined = joined.to_numpy()
        return Readings(joined[:, 0], joined[:, 2:], joined[:, 1].astype(int))

    def with_gaps(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of `readings`, with NaN at each row between them that has none."""
        if self.columns.kinds is not None:
            return readings.ts, readings.values
        places = np.flatnonzero(np.isin(self.rows, readings.rows))
        values = np.full((len(self.ts), readings.values.shape[1]), np.nan)
        values[places] = readings.values
        return self.ts[places[0] : places[-1] + 1], values[places[0] : places[-1] + 1]

    def beside(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A column's values on the given rows, which must all have one."""
        column, values = self.columns.find(name)
        if (empty := np.isnan(values[rows])).any():
            raise self.columns.table.fault(rows[empty.argmax()], column, "needs a number.")
        return values[rows]

    def padded(self, array: np.ndarray, fill: float | None = None) -> np.ndarray:
        """`array` grown to a length that subjects share, so that they share a compiled program.

        The new rows hold `fill`, or repeat the last one.
        """
        if self.longest is None or not len(array):
            return array
        size = max(32, 1 << (len(array) - 1).bit_length())
        size = self.longest if len(array) <= self.longest <= size else size
        xp = xp_for(array)
        extra = xp.repeat(array[-1:], size - len(array), axis=0)
        return xp.concatenate([array, extra if fill is None else xp.full_like(extra, fill)])


def reading_options(section: Section) -> Options:
    """The keys of a table that say how its file is read."""
    missing = section.get("missing", list | str | int | float, "a list of words or numbers", [])
    words = {key: section.text(key, None) for key in READING_KEYS[:4] + READING_KEYS[-1:]}
    with section.blame():
        return Options(
            missing=[str(word) for word in (missing if isinstance(missing, list) else [missing])],
            day_first=section.flag("day_first", None),
            **words,
        )


def data_section(study: Section) -> Section:
    """The table [data], with its keys checked."""
    return study.section("data", {}).only(*_KEYS, "name", "value", *READING_KEYS)


def read_records(
    path: Path,
    study: Section,
    unit: str | None,
    wanted: Sequence[str],
    chosen: Sequence[str] | None,
    most: int | None,
) -> tuple[list[Record], list[str]]:
    """The records of a data file in order of first appearance, and notes on what was left out."""
    section = data_section(study)
    keys = [section.text(key) for key in ("subject", "name", "value") if key in section]
    keys += [] if section.one_of("time", "step", needed=False) == "step" else time_names(section)
    table = open_table(path, reading_options(section), [*keys, *wanted])
    subjects: dict[Any, Any] = {None: np.arange(len(table.cells))}
    if "subject" in section:
        labels = table.labels(table.index(section.text("subject")))
        subjects = pd.Series(labels).groupby(labels, sort=False).indices
        subjects = dict(sorted(subjects.items(), key=lambda item: item[1][0]))
        _check_spellings(table, subjects, section)
    stamps = read_times(table, section, time_names(section), list(subjects.values()), unit)
    timed = ~stamps.isna()
    columns = _Columns(table, section, timed)
    start, end = section.number("start", -np.inf), section.number("end", np.inf)
    origin = section.get("origin", datetime.date | datetime.time | str, "a date or a time", None)
    records = []
    for subject in _choose(table, list(subjects), chosen)[:most]:
        rows = subjects[subject][timed[subjects[subject]]]
        ts, zero = since_origin(stamps[rows], origin, unit, section) if len(rows) else (rows, None)
        order = np.argsort(ts, kind="stable")
        order = order[(ts[order] >= start) & (ts[order] <= end)]
        if not len(order):
            whose = "" if subject is None else f" for subject {subject!r}"
            raise ValueError(f"{table.source} has no time from {start:g} to {end:g}{whose}.")
        records.append(Record(subject, ts[order], rows[order], zero, columns, None))
    longest = max(len(record.ts) for record in records) if len(records) > 1 else None
    return [dataclasses.replace(record, longest=longest) for record in records], table.notes


def time_names(section: Section) -> list[str]:
    """The column of times, or the columns of dates and of times of day."""
    names = section.names("time", ["time"])
    if len(names) > 2:
        raise section.fault("takes one column, or two: the date and the time of day.", "time")
    return names


def _choose(table: Table, subjects: list[Any], chosen: Sequence[str] | None) -> list[Any]:
    if not chosen:
        return subjects
    if subjects == [None]:
        raise ValueError("To choose a subject, name its column in the study: data.subject.")
    known = {fold(subject): subject for subject in subjects}
    for name in chosen:
        if fold(name) not in known:
            raise ValueError(f"{table.source} has no subject {name!r}. {suggest(name, subjects)}")
    return list(dict.fromkeys(known[fold(name)] for name in chosen))


def _check_spellings(table: Table, subjects: dict[str, np.ndarray], section: Section) -> None:
    seen = {}
    for subject, rows in subjects.items():
        if (first := seen.setdefault(fold(subject), subject)) != subject:
            reason = f"may be the same subject as {first!r}. Spell them alike, or rename one."
            raise table.fault(rows[0], table.index(section.text("subject")), reason)
