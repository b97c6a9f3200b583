"""How the state of a moving horizon moves over one update.

That state is the filter's own. If the input is limited, and is white or in discrete time, it ends
with the mean of the input over the update.
"""

import copy
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import Diagnostics, discretise, jump_sizes, sizes_of, timeline_of
from ..forecasting.next_input import holds_next_input, is_input_felt
from ..model.arrays import as_columns
from ..model.noise import White
from ..model.problem import Problem, mean_square_prior
from ..model.request import Request
from ..model.sensors import Averages
from ..model.signals import value_at
from ..model.system import Jumps, NonlinearSystem, System
from ..nonlinear.dynamics import right_side
from ..nonlinear.extended_filter import dynamics_of
from ..nonlinear.moment_equations import Flow, Gap, flow_over
from ..nonlinear.moment_steps import AugmentedMap
from ..numerics.batched import matmul, matvec
from ..numerics.indexing import pad
from ..numerics.loops import steps_first
from ..runtime.results import RESULTS
from ..runtime.route import Route


def filter_states(problem: Problem) -> int:
    """How many states x and the input's own have together."""
    sizes = sizes_of(problem)
    return sizes.state + sizes.input_states


def mean_inputs(problem: Problem) -> int:
    """How many states follow those."""
    sizes, is_limited = sizes_of(problem), getattr(problem.constraints, "input", None) is not None
    return sizes.input * (is_limited and (problem.system._dt is not None or not sizes.input_states))


def _with(problem: Problem, **parts: object) -> Problem:
    changed = copy.copy(problem)
    vars(changed).update(constraints=None, **parts)
    return changed


def _exact_flow(stretch: Problem, request: Request, z: Array, route: Route) -> tuple[Flow, RESULTS]:
    """A linear system's, from the engine. States beyond the filter's are the input's integral."""
    system, sensors, size = stretch.system, {}, len(z)
    if r := size - filter_states(stretch):
        terms = {"effort": system.t1 - system.t0, "feedthrough": jnp.eye(r), "overlap": 1}
        blind = jnp.zeros((r, system.state_size))
        sensors["input"] = Averages(system.t0, system.t1, blind, White(1.0), **terms)
    discretised = discretise(_with(stretch, sensors=sensors), request, route)
    F, G, b = discretised.model.F, discretised.model.G, discretised.sources.b

    def advance(flow: Flow, span: tuple[Array, Array, Array]) -> tuple[Flow, None]:
        F, G, b = span
        return flow.then(Flow(matvec(F, flow.x) + b, F, G, flow.failed)), None

    # The first span maps x0 to the state at t0.
    spans = steps_first((F[:size, :size, 1:], G[:size, :size, 1:], b[:size, 0, 2:]))
    unchecked = Diagnostics(jnp.array(False), jnp.array(False))
    return lax.scan(advance, Flow.starting_at(z), spans)[0], discretised.result(False, unchecked)


class _Field(eqx.Module):
    """A system's field, with further states that it leaves alone."""

    system: System

    def __call__(self, t: Float[Array, ""], z: Float[Array, " n+r"]) -> Float[Array, " n+r"]:
        n = self.system.state_size
        return pad(right_side(self.system, t, z[:n]), (0, len(z) - n))


class _Gain(eqx.Module):
    """B, and below it the identity."""

    system: System

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "n+r r"]:
        B = as_columns(value_at(self.system.B, t))  # pyright: ignore[reportArgumentType]
        return jnp.vstack([B, jnp.eye(B.shape[1])])


def _with_integral(system: System) -> NonlinearSystem:
    """The system whose further states integrate the input."""
    n, r, jumps = system.state_size, system.input_size, system.jumps
    jumps = jumps and Jumps(jumps.ts, pad(jumps.sizes.reshape(-1, n), (0, 0), (0, r)))
    times = {"t0": system.t0, "t1": system.t1, "breaks": system.breaks}
    return NonlinearSystem(_Field(system), n + r, _Gain(system), jumps=jumps, **times)


def _linearised_flow(
    stretch: Problem, request: Request, z: Array, P: Array, route: Route
) -> tuple[Flow, RESULTS]:
    """That of the extended filter, likewise."""
    if len(z) > filter_states(stretch):
        stretch = _with(stretch, system=_with_integral(stretch.system))
    system, (field, longest) = stretch.system, dynamics_of(stretch, request, z)
    if isinstance(field, AugmentedMap):
        flow = field.flow(z, jnp.zeros(()), system.t1 - system.t0)
        return flow, field.result(flow.failed)

    def advance(flow: Flow, piece: tuple[Array, ...]) -> tuple[Flow, None]:
        start, end, passed, jump = piece
        only = eqx.tree_at(lambda x: x.only, field, passed, is_leaf=lambda x: x is None)
        gap = Gap(only, system.t0 + start, end - start, longest)
        later = flow_over(flow.x, flow.covariance(P), gap, route=route)
        return flow.then(later._replace(x=later.x + jump)), None

    if len(field.ts) or system.jumps is not None:
        timeline, passed = timeline_of(system, [field], {}, {"jumps": system.jumps})
        pieces = timeline.starts, timeline.times, passed[0], jump_sizes(system, timeline, len(z)).T
        flow = lax.scan(advance, Flow.starting_at(z), jax.tree.map(lambda x: x[1:], pieces))[0]
    else:
        only = eqx.tree_at(lambda x: x.only, field, jnp.zeros((), int), is_leaf=lambda x: x is None)
        flow = flow_over(z, P, Gap(only, system.t0, system.t1 - system.t0, longest), route=route)
    return flow, field.result(flow.failed)


def _fresh_input(stretch: Problem, size: int) -> tuple[Bool[Array, " size"], Array]:
    """Which states carry over into a discrete step, and the covariance that replaces the others.

    The white input of a step is drawn when it is taken, as the problem may since have changed.
    """
    system, (n, r, *_) = stretch.system, sizes_of(stretch)
    if not holds_next_input(stretch):
        return jnp.ones(size, bool), jnp.zeros((size, size))
    is_fresh = (system.t1 > system.t0) & ~is_input_felt(stretch)
    V = cast(Array, mean_square_prior(stretch)._initial_input(system.t0, r, False))
    return (jnp.arange(size) < n) | ~is_fresh, pad(is_fresh * V, (n, 0), (n, 0))


def motion(
    stretch: Problem, horizon: Array, z: Float[Array, " N"], P: Float[Array, "N N"], route: Route
) -> tuple[tuple[Float[Array, "N N"], Float[Array, "N N"], Float[Array, " N"]], RESULTS]:
    """F, G and b over a stretch, to first order about the path from z. P sets the tolerances."""
    system, own, r = stretch.system, filter_states(stretch), mean_inputs(stretch)
    request = Request(centred=True, horizon=horizon)
    size = own if system._dt is not None else own + r
    z, P = pad(z[:own], (0, size - own)), pad(P[:own, :own], (0, size - own), (0, size - own))
    if system._function is None:
        flow, result = _exact_flow(stretch, request, jnp.zeros_like(z), route)
        F, G, b = flow.F[:, :own], flow.G, flow.x
    else:
        flow, result = _linearised_flow(stretch, request, z, P, route)
        F, G, b = flow.F[:, :own], flow.G, flow.x - matvec(flow.F, z)
    if system._dt is None:
        length = system.t1 - system.t0
        scale = jnp.where(jnp.arange(size) < own, 1.0, 1 / jnp.where(length > 0, length, 1.0))
        F, G, b = scale[:, None] * F, scale[:, None] * G * scale, scale * b
    else:  # there is one step if the input is limited
        n, (kept, V) = system.state_size, _fresh_input(stretch, own)
        centre, F = mean_square_prior(stretch).f0, jnp.vstack([F, jnp.eye(r, own, n)])
        b = jnp.append(
            b, jnp.zeros(r) + (value_at(centre, system.t0) if r and centre is not None else 0)
        )
        F, G = F * kept, pad(G, (0, r), (0, r)) + matmul(matmul(F, V), F.T)
    return (pad(F, (0, 0), (0, r)), G, b), result
