"""Each reading's residual in standard deviations, and its weight."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..engine import discretise, solve_model
from ..model.outliers import RobustNoise
from ..model.problem import Problem, sampled_sensors
from ..model.request import Request
from ..model.sensor_base import SampledSensor, channels, mean_square_noise, sample_weights
from ..numerics.batched import decorrelate, eye, matmul
from ..runtime.compile import compiled
from ..runtime.fall_back import compiled_estimator
from ..runtime.results import RESULTS, nan_if_failed
from ..runtime.route import Route


@compiled_estimator
def smoothed_errors_of_readings(
    problem: Problem, request: Request, invalid: Bool[Array, ""], route: Route
) -> tuple[dict[str, Float[Array, "N m"]], RESULTS]:
    """Each sampled reading less what the smoothed path predicts for it; NaN if it is missing."""
    discretised = discretise(problem, request, route)
    model, sources = discretised.model, discretised.sources
    solution, diagnostics = solve_model(model, sources, route=route)
    errors = (sources.y - matmul(model.H, solution.x[..., 1:]))[:, 0]
    errors = jnp.where(discretised.present, errors, np.nan)
    found = {
        name: discretised.at(("reading", name), errors[: channels(sensor)])
        for name, sensor in sampled_sensors(problem).items()
    }
    result = discretised.result(invalid, diagnostics)
    return nan_if_failed(found, result), result


@compiled
def whitened(
    sensor: SampledSensor, errors: Float[Array, "N m"]
) -> tuple[Float[Array, "N m"], Float[Array, "N m"]]:
    """The errors in standard deviations, and their weights. Both are NaN where nothing is read.

    Correlated channels are whitened by the Cholesky factor of the noise of those that are present.
    """
    noise, effort = mean_square_noise(sensor), 1.0 if sensor.effort is None else sensor.effort
    unread = jnp.isnan(errors.T) | (effort == 0)
    R = noise._covariance(jnp.moveaxis(sample_weights(sensor), 0, -1))
    E, d = decorrelate(jnp.where(unread[:, None] | unread[None], eye(R), R))
    is_noisy = (d[:, 0] > 0) & ~unread
    variance = jnp.where(is_noisy, d[:, 0], 1.0) / jnp.where(is_noisy, effort, 1.0)
    errors = matmul(E, jnp.where(unread, 0.0, errors.T)[:, None])[:, 0]
    errors = jnp.where(is_noisy, errors / jnp.sqrt(variance), 0.0)
    weights = (
        jnp.where(is_noisy, noise._weights(errors), 1.0) if isinstance(noise, RobustNoise) else 1.0
    )
    return jnp.where(unread, np.nan, errors).T, jnp.where(unread, np.nan, weights).T
