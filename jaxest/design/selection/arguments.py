"""The problems and options that `select_sensors` refuses, each with what to do instead."""

import math

import numpy as np

from ...model.problem import Problem
from ...model.sensor_base import SampledSensor, channels
from .costs import Kind, criterion_of
from .limits import Limits
from .readings import Readings, is_singular

_MOST_READINGS = 20_000  # their covariance takes 3.2 GB
_MOST_LOSSES = 20_000  # each is one solve for every set that is judged

_INSTEAD = {
    "c": " For a combination of targets, give that combination as the one target.",
    "Ds": ' For some of the targets, give only those, with "D".',
}


def checked_candidates(problem: Problem, name: str) -> SampledSensor:
    """The sensor whose channels are the candidates."""
    if not isinstance(name, str) or name not in problem.sensors:
        raise ValueError(
            f"sensor must name one of the problem's sensors, {list(problem.sensors)}, but is "
            f"{name!r:.60}."
        )
    if not problem.is_linear:
        raise ValueError(
            "problem is nonlinear, but select_sensors needs a linear system, a matrix as H and no "
            "relative noise. Linearise it about a typical path, or use best_subset."
        )
    if problem.has_hard_bounds:
        raise ValueError(
            f"problem has a {type(problem.prior).__name__} prior, but select_sensors needs errors "
            "in mean square. Give a Gaussian or an Ellipsoid, or use best_subset."
        )
    if not isinstance(sensor := problem.sensors[name], SampledSensor):
        raise ValueError(
            f"sensor {name!r} is an Interval, but the candidates must give separate readings. Use "
            "Averages over short windows, whose variance is the intensity over the window's length."
        )
    if (m := channels(sensor)) * len(sensor.ts) > _MOST_READINGS:
        raise ValueError(
            f"sensor {name!r} has {m} channels at {len(sensor.ts)} times, but select_sensors can "
            f"hold the covariance of only {_MOST_READINGS:,} readings. Take fewer candidates, or "
            "fewer times with a larger effort, or use best_subset."
        )
    return sensor


def checked_kind(criterion: Kind, targets: int) -> Kind:
    """The criterion. For one target they are all its variance."""
    if criterion not in ("A", "D", "E", "worst"):
        raise ValueError(
            f'criterion must be "A", "D", "E" or "worst", but is {criterion!r:.60}.'
            + _INSTEAD.get(str(criterion), "")
        )
    return criterion if targets > 1 else "A"


def check_losses(limits: Limits, failures: int) -> None:
    """A set must not have more ways to fail than can be tried."""
    size = limits.most(np.arange(len(limits.prices)))
    if (ways := math.comb(size, failures)) > _MOST_LOSSES:
        raise ValueError(
            f"failures is {failures}, which {size} channels can suffer in {ways:,} ways, but at "
            f"most {_MOST_LOSSES:,} can be tried for each set. Lower failures or count."
        )


def check_targets(readings: Readings, kind: Kind) -> None:
    """The targets must have an error that the candidates can lower."""
    if kind == "D" and is_singular(readings.prior):
        raise ValueError(
            'With criterion "D" every set costs 0, since one target is known exactly or follows '
            'from the others. Leave that target out, or use "A".'
        )
    if criterion_of(readings.prior, kind) == 0:
        raise ValueError(
            "target is known exactly without any candidate, so every set costs 0. Give the prior "
            "a spread in something that the target depends on."
        )
