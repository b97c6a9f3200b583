"""One update of a moving horizon as a linear step, with its readings and its limits.

The names in these dicts are part of the format of a saved filter.
"""

from typing import TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..engine import sizes_of
from ..model.arrays import as_vector
from ..model.outliers import RobustNoise
from ..model.prepare import robust_noises
from ..model.problem import Problem, mean_square_prior
from ..model.request import Request
from ..model.signals import value_at
from ..nonlinear.records import records_of
from ..numerics.batched import matvec
from ..numerics.indexing import pad
from .stage_motion import filter_states, mean_inputs


class Linearised(TypedDict):
    """z becomes F z + b + noise of covariance G, and is then read as y = H z + noise of R.

    The rows of H are the channels of all sensors, in the order of their names.
    """

    F: Float[Array, "N N"]
    G: Float[Array, "N N"]
    b: Float[Array, " N"]
    H: Float[Array, "m N"]
    R: Float[Array, "m m"]
    y: Float[Array, " m"]
    read: Bool[Array, " m"]


class Limits(TypedDict):
    """lower <= rows z + offset <= upper at the end of the update."""

    rows: Float[Array, "q N"]
    offset: Float[Array, " q"]
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]
    moves: Bool[Array, ""]  # whether any time passed


def linear_readings(
    stretch: Problem, data: dict[str, Float[Array, "1 m"]], alpha: Array, z: Float[Array, " N"]
) -> tuple[Float[Array, "m N"], Float[Array, "m m"], Float[Array, " m"], Bool[Array, " m"]]:
    """H, R, y and `read` at the end of a stretch, to first order about z."""
    records = records_of(stretch, Request(centred=True, data=dict(data), alpha=alpha))
    first = jnp.zeros((), int)
    each = [x.read(first, z, alpha, records.sizes) for _, x in sorted(records.each.items())]
    H, read = jnp.vstack([x.H for x in each]), ~jnp.hstack([x.off for x in each])
    y = jnp.hstack([x.residual for x in each]) + matvec(H, z)
    return H, block_diag(*(x.R for x in each)), jnp.where(read, y, 0.0), read


def limit_counts(problem: Problem) -> tuple[int, int, int]:
    """How many limits there are on x, on the input at an instant, and on its mean."""
    if (limits := problem.constraints) is None:
        return 0, 0, 0
    n, r, input_states, _ = sizes_of(problem)
    is_felt = any(sensor.feedthrough is not None for sensor in problem.sensors.values())
    has_value = input_states > 0 and (problem.system._dt is None or is_felt)
    return limits._count(n), r * (has_value and limits.input is not None), mean_inputs(problem)


def limits_of(stretch: Problem) -> Limits:
    """Those three kinds of limit, one below the other."""
    system, limits, (q, at_end, means) = stretch.system, stretch.constraints, limit_counts(stretch)
    n, own, centre = system.state_size, filter_states(stretch), mean_square_prior(stretch).f0
    G = jnp.zeros((0, n)) if limits is None else limits._rows(n)
    size = own + means
    rows = [pad(G, (0, 0), (0, size - n)), jnp.eye(at_end, size, n), jnp.eye(means, size, own)]
    offset = jnp.zeros(at_end) + (
        value_at(centre, system.t1) if at_end and centre is not None else 0
    )

    def side(i: int) -> Array:
        if limits is None:
            return jnp.zeros(0)
        of_input = [as_vector(limits.input[i], r) for r in (at_end, means) if r]  # pyright: ignore
        return jnp.hstack([as_vector((limits.lower, limits.upper)[i], q), *of_input])

    offset, moves = pad(offset, (q, means)), system.t1 > system.t0
    return Limits(rows=jnp.vstack(rows), offset=offset, lower=side(0), upper=side(1), moves=moves)


def held_limits(problem: Problem, moves: Bool[Array, " K"]) -> Bool[Array, "q K"]:
    """Which limits count at each of K updates. Of several at one time, those of the last do."""
    q, at_end, means = limit_counts(problem)
    is_last = jnp.append(moves[1:], True)
    # In discrete time, the input at any earlier instant is the mean input of the next step.
    is_newest = is_last if problem.system._dt is None else jnp.arange(len(moves)) == len(moves) - 1
    kinds = (is_last, q), (is_newest, at_end), (moves, means)
    return jnp.vstack([jnp.tile(held, (count, 1)) for held, count in kinds])


def _loss_alone(noise: RobustNoise) -> RobustNoise:
    return eqx.tree_at(lambda x: x.R, noise, None)


def loss_numbers(problem: Problem) -> dict[str, list[Array]]:
    """What shapes the loss of each sensor with outliers, such as Huber's threshold."""
    return {name: jax.tree.leaves(_loss_alone(x)) for name, x in robust_noises(problem).items()}


def losses_with(problem: Problem, numbers: dict[str, list[Array]]) -> dict[str, RobustNoise]:
    """The inverse of `loss_numbers`. They may have an axis for the updates."""
    noises = robust_noises(problem).items()
    return {name: jax.tree.structure(_loss_alone(x)).unflatten(numbers[name]) for name, x in noises}
