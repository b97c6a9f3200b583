"""The paths from which the search for the best one starts."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..model.hard_sets import Box
from ..model.noise import White
from ..model.outliers import RobustNoise
from ..model.problem import Problem, sensors_of_kind
from ..model.request import Request
from ..model.sensors import Points
from ..model.signals import Signal
from ..model.system import NonlinearSystem
from ..model.timed_limits import timed_limits, with_constraints
from ..numerics.loops import if_needed
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .dynamics import initial_state
from .extended_filter import extended_filter, initial_moments, why_not_filtered
from .gauss_newton import EVEN_NODES
from .reference import Iterate, Reference, nodes_of
from .steps import step_rows

# How far each pair of starts lies from the prior's centre, in its sigmas, and whether it filters.
_PAIRS = ((0.6, True), (0.3, False), (1.5, True), (0.1, True), (1.0, False), (0.02, True))
STARTS = 2 + 2 * len(_PAIRS)

Start: TypeAlias = Float[Array, " k"] | Signal  # a user's own: x0, or a path


def _shifts(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each start's shift in sigmas, and whether it filters. The first two are not shifted."""
    draws = np.random.RandomState(0).normal(size=(len(_PAIRS), n))
    draws = np.sign(draws) * (0.5 + np.abs(draws) / 2) * np.array([[far] for far, _ in _PAIRS])
    shifts = np.vstack([np.zeros((2, n)), np.stack([draws, -draws], 1).reshape(-1, n)])
    return shifts, np.append([True, False], np.repeat([filters for _, filters in _PAIRS], 2))


def blank_path(problem: Problem, zero: Array) -> Iterate:
    """States and inputs that are all `zero`."""
    system = problem.system
    count = EVEN_NODES + step_rows(problem) + (0 if system.jumps is None else len(system.jumps.ts))
    count += sum(len(sensor.ts) for sensor in sensors_of_kind(problem, Points).values())
    # A linear system is linearised only at its readings, so the path between them does not matter.
    has_inputs = isinstance(system, NonlinearSystem) and system.B is not None
    inputs = zero + np.zeros((count, 2, system.input_size), zero.dtype) if has_inputs else None
    return zero + np.zeros((count, system.state_size), zero.dtype), inputs


def _plain(problem: Problem) -> Problem:
    """The problem without its limits, and with squares for every loss."""
    is_robust = lambda x: isinstance(x, RobustNoise)
    squares = lambda x: White(x.R) if is_robust(x) else x
    return jax.tree.map(squares, with_constraints(problem, None), is_leaf=is_robust)


def _within_limits(problem: Problem, states: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """The nearest states in a `Box` of constraints, outside which a field may have no value."""
    timed = timed_limits(problem)
    if timed is None or not isinstance(box := timed.limits, Box):
        return states
    return jnp.clip(states, box.lower, box.upper)


@compiled
def own_path(problem: Problem, start: Start) -> Reference:
    """The path that a user gave, or the one that runs free from their x0."""
    nodes = nodes_of(problem, EVEN_NODES)
    states, inputs = blank_path(problem, jnp.zeros_like(nodes[0]))
    if isinstance(start, Signal):
        return Reference(jax.vmap(start)(nodes), inputs, jnp.array(False), states[0])
    shift = initial_state(problem, start) - initial_state(problem)
    return Reference(states, inputs, jnp.array(True), shift)


@compiled
def starting_path(
    problem: Problem, request: Request, number: Int[ArrayLike, ""], route: Route
) -> Reference:
    """One of the `STARTS`: the extended filter's path, or one that runs free from its x0."""
    nodes, n = nodes_of(problem, EVEN_NODES), problem.system.state_size
    mean, cov = initial_moments(problem)
    shift, filters = (jnp.asarray(x)[number] for x in _shifts(len(mean)))
    sigma = jnp.sqrt(jnp.diag(cov))
    shift *= jnp.where(jnp.isfinite(sigma), sigma, jnp.where(mean == 0, 1.0, jnp.abs(mean)))
    (states, inputs), runs_free = blank_path(problem, jnp.zeros_like(nodes[0])), jnp.array(True)

    def filtered() -> tuple[Array, Array]:
        asked = dataclasses.replace(request, times=nodes)
        found, result = extended_filter(_plain(problem), asked, False, route, (mean + shift, cov))
        failed = result != RESULTS.successful
        return jnp.where(failed, 0.0, found.mean[:-1, :n]), failed

    if why_not_filtered(_plain(problem)) is None:
        states, runs_free = if_needed(filters, filtered, (states, runs_free))
    shift = shift[:n]
    if problem.constraints is not None:
        centre = initial_state(problem)
        states, shift = (
            _within_limits(problem, states),
            _within_limits(problem, centre + shift) - centre,
        )
    return Reference(states, inputs, runs_free, shift)
