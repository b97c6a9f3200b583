"""Whether the residuals of a fit are white, and whether its experiments agree."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from ..model.options import whole
from .likelihood import Record

if TYPE_CHECKING:
    import pandas

_LEVEL = 0.01  # a smaller p-value is remarked on
_LONG_RUN = 5  # of outliers, which chance alone seldom gives


def channels_of(
    residuals: Sequence[Record], times: Sequence[Record], is_list: bool
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By label, the times and the residuals of each channel's quantified readings, in order."""
    found = {}
    for i, (one, ts) in enumerate(zip(residuals, times, strict=True)):
        for name, z in one.items():
            order = np.argsort(np.asarray(ts[name]), kind="stable")
            for j, column in enumerate(np.asarray(z)[order].T):
                label = (f"{i}: " if is_list else "") + name + (f"[{j}]" if z.shape[1] > 1 else "")
                read = ~np.isnan(column)
                found[label] = np.asarray(ts[name])[order][read], column[read]
    return found


def _chance_of(explained: float, terms: int, left: float, freedom: int) -> float:
    """The p-value of an F-test. What is smaller than the model's own noise is no finding."""
    import scipy.stats

    if explained <= terms:
        left = max(left, freedom)
    return float(scipy.stats.f.sf(explained / terms / max(left / freedom, 1e-30), terms, freedom))


def whiteness(
    residuals: Sequence[Record], times: Sequence[Record], is_list: bool, lags: int | None
) -> "pandas.DataFrame":
    """Ljung and Box's statistic and the mean of each channel, with their p-values."""
    import pandas
    import scipy.stats

    lags, rows = None if lags is None else whole(lags, "lags"), {}
    for label, (_, z) in channels_of(residuals, times, is_list).items():
        count, statistic = len(z), np.nan
        used = min(lags or max(min(10, count // 5), 1), count - 1)
        if used > 0 and np.ptp(z) > 0:
            c = z - z.mean()
            terms = [(c[k:] @ c[:-k] / (c @ c)) ** 2 / (count - k) for k in range(1, used + 1)]
            statistic = count * (count + 2) * sum(terms)
        rms, mean = (np.sqrt(np.mean(z**2)), z.mean()) if count else (np.nan, np.nan)
        p, p_mean = scipy.stats.chi2.sf(statistic, used), np.nan
        if count > 1:
            p_mean = _chance_of(count * mean**2, 1, np.sum((z - mean) ** 2), count - 1)
        rows[label] = count, rms, max(used, 0), statistic, p, mean, p_mean
    columns = ["readings", "rms", "lags", "statistic", "p", "mean", "p_mean"]
    return pandas.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("sensor")


def are_patterned(table: "pandas.DataFrame") -> np.ndarray:
    """Which channels in the table of `whiteness` fail either test."""
    return (table[["p", "p_mean"]].to_numpy() < _LEVEL).any(1)


def whiteness_remarks(table: "pandas.DataFrame") -> list[str]:
    """A sentence for each channel in the table of `whiteness` that has readings."""
    lines, read = [], table.query("readings > 0")[["rms", "p", "mean", "p_mean"]]
    for label, (rms, p, mean, p_mean) in read.iterrows():
        if p_mean < _LEVEL:
            verdict = f"offset by {mean:.3g} (p = {p_mean:.2g})"
        else:
            verdict = f"{'not white' if p < _LEVEL else 'white'} (p = {p:.2g})"
            verdict = verdict if p >= 0 else "too few to test"
        lines.append(f"Residuals of {label}: rms {rms:.3g}, {verdict}.")
    return lines


def outlier_remarks(weights: Sequence[Record], times: Sequence[Record], is_list: bool) -> list[str]:
    """A sentence for each channel that has readings with less than half of the usual weight."""
    lines = []
    for label, (ts, weight) in channels_of(weights, times, is_list).items():
        if not (is_low := weight < 0.5).any():
            continue
        line = (
            f"{is_low.sum()} of {len(ts)} readings of {label} have a weight below 0.5. The least "
            f"is {weight.min():.2g}, at t = {ts[weight.argmin()]:.12g}."
        )
        longest = max(len(list(run)) for low, run in itertools.groupby(is_low) if low)
        if longest >= _LONG_RUN:
            line += f" {longest} come in a row: check the sensor and the model there."
        lines.append(line)
    return lines


def prior_remarks(names: Sequence[str], values: np.ndarray, priors: ArrayLike) -> list[str]:
    """A sentence for each estimate that its prior makes implausible."""
    mean, sd, is_log = np.asarray(priors)
    with np.errstate(all="ignore"):
        distances = abs(np.where(is_log, np.log(values), values) - mean) / sd
    return [
        f"{name} lies {distance:.3g} standard deviations from the mean of its prior"
        + (", which is that of its logarithm." if log else ".")
        for name, distance, log in zip(names, distances, is_log, strict=True)
        if 3 < distance < np.inf
    ]


def _left_by_line(ts: np.ndarray, z: np.ndarray, degree: int) -> np.ndarray:
    """The sum of squares and the degrees of freedom that a level, or a line in time, leaves."""
    terms = np.vander((ts - ts.mean()) / (np.ptp(ts) or 1.0), degree + 1)
    line, _, rank, _ = np.linalg.lstsq(terms, z)
    return np.array([np.sum((z - terms @ line) ** 2), len(z) - rank])


def pooling_remarks(residuals: Sequence[Record], times: Sequence[Record]) -> list[str]:
    """A sentence if the experiments' residuals have levels or trends of their own.

    It is an analysis of variance: a line for each experiment against one for all, by channel.
    """
    channels: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for one, own_times in zip(residuals, times, strict=True):
        for label, (ts, z) in channels_of([one], [own_times], False).items():
            if len(z):
                channels.setdefault(label, []).append((ts - ts[0], z.astype(float)))
    chances = []
    for each, degree in itertools.product(channels.values(), (0, 1)):
        left, freedom = np.sum([_left_by_line(ts, z, degree) for ts, z in each], axis=0)
        all_times, all_residuals = map(np.concatenate, zip(*each, strict=True))
        shared = _left_by_line(all_times, all_residuals, degree)
        if shared[1] > freedom > 0:
            chances.append(_chance_of(shared[0] - left, shared[1] - freedom, left, freedom))
    if not chances or (p := min(chances) * len(chances)) >= _LEVEL:
        return []
    return [
        f"The subjects or experiments differ by more than their noise (p = {p:.2g}), so the "
        "standard errors are too small. Fit each on its own, or give each its own parameters or "
        "a random start."
    ]
