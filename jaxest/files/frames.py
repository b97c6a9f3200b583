"""pandas in and out: dates as the model's times, and results as tidy frames."""

import dataclasses
import datetime
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import numpy.typing as npt
import pandas as pd

from ..model.signals import Signal
from ..model.targets import Target
from .kinds import Saved, kind_of
from .units import seconds_in

if TYPE_CHECKING:
    import jaxest as je

    from ..filtering.filter import Filtered
    from ..minimax.recovery import Recovery
    from ..minimax.simulate import Simulation

Date = str | datetime.date | np.datetime64
Dates = Date | datetime.timedelta | Sequence[Date] | npt.ArrayLike | pd.DataFrame


@dataclasses.dataclass(frozen=True)
class Clock:
    """Turns dates into the model's times and back.

    Args:
        origin: the date of time 0: a `Timestamp`, a `datetime` or ISO text.
        unit: "ns", "us", "ms", "s", "min", "h", "day", "week" or "year" (365.25 days).
    """

    origin: Date
    unit: str

    def __post_init__(self) -> None:
        seconds_in(self.unit)
        object.__setattr__(self, "origin", _as_dates([self.origin], "origin")[0])

    @property
    def _start(self) -> pd.Timestamp:
        return cast(pd.Timestamp, self.origin)

    def times(self, dates: Dates) -> np.ndarray:
        """Times (N,) from dates or durations, or one from one. A frame stands for its index."""
        single = not pd.api.types.is_list_like(dates)
        if isinstance(dates, pd.DataFrame) or (isinstance(dates, pd.Series) and _numeric(dates)):
            dates = dates.index
        index = pd.Index([dates] if single else dates)
        if not isinstance(index, pd.TimedeltaIndex):
            index = _as_dates(index, "dates")
            if (index.tz is None) != (self._start.tz is None):
                raise ValueError("The dates and the origin must both have a time zone, or neither.")
            index = index - self._start
        ts = np.asarray(index / pd.Timedelta(seconds=1)) / seconds_in(self.unit)
        return ts[0] if single else ts

    def dates(self, ts: npt.ArrayLike) -> pd.DatetimeIndex:
        """The dates of times, to the microsecond unless the unit is shorter than a second."""
        seconds = np.atleast_1d(np.asarray(ts, float)) * seconds_in(self.unit)
        unit = "ns" if seconds_in(self.unit) < 1 else "us"
        ticks = np.round(seconds / seconds_in(unit)).astype(f"timedelta64[{unit}]")
        return pd.DatetimeIndex(self._start + pd.TimedeltaIndex(ticks))

    def signal(self, values: pd.Series | pd.DataFrame, *, hold: bool = False) -> Signal:
        """A series or frame with a date index as a `Signal`, in order of time."""
        ts = self.times(values.index)
        order = np.argsort(ts, kind="stable")
        return Signal(ts[order], values.to_numpy(float, na_value=np.nan)[order], hold=hold)


def _numeric(values: pd.Series | pd.Index) -> bool:
    return pd.api.types.is_numeric_dtype(values)


def _offset(date: object) -> str | None:
    """A date's offset from UTC as it is written, or None."""
    found = re.search(r"\d[T ]\d[\d:.]* ?(Z|[-+][\d:]+)$", str(date).strip())
    return found and found[1]


def _as_dates(values: Sequence[Date] | pd.Index, name: str) -> pd.DatetimeIndex:
    index = pd.Index(values)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if _numeric(index):
        raise ValueError(f"{name} must hold dates, not numbers such as {index[:1].tolist()}.")
    offsets = set() if isinstance(index, pd.DatetimeIndex) else set(map(_offset, index.dropna()))
    if len(offsets) > 1 and None in offsets:
        raise ValueError(f"{name} must all give a time zone, or none of them.")
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=len(offsets) > 1))
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must hold dates, or text such as 2024-01-31 08:00. Other text can be read in "
            "several ways: use read_table, or pandas.to_datetime with a format."
        ) from None
    if dates.hasnans:
        raise ValueError(f"{name}: entry {dates.isna().argmax()} is missing.")
    return dates


def to_frame(
    result: "Recovery | Filtered | Simulation | je.BoundingBox | je.Bounds | je.Design",
    ts: Dates | None = None,
    *,
    targets: dict[str, Target] | None = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    clock: Clock | None = None,
) -> pd.DataFrame:
    """A result as a frame with one row for each quantity and time.

    Args:
        result: from `recover`, `kalman_bucy`, `simulate`, `bounding_box`, `bounds` or `optimise`.
        ts: for `recover`, the times of the states and inputs; dates if there is a `clock`.
        targets: for `recover`, targets by name. With neither these nor `ts`, the rows are x0.
        states: the names of the states, of the entries of x0, or of the directions of `bounds`.
        inputs: the names of the unknown inputs.
        clock: adds the column "date".

    Returns:
        The columns "time" (where there are times) and "quantity", and then "estimate" and "sigma",
        "lower" and "upper", or "value". A design gives its `table()`.
    """
    kind, found = kind_of(result), cast(Saved, result)
    if (ts is not None or targets is not None) and kind != "Recovery":
        raise ValueError("ts and targets go with the result of recover; others have their times.")
    parts = []
    if kind == "Recovery":
        if ts is not None:
            is_dated = clock is not None and np.asarray(ts).dtype.kind not in "fiu"
            ts = np.atleast_1d(clock.times(ts) if clock and is_dated else np.asarray(ts))
            parts += [_tidy(ts, states, "x", estimate=found.state(ts), sigma=found.state_sigma(ts))]
            if found.problem.system.input_size:
                estimate, sigma = found.input(ts), found.input_sigma(ts)
                parts += [_tidy(ts, inputs, "f", estimate=estimate, sigma=sigma)]
        if targets is not None:
            if not isinstance(targets, dict):
                raise ValueError('targets must be a dict by name, such as {"AUC": target}.')
            asked = list(targets.values())
            estimate, sigma = found.estimate(asked), found.sigma(asked)
            parts += [_tidy(None, list(targets), "", estimate=estimate, sigma=sigma)]
        if not parts:
            parts = [_tidy(None, states, "x0_", estimate=found.x0, sigma=found.x0_sigma)]
    elif kind == "Filtered":
        parts = [_tidy(found.ts, states, "x", estimate=found.mean, sigma=found.sigma)]
    elif kind == "Simulation":
        parts = [_tidy(found.ts, states, "x", value=found.state)]
        parts += [] if found.input is None else [_tidy(found.ts, inputs, "f", value=found.input)]
    elif kind == "BoundingBox":
        letter = "x0_" if found.ts is None else "x"
        parts = [_tidy(found.ts, states, letter, lower=found.lower, upper=found.upper)]
    elif kind == "Bounds":
        columns = {key: np.ravel(getattr(result, key)) for key in ("value", "suboptimality")}
        parts = [_tidy(None, states, "direction ", **columns)]
    elif kind == "Design":
        return found.table()
    else:
        raise ValueError(
            "to_frame takes the result of recover, kalman_bucy, simulate, bounding_box, bounds or "
            f"optimise, not a {type(result).__name__}."
        )
    frame = pd.concat(parts, ignore_index=True)
    if clock is not None and "time" in frame:
        frame.insert(1, "date", clock.dates(frame["time"]))
    return frame


def _tidy(
    ts: npt.ArrayLike | None, names: Sequence[str] | None, letter: str, **columns: npt.ArrayLike
) -> pd.DataFrame:
    shape = list(np.shape(next(iter(columns.values()))))
    if shape[:-1] != ([] if ts is None else list(np.shape(ts))) or len(shape) > 2:
        raise ValueError(
            f"to_frame takes one result, not a batch: its values have shape {tuple(shape)}."
        )
    names = [f"{letter}{i + 1}" for i in range(shape[-1])] if names is None else list(names)
    if len(names) != shape[-1]:
        raise ValueError(f"There are {shape[-1]} quantities to name, but the names are {names}.")
    times = {} if ts is None else {"time": np.tile(np.asarray(ts, float), len(names))}
    values = {key: np.asarray(array).T.ravel() for key, array in columns.items()}
    return pd.DataFrame({**times, "quantity": np.repeat(names, math.prod(shape[:-1])), **values})
