"""One step of the running filter: the problem on a stretch of time, filtered from a given state."""

import dataclasses
import operator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import Compared, Discretised, Gate, SqrtState, discretise, initial_root, kalman_filter
from ..model.data import Data
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensor_base import per_sample_fields
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, sum_of
from ..model.system import Jumps
from ..nonlinear.extended_filter import extended_filter
from ..numerics.indexing import pad
from ..numerics.sqrt import pivoted_cholesky
from ..numerics.tolerances import time_rounding
from ..runtime.compile import compiled
from ..runtime.fall_back import compiled_estimator
from ..runtime.results import RESULTS, nan_if_failed
from ..runtime.route import Route
from .gate import gated
from .innovations import compare_extended, compare_interval, compare_samples
from .last_update import Layout, packed

State: TypeAlias = dict[str, Array]
"""The "mean" and "cov" of the augmented state, the "log_likelihood" so far, and the "last_update".

Gradients use those. A linear filter also has the "root" of the covariance and its "diffuse" rows,
which keep the accuracy. The root is out of date unless "has_root". These names are part of the
format of a saved filter.
"""


def _one_sample(sensor: Points, t: Array, index: Array) -> Points:
    """The sensor with one sample at `t`, which has the values of its sample number `index`."""
    for name in per_sample_fields(sensor):
        sensor = eqx.tree_at(operator.attrgetter(name), sensor, replace_fn=lambda x: x[index][None])
    return eqx.tree_at(lambda s: s.ts, sensor, t[None])


@compiled
def restricted(
    problem: Problem,
    start: Array,
    end: Array,
    taken: dict[str, Array | None],
    known: Coefficient | None,
) -> Problem:
    """The problem on (start, end], with the sensors in `taken` alone and a further known term."""
    sensors, system = {}, problem.system
    for name, index in taken.items():
        sensor = problem.sensors[name]
        if isinstance(sensor, Interval):
            ends = tuple(jnp.clip(x, start, end) for x in (sensor.start, sensor.end))
            sensors[name] = eqx.tree_at(lambda s: (s.start, s.end), sensor, ends)
        else:
            sensors[name] = _one_sample(sensor, end, index)  # pyright: ignore[reportArgumentType]
    if system.jumps is not None:
        ts = system.jumps.ts
        earliest = ts - time_rounding(system.t0, ts - system.t0)
        due = (start < earliest) & (earliest <= end)
        sizes = system.jumps.sizes.reshape(-1, system.state_size) * due[:, None]
        jumps = Jumps(ts - jax.lax.stop_gradient(jnp.maximum(ts - end, 0) * due), sizes)
        system = eqx.tree_at(lambda s: s.jumps, system, jumps)
    if known is not None:
        total = sum_of(system.known, system._rate_of(known))
        system = eqx.tree_at(lambda s: s.known, system, total, is_leaf=lambda x: x is None)
    system = eqx.tree_at(lambda s: (s.t0, s.t1), system, (start, end))
    return eqx.tree_at(lambda p: (p.system, p.sensors), problem, (system, sensors))


class Advanced(NamedTuple):
    """The filter at the end of a stretch."""

    state: State
    gate: Gate | None
    taken: Data  # the readings, with NaN for those that were set aside
    nonlinearity: Float[Array, ""]  # of the extended filter at those readings
    misfit: Float[Array, ""]  # likewise


def resumed(discretised: Discretised, state: State) -> tuple[Discretised, SqrtState]:
    """The model of a stretch, whose node 0 holds the present state in place of x0, and its root."""
    model, sources, mean = discretised.model, discretised.sources, state["mean"][:, None]
    (rows, columns), n = state["root"].shape, len(mean)
    U = pivoted_cholesky(lax.stop_gradient(state["cov"]), 0).root
    U = jnp.where(state["has_root"], state["root"], pad(U, (0, rows - n), (0, columns - n)))
    model = model.with_first_transition(jnp.eye(len(model.F)))
    model = dataclasses.replace(model, prior=state["cov"], prior_is_information=False)
    sources = sources._replace(b=sources.b.at[..., 0].set(mean).at[..., 1].set(0))
    root = SqrtState(U, lax.stop_gradient(mean), state["diffuse"])
    return discretised._replace(model=model, sources=sources), root


def _linear_stretch(
    stretch: Problem,
    request: Request,
    state: State | None,
    gate: Gate | None,
    invalid: Array,
    route: Route,
) -> tuple[State, Gate | None, dict[str, Compared], RESULTS]:
    data, end = request.data or {}, stretch.system.t1[None]
    discretised = discretise(stretch, dataclasses.replace(request, times=end), route)
    if state is None:
        root = initial_root(*lax.stop_gradient((discretised.model, discretised.sources)))
    else:
        discretised, root = resumed(discretised, state)
    discretised, gate, rejected = gated(discretised, gate, root)
    model, sources = discretised.model, discretised.sources
    moments, root, diagnostics = kalman_filter(model, sources, root, route=route)
    assert root is not None
    compared, last = {}, moments._replace(mean=moments.mean[-1:], cov=moments.cov[-1:])
    for name, y in data.items():
        if name in rejected:
            one = compare_samples(discretised, moments, name, jnp.asarray(y))
            compared[name] = one._replace(rejected=rejected[name])
        else:
            compared[name] = compare_interval(stretch, discretised, name, y, end, last)
    found = {
        "mean": moments.mean[-1, :, 0],
        "cov": moments.cov[-1],
        "log_likelihood": discretised.log_likelihood(moments),
        "root": root.U,
        "has_root": jnp.array(True),
        "diffuse": root.diffuse,
    }
    return found, gate, compared, discretised.result(invalid, diagnostics, moments.cov)


@compiled_estimator
def filter_stretch(
    stretch: Problem,
    request: Request,
    state: State | None,
    gate: Gate | None,
    invalid: Bool[Array, ""],
    route: Route,
    layout: Layout,
    extended: bool,
) -> tuple[Advanced, RESULTS]:
    """The filter at the end of a stretch, from `state` at its start, or from the prior."""
    data, nonlinearity, misfit = request.data or {}, jnp.zeros(()), jnp.zeros(())
    if extended:
        start = None if state is None else (state["mean"], state["cov"])
        whole, result = extended_filter(stretch, request, invalid, route, start, gate)
        found = {
            "mean": whole.mean[-1],
            "cov": whole.cov[-1],
            "log_likelihood": whole.log_likelihood,
        }
        compared = {name: compare_extended(stretch, request, whole, name) for name in data}
        gate, nonlinearity, misfit = whole.gate, whole.nonlinearity, whole.misfit
        data = {name: jnp.where(compared[name].rejected, jnp.nan, y) for name, y in data.items()}  # pyright: ignore
    else:
        found, gate, compared, result = _linear_stretch(
            stretch, request, state, gate, invalid, route
        )
    found["log_likelihood"] += 0 if state is None else state["log_likelihood"]
    found["last_update"] = packed(layout, compared)
    found, nonlinearity, misfit = nan_if_failed((found, nonlinearity, misfit), result)
    return Advanced(found, gate, data if extended else {}, nonlinearity, misfit), result
