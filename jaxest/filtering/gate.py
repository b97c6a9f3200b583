"""The gate of a filter: the user's argument, and its effect on a linear model."""

import dataclasses
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import Discretised, Gate, SqrtState, gated_steps, initial_root, new_gate
from ..model.arguments import Scalar
from ..model.arrays import as_scalar
from ..model.checks import Checks
from ..model.problem import Problem, sampled_sensors
from ..model.sensor_base import channels
from ..runtime.compile import compiled

Rejected: TypeAlias = dict[str, Bool[Array, " N"]]  # for each sample of each sampled sensor


@compiled
def _new_gate(probability: Float[Array, ""], sizes: dict[str, int]) -> Gate:
    return new_gate(probability, sizes)


def checked_gate(gate: Scalar | None, problem: Problem, checks: Checks) -> Gate | None:
    """The gate that lets in this fraction of the ordinary readings."""
    if gate is None:
        return None
    probability = as_scalar(gate, "gate")
    message = "gate must be a probability above 0 and below 1, such as 0.999"
    checks.refuse(message, lambda p: ~((p > 0) & (p < 1)), probability)
    if not (sensors := sampled_sensors(problem)):
        raise ValueError("gate tests the readings of Points and Averages, but there are none.")
    return _new_gate(probability, {name: channels(sensor) for name, sensor in sensors.items()})


def gated(
    discretised: Discretised, gate: Gate | None, start: SqrtState | None = None
) -> tuple[Discretised, Gate | None, Rejected]:
    """The model with no effort at the readings that are set aside, and the gate after them."""
    model, sources, timeline = discretised.model, discretised.sources, discretised.timeline
    rejected = jnp.zeros(len(model.effort), bool)
    if gate is not None and discretised.samples:
        start = start or initial_root(*lax.stop_gradient((model, sources)))
        is_from = {name: timeline.belongs(("reading", name)) for name in discretised.samples}
        read = jnp.sum(discretised.present & (model.effort > 0), axis=0)
        gate, rejected = gated_steps(model, sources, start, gate, is_from, read)
        model = dataclasses.replace(model, effort=jnp.where(rejected, 0.0, model.effort))
    by_name = {name: discretised.at(("reading", name), rejected) for name in discretised.samples}
    return discretised._replace(model=model), gate, by_name
