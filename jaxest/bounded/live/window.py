"""The positional estimator with an unknown input: a moving window of the latest readings.

The window's stages form a small linear program. What came before is kept as an enclosure of the
state at the window's start. The state is x, then the input if a sensor feels it, then x0 if the
bounds are on x0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ...engine import initial_map
from ...model.sensor_base import channels
from ...model.signals import sum_of
from ...numerics.tolerances import time_rounding
from ...runtime.results import RESULTS, first_failure
from ..answers import LiveBounds
from ..inputs.stages import has_feedthrough, longer, on_chain
from ..program import all_finite, prior_rows, reading_rows, replaced, sensors_of
from ..rounding import stage_error
from ..solve import outcome
from .enclosure import Enclosure, Stage, advanced, box_around
from .stage import live_stage
from .stretch import Arrival, Fixed, on_stretch
from .tableau import maximise_in_box

# The default capacity: the work of an update grows as its cube.
DEFAULT_CAPACITY = 16
# The enclosure keeps this many generators, and two for each state.
_GENERATORS = 48


class LiveWindow(NamedTuple):
    """What changes with each reading. The fields of its parts are a stored format.

    Attributes:
        enclosure: holds the state before the oldest stage.
        stages: the latest ones, oldest first. One that has not been used yet has the time NaN.
        best: the lowest bound so far in each direction, which still holds if it is on x0.
        exact: whether the program is still the whole problem.
    """

    enclosure: Enclosure
    stages: Stage
    best: Float[Array, " D"]
    exact: Bool[Array, ""]


def empty_window(fixed: Fixed, parts: int) -> LiveWindow:
    """The window before any reading. The prior must be a finite box."""
    problem = fixed.problem
    system, (_, lower, upper) = problem.system, prior_rows(problem)
    r, k = system.input_size, system.initial_size
    held, m = r * has_feedthrough(problem), max(map(channels, sensors_of(problem).values()))
    start = block_diag(initial_map(system)[:, :-1], jnp.eye(held))
    start = start if fixed.current else jnp.vstack([start, jnp.eye(k, k + held)])
    n, count = len(start), fixed.capacity // m
    generators = longer(start * longer((upper - lower) / 2, held, 1), _GENERATORS + 2 * n)
    enclosure = Enclosure(start[:, :k] @ (lower + upper) / 2, generators, jnp.zeros((n, n)))
    axes, none = jnp.zeros((parts * r + system.state_size + held, n)), jnp.full(m, jnp.inf, float)
    idle = Stage(jnp.eye(n), jnp.zeros(n), axes, jnp.zeros((m, n)), -none, none, none[0] * jnp.nan)
    stages = jax.tree.map(lambda x: jnp.repeat(x[None], count, axis=0), idle)
    return LiveWindow(enclosure, stages, jnp.full(len(fixed.ps), none[0]), jnp.array(True))


def slide(fixed: Fixed, window: LiveWindow, new: Arrival) -> tuple[LiveWindow, LiveBounds]:
    """Take in one reading, and bound each of the directions."""
    system, directions, (count, m, n) = fixed.problem.system, fixed.ps, window.stages.H.shape
    # Each stage adds its own rounding. That of a discrete one does not grow with the time.
    end = new.t if system._dt is None else system.t0 + new.t - new.since
    accuracy = stage_error(system, fixed.solver, 8 * count, end, new.steps)
    stage, exact, ok = _stage(fixed, window.stages, new, accuracy)
    oldest = jax.tree.map(lambda x: x[0], window.stages)
    enclosure = advanced(window.enclosure, oldest, accuracy)
    stages = jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), window.stages, stage)
    exact &= window.exact & jnp.isnan(oldest.times)

    (centre, generators), A, lower, upper = _program(enclosure, stages, accuracy)
    size = directions.shape[1]
    view = slice(size) if fixed.current else slice(n - size, n)
    centre, generators = centre[view], generators[view]
    found = jax.lax.map(lambda p: maximise_in_box(A, lower, upper, p @ generators), directions)
    extent = jnp.abs(directions) @ (jnp.abs(centre) + jnp.abs(generators).sum(axis=1))
    value = found.value + directions @ centre + jax.lax.stop_gradient(accuracy * extent)
    value = value if fixed.current else jnp.where(window.best < value, window.best, value)
    times = jnp.where(found.multipliers != 0, jnp.repeat(stages.times, m)[None], jnp.nan)
    result = first_failure(
        (~ok, RESULTS.integration_failed), (~all_finite(A, value), RESULTS.unresolved_bounds)
    )
    state, result = centre + found.u @ generators.T, outcome(False, result, found.status)
    answer = LiveBounds(new.t, value, state, times, found.steps, exact, result)
    return LiveWindow(enclosure, stages, value, exact), answer


def _stage(
    fixed: Fixed, earlier: Stage, new: Arrival, accuracy: Array
) -> tuple[Stage, Bool[Array, ""], Bool[Array, ""]]:
    """The new stage, padded to the window's shapes; whether it is exact; and success."""
    problem, system, (_, m, n) = fixed.problem, fixed.problem.system, earlier.H.shape
    stretch = on_stretch(system, new.since, new.t, closed=jnp.isnan(earlier.times[-1]))
    if new.known is not None:
        stretch = replaced(stretch, known=sum_of(system.known, system._rate_of(new.known)))
    moves = new.t - new.since > 2 * time_rounding(system.t0, new.t - system.t0)
    r = system.input_size
    parts = (earlier.axes.shape[1] - system.state_size) // r - has_feedthrough(problem)
    (F, known, axes), exact, ok = live_stage(problem, stretch, moves, parts, accuracy, fixed.solver)
    rows = reading_rows(on_chain(problem, new.rows), new.readings, accuracy).padded(m)
    known, axes, H = (longer(x, n - len(F)) for x in (known, axes, rows.d.T))
    F = block_diag(F, jnp.eye(n - len(F)))
    return Stage(F, known, axes, H, rows.lower, rows.upper, new.t), exact, ok


def _program(
    start: Enclosure, stages: Stage, accuracy: Array
) -> tuple[tuple[Array, Array], Array, Array, Array]:
    """The latest state as centre + generators u, and the rows and limits on u."""
    count, c, n = stages.axes.shape

    def step(state: tuple[Array, Array], stage: tuple[Int[Array, ""], Stage]) -> tuple:
        i, (F, known, axes, H, *_) = stage
        extent = jnp.abs(F) @ (jnp.abs(state[0]) + jnp.abs(state[1]).sum(axis=1)) + jnp.abs(known)
        centre = F @ state[0] + known
        generators = jax.lax.dynamic_update_slice_in_dim(F @ state[1], axes.T, i * c, axis=1)
        return (centre, generators), (H @ generators, H @ centre, jnp.abs(H) @ extent)

    generators = [jnp.zeros((n, count * c)), start.generators, box_around(start.ellipsoid)]
    first = start.centre, jnp.hstack(generators)
    last, (A, offset, extent) = jax.lax.scan(step, first, (jnp.arange(count), stages))
    rounding = jax.lax.stop_gradient(accuracy * extent)
    lower, upper = stages.lower - offset - rounding, stages.upper - offset + rounding
    return last, A.reshape(lower.size, -1), lower.ravel(), upper.ravel()
