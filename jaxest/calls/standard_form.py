"""Direct calls in a standard form, so that similar questions share one compiled program.

Records are padded to standard lengths. A small problem is also solved for one target of each common
kind, and for each component of x0, whichever was asked: that costs far less than compiling again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..engine import Sizes, sizes_of
from ..model.padding import pad_sensors, pad_signals
from ..model.priors import Ellipsoid
from ..model.problem import Problem, mean_square_prior, sampled_sensors
from ..model.request import Request
from ..model.sensor_base import channels
from ..model.targets import Functional, InputAt, InputMean, StateAt, StateIntegral, Target
from ..model.timed_limits import TimedLimits, with_constraints
from ..numerics.batched import SMALL
from ..numerics.settings import working_dtype
from ..runtime.compile import is_small
from ..runtime.fall_back import forms_of
from ..runtime.host import concrete, is_direct_call, is_traced, reshaped
from ..runtime.padding import first_rows, pad_readings, pad_times
from ..runtime.plain import short_cuts
from ..runtime.route import Form, Route


def _is_paddable(problem: Problem, request: Request, route: Route) -> bool:
    # With many states, or in a dense system, an extra step is no longer cheap.
    cheap = sizes_of(problem).total <= SMALL and route.form is not Form.DENSE and short_cuts.value
    return cheap and is_direct_call(problem, request)


def padded(problem: Problem, request: Request, route: Route) -> tuple[Problem, Request]:
    """The same question with standard numbers of samples, knots and times, in a direct call."""
    request = with_known_prior(problem, request)
    if not _is_paddable(problem, request, route):
        return problem, request
    sensors = {name: s for name, s in sampled_sensors(problem).items() if len(s.ts)}

    def per_sample(values: Any, fill: Any) -> Any:
        return values and values | {name: pad_readings(values[name], fill) for name in sensors}

    missing = request.missing
    if missing is not None or request.data is None:
        none = {name: np.zeros((len(s.ts), channels(s)), bool) for name, s in sensors.items()}
        missing = per_sample(none | (missing or {}), True)
    request = dataclasses.replace(
        request,
        data=per_sample(request.data, np.nan),
        missing=missing,
        weights=per_sample(request.weights, 0),
        times=None if request.times is None else pad_times(request.times),
    )
    problem = pad_sensors(problem)
    if isinstance(limits := problem.constraints, TimedLimits):
        problem = with_constraints(problem, TimedLimits(limits.limits, pad_times(limits.ts)))
    return pad_signals((problem, request))


def routes_in_turn(route: Route, *arguments: Any) -> list[Route]:
    """The routes for an iteration: a direct call compiles square roots only if it needs them."""
    return forms_of(route, small=False) if is_direct_call(arguments) else [route]


def at_own_times(values: Any, request: Request) -> Any:
    """Arrays with a row for each padded time, cut back to the times of `request`."""
    assert request.times is not None
    return first_rows(values, len(request.times))


@functools.lru_cache(maxsize=16)
def _blank_targets(
    sizes: Sizes, k: int, t0: float, t1: float, dtype: Any
) -> tuple[tuple[Target, ...], tuple[Target, ...]]:
    """A target of each kind that a problem allows, with weights of zero; and the k parts of x0.

    They are kept, for each working `dtype`, since building them takes longer than the smoother.
    """
    n, r, input_states, _ = sizes
    blanks: list[Target] = [
        Functional(np.zeros(k)),
        StateAt(np.zeros(n), t0),
        StateIntegral(np.zeros(n), t0, t1),
    ]
    blanks += [InputMean(np.zeros(r), t0, t1)] if r else []
    blanks += [InputAt(np.zeros(r), t0)] if input_states else []
    return tuple(blanks), tuple(map(Functional, np.eye(k)))


def _with_data_of_zero(problem: Problem, request: Request) -> Request:
    """A request without data, as one with readings of zero, unless that would cost more work."""
    centres = problem.system.known, mean_square_prior(problem).f0
    if request.centred or request.missing is None or any(map(callable, centres)):
        return request
    if set(request.missing) != set(problem.sensors) or any(map(callable, request.missing.values())):
        return request
    masks: Any = request.missing
    data = {name: np.where(mask, np.nan, 0).astype(working_dtype()) for name, mask in masks.items()}
    return dataclasses.replace(request, centred=True, data=data, missing=None)


def with_known_prior(problem: Problem, request: Request) -> Request:
    """`request`, with `proper_prior` set if the value of Q0 can be read and shows that."""
    prior = problem.prior
    if (
        not isinstance(prior, Ellipsoid)
        or prior.Q2 is not None
        or is_traced(Q0 := concrete(prior.Q0))
    ):
        return request
    Q0 = np.asarray(Q0)
    weights = np.diagonal(Q0) if Q0.ndim == 2 else Q0
    proper = bool(np.all((weights > np.finfo(Q0.dtype).tiny ** 0.5) & np.isfinite(weights)))
    if proper and Q0.ndim == 2:  # it must be safe to invert, whatever the units
        scaled = Q0 / np.sqrt(weights) / np.sqrt(weights)[:, None]
        proper = bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-3)
    return dataclasses.replace(request, proper_prior=proper)


class StandardForm(NamedTuple):
    """A question in standard form, and where its answers are found."""

    problem: Problem
    request: Request
    columns: list[int]  # where each column of the original request is in `request`
    x0_columns: list[int]  # those added for the components of x0; empty unless the call is small


def standard_form(problem: Problem, request: Request, route: Route) -> StandardForm:
    """The standard form of a direct call. Under a transformation, the question is left as it is."""
    own, request = list(range(request.columns)), with_known_prior(problem, request)
    if not _is_paddable(problem, request, route):
        return StandardForm(problem, request, own, [])
    problem, request = padded(problem, request, route)
    if not (route.form is Form.EITHER and is_small((problem, request))):
        return StandardForm(problem, request, own, [])
    k, horizon = problem.system.initial_size, map(float, (problem.system.t0, problem.system.t1))
    blanks, parts_of_x0 = _blank_targets(sizes_of(problem), k, *horizon, working_dtype())
    targets, places = list(blanks), []
    kinds = [jax.tree.structure(blank) for blank in targets]
    for target in request.targets:
        kind = jax.tree.structure(target)
        if kind not in kinds or kinds.index(kind) in places:
            return StandardForm(problem, request, own, [])
        places.append(place := kinds.index(kind))
        targets[place] = jax.tree.map(
            lambda x, blank: reshaped(x, blank.shape), target, targets[place]
        )
    data_columns, request = [0] if request.centred else [], _with_data_of_zero(problem, request)
    request = dataclasses.replace(request, targets=(*targets, *parts_of_x0))
    columns = data_columns + [request.centred + place for place in places]
    return StandardForm(problem, request, columns, list(range(request.columns))[-k:])
