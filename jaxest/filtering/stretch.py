"""One step of the running filter: the problem on a stretch of time, filtered from a given state."""

import dataclasses
import operator
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import SqrtState, discretise, initial_root, kalman_filter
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

State: TypeAlias = dict[str, Array]
"""The "mean" and "cov" of the augmented state, and the "log_likelihood" so far.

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


@compiled_estimator
def filter_stretch(
    stretch: Problem,
    data: Data,
    alpha: Float[Array, ""],
    horizon: Float[Array, ""] | None,
    state: State | None,
    invalid: Bool[Array, ""],
    route: Route,
    extended: bool,
) -> tuple[tuple[State, Float[Array, ""], Float[Array, ""]], RESULTS]:
    """The state at the end of a stretch, from `state` at its start, or from the prior.

    With it come the extended filter's nonlinearity and misfit at the stretch's readings.
    """
    request = Request(centred=True, data=data, alpha=alpha, horizon=horizon)
    so_far = 0 if state is None else state["log_likelihood"]
    if extended:
        start = None if state is None else (state["mean"], state["cov"])
        whole, result = extended_filter(stretch, request, invalid, route, start)
        total = so_far + whole.log_likelihood
        found = {"mean": whole.mean[-1], "cov": whole.cov[-1], "log_likelihood": total}
        return nan_if_failed((found, whole.nonlinearity, whole.misfit), result), result
    discretised = discretise(stretch, request, route)
    model, sources = discretised.model, discretised.sources
    if state is None:
        root = initial_root(*lax.stop_gradient((model, sources)))
    else:  # node 0 now holds the present state, and the first span no longer maps x0 to it
        mean = state["mean"][:, None]
        (rows, columns), n = state["root"].shape, len(mean)
        U = pivoted_cholesky(lax.stop_gradient(state["cov"]), 0).root
        U = jnp.where(state["has_root"], state["root"], pad(U, (0, rows - n), (0, columns - n)))
        root = SqrtState(U, lax.stop_gradient(mean), state["diffuse"])
        model = model.with_first_transition(jnp.eye(len(model.F)))
        model = dataclasses.replace(model, prior=state["cov"], prior_is_information=False)
        sources = sources._replace(b=sources.b.at[..., 0].set(mean).at[..., 1].set(0))
    moments, root, diagnostics = kalman_filter(model, sources, root, route=route)
    assert root is not None
    found = {
        "mean": moments.mean[-1, :, 0],
        "cov": moments.cov[-1],
        "log_likelihood": so_far + discretised.log_likelihood(moments),
        "root": root.U,
        "has_root": jnp.array(True),
        "diffuse": root.diffuse,
    }
    result = discretised.result(invalid, diagnostics, moments.cov)
    return (nan_if_failed(found, result), jnp.zeros(()), jnp.zeros(())), result
