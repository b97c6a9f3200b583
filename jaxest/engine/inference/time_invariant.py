"""One step of the filter for constant matrices and `Points`, as a program of a few operations.

A control loop takes the same step again and again, so its matrices are computed once.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ...model.problem import Problem
from ...model.request import Request
from ...numerics.batched import decorrelate, diagonal, eye, matmul, matvec, variances_through
from ...numerics.loops import scan_short
from ...numerics.tolerances import is_single
from ...runtime.route import as_route
from ..continuous.augmentation import coefficients_of
from ..continuous.terms import Source, decouple_missing
from ..discretise.conditioning import is_step_out_of_range
from ..discretise.method import spans_of
from ..discretise.observations import SampleRows, describe_samples, known_parts
from ..kalman.covariance import FilterState, predict, update
from ..kalman.covariance_driver import keep_nine_digits, updates_are_mild


class Step(NamedTuple):
    """x becomes F x + B (1, control) + noise of covariance G, and is read as H x + offset.

    The rows of H are the channels of all sensors, in the order of their names.
    """

    F: Float[Array, "N N"]
    G: Float[Array, "N N"]
    B: Float[Array, "N 1+n"]
    H: Float[Array, "m N"]
    R: Float[Array, "m m"]
    off: Bool[Array, " m"]
    offset: Float[Array, " m"]


def as_one_sensor(
    samples: dict[str, SampleRows],
) -> tuple[Float[Array, "m N"], Float[Array, "m m"], Bool[Array, " m"]]:
    """H and R of sensors whose samples are all alike, and which channels have no effort.

    Those channels read nothing, with a variance of 1.
    """
    rows, noises, off = [], [], []
    for H, R, effort, *_ in samples.values():
        on = effort[0] > 0
        rows.append(H[..., 0] * on)
        noises.append(jnp.where(on, R / jnp.where(on, effort[0], 1.0), eye(R))[..., 0])
        off.append(jnp.full(len(H), ~on))
    return jnp.vstack(rows), block_diag(*noises), jnp.hstack(off)


def step_of(problem: Problem, length: Float[Array, ""], alpha: Float[Array, ""]) -> Step:
    """The matrices of a step of this length, for the augmented state."""
    request, n = Request(centred=True), problem.system.state_size
    # All samples are alike, so one stands for them, however many times a sensor lists.
    times = lambda problem: [sensor.ts for sensor in problem.sensors.values()]
    problem = eqx.tree_at(times, problem, replace_fn=lambda _: problem.system.t0[None])
    coefficients = coefficients_of(problem, request)
    sources = (*coefficients.sources, Source(None, None, "known", 1, n))
    coefficients = dataclasses.replace(coefficients, sources=sources, columns=1 + n, length=None)
    spans, _, _ = spans_of(coefficients, [], jnp.zeros(1), length[None], as_route(None))
    samples = describe_samples(problem, coefficients.sizes, {}, alpha)
    offsets = known_parts(problem, request)
    offset = [offsets.get(name, jnp.zeros((1, len(s.H))))[0] for name, s in samples.items()]
    F, G, B = (x[..., 0] for x in (spans.F, spans.G, spans.b))
    B = jnp.hstack([B[:, :1], matmul(B[:, 1:], problem.system._rate_of(jnp.eye(n)))])  # pyright: ignore
    H, R, off = as_one_sensor(samples)
    if is_single():  # NaN leaves the step to the general update, which refuses it
        G = jnp.where(is_step_out_of_range(F, G, None, H, R, length), np.nan, G)
    return Step(F, G, B, H, R, off, jnp.hstack(offset))


def take_step(
    step: Step,
    mean: Float[Array, " N"],
    P: Float[Array, "N N"],
    control: Float[Array, " n"],
    y: Float[Array, " m"],
    correlated: bool,
) -> tuple[Float[Array, " N"], Float[Array, "N N"], Float[Array, ""], Bool[Array, ""]]:
    """The new mean and covariance, the log-likelihood of `y`, and whether nine digits are kept.

    NaN is a missing reading. Unless `correlated`, R is diagonal.
    """
    F, G, B, H, R, off, offset = step
    missing = jnp.isnan(y) | off
    H, y = jnp.where(missing[:, None], 0.0, H), jnp.where(missing, 0.0, y - offset)[:, None]
    R = decouple_missing(R, missing)
    d = diagonal(R)
    if correlated:
        E, d = decorrelate(R)
        H, y = matmul(E, H), matmul(E, y)

    state = FilterState(P, mean[:, None], jnp.zeros((1, 1)), jnp.zeros(()))
    state = predict(state, F, G, B[:, :1] + matvec(B[:, 1:], control)[:, None])
    read = lambda state, channel: (update(state, *channel, effort=jnp.ones(()))[0], None)
    state, _ = scan_short(read, state, (H[:, None], d[:, None], y[:, None]))
    assert state.quadratic is not None and state.logdet is not None
    twice = state.quadratic[0, 0] - state.logdet - np.log(2 * np.pi) * jnp.sum(~missing)

    # The prediction and the update each round by about `scale`.
    scale = variances_through(F, diagonal(P)) + diagonal(G)
    kept = jnp.all(keep_nine_digits(state.P, 2 * scale) & jnp.isfinite(state.mean + state.P))
    return state.mean[:, 0], state.P, twice / 2, updates_are_mild(H, d, scale) & kept
