"""How large a misfit the stated sets allow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..engine.readings import Sampled
from ..model.data import Data
from ..model.noise import Correlated
from ..model.priors import Ellipsoid
from ..model.problem import Problem
from ..model.sensors import Interval, channels
from ..model.signals import Signal

_NORMAL_QUANTILE = 3.090232  # exceeded once in a thousand times


def budget_of(problem: Problem, name: str) -> tuple[str, str]:
    """A key that the sensors of one budget share."""
    noise = problem.sensors[name].noise
    shared = isinstance(noise, Correlated) and noise.budget
    return ("budget", shared) if shared else ("sensor", name)


def misfit_limit(problem: Problem, data: Data, samples: dict[str, Sampled]) -> Float[Array, ""]:
    """1 for an ellipsoid and for each budget, and a chi-square quantile for what is random."""
    ellipsoid, budgets, freedom = isinstance(problem.prior, Ellipsoid), set(), jnp.zeros(())
    for name, sensor in problem.sensors.items():
        readings, count = data[name], channels(sensor)
        if not isinstance(sensor, Interval):
            read = ~samples[name].gone & (samples[name].effort > 0)
            count = jnp.broadcast_to(read, (count, len(sensor.ts))).sum()
        elif isinstance(readings, Signal):
            inside = (readings.ts >= sensor.start) & (readings.ts <= sensor.end)
            count = jnp.maximum(count, jnp.sum(inside & ~jnp.isnan(readings.values.T)))
        if isinstance(sensor.noise, Correlated):
            budgets.add(budget_of(problem, name))
        # The readings also bound how many of a Gaussian prior's variables can show in the misfit.
        if not isinstance(sensor.noise, Correlated) or not ellipsoid:
            freedom += count
    spread = 2 / (9 * jnp.maximum(freedom, 1))  # Wilson and Hilferty's cube root
    chance = freedom * (1 - spread + _NORMAL_QUANTILE * jnp.sqrt(spread)) ** 3
    return lax.stop_gradient(ellipsoid + len(budgets) + chance)
