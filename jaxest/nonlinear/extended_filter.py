"""The extended Kalman filter: each step is linearised about the estimate so far."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import Request, Solver, jump_sizes, method_of, timeline_of
from ..model.arrays import as_columns, as_square
from ..model.breaks import Breaks, find_breaks
from ..model.priors import Gaussian
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure
from ..model.sensors import Points
from ..model.signals import value_at
from ..numerics.batched import eye, invert_weight, matmul, matvec, solve, symmetrise
from ..numerics.ode import Ode
from ..numerics.ode_derivatives import integrate
from ..numerics.primitives import where
from ..numerics.tolerances import allowed_error, epsilon
from .dynamics import (
    drift_of,
    efforts_of,
    initial_state,
    input_intensity,
    nearest_equivalent,
    sample_noise,
    sample_reading,
)


class Prediction(NamedTuple):
    """What the filter expected of a sensor's readings, (N, m), before it took each."""

    mean: Array
    cov: Array
    gain: Array


class ExtendedFilter(NamedTuple):
    """The moments at the request's times and then at t1, and what the readings added."""

    mean: Float[Array, "Q+1 n"]
    cov: Float[Array, "Q+1 n n"]
    log_likelihood: Float[Array, ""]
    predictions: dict[str, Prediction]


def why_not_filtered(problem: Problem) -> str | None:
    """What in a problem the extended filter cannot take, if anything."""
    if not all(isinstance(sensor, Points) for sensor in problem.sensors.values()):
        return "a sensor other than Points"
    return None if getattr(problem.prior, "Q2", None) is None else "a prior with Q2"


def initial_covariance(problem: Problem) -> Float[Array, "k k"]:
    """That of x0. It is not finite if `Q0` is singular."""
    prior: Any = problem.prior
    P0 = prior.P0 if isinstance(prior, Gaussian) else prior.eps * invert_weight(prior.Q0)
    return symmetrise(as_square(P0, problem.system.initial_size))


class _Dynamics(eqx.Module):
    problem: Problem
    breaks: Breaks | None = None

    def whole(self, t: Array, x: Array) -> Float[Array, "1+n n"]:
        """The drift, and below it W = B V B'."""
        system, W = self.problem.system, jnp.zeros((len(x), len(x)))
        if system.B is not None:
            B = as_columns(value_at(system.B, t))
            W = matmul(matmul(B, input_intensity(self.problem, t)), B.T)
        return jnp.vstack([drift_of(self.problem)(t, x), W])

    def at(self, passed: Array, t: Array, x: Array) -> tuple[Array, Array, Array]:
        """The drift, its Jacobian and W."""

        def drift(x: Array) -> tuple[Array, Array]:
            both = (
                self.whole(t, x)
                if self.breaks is None
                else self.breaks.value(self.whole, passed, t, x)
            )
            return both[0], both

        A, both = jax.jacfwd(drift, has_aux=True)(x)
        return both[0], A, both[1:]


def _slope(_: Array, s: Array, y: Array, args: Any) -> Array:
    """y holds the mean, the transition matrix F and the process noise G, one below the other."""
    (dynamics, passed, start, length), n = args, y.shape[1]
    rate, A, W = dynamics.at(passed, start + s * length, y[0])
    AG = matmul(A, y[n + 1 :])
    slope = jnp.vstack([rate, matmul(A, y[1 : n + 1]), AG + AG.T + W])
    return length * where((length > 0) | jnp.isfinite(slope), slope, 0.0)


def _sizes(x: Array, P: Array, args: Any) -> Array:
    """About how large each entry of y gets, so that the tolerances do not depend on units."""
    dynamics, passed, start, length = args
    at = lambda fraction: dynamics.at(passed, start + fraction * length, x)
    peak = lambda x: jnp.max(where(jnp.isfinite(x), jnp.abs(x), 0.0), axis=0)
    rate, A, W = map(peak, jax.vmap(at)(jnp.array([0, 0.4142, 1])))
    h = length / (1 + length * jnp.sqrt(jnp.max(A * A.T)))
    F = lax.fori_loop(0, 3, lambda _, F: matmul(F, F), eye(A) + h * A / 8)
    noise = matvec(F, jnp.sqrt(h * jnp.diag(W)))
    spread = matvec(F, jnp.sqrt(jnp.abs(jnp.diag(P)))) + noise
    # The mean must be resolved well within its own uncertainty.
    mean = matvec(F, jnp.abs(x) + h * rate) / 1000 + spread / 1000
    ratios = where(spread > 0, spread[:, None] / where(spread > 0, spread, 1.0), 0.0)
    sizes = jnp.vstack([mean, jnp.maximum(F, ratios / 1000), noise[:, None] * noise])
    return where(sizes > 0, sizes, 1.0)


def _update(sensor: Points, alpha: Any, missing: Array, y: Array) -> Any:
    """The measurement update for one sensor, as a function of the state and a sample's number."""
    reading, noise, efforts = sample_reading(sensor), sample_noise(sensor), efforts_of(sensor)

    def update(x: Array, P: Array, i: Array) -> Any:
        predicted, H = reading(i, x), jax.jacfwd(reading, 1)(i, x)
        off = missing[i] | (efforts[i] == 0)
        R = noise(i, predicted) + alpha * jnp.eye(len(H))
        R, PH = R / where(efforts[i] > 0, efforts[i], 1.0), matmul(P, H.T)
        S = symmetrise(matmul(H, PH)) + R
        innovation = where(
            off, 0.0, nearest_equivalent(sensor, where(off, 0.0, y[i]), predicted) - predicted
        )
        right = jnp.hstack([where(off[:, None], 0.0, PH.T), innovation[:, None]])
        solved, logdet = solve(where(off[:, None] | off, eye(S), S), right)
        K = solved[:, :-1].T
        L = eye(P) - matmul(K, where(off[:, None], 0.0, H))
        P = symmetrise(
            matmul(matmul(L, P), L.T) + matmul(matmul(K, where(off[:, None] | off, 0.0, R)), K.T)
        )
        density = logdet + jnp.sum(innovation * solved[:, -1]) + np.log(2 * np.pi) * jnp.sum(~off)
        shrinkage = jnp.max(where(~off & (jnp.diag(R) > 0), jnp.diag(S) / jnp.diag(R), 0.0))
        return x + matvec(K, innovation), P, (-density / 2, shrinkage, Prediction(predicted, S, K))

    return update


def extended_filter(
    problem: Problem,
    request: Request,
    invalid: Bool[Array, ""] | bool,
    solver: Solver,
    start: tuple[Array, Array] | None = None,
) -> tuple[ExtendedFilter, RESULTS]:
    """Filter `request.data`, from the prior or else from a mean and covariance at t0."""
    system, n, data = problem.system, problem.system.state_size, request.data or {}
    if start is None:
        C = jnp.eye(n) if system.C is None else as_columns(system.C)
        start = initial_state(problem), matmul(matmul(C, initial_covariance(problem)), C.T)
    dynamics = _Dynamics(eqx.tree_at(lambda p: p.sensors, problem, {}))
    breaks = find_breaks(dynamics.whole, start[0], stated=system.breaks, about=drift_of(problem))
    dynamics = _Dynamics(dynamics.problem, breaks)
    sensors: dict[str, Any] = {name: s for name, s in sorted(problem.sensors.items()) if len(s.ts)}  # pyright: ignore
    groups: dict[Any, Array] = {("reading", name): sensor.ts for name, sensor in sensors.items()}
    groups["queries"] = jnp.zeros(0) if request.times is None else request.times
    timeline, passed = timeline_of(
        system, [breaks] if breaks else [], groups, {"jumps": system.jumps}
    )
    alpha, gaps = 0.0 if request.alpha is None else request.alpha, request.gaps(problem)
    missing = lambda name: gaps.get(name, jnp.zeros(data[name].shape, bool))  # pyright: ignore
    updates = {name: _update(s, alpha, missing(name), data[name]) for name, s in sensors.items()}  # pyright: ignore

    def predict(x: Array, P: Array, args: Any) -> Any:
        sizes = _sizes(*lax.stop_gradient((x, P, args)))
        ode = Ode(
            _slope,
            args,
            jnp.vstack([x, jnp.eye(n), 0 * P]),
            None,
            sizes,
            jnp.ones(1),
            first_step=1.0,
        )
        y, failed = integrate(ode, method=method_of(solver))
        F = y[1 : n + 1]
        return y[0], symmetrise(matmul(matmul(F, P), F.T) + y[n + 1 :]), failed

    def step(carry: Any, node: Any) -> Any:
        passed, begin, end, jump, event = node
        x, P, failed = predict(
            carry[0], carry[1], (dynamics, passed, system.t0 + begin, end - begin)
        )
        x, records = x + jump, {}
        for name, update in updates.items():
            first, count = timeline.groups["reading", name]
            i = jnp.clip(event - first, 0, count - 1)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(update, x, P, i)[2])
            skip = lambda x, P, _, blank=blank: (x, P, blank)
            x, P, records[name] = lax.cond(i == event - first, update, skip, x, P, i)
        return (x, P), (x, P, failed, records)

    jumps, event = jump_sizes(system, timeline, n).T, timeline.event
    nodes = passed[0] if passed else event, timeline.starts, timeline.times, jumps, event
    _, (mean, cov, failed, records) = lax.scan(jax.checkpoint(step), start, nodes)
    log_likelihood = sum((jnp.sum(x[0]) for x in records.values()), jnp.zeros(()))
    shrinkage = jnp.max(jnp.stack([jnp.zeros(()), *(x[1].max() for x in records.values())]))
    sound = jnp.isfinite(mean).all(1) & jnp.isfinite(cov).all((1, 2))
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (~jnp.isfinite(start[1]).all(), RESULTS.diffuse_start),
        (jnp.any(failed & jnp.append(True, sound[:-1])), RESULTS.no_trajectory),
        (~sound.all() | ~(shrinkage * epsilon() <= allowed_error()), RESULTS.lost_precision),
    )
    wanted = jnp.append(timeline.nodes_of("queries"), len(mean) - 1)
    at_samples = lambda name: jax.tree.map(
        lambda x: x[timeline.nodes_of(("reading", name))], records[name][2]
    )
    predictions = {name: at_samples(name) for name in records}
    return ExtendedFilter(mean[wanted], cov[wanted], log_likelihood, predictions), result
