"""Moving horizon estimation (Rao, Rawlings and Mayne, 2003).

Each update finds the best path over the last few, within the limits and under the sensors' losses.
Its prior, the arrival cost, is a filter's that has seen the earlier readings alone, linearised
along the estimates. That filter knows no limits, and carried on to the present it gives the errors.
"""

from functools import partial
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..engine import Gate, Step, take_step
from ..model.outliers import Huber
from ..model.prepare import robust_noises
from ..model.problem import Problem
from ..model.signals import Coefficient
from ..nonlinear.validity import curvature
from ..numerics.batched import matvec
from ..numerics.indexing import pad
from ..numerics.loops import bounded_loop, typed_like
from ..runtime.compile import compiled
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, has_failed, nan_if_failed
from ..runtime.route import Route
from .arrivals import Numbers, unpack_numbers
from .last_update import layout_of, packed
from .stage import Limits, Linearised, limits_of, linear_readings, loss_numbers
from .stage_motion import filter_states, mean_inputs, motion
from .stretch import State, restricted
from .window import Posed, filter_along, has_correlated_channels, solve_window
from .window_descent import Task, descend, in_the_box

_MOST_STEPS = 64**2  # of a discrete system in one update, for a derivative


class Stage(TypedDict):
    """What the horizon keeps of one update."""

    step: Linearised  # about the latest path
    limits: Limits
    losses: dict[str, list[Array]]
    state: Float[Array, " N"]  # at its end, on that path
    cov: Float[Array, "N N"]  # the error there, when the update was new
    guess: Float[Array, " channels"]
    given: list[Array]  # if nonlinear, the leaves of its problem and of its readings


class Window(TypedDict):
    """The last updates, and the filter after the oldest. The names are those of a saved filter."""

    mean: Float[Array, " N"]
    cov: Float[Array, "N N"]
    stages: Stage  # on a leading axis


class Horizon(NamedTuple):
    """All that an update changes."""

    t: Float[Array, ""]
    state: State
    gate: Gate | None
    window: Window
    result: RESULTS


class _Update(NamedTuple):
    problem: Problem
    alpha: Float[Array, ""]
    taken: dict[str, Int[Array, ""]]
    numbers: Numbers
    known: Coefficient


def _stretch(update: _Update, start: Array, end: Array) -> Problem:
    taken = {name: update.taken.get(name) for name in update.problem.sensors}
    return restricted(update.problem, start, end, taken, update.known)


def _present(problem: Problem, state: State) -> tuple[Array, Array]:
    own, more = filter_states(problem), (0, mean_inputs(problem))
    return pad(state["mean"][:own], more), pad(state["cov"][:own, :own], more, more)


def _stage(stretch: Problem, data: dict[str, Array], step: Linearised, z: Array, P: Array) -> Stage:
    limits, losses = limits_of(stretch), loss_numbers(stretch)
    guess = jnp.zeros(len(step["y"]) + len(limits["rows"]))
    given = [] if stretch.is_linear else jax.tree.leaves((stretch, data))
    return Stage(step=step, limits=limits, losses=losses, state=z, cov=P, guess=guess, given=given)


@compiled
def first_window(
    problem: Problem, state: State, taken: dict[str, Array], numbers: Array, length: int
) -> Window:
    """A window of updates in which no time passed and nothing was read, as `numbers` must say."""
    plain, (z, P) = unpack_numbers(layout_of(problem), numbers), _present(problem, state)
    stretch = _stretch(
        _Update(problem, jnp.zeros(()), taken, plain, plain.control), plain.t, plain.t
    )
    y = jnp.hstack(list(plain.readings.values()))
    still = {"F": jnp.eye(len(z)), "G": jnp.zeros_like(P), "b": jnp.zeros_like(z)}
    unread = {"H": jnp.zeros((len(y), len(z))), "R": jnp.eye(len(y)), "y": jnp.zeros_like(y)}
    step = Linearised(**still, **unread, read=jnp.zeros(len(y), bool))
    data = {name: y[None] for name, y in plain.readings.items()}
    stages = jax.tree.map(lambda x: jnp.stack([x] * length), _stage(stretch, data, step, z, P))
    return Window(mean=z, cov=P, stages=stages)


def _new_stage(
    old: Horizon, update: _Update, stretch: Problem, horizon: Array, route: Route
) -> tuple[Stage, dict[str, Array], Horizon]:
    """The step from the present estimate, and the readings that pass the gate.

    The innovations, the gate and the likelihood are those of a Kalman filter on that step.
    """
    (z, P), layout, numbers = _present(stretch, old.state), layout_of(stretch), update.numbers
    z = in_the_box(stretch, limits := limits_of(stretch), z)
    (F, G, b), result = motion(stretch, horizon, z, P, route)
    data = {name: y[None] for name, y in numbers.readings.items()}
    predicted = in_the_box(stretch, limits, matvec(F, z) + b)
    H, R, y, read = linear_readings(stretch, data, update.alpha, predicted)
    ends = [sum(m for _, m in layout[1][:i]) for i in range(1, len(data))]
    readings = dict(zip(sorted(data), jnp.split(y, ends), strict=True))
    step = Step(F, G, b[:, None], jnp.where(jnp.isnan(H) & ~read[:, None], 0.0, H), R, ~read, 0 * y)
    new = take_step(step, z, P, jnp.zeros(0), readings, has_correlated_channels(stretch), old.gate)

    each = [new.compared[name] for name in sorted(data)]
    read &= ~jnp.hstack([jnp.full(len(x.values), x.rejected) for x in each])
    data = {name: jnp.where(new.compared[name].rejected, jnp.nan, y) for name, y in data.items()}
    stage = _stage(
        stretch, data, Linearised(F=F, G=G, b=b, H=H, R=R, y=y, read=read), predicted, new.cov
    )
    errors = jnp.hstack([-x.values / jnp.sqrt(jnp.diag(x.cov)) for x in each])
    stage["guess"] = lax.stop_gradient(pad(jnp.where(read, errors, 0.0), (0, len(limits["rows"]))))
    total = old.state["log_likelihood"] + new.log_likelihood
    state = {"log_likelihood": total, "last_update": packed(layout, new.compared, numbers.given)}
    result = earlier_failure_or(old.result, result)
    return stage, data, Horizon(numbers.t, old.state | state, new.gate, old.window, result)


def _one_stage(old: Horizon, update: _Update, route: Route) -> Horizon:
    problem, system, t = update.problem, update.problem.system, update.numbers.t
    stretch = _stretch(update, old.t, t)
    horizon = jnp.where(jnp.isinf(system.t1), t, system.t1) - system.t0
    stage, data, new = _new_stage(old, update, stretch, horizon, route)
    stages = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), old.window["stages"], stage)
    posed = Posed(old.window["mean"], old.window["cov"], stages["limits"], stages["losses"])
    steps, guess = stages["step"], stages["guess"]
    if not all(isinstance(noise, Huber) for noise in robust_noises(problem).values()):
        guess = jnp.full_like(guess, jnp.nan)  # an old minimum could hold on to a wrong outlier
    if problem.is_linear:
        solved = solve_window(problem, posed, steps, guess, route)
    else:
        given = jax.tree.structure((stretch, data)).unflatten(stages["given"])
        task = Task(problem, posed, *given, stages["cov"], update.alpha, horizon)
        steps, solved = descend(task, stages["state"], steps, guess, route)
    moments, filtered = filter_along(problem, posed, steps, solved.weights, route)

    path, P = in_the_box(problem, posed.limits, solved.path), moments.cov[-1]
    stages |= {"step": steps, "state": path, "guess": solved.guess}
    stages = jax.tree.map(lambda x: x[1:], stages)
    window = Window(mean=moments.mean[2, :, 0], cov=moments.cov[2], stages=stages)
    own = filter_states(problem)
    more = 0, len(new.state["mean"]) - own
    state = new.state | {"mean": pad(path[-1, :own], more), "cov": pad(P[:own, :own], more, more)}
    return Horizon(
        t, state, new.gate, window, earlier_failure_or(new.result, solved.result, filtered)
    )


class _Stepping(NamedTuple):
    horizon: Horizon
    done: Bool[Array, ""]


def _one_step(now: _Stepping, update: _Update, route: Route) -> _Stepping:
    """A discrete system's limits hold at every step, so each step is a stage."""
    system, numbers, t = update.problem.system, update.numbers, now.horizon.t
    dt = system._dt
    assert dt is not None
    is_last = numbers.t < t + 1.5 * dt
    readings = {name: jnp.where(is_last, y, jnp.nan) for name, y in numbers.readings.items()}
    t = jnp.where(is_last, numbers.t, system.t0 + dt * (jnp.rint((t - system.t0) / dt) + 1))
    numbers = numbers._replace(t=t, readings=readings)
    new = _one_stage(now.horizon, update._replace(numbers=numbers), route)
    return _Stepping(new, is_last | has_failed(new.result) | ~jnp.isfinite(update.numbers.t))


def advance_horizon(
    route: Route,
    problem: Problem,
    alpha: Float[Array, ""],
    taken: dict[str, Int[Array, ""]],
    varying: Coefficient | None,
    old: Horizon,
    numbers: Float[Array, " numbers"],
) -> tuple[Horizon, Float[Array, ""]]:
    """The horizon after an update, and its nonlinearity. The control may be a `varying` one."""
    plain = unpack_numbers(layout_of(problem), numbers)
    update = _Update(problem, alpha, taken, plain, plain.control if varying is None else varying)
    invalid = jnp.isinf(numbers).any() | jnp.isnan(plain.control).any()
    result = earlier_failure_or(old.result, first_failure((invalid, RESULTS.invalid_input)))
    old = old._replace(result=result)
    if problem.system._dt is None or problem.constraints is None:
        new = _one_stage(old, update, route)
    else:
        first, step = _Stepping(old, jnp.zeros((), bool)), partial(_one_step, route=route)
        new, done = bounded_loop(typed_like(first, first), update, step=step, most=_MOST_STEPS)
        unfinished = first_failure((~done, RESULTS.not_converged))
        new = new._replace(t=plain.t, result=earlier_failure_or(new.result, unfinished))
    nonlinearity, n = jnp.zeros(()), problem.system.state_size
    if not problem.is_linear:
        at_end = plain.t[None], new.state["mean"][None, :n], new.state["cov"][None, :n, :n]
        nonlinearity = curvature(*lax.stop_gradient((_stretch(update, old.t, plain.t), *at_end)))
    return typed_like(new._replace(state=nan_if_failed(new.state, new.result)), old), nonlinearity
