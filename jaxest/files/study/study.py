"""A study: one file that, with a table of readings, gives a problem for each subject."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Array

from ...families.family import Family
from ...model.checks import Checks
from ...model.problem import Problem
from ...model.signals import Signal
from ...model.system import LinearSystem, System
from ...model.targets import Target
from ...numerics.settings import with_own_settings
from .. import limits
from . import arrays
from .arithmetic import Value
from .constraints import read_constraints
from .data import data_section, read_records, sensor_columns
from .document import (
    BOUNDS_KEYS,
    DESIGN_KEYS,
    names_used,
    ranges_of,
    read_document,
    with_parameters,
)
from .model import MatrixModel
from .oversights import check_event_table, check_plain_table
from .records import Record
from .section import Section
from .sensors import check_keys, read_known, read_limits, read_output, read_sensor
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
        occasion: counted from 1, if an event table resets some subject; else None.
        censored: by sensor, the limit of each reading that CENS marks, where `data` has NaN.
        study: the study with this subject's covariates.
    """

    subject: str | None
    problem: Problem
    data: dict[str, np.ndarray | Signal] | None
    targets: dict[str, Target]
    ts: np.ndarray
    origin: pd.Timestamp | None
    occasion: int | None
    censored: dict[str, np.ndarray]
    study: "Study" = dataclasses.field(repr=False, compare=False)
    _record: Record | None = dataclasses.field(repr=False, compare=False)

    @property
    def label(self) -> str:
        """Words that tell this case from the others; empty if there are none."""
        return _whose(self.subject, self.occasion)

    @property
    def family(self) -> Family | None:
        """Its problems over the parameters' ranges, if there are any. `problem` is the middle."""
        ranges = ranges_of(self.study.top)
        return Family(lambda parameters: self._at(parameters).problem, ranges) if ranges else None

    def _at(self, parameters: Mapping[str, Array]) -> "Case":
        """The case of a member of `family`."""
        return self.study.with_fitted(self, {name: float(x) for name, x in parameters.items()})


class Study:
    """A study file, read and checked with one set of parameters and covariates.

    `start` is the same study at the starts of its fitted parameters.
    """

    def __init__(self, top: Section, start: "Study | None" = None) -> None:
        self.top = top
        self.title, self.unit = top.text("title", top.path.stem), top.text("time_unit", None)
        self.alpha = top.number("alpha", 0.0)
        data_section(top)
        top.section("bounds", {}).only(*BOUNDS_KEYS)
        top.section("design", {}).only(*DESIGN_KEYS)
        self.sensors = top.named("sensors")
        for section in self.sensors.values():
            check_keys(section)
        is_system, before = top.one_of("system", "structure") == "system", start and start.model
        self.model = MatrixModel(top) if is_system else Modes(top, cast(Modes | None, before))
        self.H, self.feedthrough = {}, {}
        for name, section in self.sensors.items():
            self.H[name], self.feedthrough[name] = read_output(section, self.model)
        outputs, states = top.section("outputs", {}), self.model.names.states
        with top.blame():
            limits.at_most("entries of outputs", len(outputs.values) * len(states), limits.CELLS)
            limits.at_most("targets", len(top.section("targets", {}).values), limits.TARGETS)
        self.outputs = {name: one_row(outputs, name, self.model) for name in outputs.values}
        self.outputs = self.outputs or dict(zip(states, np.eye(len(states)), strict=True))

    @with_own_settings
    def with_fitted(self, case: Case, values: Mapping[str, Value]) -> Case:
        """A case with other values, which may be traced, for the parameters that are fitted."""
        top = dataclasses.replace(self.top, covariate=case.study.top.covariate)
        return Study(with_parameters(top, values), case.study).case(case._record)

    def feels(self, sensor: str, doses: Section) -> bool:
        """Whether a table [[system.doses]] changes at once what a sensor reads."""
        H, into = self.H[sensor], arrays.vector(doses, "into", self.model.names.states)
        if "reads" not in self.sensors[sensor]:
            return bool(np.any(np.asarray(H(1.0) if callable(H) else H) @ into))

        def at(x: np.ndarray) -> np.ndarray:
            model = cast(MatrixModel, self.model)
            return model.at(self.sensors[sensor], 1.0, x.tolist()).array("reads")

        with contextlib.suppress(ValueError):
            return not np.array_equal(at(np.ones(len(into))), at(1 + into))
        return True

    def targets(self, name: str, system: System) -> dict[str, Target]:
        """The checked targets of the table [targets.NAME], by label."""
        section = self.top.named("targets")[name]
        targets = read_target(section, name, self.model, (float(system.t0), float(system.t1)))
        with section.blame():
            for target in targets.values():
                target.check(Checks(), cast(LinearSystem, system))
        return targets

    def case(self, record: Record | None) -> Case:
        """The case of one record; without one, the experiment as planned."""
        system, prior = self.model.build(record)
        horizon, sensors, data = (float(system.t0), float(system.t1)), {}, {}
        for name, section in self.sensors.items():
            H, terms = self.H[name], {"feedthrough": self.feedthrough[name]}
            terms["known"] = read_known(section, self.model, H, record, horizon)
            sensors[name], data[name] = read_sensor(section, name, H, record, horizon, **terms)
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
            constraints = read_constraints(self.top, self.model, system)
            problem = Problem(system, prior, sensors, constraints=constraints)
        ts = ts[(ts >= horizon[0]) & (ts <= horizon[1])]
        found = {name: read_limits(section, name, record) for name, section in self.sensors.items()}
        return Case(
            subject=record and record.subject,
            problem=problem,
            data=None if record is None else data,
            targets=targets,
            ts=ts,
            origin=record and record.origin,
            occasion=record and record.occasion,
            censored={name: limit for name, limit in found.items() if limit is not None},
            study=self,
            _record=record,
        )


@with_own_settings
def open_study(
    path: Path, data: Path | None, subjects: list[str] | None = None, most: int | None = None
) -> tuple[list[Case], list[str]]:
    """A case for each subject, or for the first `most` of those named, and notes on the data.

    Without a data file there is one case: the experiment as planned.
    """
    top = read_document(path)
    if data is None:
        if subjects:
            raise ValueError("A subject can be chosen only from a data file.")
        return [Study(with_parameters(top, {})).case(None)], []
    for section in (sensors := top.named("sensors")).values():
        check_keys(section)
    records = read_records(data, top, subjects, most)
    columns, studies = records[0].columns, []
    for name, names in sensor_columns(top).items():
        chosen = columns.selected(sensors[name])
        for column in names:
            if np.isnan(columns.find(column)[1][chosen]).all():
                raise ValueError(f"{data}: {column!r} has no values, for sensor {name!r}.")
    if any(map(columns.table.matches, names_used(top.values) - set(top.parameters))):
        for record in records:
            with naming(_whose(record.subject, record.occasion)):
                own = dataclasses.replace(top, covariate=record.covariate)
                studies.append(Study(with_parameters(own, {})))
    else:
        studies = [Study(with_parameters(top, {}))] * len(records)
    check_event_table(top, records)
    if "events" not in data_section(top):
        check_plain_table(top, records, studies[0].feels)
    cases = []
    for study, record in zip(studies, records, strict=True):
        with naming(_whose(record.subject, record.occasion)):
            cases.append(study.case(record))
    return cases, columns.table.notes


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """An error in the block begins with a case's label, unless that is empty."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if not label:
            raise
        raise ValueError(f"{label}: {error}") from error


def _whose(subject: str | None, occasion: int | None) -> str:
    parts = [subject is not None and f"subject {subject!r}", occasion and f"occasion {occasion}"]
    return ", ".join(filter(None, parts))  # pyright: ignore[reportArgumentType]


def read_study(
    study: str | os.PathLike[str], data: str | os.PathLike[str] | None = None
) -> list[Case]:
    """A study file and its table as one case for each subject, as the command reads them.

    Each case has `.subject`, `.problem`, `.data` and `.targets` (a dict by name), the times `.ts`
    of its rows and the date `.origin` of time 0. Without `data` there is one, as planned.
    """
    return open_study(Path(study), None if data is None else Path(data))[0]
