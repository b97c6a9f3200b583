"""A problem's constraints as sensors, whose exact readings must lie between limits."""

import copy
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..engine import sizes_of
from ..model.arrays import as_vector
from ..model.noise import White
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensor_base import SampledSensor
from ..model.sensors import Averages, Points
from ..model.timed_limits import timed_limits
from ..numerics.indexing import pad
from ..numerics.tolerances import time_rounding

AT_INSTANTS, OVER_GAPS = "(limits)", "(limits on the mean input)"  # the names of the added sensors


class Limit(NamedTuple):
    """A sensor whose exact readings must lie between limits, wherever those are `held`."""

    sensor: SampledSensor
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    held: Bool[Array, "T q"]


def limits_the_mean_input(problem: Problem) -> bool:
    """Whether the limited input is white, and so has a mean over a gap but no value at a time."""
    limits = getattr(problem.constraints, "limits", problem.constraints)
    return getattr(limits, "input", None) is not None and not sizes_of(problem).input_states


def limit_shapes(problem: Problem) -> dict[str, tuple[int, int]]:
    """The shape of each `held` in `limits_of`."""
    if (timed := timed_limits(problem)) is None:
        return {}
    system, limits, count = problem.system, timed.limits, len(timed.ts)
    q, r = limits._count(system.state_size), 0 if limits.input is None else system.input_size
    if limits_the_mean_input(problem):
        return {AT_INSTANTS: (count, q), OVER_GAPS: (count - 1, r)}
    return {AT_INSTANTS: (count, q + r)}


def limits_of(problem: Problem) -> dict[str, Limit]:
    """The constraints of a problem as sensors, by name."""
    if (timed := timed_limits(problem)) is None:
        return {}
    system, limits, ts = problem.system, timed.limits, jnp.sort(timed.ts, stable=True)
    n, r, slack = system.state_size, system.input_size, time_rounding(system.t0, ts - system.t0)
    is_first = jnp.diff(ts, prepend=-np.inf) > slack  # a repeated time counts once

    def limit(sensor: SampledSensor, lower: Array, upper: Array, held: Array) -> Limit:
        return Limit(sensor, lower, upper, held & (jnp.isfinite(lower) | jnp.isfinite(upper)))

    G = limits._rows(n)
    of_state = as_vector(limits.lower, len(G)), as_vector(limits.upper, len(G))
    state = limit(Points(ts, G, White(1.0)), *of_state, is_first[:, None])
    if limits.input is None:
        return {AT_INSTANTS: state}
    of_input = as_vector(limits.input[0], r), as_vector(limits.input[1], r)
    if limits_the_mean_input(problem):
        gaps, is_open = (ts[:-1], ts[1:]), is_first[1:]
        terms = {"effort": is_open.astype(ts.dtype), "feedthrough": jnp.eye(r)}
        means = Averages(*gaps, jnp.zeros((r, n)), White(1.0), overlap=1, **terms)
        return {AT_INSTANTS: state, OVER_GAPS: limit(means, *of_input, is_open[:, None])}
    held = is_first
    if system._dt is not None and all(s.feedthrough is None for s in problem.sensors.values()):
        held &= ts < system.t1 - system._dt / 2  # the input at t1 acts on nothing
    held = jnp.hstack([state.held, jnp.tile(held[:, None], r)])
    both = Points(ts, pad(G, (0, r)), White(1.0), feedthrough=pad(jnp.eye(r), (len(G), 0)))
    lower, upper = map(jnp.concatenate, zip(of_state, of_input, strict=True))
    return {AT_INSTANTS: limit(both, lower, upper, held)}


def with_sensors(problem: Problem, sensors: dict[str, SampledSensor]) -> Problem:
    """`problem` with these sensors added or replaced, and without its constraints."""
    changed = copy.copy(problem)
    vars(changed).update(sensors=problem.sensors | sensors, constraints=None)
    return changed


def reading_limits(
    problem: Problem, request: Request, limits: dict[str, Limit], readings: dict[str, Array]
) -> tuple[Problem, Request]:
    """The question in which the sensors of the limits give these readings."""
    missing = request.gaps(problem) | {name: ~limit.held for name, limit in limits.items()}
    request = dataclasses.replace(request, data=(request.data or {}) | readings, missing=missing)
    return with_sensors(problem, {name: limit.sensor for name, limit in limits.items()}), request
