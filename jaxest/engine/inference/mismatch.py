"""The true error of a filter whose model is wrong, from the joint moments of truth and estimate."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, PyTree

from ...model.problem import Problem
from ...model.request import Request
from ...numerics.batched import Stack, decorrelate, diagonal, symmetrise
from ...numerics.indexing import pad
from ...numerics.tolerances import allowed_error
from ...runtime.compile import compiled
from ...runtime.results import RESULTS, first_failure, nan_if_failed
from ...runtime.route import Route
from ..continuous.augmentation import coefficients_of, initial_prior, lacks_stationary_state
from ..continuous.terms import Sizes
from ..discretise.assemble import events_of
from ..discretise.conditioning import conditioning_of, is_ill_conditioned
from ..discretise.observations import describe_samples, known_parts, on_nodes
from ..discretise.timeline import jump_sizes, timeline_of
from ..kalman.covariance import FilterState, filter_step
from ..kalman.model import Element
from .mismatch_spans import Pair, joint_span


def _initial(problem: Problem, sizes: Sizes) -> tuple[Stack, Stack]:
    """The mean and covariance of the state at t0."""
    P, C, centre = initial_prior(problem, sizes, as_information=False)
    C = jnp.eye(len(P)) if C is None else C
    return C[:, : len(centre)] @ centre, C @ P @ C.T


@compiled
def mismatch_errors(
    model: Problem,
    truth: Problem,
    request: Request,
    embedding: Stack,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[Stack, RESULTS]:
    """E (x - estimate)(x - estimate)' at `request.times`, of `model`'s filter on `truth`."""
    pair = Pair(coefficients_of(model, request), coefficients_of(truth, Request(centred=True)))
    jumps: dict[Hashable, Any] = {"jumps": model.system.jumps, "true jumps": truth.system.jumps}
    timeline, passed = timeline_of(model.system, pair.timed(), events_of(model, request), jumps)
    own, true = pair.model.sizes, pair.truth.sizes
    n, N = own.total, true.total
    H, R, effort, _ = on_nodes(timeline, describe_samples(model, own, {}, request.alpha), own)
    H_true, R_true, effort_true, _ = on_nodes(
        timeline, describe_samples(truth, true, {}, None), true
    )
    m, (E, d) = len(H), decorrelate(R)
    d, R_true = jnp.where(effort > 0, d, 1), R_true / jnp.where(effort > 0, effort_true, 1)
    offset = jnp.zeros((m, len(timeline.times)))  # of the readings, which the filter does not know
    for sign, problem in ((1, truth), (-1, model)):
        for name, part in known_parts(problem, request).items():
            offset += sign * timeline.place(
                ("reading", name), pad(part.T, (0, m - len(part.T))), 0.0
            )
    # The error is this map of (x, 1, elapsed time, estimate).
    error = jnp.eye(true.state, N + 2 + n) - pad(embedding, (0, 0), (N + 2, n - own.state))

    def step(carry: PyTree, node: PyTree) -> tuple[PyTree, PyTree]:
        P, Z, rounding = carry
        passed, start, end, H, E, d, effort, H_true, R_true, offset, jump, true_jump = node
        (span, T, Sigma), failed = joint_span(pair, passed, start, end, route)
        # The filter's own step, on unit columns, is its linear map of (b, e, estimate, y).
        b, e, mean, y = jnp.split(jnp.eye(3 * n + m), [n, 2 * n, 3 * n])
        element = Element(span.F, span.G, span.J, b, e, E @ H, d, E @ y, effort)
        (P, K, _, _), _ = filter_step(FilterState(P, mean), element)
        gain, X = K[:, 3 * n :], jnp.eye(N + 2).at[:N, N].add(true_jump).at[N + 1].set(0)
        seen = (gain @ H_true @ X[:N]).at[:, N].add(K[:, :n] @ jump + gain @ offset)
        L = jnp.block([[X, jnp.zeros((N + 2, 3 * n))], [seen, K[:, : 3 * n]]])
        A, L = L @ block_diag(T, jnp.eye(n)), L[:, :-n]
        noise = L @ Sigma @ L.T + block_diag(0 * X, gain @ R_true @ gain.T)
        rounding = A @ (rounding + jnp.diag(jnp.diag(Z))) @ A.T + L * jnp.diag(Sigma) @ L.T
        Z = symmetrise(A @ Z @ A.T + noise)
        rounding_error = jnp.sum((error @ (rounding + jnp.diag(jnp.diag(Z)))) * error, axis=1)
        return (P, Z, lax.stop_gradient(rounding)), (
            error @ Z @ error.T,
            rounding_error,
            failed,
            diagonal(P),
        )

    (mean, P), (true_mean, true_P) = _initial(model, own), _initial(truth, true)
    centre = jnp.concatenate([true_mean, jnp.array([1.0, 0.0]), mean])
    Z = jnp.pad(true_P, (0, n + 2)) + jnp.outer(centre, centre)
    nodes = (passed, timeline.starts, timeline.times, H, E, d, effort, H_true, R_true, offset)
    nodes += (
        jump_sizes(model.system, timeline, n),
        jump_sizes(truth.system, timeline, N, "true jumps"),
    )
    nodes = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), nodes)
    _, (errors, rounding_error, failed, claimed) = lax.scan(
        jax.checkpoint(step), (P, Z, 0 * Z), nodes
    )

    wanted = timeline.nodes_of("queries")
    errors, rounding_error = errors[wanted], rounding_error[wanted] * jnp.finfo(Z.dtype).eps
    variances = jnp.diagonal(errors, axis1=1, axis2=2)
    # At t0, a state that is known exactly has an error of zero but for rounding.
    known = (timeline.times[wanted] == 0)[:, None] & (jnp.diag(true_P)[: true.state] == 0)
    accurate = (rounding_error <= allowed_error() * variances) | known
    singular, information = conditioning_of(pair.model, passed[: len(pair.model.timed())], timeline)
    accurate &= ~is_ill_conditioned(information, jnp.moveaxis(claimed, 0, -1))
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (lacks_stationary_state(model) | lacks_stationary_state(truth), RESULTS.not_stationary),
        (singular, RESULTS.singular_noise),
        (failed.any(), RESULTS.integration_failed),
        (~(accurate & jnp.isfinite(variances)).all(), RESULTS.lost_precision),
    )
    return nan_if_failed(errors, result), result
