"""The Kalman filter's prediction, through a record and then onwards from the state at its end.

A sensor's rows are appended to the state. The engine then finds their variance as it finds the
state's, so a sum that the readings determine stays finite even if its terms are diffuse.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import (
    Discretised,
    Sources,
    SqrtState,
    StateSpace,
    discretise,
    initial_root,
    kalman_filter,
    sizes_of,
    smoothed_covariances,
    solve_model,
)
from ..model.problem import Problem
from ..model.request import Request
from ..model.sensors import Points
from ..nonlinear.extended_filter import extended_filter, initial_moments
from ..numerics.batched import matmul, transpose
from ..numerics.indexing import pad
from ..numerics.sqrt import pivoted_cholesky
from ..runtime.fall_back import compiled_estimator
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .outputs import Outputs, rows_of, through_rows

State: TypeAlias = dict[str, Array]
"""As a running filter holds it: the "mean" and "cov" of x and then the states of the input.

A linear filter also has the "root" of the covariance, if "has_root", and its "diffuse" rows.
"""


class Predicted(NamedTuple):
    """A filter at the times of a request, and its state at the end of the horizon."""

    outputs: Outputs
    last: State
    nonlinearity: Float[Array, ""]


def _valued_inputs(problem: Problem) -> int:
    """How many inputs have a value at an instant, and follow x in the engine's state."""
    sizes = sizes_of(problem)
    return sizes.input if sizes.input_states else 0


def _with_outputs(
    problem: Problem, discretised: Discretised, sensor: Points | None, least: int = 0
) -> tuple[StateSpace, Sources, slice]:
    """The model with at least so many states and then the sensor's rows, and where those are."""
    model, sources, n = discretised.model, discretised.sources, problem.system.state_size
    own, nodes = len(model.F), model.F.shape[-1]
    size = max(own, least)
    if sensor is None and size == own:
        return model, sources, slice(n)
    T = jnp.broadcast_to(jnp.eye(size, own)[..., None], (size, own, nodes))
    if sensor is not None:
        rows = jnp.moveaxis(rows_of(sensor, n, _valued_inputs(problem)), 0, -1)
        rows = pad(rows, (0, 0), (0, own - rows.shape[1]))
        T = jnp.concatenate([T, discretised.timeline.place("queries", rows, 0.0)])
    more = (0, len(T) - own)
    unused = jnp.diag(jnp.arange(len(T)) >= own) * model.prior_is_information
    model = dataclasses.replace(
        model,
        prior=pad(model.prior, more, more) + unused,
        F=pad(matmul(T, model.F), (0, 0), more),
        G=matmul(matmul(T, model.G), transpose(T)),
        J=None if model.J is None else pad(model.J, more, more),
        H=pad(model.H, (0, 0), more),
        cache=None,
    )
    b = jnp.concatenate([pad(sources.b[..., :1], more), matmul(T, sources.b[..., 1:])], -1)
    wanted = slice(n) if sensor is None else slice(size, None)
    return model, Sources(b, pad(sources.r, more), sources.y), wanted


def _outputs(problem: Problem, mean: Array, cov: Array, wanted: slice) -> Outputs:
    n, r, valued = problem.system.state_size, problem.system.input_size, _valued_inputs(problem)
    each = mean, jnp.diagonal(cov, 0, 1, 2)
    path = (pad(x[:, : n + valued], (0, 0), (0, r - valued)) for x in each)
    return Outputs(mean[:, wanted], cov[:, wanted, wanted], *path)


def _started_from(
    state: State, model: StateSpace, sources: Sources
) -> tuple[StateSpace, Sources, SqrtState]:
    """The model with `state` in place of its prior, and that state in square-root form."""
    own, size = len(state["mean"]), len(model.F)
    more, cov = (0, size - own), state["cov"]
    # The root holds what is diffuse. The covariance serves the derivatives of the other states.
    is_known = ~jnp.isinf(jnp.diagonal(cov))
    cov = jnp.where(is_known & is_known[:, None], cov, 0.0)
    kept = state["root"][:, :own]
    anew = pad(pivoted_cholesky(lax.stop_gradient(cov), 0).root, (0, len(kept) - own))
    blocks = jnp.where(state["has_root"], kept, anew).reshape(-1, own, own)
    U = pad(blocks, (0, 0), more, (0, size - own + 1)).reshape(-1, size + 1)
    diffuse = pad(state["diffuse"].reshape(-1, own), (0, 0), more).ravel()
    mean = pad(state["mean"], more)[:, None]
    model = model.with_first_transition(jnp.eye(size))
    model = dataclasses.replace(model, prior=pad(cov, more, more), prior_is_information=False)
    sources = sources._replace(b=sources.b.at[..., 0].set(mean).at[..., 1].set(0))
    return model, sources, SqrtState(*lax.stop_gradient((U, mean)), diffuse)


def _extended(
    problem: Problem,
    request: Request,
    sensor: Points | None,
    state: State | None,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[Predicted, RESULTS]:
    n, size = problem.system.state_size, len(initial_moments(problem)[0])
    start = None if state is None else (state["mean"][:size], state["cov"][:size, :size])
    whole, result = extended_filter(problem, request, invalid, route, start)
    mean, cov = whole.mean[:-1], whole.cov[:-1]
    outputs = _outputs(problem, mean, cov, slice(n))
    if sensor is not None:
        rows = rows_of(sensor, n, _valued_inputs(problem))
        outputs = Outputs(*through_rows(rows, mean, cov), *outputs[2:])
    last = {"mean": whole.mean[-1], "cov": whole.cov[-1]}
    return Predicted(outputs, last, whole.nonlinearity), result


@compiled_estimator
def predicted(
    problem: Problem,
    request: Request,
    sensor: Points | None,
    state: State | None,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[Predicted, RESULTS]:
    """The filter at `request.times`, from `state` at t0 or else from the prior."""
    if not problem.is_linear or (state is not None and "root" not in state):
        return _extended(problem, request, sensor, state, invalid, route)
    discretised, least = discretise(problem, request, route), len(state["mean"]) if state else 0
    model, sources, wanted = _with_outputs(problem, discretised, sensor, least)
    if state is None:
        root = initial_root(*lax.stop_gradient((model, sources)))
    else:
        model, sources, root = _started_from(state, model, sources)
    moments, root, diagnostics = kalman_filter(model, sources, root, route=route)
    assert root is not None
    mean, cov, own = moments.mean[..., 0], moments.cov, len(discretised.model.F)
    last = {"mean": mean[-1], "cov": cov[-1], "root": root.U, "diffuse": root.diffuse}
    asked = partial(discretised.at, "queries", nodes_first=True)
    outputs = _outputs(problem, asked(mean), asked(cov), wanted)
    found = Predicted(outputs, last | {"has_root": jnp.array(True)}, jnp.zeros(()))
    return found, discretised.result(invalid, diagnostics, cov[:, :own, :own])


@compiled_estimator
def smoothed(
    problem: Problem,
    request: Request,
    sensor: Points | None,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[Outputs, RESULTS]:
    """The smoother of a linear problem at `request.times`."""
    discretised = discretise(problem, request, route)
    model, sources, wanted = _with_outputs(problem, discretised, sensor)
    solution, of_mean = solve_model(model, sources, route=route)
    cov, of_cov = smoothed_covariances(model, route=route)
    mean, own = discretised.at("queries", solution.x[:, 0]), len(discretised.model.F)
    found = _outputs(problem, mean, discretised.at("queries", cov, nodes_first=True), wanted)
    both = of_mean._replace(inaccurate=of_mean.inaccurate.any() | of_cov.inaccurate.any())
    return found, discretised.result(invalid, both, cov[:, :own, :own])
