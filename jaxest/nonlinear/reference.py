"""The linear problem about a reference path.

The path restarts from given states at its nodes (multiple shooting), so that it can follow an
estimate even where the system is unstable or chaotic. In discrete time every step is a node.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..model.breaks import find_breaks
from ..model.checks import Checks
from ..model.data import Data
from ..model.discrete import spread_times
from ..model.noise import White
from ..model.nonlinear_map import NonlinearMap
from ..model.observation import Observation
from ..model.problem import Problem
from ..model.sensors import Points
from ..model.system import LinearSystem, NonlinearSystem
from ..numerics.batched import matvec
from ..numerics.indexing import gather, pad, sorting_order
from ..numerics.loops import if_needed
from ..numerics.ode import Ode
from ..runtime.compile import compiled
from ..runtime.fall_back import until_integrated
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .dynamics import (
    drift_of,
    initial_state,
    known_readings,
    nearest_equivalent,
    next_state,
    path_integrator,
    sample_noise,
    sample_reading,
)
from .field import VectorField, ode_of
from .path import Path, path_or_nan
from .steps import StepPath, grid_of, linear_steps, run_map, steps_or_nan
from .tangents import LinearisedDrift

GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


class Reference(NamedTuple):
    """What fixes a path, given its nodes.

    Attributes:
        states: at the nodes; the path restarts from them unless it `runs_free`.
        inputs: less their centre, at two Gauss points in the gap before each node, in time order.
        shift: of the state at t0 from the prior's centre, for a path that runs free.
    """

    states: Float[Array, "E n"]
    inputs: Float[Array, "E 2 r"] | None
    runs_free: Bool[ArrayLike, ""]
    shift: Float[Array, " n"] | None = None


Iterate: TypeAlias = tuple[Array, Array | None]  # the states and inputs of a `Reference`


def restarting(point: Iterate) -> Reference:
    """The path that restarts from these states, under these inputs."""
    return Reference(*point, np.False_, np.zeros(point[0].shape[1], point[0].dtype))  # pyright: ignore


def nodes_of(problem: Problem, even: int = 0, readings: bool = True) -> Float[Array, " E"]:
    """The times of the jumps, then those of the sampled readings, then `even` times.

    With `even` times in discrete time, the `step_rows` of all steps come first.
    """
    system, sensors = problem.system, sorted(problem.sensors.items()) if readings else []
    parts = [jnp.zeros(0) if system.jumps is None else system.jumps.ts]
    parts += [grid_of(problem).times] if even and system._dt is not None else []
    parts += [sensor.ts for _, sensor in sensors if isinstance(sensor, Points)]
    return jnp.concatenate([*parts, spread_times(system, even)])


def gaps_before(problem: Problem, nodes: Array) -> tuple[Float[Array, "E 2"], Float[Array, " E"]]:
    """The Gauss points of the gap before each node in time order, and its length."""
    ends = jnp.sort(nodes)
    lengths = jnp.diff(ends, prepend=problem.system.t0)
    return ends[:, None] - lengths[:, None] * GAUSS[::-1], lengths


def ode_through(
    problem: Problem, nodes: Array, reference: Reference | None = None, x0: Array | None = None
) -> Ode:
    """The ODE with a breakpoint at each node. With no reference, the input is its centre."""
    system, drift, start = problem.system, drift_of(problem), initial_state(problem, x0)
    inputs = None if reference is None else reference.inputs
    if reference is not None and reference.shift is not None:
        start += reference.shift
    line = None if inputs is None else (0.0, inputs[0, 0], inputs[0, 0])
    rate = partial(drift, line=lax.stop_gradient(line))
    horizon = system.t0, system.t1
    breaks = find_breaks(rate, start, within=horizon, stated=system.breaks, events=nodes)
    jumps, restarts, lines = jnp.zeros((len(nodes), len(start))), None, None
    if (doses := system.jumps) is not None:
        sizes = jnp.broadcast_to(doses.sizes.reshape(-1, len(start)), (len(doses.ts), len(start)))
        jumps = pad(sizes, (0, len(nodes) - len(sizes)))
    rank = jnp.zeros(0, int) if breaks is None else breaks.rank
    order = sorting_order(rank)[0]  # of the nodes, and after them the other breakpoints
    if reference is not None and reference.runs_free is not True:
        jumps = jnp.where(reference.runs_free, jumps, reference.states)
        restarts = (order < len(nodes)) & ~jnp.asarray(reference.runs_free)
    if inputs is not None:
        points, _ = gaps_before(problem, nodes)
        width = jnp.diff(points, axis=1)
        slope = (inputs[:, 1] - inputs[:, 0]) / jnp.where(width > 0, width, np.inf)
        gap = pad(jnp.cumsum(order < len(nodes)), (1, 0))
        lines = tuple(gather(x, gap, 0) for x in (points[:, 0], inputs[:, 0], slope))
    jumps = pad(jumps, (0, len(order) - len(nodes)))[order]
    field = VectorField(drift, None, breaks, lines)
    return ode_of(field, start, horizon, jumps, restarts)


def _steps_through(problem: Problem, reference: Reference | None) -> tuple[StepPath, RESULTS]:
    grid, start, advance = grid_of(problem), initial_state(problem), partial(next_state, problem)
    if reference is None:
        return steps_or_nan(grid, run_map(grid, advance, start))
    start += 0.0 if reference.shift is None else reference.shift
    given = reference.states[: grid.room + 1]
    states = if_needed(reference.runs_free, lambda: run_map(grid, advance, start), given)
    ends = jax.vmap(advance)(grid.starts, StepPath(grid, states)(grid.starts))
    return steps_or_nan(grid, states, ~jnp.isfinite(ends).all())


def path_through(
    problem: Problem, nodes: Array, reference: Reference | None, route: Route
) -> tuple[Path | StepPath, RESULTS]:
    """The path of a reference, or else that of the prior's centres. If it fails, it is NaN."""
    if problem.system._dt is not None:
        return _steps_through(problem, reference)
    return path_or_nan(ode_through(problem, nodes, reference), path_integrator(route))


class Linearised(NamedTuple):
    """A linear problem whose readings are those of the nonlinear one less `offsets`."""

    problem: Problem
    offsets: dict[str, Float[Array, "N m"]]
    predicted: dict[str, Float[Array, "N m"]]  # the readings of the path and the input's centre

    def unwrapped(self, original: Problem, data: PyTree) -> PyTree:
        """The readings of the original problem, with each angle nearest to its prediction."""
        return data | {
            name: nearest_equivalent(original.sensors[name], data[name], self.predicted[name])
            for name in self.offsets
        }

    def data(self, original: Problem, data: Data) -> Data:
        """The readings of the original problem as those of the linear one."""
        near = self.unwrapped(original, data)
        return near | {name: near[name] - offset for name, offset in self.offsets.items()}


def linearised_about(problem: Problem, path: Path | StepPath) -> Linearised:
    """The problem to first order about `path`."""
    system, sensors, offsets, predicted = problem.system, dict(problem.sensors), {}, {}
    for name, sensor in problem.sensors.items():
        if not isinstance(sensor, Points):
            continue
        samples, reading = jnp.arange(len(sensor.ts)), sample_reading(sensor)
        H, noise, states = sensor.H, sensor.noise, jax.vmap(path)(sensor.ts)
        of_states = jax.vmap(reading)(samples, states)
        predicted[name] = of_states + known_readings(problem, sensor)
        if isinstance(H, Observation):
            H = jax.vmap(jax.jacfwd(reading, 1))(samples, states)
            offsets[name] = of_states - jax.vmap(matvec)(H, states)
        if getattr(noise, "relative", None) is not None:
            noise = White(jax.vmap(sample_noise(sensor))(samples, predicted[name]))
        terms = {"feedthrough": sensor.feedthrough, "known": sensor.known}
        sensors[name] = Points(sensor.ts, H, noise, sensor.effort, **terms)
    if isinstance(system, NonlinearMap) and isinstance(path, StepPath):
        system = linear_steps(system, path)
    elif isinstance(system, NonlinearSystem) and isinstance(path, Path):
        shared = {key: getattr(system, key) for key in ("t0", "t1", "C", "jumps", "breaks")}
        system = LinearSystem(
            LinearisedDrift(path, True), system.B, known=LinearisedDrift(path, False), **shared
        )
    return Linearised(Problem(system, problem.prior, sensors), offsets, predicted)


@compiled
def linearised_about_prior(problem: Problem, route: Route) -> tuple[Linearised, RESULTS]:
    """The problem to first order about the path of the prior's centres."""
    path, result = path_through(problem, nodes_of(problem, readings=False), None, route)
    return linearised_about(problem, path), result


def about_the_prior(problem: Problem, route: Route, throw: bool) -> tuple[Linearised, Route]:
    """`linearised_about_prior` with `throw` applied, and the route that could integrate it."""
    if problem.is_linear:
        return Linearised(problem, {}, {}), route
    found, result, route = until_integrated(partial(linearised_about_prior, problem), route)
    return Checks().finish(found, result, throw), route
