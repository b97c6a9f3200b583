"""The true error of a filter that is built on one problem and watches another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..engine.assemble import beginning, timeline_of
from ..engine.careful import allowed_error
from ..engine.compiling import compiled
from ..engine.readings import describe_samples, on_nodes
from ..engine.request import Request, field_of, sizes_of
from ..engine.settings import Solver
from ..engine.small import Stack, decorrelate, diagonal, sym
from ..engine.steps import Belief, Element, forward
from ..engine.terms import Sizes, inverse
from ..engine.timeline import Timeline
from ..engine.watching import is_blurred, sharpness
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.prepare import checked_problem
from ..model.priors import Ellipsoid
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure, spoil
from ..model.sensors import Averages, Interval, channels
from .filter import as_sweep, checked_alpha, checked_times
from .joint_spans import Pair, joint_span


def _initial(problem: Problem, sizes: Sizes) -> tuple[Stack, Stack]:
    """The mean and covariance of the state at t0."""
    P, C, centre = beginning(problem, sizes)
    P = inverse(P) if isinstance(problem.prior, Ellipsoid) else P
    C = jnp.eye(len(P)) if C is None else C
    return C[:, : len(centre)] @ centre, C @ P @ C.T


def _jumps(problem: Problem, timeline: Timeline, group: str, size: int) -> Stack:
    jumps, n = problem.system.jumps, problem.system.state_size
    if jumps is None:
        return jnp.zeros((size, len(timeline.times)))
    return timeline.place(
        group, jnp.pad(jumps.sizes.reshape(-1, n).T, ((0, size - n), (0, 0))), 0.0
    )


@compiled
def _true_error(
    model: Problem,
    truth: Problem,
    request: Request,
    embedding: Stack,
    invalid: Bool[Array, ""],
    solver: Solver,
) -> tuple[Stack, RESULTS]:
    pair = Pair(field_of(model, request), field_of(truth, Request(centred=True)))
    jumps = {} if truth.system.jumps is None else {"true jumps": truth.system.jumps.ts}
    timeline, passed = timeline_of(model, request, pair.timed(), jumps)  # pyright: ignore
    own, true = pair.model.sizes, pair.truth.sizes
    n, N = own.total, true.total
    H, R, effort, _ = on_nodes(timeline, describe_samples(model, own, {}, request.alpha), own)
    H_true, R_true, effort_true, _ = on_nodes(
        timeline, describe_samples(truth, true, {}, None), true
    )
    m, (E, d) = len(H), decorrelate(R)
    d, R_true = jnp.where(effort > 0, d, 1), R_true / jnp.where(effort > 0, effort_true, 1)
    # The error is this map of (x, 1, elapsed time, estimate).
    error = jnp.eye(true.state, N + 2 + n).at[:, N + 2 : N + 2 + own.state].set(-embedding)

    def step(carry: Any, node: Any) -> tuple[Any, Any]:
        P, Z, rounding = carry
        passed, start, end, H, E, d, effort, H_true, R_true, jump, true_jump = node
        (span, T, Sigma), failed = joint_span(pair, passed, start, end, solver)
        # The filter's own step, on unit columns, is its linear map of (b, e, estimate, y).
        b, e, mean, y = jnp.split(jnp.eye(3 * n + m), [n, 2 * n, 3 * n])
        element = Element(span.F, span.G, span.J, b, e, E @ H, d, E @ y, effort)
        (P, K, _, _), _ = forward(Belief(P, mean), element)
        gain, X = K[:, 3 * n :], jnp.eye(N + 2).at[:N, N].add(true_jump).at[N + 1].set(0)
        seen = (gain @ H_true @ X[:N]).at[:, N].add(K[:, :n] @ jump)
        L = jnp.block([[X, jnp.zeros((N + 2, 3 * n))], [seen, K[:, : 3 * n]]])
        A, L = L @ block_diag(T, jnp.eye(n)), L[:, :-n]
        noise = L @ Sigma @ L.T + block_diag(0 * X, gain @ R_true @ gain.T)
        rounding = A @ (rounding + jnp.diag(jnp.diag(Z))) @ A.T + L * jnp.diag(Sigma) @ L.T
        Z = sym(A @ Z @ A.T + noise)
        spoilt = jnp.sum((error @ (rounding + jnp.diag(jnp.diag(Z)))) * error, axis=1)
        return (P, Z, lax.stop_gradient(rounding)), (
            error @ Z @ error.T,
            spoilt,
            failed,
            diagonal(P),
        )

    (mean, P), (true_mean, true_P) = _initial(model, own), _initial(truth, true)
    centre = jnp.concatenate([true_mean, jnp.array([1.0, 0.0]), mean])
    Z = jnp.pad(true_P, (0, n + 2)) + jnp.outer(centre, centre)
    nodes = (passed, timeline.starts, timeline.times, H, E, d, effort, H_true, R_true)
    nodes += (_jumps(model, timeline, "jumps", n), _jumps(truth, timeline, "true jumps", N))
    nodes = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), nodes)
    _, (errors, spoilt, failed, claimed) = lax.scan(jax.checkpoint(step), (P, Z, 0 * Z), nodes)

    wanted = timeline.nodes_of("queries")
    errors, spoilt = errors[wanted], spoilt[wanted] * jnp.finfo(Z.dtype).eps
    variances = jnp.diagonal(errors, axis1=1, axis2=2)
    # At t0, a state that is known exactly has an error of zero but for rounding.
    known = (timeline.times[wanted] == 0)[:, None] & (jnp.diag(true_P)[: true.state] == 0)
    accurate = (spoilt <= allowed_error(Z) * variances) | known
    singular, information = sharpness(pair.model, passed[: len(pair.model.timed())], timeline)
    accurate &= ~is_blurred(information, jnp.moveaxis(claimed, 0, -1))
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (singular, RESULTS.singular_noise),
        (failed.any(), RESULTS.integration_failed),
        (~(accurate & jnp.isfinite(variances)).all(), RESULTS.lost_precision),
    )
    return spoil(errors, result), result


def _check_alike(model: Problem, truth: Problem, checks: Checks) -> None:
    same = lambda xp, a, b: a != b
    checks.refuse("The truth's t0 must be the model's", same, truth.system.t0, model.system.t0)
    if set(model.sensors) != set(truth.sensors):
        raise ValueError(
            f"The model has the sensors {sorted(model.sensors)} and the truth "
            f"{sorted(truth.sensors)}, but they must have the same."
        )
    if sizes_of(model).drift or sizes_of(truth).drift:
        raise ValueError("true_error does not take a prior with Q2. Use true_cost.")
    for name, own in model.sensors.items():
        true = truth.sensors[name]
        if isinstance(own, Averages):
            raise ValueError(f"Sensor {name!r} reads Averages, which need true_cost.")
        if type(own) is not type(true) or channels(own) != channels(true):
            raise ValueError(f"Sensor {name!r} must be of one kind and size in model and truth.")
        for field in ("start", "end") if isinstance(own, Interval) else ("ts",):
            a, b, label = getattr(true, field), getattr(own, field), f"sensor {name!r}: {field}"
            expect_shape(f"The truth's {label}", a.shape, b.shape)
            checks.refuse(f"The truth's {label} must be the model's", same, a, b)


def checked_pair(
    model: Problem, truth: Problem, ts: Any, embedding: Any, checks: Checks
) -> tuple[Problem, Problem, Stack, Stack]:
    """The arguments of `true_error`, converted and checked."""
    model, truth = checked_problem(model, checks), checked_problem(truth, checks)
    _check_alike(model, truth, checks)
    n, N = model.system.state_size, truth.system.state_size
    if embedding is None and n != N:
        raise ValueError(
            f"The model has {n} states and the truth {N}: pass embedding, of shape ({N}, {n})."
        )
    embedding = jnp.eye(n) if embedding is None else as_float(embedding, "embedding")
    expect_shape("embedding", embedding.shape, (N, n))
    checks.finite("embedding", embedding)
    return model, truth, checked_times(truth, checked_times(model, ts, checks), checks), embedding


def true_error(
    model: Problem,
    truth: Problem,
    ts: Any,
    alpha: Any = 0.0,
    *,
    embedding: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Float[Array, "Q N N"]:
    """E (x - estimate)(x - estimate)' at `ts`, of `model`'s filter on readings from `truth`.

    It counts all that the claimed P leaves out: the states that the model lacks and what they add
    to the readings, wrong matrices, wrong known inputs, and alpha.

    Args:
        model: what the filter is built on. Its prior must bound every direction of x0.
        truth: the real system, with the same sensors at the same times. Its noise may be singular.
        ts: the times wanted.
        alpha: the filter's alpha.
        embedding: (N, n), which puts the model's state into the truth's; the identity if None.
        solver: as for `kalman_bucy`.
        throw: raise on failure. If false, the answer is then NaN.
    """
    checks = Checks()
    model, truth, times, embedding = checked_pair(model, truth, ts, embedding, checks)
    request = Request((), True, times=times, after=True, alpha=checked_alpha(alpha, checks))
    errors, result = _true_error(model, truth, request, embedding, checks.failed, as_sweep(solver))
    errors = checks.finish(errors, result, throw)
    return errors if as_float(ts, "ts").ndim else errors[0]
