"""A true path of a nonlinear problem in discrete time, with its readings and targets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.priors import Ellipsoid
from ..model.problem import Problem, initial_centre, sampled_sensors
from ..model.sensor_base import SampledSensor
from ..model.sensors import Points
from ..model.signals import Coefficient, Signal, value_at
from ..model.targets import Functional, InputAt, InputMean, StateAt, Target
from ..nonlinear.dynamics import initial_state, known_readings, next_state, sample_reading
from ..nonlinear.extended_filter import initial_covariance
from ..nonlinear.moment_steps import AugmentedMap
from ..nonlinear.steps import Grid, StepPath, grid_of, run_map, steps_or_nan
from ..numerics.batched import matvec
from ..numerics.indexing import pad
from ..runtime.results import RESULTS
from .draws import Truth, draw_member, draw_normal, exact_reading
from .queries import input_centre


def _draw(problem: Problem, grid: Grid, key: PRNGKeyArray) -> tuple[Array, StepPath]:
    """The distances from their centres of x0, and of the input at each step."""
    k, r = problem.system.initial_size, problem.system.input_size
    none = StepPath(grid, jnp.zeros((grid.room + 1, 0)))
    if isinstance(problem.prior, Ellipsoid):
        x0, deviation = draw_member(problem, key)
        return x0, none if deviation is None else StepPath(grid, deviation(grid.times))
    start = draw_normal(jr.fold_in(key, 0), initial_covariance(problem))
    if not r:
        return start[:k], none
    model = AugmentedMap(problem)

    def noise_of(step: Array, t: Array) -> Array:
        # A key for each step, so that the draw does not depend on the length of the table.
        return draw_normal(jr.fold_in(key, 1 + step), model.input_step(t)[1])

    noise, decay = jax.vmap(noise_of)(jnp.arange(grid.room), grid.starts), model.input_step(grid.t0)
    _, later = lax.scan(lambda s, w: (matvec(decay[0], s) + w,) * 2, start[k:], noise)
    return start[:k], StepPath(grid, jnp.vstack([start[k:], later])[:, :r])


def _sums(grid: Grid, term: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """dt times the sum of `term(t)` over each window, from its start to the step before its end."""
    first, last = grid.row_of(starts), grid.row_of(ends)
    # A function may be undefined outside the windows.
    steps, least = jnp.arange(grid.room), jnp.min(first, initial=grid.room)
    within = jnp.clip(steps, least, jnp.maximum(jnp.max(last, initial=0) - 1, least))
    terms = jax.vmap(term)(grid.t0 + grid.dt * within)
    totals = pad(jnp.cumsum(jnp.where(steps == within, terms.T, 0.0).T, axis=0), (1, 0))
    return grid.dt * (totals[last] - totals[first])


def _readings(
    problem: Problem, path: StepPath, f: StepPath, deviation: Signal, sensor: SampledSensor
) -> Float[Array, "N m"]:
    if isinstance(sensor, Points):
        y = jax.vmap(sample_reading(sensor))(jnp.arange(len(sensor.ts)), path(sensor.ts))
        return y + known_readings(problem, sensor, deviation)

    def at(t: Array) -> Array:
        return exact_reading(sensor, t, path(t), f(t))

    return _sums(path.grid, at, sensor._starts, sensor.ts) * sensor._gain()[:, None]


def _value(path: StepPath, f: StepPath, x0: Array, target: Target) -> Float[Array, ""]:
    def total(weight: Coefficient, of: StepPath, start: Array, end: Array) -> Array:
        return _sums(of.grid, lambda t: jnp.sum(value_at(weight, t) * of(t)), start, end)

    if isinstance(target, StateAt):
        return jnp.sum(target.c * path(target.t))
    if isinstance(target, InputAt):
        return jnp.sum(target.w * f(target.t))
    if isinstance(target, InputMean):
        return total(target.w, f, target.start, target.end) / (target.end - target.start)
    if isinstance(target, Functional):
        value = jnp.zeros(()) if target.a is None else jnp.sum(target.a * x0)
        return value if target.l0 is None else value + total(target.l0, f, f.grid.t0, f.grid.t1)
    return total(target.c, path, target.start, target.end)


def stepped_truth(
    problem: Problem, targets: tuple[Target, ...], ts: Float[Array, " Q"], key: PRNGKeyArray
) -> tuple[Truth, RESULTS]:
    """Draw x0 and the input of each step, and follow the map."""
    grid, has_input = grid_of(problem), problem.system.B is not None
    x0, drawn = _draw(problem, grid, key)
    x0 += initial_centre(problem)

    def advance(t: Array, x: Array) -> Array:
        return next_state(problem, t, x, drawn(t) if has_input else None)

    path, result = steps_or_nan(grid, run_map(grid, advance, initial_state(problem, x0)))
    f = StepPath(grid, drawn.states + (input_centre(problem, grid.times) if has_input else 0.0))
    deviation = Signal(grid.times, drawn(grid.times), hold=True)
    readings = {
        name: _readings(problem, path, f, deviation, sensor)
        for name, sensor in sampled_sensors(problem).items()
    }
    values = jnp.array([_value(path, f, x0, target) for target in targets])
    return Truth(x0, path(ts), f(ts) if has_input else None, readings, values), result
