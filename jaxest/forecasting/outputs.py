"""What is forecast: the state, or the readings of a sensor with their noise."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.checks import Checks
from ..model.data import check_names
from ..model.densities import variance_factor
from ..model.observation import Observation
from ..model.problem import Problem
from ..model.sensor_base import channels, per_sample_fields, sample_rows
from ..model.sensors import Points
from ..nonlinear.dynamics import efforts_of, known_readings, sample_noise, sample_reading
from ..numerics.indexing import pad


class Outputs(NamedTuple):
    """At each time, the moments of the rows that were asked for, or else of the state.

    The `path` is the state and then the input less its centre. For a white input, that is 0.
    """

    mean: Float[Array, "Q m"]
    cov: Float[Array, "Q m m"]
    path: Float[Array, "Q n+r"]
    variances: Float[Array, "Q n+r"]  # of the path


def sensor_at(problem: Problem, name: str, ts: Float[Array, " Q"], checks: Checks) -> Points:
    """The sensor of this name, with a sample at each of `ts`."""
    if not isinstance(name, str):
        raise ValueError(f"sensor must be the name of a sensor, but is {name!r:.60}.")
    check_names(problem, {name: None}, "sensor", complete=False)
    sensor, label = problem.sensors[name], f"sensor {name!r}"
    if not isinstance(sensor, Points):
        raise ValueError(
            f"{label} is {type(sensor).__name__}, but only Points have a reading at an instant. "
            "Forecast the state, or give problem= with Points."
        )
    if fields := per_sample_fields(sensor):
        message = (
            f"{label} has its own {fields[0]} for each sample, so ts must be the times of those "
            "samples. For others, give problem= with a sensor that serves them"
        )
        if ts.shape != sensor.ts.shape:
            raise ValueError(f"{message}.")
        checks.refuse(message, lambda ts, own: ts != own, ts, sensor.ts)
    if sensor.effort is not None:
        checks.positive(f"{label}: the effort of a reading that is forecast", sensor.effort)
    sensor = eqx.tree_at(lambda s: s.ts, sensor, ts)
    sensor.check(checks, label, problem.system)
    return sensor


def rows_of(sensor: Points, n: int, r: int) -> Float[Array, "Q m n+r"]:
    """What a sensor reads of the state and of r inputs. An `Observation` needs them all."""
    if isinstance(sensor.H, Observation):
        rows = jnp.eye(n + r)[None]
    else:
        rows = pad(sample_rows(sensor), (0, 0), (0, 0), (0, r)) + _felt(sensor, n, r)
    return jnp.broadcast_to(rows, (len(sensor.ts), *rows.shape[1:]))


def _felt(sensor: Points, n: int, r: int) -> Float[Array, "m n+r"]:
    m = channels(sensor)
    if sensor.feedthrough is None or not r:
        return jnp.zeros((m, n + r))
    return pad(sensor.feedthrough.reshape(m, r), (0, 0), (n, 0))


def through_rows(rows: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of `rows` times the first entries of a vector, at each time."""
    size = rows.shape[-1]
    mean, cov = mean[:, :size], cov[:, :size, :size]
    return jnp.einsum("qij,qj->qi", rows, mean), rows @ cov @ rows.mT


def readings_from(problem: Problem, sensor: Points, found: Outputs) -> tuple[Array, Array]:
    """The mean and the covariance of the readings, from the moments of `rows_of(sensor)`."""
    (mean, cov), samples, n = found[:2], jnp.arange(len(sensor.ts)), problem.system.state_size
    if isinstance(sensor.H, Observation):
        felt = _felt(sensor, n, mean.shape[1] - n)

        def read(i: Array, z: Array) -> Array:
            return sample_reading(sensor)(i, z[:n]) + felt @ z

        _, cov = through_rows(jax.vmap(jax.jacfwd(read, 1))(samples, mean), mean, cov)
        mean = jax.vmap(read)(samples, mean)
    mean += known_readings(problem, sensor)
    noise = jax.vmap(sample_noise(sensor))(samples, mean) / efforts_of(sensor)[:, None, None]
    return mean, cov + noise * jnp.where(noise != 0, variance_factor(sensor.noise), 1.0)
