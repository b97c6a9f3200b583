"""Estimates against time, with their bands."""

import numpy as np
from matplotlib.axes import Axes

from ..filtering.filter import Filtered
from ..minimax.recovery import Recovery
from ..model.arguments import Numbers, Times
from ..model.discrete import even_times
from ..model.problem import Problem
from ..model.sensor_base import SampledSensor
from ..model.sensors import Interval
from ..model.signals import Signal
from .axes import axes_or_new, plain


def over_horizon(problem: Problem, ts: Times | None) -> np.ndarray:
    """`ts`, or 301 even times over the horizon, or every step of a discrete system."""
    return np.atleast_1d(np.asarray(even_times(problem.system, 301) if ts is None else ts, float))


def component(values: Numbers, index: int, what: str) -> np.ndarray:
    """Column `index` of (len(ts), n) values."""
    values = np.asarray(values)
    if not 0 <= index < values.shape[-1]:
        raise ValueError(f"There is no {what} {index}: count from 0 to {values.shape[-1] - 1}.")
    return values[:, index]


def _band(
    ax: Axes | None, ts: np.ndarray, mean: np.ndarray, sigma: np.ndarray, sigmas: float, label: str
) -> Axes:
    ax = axes_or_new(ax)
    (line,) = ax.plot(ts, mean, label=plain(label))
    if np.isfinite(sigma).any():
        half = np.where(np.isfinite(sigma), sigmas * sigma, np.nan)
        style = {"color": line.get_color(), "alpha": 0.2, "lw": 0}
        ax.fill_between(ts, mean - half, mean + half, label=f"± {sigmas:g} sigma", **style)
    if not np.isfinite(sigma).all():
        ax.plot([], [], " ", label="no band: no finite bound")
    ax.set_xlabel("time")
    ax.legend(fontsize="small")
    return ax


def _readings(ax: Axes, found: Recovery, state: int) -> None:
    """The readings of each channel that reads this state alone."""
    for name, sensor in found.problem.sensors.items():
        data = found.data[name]
        if (
            callable(sensor.H)
            or sensor.H.ndim == 3
            or sensor.known is not None
            or (callable(data) and not isinstance(data, Signal))
        ):
            continue
        H = np.atleast_2d(sensor.H)
        if sensor.feedthrough is not None:
            H = np.hstack([H, np.reshape(sensor.feedthrough, (len(H), -1))])
        for channel, row in enumerate(H):
            if row[state] == 0 or np.count_nonzero(row) > 1:
                continue
            if isinstance(sensor, Interval) and isinstance(data, Signal):
                ys = np.reshape(data.values, (len(data.ts), -1))[:, channel] / row[state]
                inside = (data.ts >= sensor.start) & (data.ts <= sensor.end)
                ax.plot(data.ts, np.where(inside, ys, np.nan), "k", lw=0.5, label=plain(name))
            elif isinstance(sensor, SampledSensor):
                ys = np.asarray(data)[:, channel] / row[state]
                if sensor._integrators:
                    ax.hlines(ys, sensor._starts, sensor.ts, "k", label=plain(name))
                else:
                    size = 4 if len(ys) < 100 else 1
                    ax.plot(sensor.ts, ys, "ko", ms=size, label=plain(name))


def recovered_state(
    found: Recovery,
    state: int = 0,
    *,
    ts: Times | None = None,
    sigmas: float = 1.0,
    label: str = "recovered",
    ax: Axes | None = None,
) -> Axes:
    """Draw one component of the state, `sigmas` guaranteed errors about it, and its readings."""
    ts = over_horizon(found.problem, ts)
    mean, sigma = (component(f(ts), state, "state") for f in (found.state, found.state_sigma))
    ax = _band(ax, ts, mean, sigma, sigmas, label)
    _readings(ax, found, state)
    ax.legend(fontsize="small")
    return ax


def recovered_input(
    found: Recovery,
    input: int = 0,
    *,
    ts: Times | None = None,
    sigmas: float = 1.0,
    label: str = "recovered input",
    ax: Axes | None = None,
) -> Axes:
    """Draw one component of the unknown input, with a band unless it is white."""
    ts = over_horizon(found.problem, ts)
    mean, sigma = (component(f(ts), input, "input") for f in (found.input, found.input_sigma))
    return _band(ax, ts, mean, sigma, sigmas, label)


def filtered_state(
    filtered: Filtered,
    state: int = 0,
    *,
    sigmas: float = 2.0,
    label: str = "filtered",
    ax: Axes | None = None,
) -> Axes:
    """Draw one component of a filter's estimate, with the band that the filter claims."""
    order = np.argsort(np.asarray(filtered.ts))
    mean, sigma = (component(x, state, "state")[order] for x in (filtered.mean, filtered.sigma))
    return _band(ax, np.asarray(filtered.ts)[order], mean, sigma, sigmas, label)
