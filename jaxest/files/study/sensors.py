"""The tables [sensors.NAME] of a study file, and their readings from a record."""

from collections.abc import Callable
from typing import TypedDict, Unpack, cast

import numpy as np

from ...model.arguments import CoefficientLike, Numbers
from ...model.hard_sets import Bounded
from ...model.noise import Correlated, Noise, White
from ...model.observation import Observation
from ...model.outliers import Huber, StudentT
from ...model.sensor_base import Sensor
from ...model.sensors import Averages, Interval, Points
from ...model.signals import Coefficient, Signal, shape_of
from . import arrays
from .known import Horizon, read_drives, sum_drives
from .records import Record, TimedValues
from .section import Section
from .structure import Modes, StudyModel

_KINDS = {
    "points": ("ts", "reads", "period", "lloq"),
    "averages": ("ts", "duration", "stamped"),
    "interval": ("start", "end", "hold"),
}
_NOISES = {
    "white": ("sd", "R", "relative"),
    "huber": ("sd", "R", "threshold"),
    "student_t": ("sd", "R", "dof"),
    "correlated": ("sd", "D", "eps", "budget"),
    "bounded": ("error", "lower", "upper"),
}

_ROBUST = {"huber": (Huber, "threshold"), "student_t": (StudentT, "dof")}


class _FurtherTerms(TypedDict):
    feedthrough: Numbers | None
    known: CoefficientLike | None


def check_keys(section: Section) -> tuple[str, str]:
    """The kinds of a sensor and of its noise, once its keys are known to suit them."""
    common = ("kind", "column", "select", "H", "noise", "effort", "feedthrough", "known", "drives")
    section.only(*common, *(key for keys in (*_KINDS.values(), *_NOISES.values()) for key in keys))
    kind = section.choice("kind", list(_KINDS), "points")
    noise = section.choice("noise", list(_NOISES))
    for key in section.values:
        if key not in (*common, *_KINDS[kind], *_NOISES[noise]):
            raise section.fault(f"does not go with kind = {kind!r} and noise = {noise!r}.", key)
    if kind == "interval" and noise in _ROBUST:
        raise section.fault(
            f'{noise!r} needs separate readings: kind = "points" or "averages".', "noise"
        )
    return kind, noise


def read_output(section: Section, model: StudyModel) -> tuple[Coefficient, np.ndarray | None]:
    """What a sensor reads of the state, and of the unknown input (its feedthrough, or None)."""
    if isinstance(model, Modes) and (place := model.feeling_loads(section)):
        if "feedthrough" in section:
            raise section.fault("follows from the sensor's place. Leave it out.", "feedthrough")
        with section.blame("H"):
            return cast(tuple[Coefficient, np.ndarray | None], model.reading(place))
    if "feedthrough" not in section:
        return _read_rows(section, model), None
    if not model.names.inputs:
        message = "the system has no unknown input. For a known one, give the sensor `drives`."
        raise section.fault(message, "feedthrough")
    return _read_rows(section, model), arrays.rows(section, "feedthrough", model.names.inputs)


def read_known(
    section: Section, model: StudyModel, H: Coefficient, record: Record | None, horizon: Horizon
) -> Coefficient | None:
    """The known term of a sensor's readings, or None."""
    channels = arrays.numbered("y", _rows(section, H))
    drives = read_drives(section, lambda s: arrays.vector(s, "into", channels), record, horizon)
    if isinstance(model, Modes) and (place := model.feeling_loads(section)):
        drives += model.drives_felt(place, record, horizon)
    with section.blame():
        given = section.in_time("known", lambda s: arrays.each(s, "known", channels, None))
        return sum_drives(given, drives, record)


def _read_rows(section: Section, model: StudyModel) -> Coefficient:
    """H, which may vary in time, or the expressions under `reads`."""
    if section.one_of("H", "reads", needed=False) != "reads":
        return section.in_time("H", lambda section: model.rows(section, "H"))
    if isinstance(model, Modes):
        raise section.fault("needs a [system]. For a structure, give H.", "reads")
    period = section.array("period", None)
    H = Observation(lambda t, x: model.at(section, t, x).array("reads"), period=period)
    return cast(Coefficient, H)


def _rows(section: Section, H: Coefficient) -> int:
    if isinstance(H, Observation):
        return len(reads) if isinstance(reads := section.values["reads"], list) else 1
    return (1, *shape_of(H))[-2]


def read_sensor(
    section: Section,
    name: str,
    H: Coefficient,
    record: Record | None,
    horizon: Horizon,
    **terms: Unpack[_FurtherTerms],
) -> tuple[Sensor, np.ndarray | Signal | None]:
    """A sensor and its data; without a record, the sensor as planned and None.

    `terms` are its `feedthrough` and `known`.
    """
    kind, noise = check_keys(section)
    m, readings = _rows(section, H), None
    if record is not None:
        columns = section.names("column", [name])
        if len(columns) != m:
            raise section.fault(
                f"H has {m} rows, so `column` must name {m} columns, not {columns}."
            )
        record = record.for_table(section)
        readings = record.readings(columns)
        # The cell of a censored reading holds its limit, which is no reading.
        censored = _censored(record, readings)
        if kind != "points" and censored.any():
            raise section.fault('CENS marks a censored reading, which needs kind = "points".')
        readings = readings._replace(values=np.where(censored, np.nan, readings.values))
    H = H[0] if m == 1 and not callable(H) else H
    with section.blame():
        if kind == "interval":
            return _interval(section, noise, H, readings, record, horizon, **terms)
        if readings is None and "ts" not in section:
            raise section.fault("needs the times of its readings, `ts`, or else a data file.")
        ts = arrays.times(section, "ts") if readings is None else readings.ts

        def grow(array: np.ndarray, fill: float = 1.0) -> np.ndarray:
            # Padding with missing readings would add to the windows that are open at once.
            return record.padded(array, fill) if record and kind == "points" else array

        def sized(key: str) -> np.ndarray:
            """A value for all readings, or from {column = ...} one for each: (N, m)."""
            source = section.values.get(key)
            if not (isinstance(source, dict) and "file" not in source):
                return section.array(key)
            names = section.section(key).only("column").names("column")
            if record is None or readings is None:
                raise section.fault("comes from a column, so it needs a data file.", key)
            return grow(np.column_stack([record.beside(one, readings.rows) for one in names]))

        counts = np.full(m, len(ts)) if readings is None else (~np.isnan(readings.values)).sum(0)
        errors = _noise(section, noise, sized, m, float(counts.sum()))
        effort = sized("effort") if "effort" in section else None
        effort = effort[:, 0] if effort is not None and effort.ndim == 2 else effort
        values = None if readings is None else grow(readings.values, np.nan)
        if kind == "points":
            return Points(grow(ts), H, errors, effort, **terms), values
        duration = sized("duration").squeeze()
        share = {"start": 0.0, "middle": 0.5, "end": 1.0}
        before = share[section.choice("stamped", list(share))]
        starts, ends = ts - before * duration, ts + (1 - before) * duration
        return Averages(starts, ends, H, errors, effort, overlap=None, **terms), values


def _censored(record: Record, readings: TimedValues) -> np.ndarray:
    """(N, 1), which readings are below a limit of quantification."""
    columns, rows = record.columns, readings.rows
    if columns.events is None:
        return np.zeros((len(rows), 1), bool)
    flags, limits = columns.events.censored[rows], columns.events.limit[rows]
    for item, marked, what in (
        ("CENS", flags < 0, "marks a reading above a limit"),
        ("LIMIT", ~np.isnan(limits), "gives a censored reading a second limit"),
    ):
        if marked.any():
            reason = f"{what}, which is not supported. Leave such rows out with `ignore`"
            reason += ", or the column with events = { LIMIT = false }." if item == "LIMIT" else "."
            raise columns.table.fault(rows[marked.argmax()], columns.items[item], reason)
    return flags[:, None] > 0


def read_limits(section: Section, name: str, record: Record | None) -> np.ndarray | None:
    """Shaped like a sensor's data: the limit of each censored reading, NaN elsewhere; or None."""
    if record is None or record.events is None:
        return None
    readings = record.for_table(section).readings(section.names("column", [name]))
    censored = _censored(record, readings)
    limits = np.where(censored, readings.values, np.nan)
    return record.padded(limits, np.nan) if censored.any() else None


def _interval(
    section: Section,
    noise: str,
    H: Coefficient,
    readings: TimedValues | None,
    record: Record | None,
    horizon: Horizon,
    **terms: Unpack[_FurtherTerms],
) -> tuple[Interval, Signal | None]:
    signal = None
    if readings is not None and record is not None:
        if len(readings.ts) < 2:
            raise section.fault(f"needs two readings or more, but has {len(readings.ts)}.")
        # An empty cell between readings is a gap, in which nothing is read.
        ts, values = record.with_gaps(readings)
        horizon = max(horizon[0], ts[0]), min(horizon[1], ts[-1])
        signal = Signal(record.padded(ts), record.padded(values), hold=section.flag("hold"))
    start, end = section.number("start", horizon[0]), section.number("end", horizon[1])
    if noise == "white" and "sd" in section:
        raise section.fault("continuous noise has an intensity, R: sd^2 times the sampling step.")
    m = _rows(section, H)
    errors = _noise(section, noise, section.array, m, m * (end - start))
    return Interval(start, end, H, errors, section.number("effort", None), **terms), signal


def _noise(
    section: Section, kind: str, sized: Callable[[str], np.ndarray], m: int, amount: float
) -> Noise:
    """`amount` is the number of readings, or their duration, over all channels."""
    if kind == "bounded":
        if section.one_of("error", "lower") == "lower":
            return Bounded(sized("lower"), sized("upper"))
        section.one_of("error", "upper")
        return Bounded(-sized("error"), sized("error"))
    if kind in _ROBUST:
        build, key = _ROBUST[kind]
        R = cast(White, _noise(section, "white", sized, m, amount)).R
        return build(R, section.number(key)) if key in section else build(R)
    given = section.one_of("sd", "R" if kind == "white" else "D")
    relative = section.array("relative", None)
    if given == "R":
        return White(section.in_time("R", lambda s: s.array("R")), relative)
    if given == "D":
        budget = section.text("budget", None)
        return Correlated(section.array("D"), section.number("eps"), budget=budget)
    if "eps" in section or "budget" in section:
        raise section.fault("sd sets eps to the number of readings. With eps or budget, give D.")
    sd = section.positive("sd", sized("sd"), zero=kind == "white")
    weight = sd**2 if kind == "white" else sd**-2
    if isinstance(section.values["sd"], dict) and sd.ndim == 2:
        weight = weight[:, None, :] * np.eye(m)
    elif sd.ndim > 1:
        raise section.fault("must be one number, or one for each channel.", "sd")
    return White(weight, relative) if kind == "white" else Correlated(weight, amount or 1.0)
