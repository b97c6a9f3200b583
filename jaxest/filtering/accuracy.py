"""How wrong a filter can be whose model is wrong by eps: Theorem 4, and a bound with no constants.

The state is (q, dq/dt) with q'' + F q = v. Each of F, the covariances of q(t0) and of dq/dt(t0),
the intensity of v, H and the sensors' noise may differ from the truth by eps in the spectral norm.
"""

from operator import ne

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..engine import (
    constant_matrices,
    covariance_after,
    has_constant_matrices,
    is_ill_conditioned,
    riccati_span,
)
from ..model.arguments import Numbers, Scalar
from ..model.arrays import as_float, as_scalar, expect_shape
from ..model.checks import Checks
from ..model.prepare import checked_problem
from ..model.priors import Gaussian
from ..model.problem import Problem
from ..model.regularised import checked_alpha
from ..model.sensors import Interval
from ..numerics.batched import Stack, diagonal, eye, matmul, solve, transpose
from ..runtime.compile import compiled
from ..runtime.results import RESULTS, first_failure, nan_if_failed
from .true_error import checked_pair


class AccuracyReport(eqx.Module):
    """Terms and bounds for the mean-square error of (z, state) at the end of the horizon.

    Attributes:
        claimed: z' P z, what the filter believes.
        nominal: its error if the model were exact, which is less by alpha's own share.
        eps_n: the root-mean-square share of the discarded modes, as given.
        eps_f: Theorem 4's bound on the error in the right side of the Wiener-Hopf equation.
        eps_B: its bound on the error in that equation's operator.
        eps_chi: its bound on the error in the state's correlation.
        first_bound: the theorem's first form, with the constant c as given.
        second_bound: its second form, with c, c0 and m as given.
        bound: a bound that holds with no unknown constant; infinite if eps is too large for one.
        result: how the computation ended.
    """

    claimed: Float[Array, ""]
    nominal: Float[Array, ""]
    eps_n: Float[Array, ""]
    eps_f: Float[Array, ""]
    eps_B: Float[Array, ""]
    eps_chi: Float[Array, ""]
    first_bound: Float[Array, ""]
    second_bound: Float[Array, ""]
    bound: Float[Array, ""]
    result: RESULTS


def _integrated(A: Stack, W: Stack, P0: Stack, weight: Stack, h: Array) -> Array:
    """The integral of Tr[weight K], where K is the covariance of the unobserved state."""
    _, change = jax.jvp(lambda S: riccati_span(A, W, S, h), (0 * weight,), (weight,))
    return change.logdet + jnp.sum(P0 * change.J)  # pyright: ignore[reportOptionalOperand]


def _matrices(problem: Problem) -> tuple[Stack, Stack, Stack, Stack, Stack]:
    """In the paper's letters: A, the state's noise Q, P0, and all sensors' H and noise W."""
    A, Q, H, W = constant_matrices(problem)
    return A, Q, problem.prior._initial(len(A), False), H, W  # pyright: ignore


def _norm(M: Stack) -> Array:
    return jnp.linalg.norm(M, 2, axis=(-2, -1))


@compiled
def _report(
    problem: Problem, z: Stack, given: dict[str, Array], invalid: Array
) -> tuple[AccuracyReport, RESULTS]:
    alpha, eps, eps_n, c, c0 = (given[name] for name in ("alpha", "eps", "eps_n", "c", "c0"))
    (A, Q, P0, H, W), t = _matrices(problem), problem.system.t1 - problem.system.t0
    I, half = eye(A), jnp.arange(len(A)) < len(A) // 2
    position, velocity = I * half, I * ~half

    def filtered(more: Array) -> Stack:
        S = matmul(transpose(H), solve(W + (alpha + more[0]) * eye(W), H)[0])
        return covariance_after(riccati_span(A, Q + more[1] * velocity, S, t), P0 + more[2] * I)

    # The slopes of the claimed error are the squared norms of the filter's kernel y, and of the
    # weights that its error puts on the load and on the initial state.
    slopes, P = jax.jacfwd(lambda more: (filtered(more),) * 2, has_aux=True)(jnp.zeros(3))
    claimed, (kernel, load, initial) = z @ P @ z, jnp.einsum("i,ijk,j->k", z, slopes, z)
    nominal = claimed - alpha * kernel

    # The true state is at most the model's, enlarged by eps and by its own feedback through F.
    read = jnp.where(jnp.any(H * ~half != 0), I, position)
    cases = [(Q + eps * velocity, P0 + eps * I, w) for w in (position, read)]
    cases += [(velocity, 0 * I, w) for w in (position, read)]
    stacked = [jnp.stack(x) for x in zip(*cases, strict=True)]
    free_q, free_x, gain_q, gain_x = jnp.sqrt(
        jax.lax.map(lambda x: _integrated(A, x[0], x[1], x[2], t), stacked)
    )
    small = eps * gain_q < 1
    size_q = free_q / jnp.where(small, 1 - eps * gain_q, 1)
    size_x = free_x + eps * gain_x * size_q
    root = jnp.sqrt(nominal + eps * (kernel + load + initial)) + eps_n
    root += eps * jnp.sqrt(load) * size_q + jnp.sqrt(kernel) * (eps * size_x + given["spillover"])

    step = riccati_span(A, Q, None, t / 256)

    def advance(now: tuple[Stack, Stack], _: None) -> tuple[tuple[Stack, Stack], Stack]:
        return (step.F @ now[0], step.F @ now[1] @ step.F.T + step.G), now[0]

    (last, K_end), flows = jax.lax.scan(advance, (I, P0), length=256)
    phi = jnp.maximum(jnp.max(_norm(flows)), _norm(last))
    C, q, p0 = _norm(H), _norm(Q), _norm(P0)
    K, eps_phi = phi**2 * q * t, eps * jnp.sqrt(2 * jnp.exp(c * t) * phi)
    eps_chi = eps_phi * phi * (p0 + eps * phi + (eps + p0) * eps_phi + q)
    inner = eps * phi + (eps + q) * (eps * phi + (eps + 1) * eps_phi)
    eps_chi += (eps * q * phi + (eps + 1) * inner) * (eps_phi + phi)
    eps_f = eps * K + (eps + C) * eps_chi
    eps_B = eps * (1 + K * C) + (eps + C) * (eps_chi * C + (eps_chi + K) * eps)
    negative = (2 * t / jnp.pi) ** 2 * kernel  # bounds the kernel's negative norm, by Wirtinger
    first = (jnp.sqrt(c * (nominal + 2 * (eps_f**2 + eps_B**2 * negative) / alpha)) + eps_n) ** 2
    second = jnp.sqrt(given.get("m", nominal))  # pyright: ignore[reportArgumentType]
    second += jnp.sqrt(alpha / c0 * (z @ z)) * (eps_chi + K) * (eps + C)
    second += jnp.sqrt(2 / alpha * (eps_f**2 + eps_B**2 * _norm(K_end - P) * (z @ z)))
    second = c * second**2 + 2 * eps_n * c * second + eps_n**2

    information = t * diagonal(H.T @ solve(W + alpha * eye(W), H)[0])
    lost = ~(jnp.isfinite(root) & (nominal >= 0)) | is_ill_conditioned(information, diagonal(P))
    result = first_failure((invalid, RESULTS.invalid_input), (lost, RESULTS.lost_precision))
    bound = jnp.where(small, root**2, jnp.inf)
    report = AccuracyReport(
        claimed, nominal, eps_n, eps_f, eps_B, eps_chi, first, second, bound, result
    )
    return nan_if_failed(report, result), result


def _check_paper_form(problem: Problem, checks: Checks) -> None:
    system, sensors, prior = problem.system, problem.sensors.values(), problem.prior
    plain = isinstance(prior, Gaussian) and system.C is None and system.state_size % 2 == 0
    plain = plain and sensors and all(isinstance(s, Interval) and s.effort is None for s in sensors)
    plain = plain and prior._has_white_input()
    plain = plain and all(s.feedthrough is None and s.known is None for s in sensors)
    if not plain or not has_constant_matrices(problem):
        raise ValueError(
            "Theorem 4 is about a state (q, dq/dt) with constant matrices, a Gaussian prior with "
            "a white input, and Interval sensors of H x alone, without efforts. For any other "
            "problem, use true_error."
        )
    for name, value in (("known", system.known), ("x0", prior.x0), ("f0", prior.f0)):  # pyright: ignore
        if callable(value):
            raise ValueError(f"Theorem 4 is about zero means, but {name} is given.")
        if value is not None:
            checks.refuse(
                f"Theorem 4 is about zero means: {name} must be 0", lambda x: x != 0, value
            )
    if system.jumps is not None:
        raise ValueError("Theorem 4 is about zero means, but the system has jumps.")
    for name, s in problem.sensors.items():
        message = f"sensor {name!r} must read throughout the horizon"
        checks.refuse(f"{message}, and so start at t0", ne, s.start, system.t0)  # pyright: ignore
        checks.refuse(f"{message}, and so end at t1", ne, s.end, system.t1)  # pyright: ignore


def accuracy_report(
    problem: Problem,
    z: Numbers,
    alpha: Scalar,
    eps: Scalar,
    *,
    eps_n: Scalar = 0.0,
    spillover: Scalar = 0.0,
    c: Scalar = 1.0,
    c0: Scalar = 1.0,
    m: Scalar | None = None,
    throw: bool = True,
) -> AccuracyReport:
    """Bounds on the true mean-square error of (z, state) at t1, for the filter on `problem`.

    Args:
        problem: the model, in the paper's form: a state (q, dq/dt), constant matrices, a
            `Gaussian` prior with zero means, and `Interval` sensors on the whole horizon.
        z: (n,) the direction.
        alpha: the filter's alpha, above 0.
        eps: how far each operator of the model may be from the truth, in the spectral norm.
        eps_n: the root-mean-square share of the discarded modes in (z, state).
        spillover: the root of the expected integral of the square of what they add to the
            readings. `truncation_error` gives both.
        c: the constant that Theorem 4 leaves open.
        c0: the coercivity constant of its second form, also left open.
        m: the least error of any filter, for that form; the nominal error if None.
        throw: raise on failure. If false, see `result`.
    """
    checks = Checks()
    problem, z = checked_problem(problem, checks), as_float(z, "z")
    _check_paper_form(problem, checks)
    expect_shape("z", z.shape, (problem.system.state_size,))
    checks.finite("z", z)
    named = {"alpha": checked_alpha(alpha, checks), "eps": eps, "eps_n": eps_n}
    named |= {"spillover": spillover, "c": c, "c0": c0} | ({} if m is None else {"m": m})
    given = {name: as_scalar(x, name) for name, x in named.items()}
    for name, x in given.items():
        checks.positive(name, x, strict=name in ("alpha", "c", "c0"))
    return checks.finish(*_report(problem, z, given, checks.failed), throw)


@compiled
def _truncation(truth: Problem, z: Stack, embedding: Stack) -> tuple[Array, Array]:
    (A, Q, P0, H, _), t = _matrices(truth), truth.system.t1 - truth.system.t0
    discarded = eye(A) - embedding @ jnp.linalg.pinv(embedding)
    span, z, H = riccati_span(A, Q, None, t), z @ discarded, H @ discarded
    at_end = z @ (span.F @ P0 @ span.F.T + span.G) @ z
    return jnp.sqrt(at_end), jnp.sqrt(_integrated(A, Q, P0, H.T @ H, t))


def truncation_error(
    model: Problem, truth: Problem, z: Numbers, *, embedding: Numbers | None = None
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`eps_n` and `spillover` for `accuracy_report`, from a finer problem `truth`.

    `z` is a direction in the truth's state, and `embedding` is as for `true_error`. The kept modes
    must move independently of the discarded ones, as eigenmodes do.
    """
    checks, z = Checks(), as_float(z, "z")
    _, truth, _, embedding = checked_pair(model, truth, model.system.t1, embedding, checks)
    _check_paper_form(truth, checks)
    expect_shape("z", z.shape, (truth.system.state_size,))
    return checks.finish(_truncation(truth, z, embedding), RESULTS.successful, True)
