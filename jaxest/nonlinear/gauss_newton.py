"""One Gauss-Newton step towards the best path: a linear recovery about the present one.

A direct call takes two programs. One integrates the path. The other is the engine's smoother in
standard form, which then also answers the questions about the result.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..calls.smoothing import last_nodes_at, smoothed_nodes
from ..constrained.optimum import Guess, Linear, optimum
from ..engine import Nodes
from ..model.prepare import has_limits_or_outliers
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensors import Points
from ..model.timed_limits import timed_limits, with_constraints
from ..numerics.indexing import pad
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .dynamics import efforts_of, sample_noise, sample_reading
from .reference import Iterate, Reference, gaps_before, linearised_about, nodes_of, path_through

EVEN_NODES = 33  # beside those at readings and jumps


class AboutPath(NamedTuple):
    """A linearisation, with the path at its nodes."""

    linear: Linear
    nodes: Float[Array, " E"]
    states: Float[Array, "E n"]
    precisions: Float[Array, "E n n"]  # that the reading at each node adds
    result: RESULTS


def _precisions(sensor: Points, missing: Array | None, n: int) -> Float[Array, "N n n"]:
    """H' R^-1 H for each sample of a linear sensor, as if its channels were uncorrelated."""

    def of_sample(i: Array, effort: Array, is_missing: Array) -> Array:
        H = jax.jacfwd(sample_reading(sensor), 1)(i, jnp.zeros(n))
        variance = jnp.diag(sample_noise(sensor)(i, jnp.zeros(len(H))))
        weight = jnp.where(is_missing | (variance == 0), 0.0, effort / variance)
        return jnp.sum(weight[:, None, None] * H[..., None] * H[:, None], axis=0)

    missing = jnp.zeros((len(sensor.ts), 1), bool) if missing is None else missing
    return jax.vmap(of_sample)(jnp.arange(len(sensor.ts)), efforts_of(sensor), missing)


@compiled
def about_path(problem: Problem, request: Request, reference: Reference, route: Route) -> AboutPath:
    """The problem and its data to first order about a path. A failure leaves NaN in them."""
    nodes, n = nodes_of(problem, EVEN_NODES), problem.system.state_size
    path, result = path_through(problem, nodes, reference, route)
    about, missing = linearised_about(problem, path), request.gaps(problem)
    # The smoother needs a node at each of these times. The others are breakpoints or readings.
    times = nodes[-EVEN_NODES:] if reference.inputs is None else gaps_before(problem, nodes)[0]
    data = about.data(problem, request.data or {})
    request = dataclasses.replace(request, data=data, missing=missing, times=times.ravel())
    sensors = about.problem.sensors
    each = [_precisions(sensors[name], missing.get(name), n) for name in sorted(about.predicted)]  # pyright: ignore
    read = jnp.concatenate([*each, jnp.zeros((EVEN_NODES, n, n))])
    precisions = jax.lax.stop_gradient(pad(read, (len(nodes) - len(read), 0)))
    linear = Linear(with_constraints(about.problem, timed_limits(problem)), request)
    return AboutPath(linear, nodes, jax.vmap(path)(nodes), precisions, result)


def solved(
    linear: Linear, guess: Guess, route: Route
) -> tuple[Nodes, Float[Array, ""], RESULTS, Guess]:
    """The best path of a linear problem, its misfit, and the guess for the next such problem."""
    if not has_limits_or_outliers(linear.problem):
        return *smoothed_nodes(*linear, route), guess
    found, result = optimum(*linear, guess, route)
    assert found.nodes is not None
    return found.nodes, found.misfit, result, found.guess


def next_iterate(found: Nodes, t0: Array, nodes: Array, has_inputs: bool) -> Iterate:
    """Where the step ends, from what the smoother `found` for the linear problem."""
    inputs = found.input[: 2 * len(nodes)].reshape(len(nodes), 2, -1) if has_inputs else None
    return found.state[last_nodes_at(found, t0, nodes)], inputs
