"""A study: one file that, with a table of readings, gives a problem for each subject."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...model.checks import Checks
from ...model.problem import Problem
from ...model.system import LinearSystem
from ...model.targets import Target
from .. import limits
from .document import BOUNDS_KEYS, DESIGN_KEYS, columns_named, read_document, with_parameters
from .model import Matrices
from .records import Record, data_section, read_records
from .section import Section
from .sensors import check_keys, read_rows, read_sensor
from .structure import Modes
from .targets import one_row, read_target


@dataclasses.dataclass(frozen=True)
class Case:
    """What a study and its data say of one subject.

    Attributes:
        subject: its name; None if the table has only one.
        problem: the `Problem`. To give subjects one shape, times may be repeated at the end.
        data: the readings by sensor, NaN at those repeats; None without a data file.
        targets: the targets by name.
        ts: the distinct times of its rows.
        origin: the date of time 0, if the table has dates.
    """

    subject: str | None
    problem: Problem
    data: dict[str, Any] | None
    targets: dict[str, Target]
    ts: np.ndarray
    origin: pd.Timestamp | None
    _record: Record | None = dataclasses.field(default=None, repr=False, compare=False)


class Study:
    """A study file, read and checked as far as it can be without data."""

    def __init__(self, source: Path | Section) -> None:
        self.top = top = source if isinstance(source, Section) else read_document(source)
        self.title, self.unit = top.text("title", top.path.stem), top.text("time_unit", None)
        self.alpha = top.number("alpha", 0.0)
        data_section(top)
        top.section("bounds", {}).only(*BOUNDS_KEYS)
        top.section("design", {}).only(*DESIGN_KEYS)
        self.sensors = top.named("sensors")
        for section in self.sensors.values():
            check_keys(section)
        self.model = Modes(top) if top.one_of("system", "structure") != "system" else Matrices(top)
        self.H = {name: read_rows(section, self.model) for name, section in self.sensors.items()}
        outputs, states = top.section("outputs", {}), self.model.names.states
        self.outputs = {name: one_row(outputs, name, self.model) for name in outputs.values}
        self.outputs = self.outputs or dict(zip(states, np.eye(len(states)), strict=True))
        self.notes: list[str] = []

    def cases(
        self, data: Path | None, subjects: list[str] | None = None, most: int | None = None
    ) -> list[Case]:
        """A case for each subject of a data file, or for the first `most` of those named.

        Without a file there is one case: the experiment as planned.
        """
        if data is None:
            if subjects:
                raise ValueError("A subject can be chosen only from a data file.")
            return [self._case(None)]
        wanted = [name for name, section in self.sensors.items() if "column" not in section]
        wanted += columns_named(self.top.values)
        records, self.notes = read_records(data, self.top, self.unit, wanted, subjects, most)
        for name, section in self.sensors.items():
            for column in section.names("column", [name]):
                if np.isnan(records[0].columns.find(column)[1]).all():
                    raise ValueError(f"{data}: {column!r} has no values, for sensor {name!r}.")
        cases = []
        for record in records:
            try:
                cases.append(self._case(record))
            except ValueError as error:
                whose = "" if record.subject is None else f"subject {record.subject!r}: "
                raise ValueError(f"{whose}{error}") from None
        return cases

    def with_fitted(self, case: Case, values: dict[str, Any]) -> Case:
        """A case with other values, which may be traced, for the parameters that are fitted."""
        return Study(with_parameters(self.top, values))._case(case._record)

    def targets(self, name: str, system: LinearSystem) -> dict[str, Target]:
        """The checked targets of the table [targets.NAME], by label."""
        section = self.top.named("targets")[name]
        targets = read_target(section, name, self.model, (float(system.t0), float(system.t1)))
        with section.blame():
            for target in targets.values():
                target.check(Checks(), system)
        return targets

    def _case(self, record: Record | None) -> Case:
        system, prior = self.model.build(record)
        horizon, sensors, data = (float(system.t0), float(system.t1)), {}, {}
        for name, section in self.sensors.items():
            sensors[name], data[name] = read_sensor(section, name, self.H[name], record, horizon)
        targets = {}
        for name in self.top.named("targets"):
            targets |= self.targets(name, system)
        times = [np.asarray(sensor.ts) for sensor in sensors.values() if hasattr(sensor, "ts")]
        ts = np.unique(np.concatenate([[], *times]) if record is None else record.ts)
        with self.top.blame():
            limits.at_most("targets", len(targets), limits.TARGETS)
            entries = max(len(ts), sum(map(len, times))) * system.state_size**2
            advice = "Use fewer states or readings."
            limits.at_most("times x states x states", entries, limits.MODEL_ENTRIES, advice)
            problem = Problem(system, prior, sensors)
        ts = ts[(ts >= horizon[0]) & (ts <= horizon[1])]
        if record is None:
            return Case(None, problem, None, targets, ts, None)
        return Case(record.subject, problem, data, targets, ts, record.origin, record)


def read_study(
    study: str | os.PathLike[str], data: str | os.PathLike[str] | None = None
) -> list[Case]:
    """A study file and its table as one case for each subject, as the command reads them.

    Each case has `.subject`, `.problem`, `.data` and `.targets` (a dict by name), the times `.ts`
    of its rows and the date `.origin` of time 0. Without `data` there is one, as planned.
    """
    return Study(Path(study)).cases(None if data is None else Path(data))
