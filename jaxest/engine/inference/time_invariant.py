"""One step of the filter for constant matrices and `Points`, as a program of a few operations.

A control loop takes the same step again and again, so its matrices are computed once.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree

from ...model.problem import Problem
from ...model.request import Request
from ...numerics.batched import decorrelate, diagonal, eye, matmul, matvec, variances_through
from ...numerics.loops import scan_short, tree_where
from ...numerics.tolerances import is_single
from ...runtime.route import as_route
from ..continuous.augmentation import coefficients_of
from ..continuous.terms import Source, decouple_missing
from ..discretise.conditioning import is_step_out_of_range
from ..discretise.method import spans_of
from ..discretise.observations import SampleRows, describe_samples, known_parts
from ..kalman.covariance import FilterState, predict, update
from ..kalman.covariance_driver import keep_nine_digits, updates_are_mild
from ..kalman.gate import Compared, Gate, judge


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


class Stepped(NamedTuple):
    """The filter after a step."""

    mean: Float[Array, " N"]
    cov: Float[Array, "N N"]
    log_likelihood: Float[Array, ""]  # of the step's readings
    accurate: Bool[Array, ""]  # whether nine digits are kept
    gate: Gate | None
    compared: dict[str, Compared]


def _read(
    before: FilterState, H: Array, R: Array, y: Array, read: Array, correlated: bool, scale: Array
) -> tuple[FilterState, Compared, Bool[Array, ""]]:
    """The state after one sensor's reading, its innovation, and whether the updates were mild.

    All is done in the loop over the channels, which XLA makes one kernel. A program with over a
    thousand operations outside its loops goes to another thread, which takes longer than the step.
    """
    h, e = jnp.where(read[:, None], H, 0.0), y[:, None]
    d = jnp.where(read[:, None], diagonal(R), 1.0)
    if correlated:
        E, d = decorrelate(decouple_missing(R, ~read))
        h, e = matmul(E, h), matmul(E, e)

    def take(state: FilterState, channel: PyTree) -> tuple[FilterState, PyTree]:
        (h, d, e), (row, noise, reading) = channel
        cross, value = matvec(before.P, row), reading - matvec(row[None], before.mean[:, 0])[0]
        found = value, matvec(H, cross) + noise, cross, updates_are_mild(h, d, scale)
        return update(state, h, d, e, jnp.ones(()))[0], found

    channels = (h[:, None], d[:, None], e[:, None]), (H, R, y)
    after, (values, cov, cross, mild) = scan_short(take, before, channels)
    return after, Compared(values, cov, cross.T, read, jnp.zeros((), bool)), mild.all()


def take_step(
    step: Step,
    mean: Float[Array, " N"],
    P: Float[Array, "N N"],
    control: Float[Array, " n"],
    readings: dict[str, Float[Array, " channels"]],
    correlated: bool,
    gate: Gate | None,
) -> Stepped:
    """The prediction, and then an update for each sensor, unless the gate sets its reading aside.

    NaN is a missing reading. Unless `correlated`, R is diagonal.
    """
    F, G, B = step[:3]
    state = FilterState(P, mean[:, None], jnp.zeros((1, 1)), jnp.zeros(()))
    state = predict(state, F, G, B[:, :1] + matvec(B[:, 1:], control)[:, None])
    # The prediction and the updates each round by about `scale`.
    scale = variances_through(F, diagonal(P)) + diagonal(G)
    twice, accurate, compared, end = jnp.zeros(()), jnp.ones((), bool), {}, 0
    for name, y in sorted(readings.items()):
        rows = slice(end, end := end + len(y))
        H, R, read = step.H[rows], step.R[rows, rows], ~(jnp.isnan(y) | step.off[rows])
        y = jnp.where(read, y - step.offset[rows], 0.0)
        new, one, is_mild = _read(state, H, R, y, read, correlated, scale)
        assert new.quadratic is not None and new.logdet is not None
        more = new.quadratic[0, 0] - new.logdet - np.log(2 * np.pi) * jnp.sum(read)
        misfit, new = -new.quadratic[0, 0], state._replace(P=new.P, mean=new.mean)
        accurate &= is_mild
        if gate is not None:
            gate, rejected = judge(gate, {name: jnp.ones((), bool)}, misfit, jnp.sum(read))
            new, more = tree_where(rejected, (state, 0.0), (new, more))
            accurate &= jnp.isfinite(y).all()
            one = one._replace(rejected=rejected)
        state, twice, compared[name] = new, twice + more, one

    is_finite = jnp.isfinite(state.mean + diagonal(state.P))
    accurate &= jnp.all(keep_nine_digits(state.P, 2 * scale) & is_finite)
    return Stepped(state.mean[:, 0], state.P, twice / 2, accurate, gate, compared)
