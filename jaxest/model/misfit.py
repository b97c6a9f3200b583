"""How large a misfit the stated sets allow."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..numerics.settings import working_dtype
from ..runtime.compile import compiled
from .data import Data, Missing
from .noise import Correlated
from .outliers import RobustNoise
from .problem import Problem, mean_square_prior
from .sensor_base import SampledSensor, Sensor, channels
from .signals import Coefficient, Signal

_NORMAL_QUANTILE = 3.090232  # exceeded once in a thousand times


def budget_of(problem: Problem, name: str) -> tuple[str, str]:
    """A key that the sensors of one budget share."""
    noise = problem.sensors[name].noise
    shared = isinstance(noise, Correlated) and noise.budget
    return ("budget", shared) if shared else ("sensor", name)


def _count_of_readings(
    sensor: Sensor, readings: Coefficient, missing: Array | Signal | None
) -> Array | np.integer | int:
    m = channels(sensor)
    if isinstance(sensor, SampledSensor):
        read = np.ones((len(sensor.ts), m), bool) if missing is None else ~cast(Array, missing)
        return (read if sensor.effort is None else read.T & (sensor.effort > 0)).sum()
    if not isinstance(readings, Signal):
        return m
    start, end = sensor._times().values()
    inside = (readings.ts >= start) & (readings.ts <= end)
    return (inside & (abs(readings.values.T) < np.inf)).sum().clip(m)


@compiled
def _moments_of_loss(noise: RobustNoise) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Its mean and variance, for errors whose density is proportional to exp(-loss / 2)."""
    u = jnp.linspace(-40, 40, 4001)
    loss = lax.stop_gradient(noise._loss(jnp.sinh(u)))
    density = jnp.exp(-loss / 2) * jnp.cosh(u)
    loss, density = jnp.where(density > 0, loss, 0.0), density / density.sum()
    mean = jnp.sum(density * loss)
    return mean, jnp.sum(density * (loss - mean) ** 2)


def misfit_limit(problem: Problem, data: Data, missing: Missing) -> Float[Array, ""]:
    """1 for an ellipsoid and for each budget, and a chi-square quantile for what is random.

    It uses only operators and methods, so the arrays may be NumPy's or JAX's.
    """
    ellipsoid, sensors = mean_square_prior(problem)._is_set, problem.sensors
    bounded = [name for name, sensor in sensors.items() if isinstance(sensor.noise, Correlated)]
    budgets = {budget_of(problem, name) for name in bounded}
    # The readings also bound how many of a Gaussian prior's variables can show in the misfit.
    random = [name for name in sensors if name not in bounded or not ellipsoid]
    counts = {
        name: _count_of_readings(sensors[name], data[name], missing.get(name)) for name in random
    }
    freedom, scale = cast(Array, sum(counts.values(), np.int32(0))), 1
    if robust := [name for name in random if isinstance(sensors[name].noise, RobustNoise)]:
        # A sum of other losses is taken as the scaled chi-square that has its mean and variance.
        mean, variance = freedom, 2 * freedom
        for name in robust:
            own = _moments_of_loss(cast(RobustNoise, sensors[name].noise))
            mean, variance = (
                mean + counts[name] * (own[0] - 1),
                variance + counts[name] * (own[1] - 2),
            )
        scale = (variance + (freedom == 0)) / (2 * mean + (freedom == 0))
        freedom = mean / scale
    spread = 2 / (9 * freedom.clip(1))  # Wilson and Hilferty's cube root
    chance = scale * freedom * (1 - spread + _NORMAL_QUANTILE * spread**0.5) ** 3
    return (ellipsoid + len(budgets) + chance).astype(working_dtype())
