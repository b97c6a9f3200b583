"""The best path through a nonlinear window, by damped Gauss-Newton steps from the last one.

The path restarts at each update (multiple shooting). Between two, it is that of the input's centre.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.hard_sets import Box
from ..model.problem import Problem
from ..numerics.batched import matmul
from ..numerics.indexing import pad
from ..numerics.loops import bounded_loop, if_needed, tree_where, typed_like
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, has_failed, worst_of
from ..runtime.route import Route
from .stage import Limits, Linearised, linear_readings
from .stage_motion import filter_states, motion
from .window import Posed, Solved, solve_window

_MOST_STEPS = 256
_STALLED = 1e-4  # of a sigma: a step so short that does not help is at a kink, or in the noise
_LEAST_FRACTION = 2.0**-8


class Task(NamedTuple):
    """A window of K updates, each with the problem and the readings that it was given."""

    problem: Problem
    posed: Posed
    stretches: Problem
    data: dict[str, Float[Array, "K 1 m"]]
    covs: Float[Array, "K N N"]  # about the error at the end of each
    alpha: Float[Array, ""]
    horizon: Float[Array, ""]


class _Trial(NamedTuple):
    """A path, the linear steps about it, and their best path."""

    path: Float[Array, "K N"]
    steps: Linearised
    solved: Solved
    merit: Float[Array, ""]  # about the misfit of the path
    length: Float[Array, ""]  # of the step to the best path, in standard deviations


class _Descent(NamedTuple):
    best: _Trial
    fraction: Float[Array, ""]  # of its step, which is tried next
    count: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def in_the_box(problem: Problem, limits: Limits, z: Float[Array, "*K N"]) -> Float[Array, "*K N"]:
    """z without the rounding that leaves it outside a `Box`, where a field may have no value."""
    if not isinstance(problem.constraints, Box):
        return z
    n = problem.system.state_size
    x, lower, upper = (a[..., :n] for a in (z, limits["lower"], limits["upper"]))
    x = lax.stop_gradient(jnp.clip(x, lower, upper)) + (x - lax.stop_gradient(x))
    return jnp.concatenate([x, z[..., n:]], axis=-1)


def _about(task: Task, path: Array, route: Route) -> tuple[Linearised, RESULTS]:
    def one(
        stretch: Problem, data: dict[str, Array], start: Array, P: Array, end: Array
    ) -> tuple[Linearised, RESULTS]:
        (F, G, b), result = motion(stretch, task.horizon, start, P, route)
        H, R, y, read = linear_readings(stretch, data, task.alpha, end)
        return Linearised(F=F, G=G, b=b, H=H, R=R, y=y, read=read), result

    stretches, data = jax.tree.map(lambda x: x[1:], (task.stretches, task.data))
    steps, results = jax.vmap(one)(stretches, data, path[:-1], task.covs[:-1], path[1:])
    return jax.tree.map(lambda x: pad(x, (1, 0)), steps), worst_of(results)


def _tried(task: Task, path: Array, steps: Linearised, guess: Array, route: Route) -> _Trial:
    solved = solve_window(task.problem, task.posed, steps, guess, route)
    change, covs = lax.stop_gradient((solved.path - path, task.covs))
    own, variance = filter_states(task.problem), jnp.diagonal(steps["R"], axis1=1, axis2=2)
    seen = matmul(steps["H"].transpose(1, 2, 0), change.T[:, None])[:, 0].T
    weights = solved.weights[:, 0].T / jnp.where(variance > 0, variance, jnp.inf)
    merit = solved.misfit + jnp.sum(jnp.where(steps["read"], weights * seen**2, 0.0)[1:])
    # A state that a reading fixes is known as well as the integration allows.
    sigma = jnp.sqrt(jnp.abs(jnp.diagonal(covs, axis1=1, axis2=2))) + 1e-3 * jnp.abs(path).max(0)
    length = jnp.max(jnp.where(sigma > 0, jnp.abs(change) / sigma, 0.0)[:, :own])
    return _Trial(path, steps, solved, *lax.stop_gradient((merit, length)))


def _step(descent: _Descent, task: Task, route: Route) -> _Descent:
    best, fraction, count, *_ = descent
    is_first, tolerance = count == 0, min(1000 * route.rtol, 0.01)
    path = best.path + fraction * (best.solved.path - best.path)
    path = in_the_box(task.problem, task.posed.limits, path)
    as_it_was = best.steps, RESULTS.successful
    steps, moved = if_needed(~is_first, lambda: _about(task, path, route), as_it_was)
    trial = _tried(task, path, steps, best.solved.guess, route)
    result = earlier_failure_or(moved, trial.solved.result)
    trial = trial._replace(solved=trial.solved._replace(result=result))
    is_sound = ~has_failed(result) & jnp.isfinite(trial.length)
    # Far from the answer the misfit must fall. Near it, its change is lost in the tolerances.
    rise, is_least = trial.merit - best.merit, fraction <= _LEAST_FRACTION
    is_shorter = trial.length < jnp.maximum((1 - fraction / 4) * best.length, tolerance)
    helps = (rise < -1e-3 * (1 + best.merit) * fraction) | (is_shorter & (rise < 0.1))
    accepted = is_first | is_least | (is_sound & helps)
    stalled = ~accepted & (best.length <= _STALLED)
    # Where the first step is 0, a second still gives the derivative of the linearisation.
    settled = accepted & is_sound & (trial.length <= tolerance) & ~is_first
    converged = settled | stalled | route.linearises_once
    done = converged | (accepted & ~is_sound) | (count + 1 >= _MOST_STEPS)
    fraction = jnp.where(accepted, jnp.minimum(2 * fraction, 1.0), fraction / 2)
    return _Descent(tree_where(accepted, trial, best), fraction, count + 1, converged, done)


def descend(
    task: Task, path: Float[Array, "K N"], steps: Linearised, guess: Array, route: Route
) -> tuple[Linearised, Solved]:
    """The steps about the best path, and that path. The given `steps` are those about `path`."""
    zero, no, weights = jnp.zeros(()), jnp.zeros((), bool), jnp.ones_like(steps["y"]).T[:, None]
    unsolved = Solved(path, guess, weights, zero, RESULTS.successful)
    first = _Descent(
        _Trial(path, steps, unsolved, zero, zero), zero + 1, jnp.zeros((), int), no, no
    )
    step = partial(_step, route=route)
    last = bounded_loop(typed_like(first, first), task, step=step, most=_MOST_STEPS)
    solved, failure = last.best.solved, first_failure((~last.converged, RESULTS.not_converged))
    return last.best.steps, solved._replace(result=earlier_failure_or(solved.result, failure))
