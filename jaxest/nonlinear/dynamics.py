"""A problem's dynamics and readings as functions of the state, whether they are linear or not."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import as_columns, as_square, as_vector
from ..model.matern import Matern
from ..model.observation import Observation
from ..model.output import known_part
from ..model.priors import Ellipsoid, Gaussian
from ..model.problem import Problem, initial_centre, mean_square_prior
from ..model.sensor_base import (
    SampledSensor,
    Sensor,
    channels,
    mean_square_noise,
    sample_rows,
    sample_weights,
)
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, Signal, value_at
from ..model.system import System
from ..numerics.batched import invert_weight, matvec
from ..numerics.ode import Integrator
from ..runtime.route import Route

InputLine: TypeAlias = tuple[Array | float, Array, Array]  # a time, the value there, and the slope


def right_side(system: System, t: Array, x: Array) -> Float[Array, " n"]:
    """dx/dt or, in discrete time, the next state, with no unknown input at all."""
    if system._function is not None:
        value = jnp.asarray(system._function(t, x), x.dtype).reshape(x.shape)
    else:
        assert system._matrix is not None
        value = matvec(jnp.atleast_2d(value_at(system._matrix, t)), x)
    return value if system.known is None else value + value_at(system.known, t)


def _input_term(system: System, t: Array, terms: list[Array]) -> Array | float:
    """B times the sum of the `terms` of the input."""
    if not terms:
        return 0.0
    B = as_columns(value_at(system.B, t))  # pyright: ignore[reportArgumentType]
    return matvec(B, as_vector(sum(terms[1:], terms[0]), B.shape[1]))


def next_state(
    problem: Problem, t: Array, x: Array, deviation: Array | None = None
) -> Float[Array, " n"]:
    """The state a step after `t`, under the input's centre plus a `deviation`."""
    terms = [value_at(f, t) for f in (mean_square_prior(problem).f0, deviation) if f is not None]
    return right_side(problem.system, t, x) + _input_term(problem.system, t, terms)


class Drift(eqx.Module):
    """dx/dt where the input is its centre `f0`, plus a line in t."""

    system: System
    f0: Coefficient | None

    def free(self, t: Array, x: Array) -> Float[Array, " n"]:
        """dx/dt with no unknown input at all; in discrete time, its mean over the next step."""
        value, dt = right_side(self.system, t, x), self.system._dt
        return value if dt is None else (value - x) / dt

    def parts(
        self, t: Array, x: Array, line: InputLine | None = None
    ) -> tuple[Array, Array | float]:
        """`free`, and what the input adds to it."""
        rate, f = self.free(t, x), [] if self.f0 is None else [value_at(self.f0, t)]
        f += [] if line is None else [line[1] + line[2] * (t - line[0])]
        return rate, _input_term(self.system, t, f)

    def __call__(self, t: Array, x: Array, line: InputLine | None = None) -> Float[Array, " n"]:
        return jnp.add(*self.parts(t, x, line))


def drift_of(problem: Problem) -> Drift:
    """The drift of a problem."""
    return Drift(problem.system, mean_square_prior(problem).f0)


def input_intensity(problem: Problem, t: Array) -> Float[Array, "r r"]:
    """V, or what an `Ellipsoid` with no Q2 has in its place."""
    prior = cast(Ellipsoid | Gaussian, problem.prior)
    if isinstance(prior, Gaussian) and isinstance(prior.V, Matern):
        raise ValueError(
            "A nonlinear problem with a Matern input cannot be simulated. Write the input as a "
            "further state of the field, driven by white noise."
        )
    if isinstance(prior, Gaussian):
        return as_square(value_at(prior.V, t), problem.system.input_size)  # pyright: ignore
    return as_square(prior.eps * invert_weight(value_at(prior.Q1, t)), problem.system.input_size)  # pyright: ignore


def initial_state(problem: Problem, x0: Array | None = None) -> Float[Array, " n"]:
    """C x0, by default for the prior's centre."""
    x0, C = initial_centre(problem) if x0 is None else x0, problem.system.C
    return x0 if C is None else matvec(as_columns(C), x0)


def sample_reading(sensor: Points) -> Callable[[Array, Array], Float[Array, " m"]]:
    """H x or h(t, x), as a function of a sample's number and the state."""
    if isinstance(H := sensor.H, Observation):
        return lambda i, x: H(sensor.ts[i], x)
    rows = sample_rows(sensor)
    return lambda i, x: matvec(rows[i if len(rows) > 1 else 0], x)


def known_readings(problem: Problem, sensor: Points, more: Signal | None = None) -> Array:
    """(N, m): what the known term, the input's centre and `more` input add to `sample_reading`."""
    m = channels(sensor)
    known = known_part(sensor, m, [mean_square_prior(problem).f0, more], sensor.ts)
    return jnp.zeros((len(sensor.ts), m)) if known is None else known


def sample_noise(sensor: SampledSensor) -> Callable[[Array, Array], Float[Array, "m m"]]:
    """The covariance of the error at full effort, by a sample's number and its exact reading."""
    R = jax.vmap(mean_square_noise(sensor)._covariance)(sample_weights(sensor))
    relative = getattr(sensor.noise, "relative", None)

    def covariance(i: Array, reading: Array) -> Array:
        own = R[i] if len(R) > 1 else R.sum(0)  # all samples share one, or there is no sample
        return own if relative is None else own + jnp.diag((relative * reading) ** 2)

    return covariance


def efforts_of(sensor: SampledSensor) -> Float[Array, " N"]:
    """The effort of each sample."""
    return jnp.broadcast_to(1.0 if sensor.effort is None else sensor.effort, sensor.ts.shape)


def nearest_equivalent(sensor: Sensor, y: Array, predicted: Array) -> Array:
    """`y`, with each angle moved by whole periods to lie nearest to its prediction."""
    if (period := getattr(sensor.H, "period", None)) is None:
        return y
    period = np.broadcast_to(period, channels(sensor))
    turns = jnp.round(jax.lax.stop_gradient(y - predicted) / np.where(period > 0, period, np.inf))
    return y - turns * period


def path_integrator(route: Route) -> Integrator:
    """How a solver integrates paths, whose sizes are known less well than those of spans."""
    integrator = route.integrator
    return dataclasses.replace(integrator, atol=integrator.atol / 1000)


def as_points(sensor: Interval, ts: Array, durations: Array | float) -> Points:
    """The sensor as samples at `ts`, each of which stands for a duration of its reading."""
    effort = jnp.ones(()) if sensor.effort is None else sensor.effort
    effort = jax.vmap(partial(value_at, effort))(ts) * durations
    return Points(
        ts, sensor.H, sensor.noise, effort, feedthrough=sensor.feedthrough, known=sensor.known
    )
