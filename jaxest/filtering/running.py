"""The filter as a state that takes readings as they come."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..engine.assemble import assemble
from ..engine.careful import first_root
from ..engine.compiling import compiled
from ..engine.moments import chain_moments
from ..engine.request import Request
from ..engine.root_sweeps import Root
from ..engine.settings import Sweep
from ..model.arrays import as_float, as_scalar, expect_shape
from ..model.checks import Checks
from ..model.data import Data, as_data
from ..model.noise import noise_weight
from ..model.prepare import checked_problem
from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from ..model.sensors import Averages, Interval, Points, channels
from .filter import as_sweep, checked_alpha, log_likelihood


class _Belief(eqx.Module):
    """The longer state. Its moments carry the derivatives, and its root the digits."""

    mean: Float[Array, "n 1"]
    cov: Float[Array, "n n"]
    root: Root
    log_likelihood: Float[Array, ""]


class RunningFilter(eqx.Module):
    """The filter at time `t`. `update` costs the same however many readings came before.

    It gives what `kalman_bucy` gives for the whole record, in a Python loop or under `scan`. Make
    one with `start_filter`.

    Attributes:
        t: the present time.
        result: how the updates so far ended.
    """

    t: Float[Array, ""]
    result: RESULTS
    problem: Problem = eqx.field(repr=False)
    alpha: Float[Array, ""]
    _belief: _Belief = eqx.field(repr=False)
    _taken: dict[str, Int[Array, ""]] = eqx.field(repr=False)
    solver: Sweep = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    @property
    def mean(self) -> Float[Array, " n"]:
        """The estimate of the state."""
        return self._belief.mean[: self.problem.system.state_size, 0]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """Its claimed covariance."""
        n = self.problem.system.state_size
        return self._belief.cov[:n, :n]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of the readings so far."""
        return self._belief.log_likelihood

    def update(self, t: Any, data: Mapping[str, Any] | None = None) -> "RunningFilter":
        """The filter at a later time `t`, within the horizon.

        Args:
            t: the new time; it may equal the present one.
            data: by sensor name. For `Points`, one reading (m,) taken at `t`; the sensor's own ts
                are ignored, and values given per sample are used in turn. For an `Interval`, its
                readings from the present time to `t`. Leave out a sensor that gave nothing.
        """
        checks, t, data = Checks(), as_scalar(t, "t"), dict(data or {})
        checks.within("t", t, self.problem.system.t0, self.problem.system.t1)
        checks.refuse(
            "t must not come before the filter's time", lambda xp, t, now: t < now, t, self.t
        )
        for name, y in data.items():
            if name not in self.problem.sensors:
                known = ", ".join(map(repr, self.problem.sensors))
                raise ValueError(f"data: there is no sensor {name!r}. The sensors are: {known}.")
            sensor, label = self.problem.sensors[name], f"data of sensor {name!r}"
            if isinstance(sensor, Points):
                y, m = as_float(y, label), channels(sensor)
                expect_shape(label, y.shape, (m,), *([()] if m == 1 else []))
                data[name] = y.reshape(1, m)
                if any(map(_per_sample(sensor).get, ("H", "weight", "effort"))):
                    message = f"sensor {name!r} has values for {len(sensor.ts)} samples and no more"
                    checks.refuse(message, lambda _, k, n=len(sensor.ts): k >= n, self._taken[name])
        stretch = _stretch(self.problem, self.t, t, {name: self._taken[name] for name in data})
        readings = as_data(stretch, data, checks)
        arguments = (stretch, readings, self.alpha, self._belief, checks.failed, self.solver)
        belief, result = _advance(*arguments)
        result = RESULTS.where(self.result == RESULTS.successful, result, self.result)
        taken = {name: count + (name in data) for name, count in self._taken.items()}
        belief = checks.finish(belief, result, self.throw)
        return RunningFilter(
            t, result, self.problem, self.alpha, belief, taken, self.solver, self.throw
        )


def _per_sample(sensor: Points) -> dict[str, bool]:
    weight, count = noise_weight(sensor.noise)[1], len(sensor.ts)  # pyright: ignore
    stacked = lambda x: not callable(x) and x.ndim == 3
    scalars = not callable(weight) and channels(sensor) == 1 and weight.shape == (count,) != (1,)
    effort = sensor.effort is not None and sensor.effort.ndim == 1
    return {"H": stacked(sensor.H), "weight": stacked(weight) or scalars, "effort": effort}


def _one_sample(sensor: Points, t: Array, index: Array) -> Points:
    letter, varies = noise_weight(sensor.noise)[0], _per_sample(sensor)  # pyright: ignore
    places = {
        "H": lambda s: s.H,
        "weight": lambda s: getattr(s.noise, letter),
        "effort": lambda s: s.effort,
    }
    for name, place in places.items():
        if varies[name]:
            sensor = eqx.tree_at(place, sensor, replace_fn=lambda x: x[index][None])
    return eqx.tree_at(lambda s: s.ts, sensor, t[None])


@eqx.filter_jit
def _stretch(problem: Problem, start: Array, end: Array, taken: dict[str, Array]) -> Problem:
    """The problem on (start, end], with the sensors in `taken` alone."""
    sensors, system = {}, problem.system
    for name, index in taken.items():
        sensor = problem.sensors[name]
        if isinstance(sensor, Interval):
            ends = tuple(jnp.clip(x, start, end) for x in (sensor.start, sensor.end))
            sensors[name] = eqx.tree_at(lambda s: (s.start, s.end), sensor, ends)
        else:
            sensors[name] = _one_sample(sensor, end, index)  # pyright: ignore[reportArgumentType]
    if system.jumps is not None:
        due = (system.jumps.ts > start) & (system.jumps.ts <= end)
        sizes = system.jumps.sizes.reshape(-1, system.state_size) * due[:, None]
        system = eqx.tree_at(lambda s: s.jumps.sizes, system, sizes)
    system = eqx.tree_at(lambda s: (s.t0, s.t1), system, (start, end))
    return eqx.tree_at(lambda p: (p.system, p.sensors), problem, (system, sensors))


@compiled
def _advance(
    stretch: Problem,
    data: Data,
    alpha: Array,
    belief: _Belief | None,
    invalid: Bool[Array, ""],
    solver: Sweep,
) -> tuple[_Belief, RESULTS]:
    assembly = assemble(stretch, Request((), True, data, alpha=alpha), solver)
    chain, sources = assembly.chain, assembly.sources
    if belief is None:
        root, so_far = first_root(*lax.stop_gradient((chain, sources))), 0
    else:  # node 0 now holds the present state, and the first span no longer maps x0 to it
        root, so_far = belief.root, belief.log_likelihood
        chain = chain.starting_with(jnp.eye(len(chain.F)))
        chain = dataclasses.replace(chain, prior=belief.cov, prior_is_weight=False)
        sources = sources._replace(b=sources.b.at[..., 0].set(belief.mean).at[..., 1].set(0))
    moments, root, health = chain_moments(chain, sources, root, smooth=False, solver=solver)
    assert root is not None
    total = so_far + log_likelihood(assembly, moments)
    result = assembly.result(invalid, health, moments.cov)
    return spoil(_Belief(moments.mean[..., -1], moments.cov[..., -1], root, total), result), result


def start_filter(
    problem: Problem, alpha: Any = 0.0, *, solver: Any = None, throw: bool = True
) -> RunningFilter:
    """The running filter at t0, before any reading. The arguments are those of `kalman_bucy`."""
    checks, solver = Checks(), as_sweep(solver)
    problem, alpha = checked_problem(problem, checks), checked_alpha(alpha, checks)
    for name, sensor in problem.sensors.items():
        if isinstance(sensor, Averages):
            raise ValueError(f"Sensor {name!r} reads Averages, which need kalman_bucy.")
    t0 = problem.system.t0
    instant = _stretch(problem, jnp.full_like(t0, -jnp.inf), t0, {})
    instant = eqx.tree_at(lambda p: p.system.t0, instant, t0)
    belief, result = _advance(instant, {}, alpha, None, checks.failed, solver)
    taken = {name: jnp.zeros((), int) for name in problem.sensors}
    belief = checks.finish(belief, result, throw)
    return RunningFilter(t0, result, problem, alpha, belief, taken, solver, throw)
