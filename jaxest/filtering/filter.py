"""The Kalman-Bucy filter with W + alpha I in place of the noise W: the engine's forward sweep."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine.assemble import Assembly, assemble
from ..engine.chain import Moments
from ..engine.compiling import compiled
from ..engine.moments import chain_moments
from ..engine.request import Request
from ..engine.settings import Sweep, as_solver
from ..engine.small import mm, solve, tr
from ..engine.terms import inverse
from ..model.arrays import as_float, as_scalar, as_times, as_vector
from ..model.checks import Checks
from ..model.data import as_data, as_missing, declared_missing
from ..model.display import show_filtered
from ..model.prepare import checked_problem
from ..model.problem import Problem
from ..model.results import RESULTS, spoil
from ..model.sensors import Interval
from ..model.signals import value_at


def as_sweep(solver: Any) -> Sweep:
    """The user's `solver` argument, for a filter."""
    solver = as_solver(solver)
    if not isinstance(solver, Sweep):
        raise ValueError("A filter is a forward sweep: pass solver=Sweep(...), not Dense.")
    return solver


def checked_alpha(alpha: Any, checks: Checks) -> Float[Array, ""]:
    """alpha as an array, so that a new value needs no new compilation."""
    alpha = as_scalar(alpha, "alpha")
    checks.positive("alpha", alpha, strict=False)
    return alpha


def checked_times(problem: Problem, ts: Any, checks: Checks) -> Float[Array, " Q"]:
    """`ts` as a vector within the horizon."""
    ts = as_times(ts, "ts")
    checks.within("ts", ts, problem.system.t0, problem.system.t1)
    return ts


def log_likelihood(assembly: Assembly, moments: Moments) -> Float[Array, ""]:
    """The log-likelihood of the first column, with the constants that the sweeps leave out."""
    effort = assembly.chain.effort
    units = jnp.log(2 * jnp.pi / jnp.where(effort > 0, effort, 1))
    units = jnp.sum(jnp.where(assembly.present & (effort > 0), units, 0))
    return moments.log_likelihood[0] + (assembly.constant[0, 0] - assembly.logdet - units) / 2


class Innovations(eqx.Module):
    """What one sensor adds to the filter: at its samples or, for an `Interval`, at the filter's ts.

    Attributes:
        ts: (N,).
        values: (N, m) the reading less its prediction; NaN where there is no reading.
        cov: (N, m, m) the covariance of the values; for an `Interval` their intensity.
        gain: (N, n, m) what the values are multiplied by to correct the mean, or its rate.
    """

    ts: Float[Array, " N"]
    values: Float[Array, "N m"]
    cov: Float[Array, "N m m"]
    gain: Float[Array, "N n m"]


class Filtered(eqx.Module):
    """The filter at `ts`, each time given the readings up to and including it.

    Attributes:
        ts: (Q,).
        mean: (Q, n).
        cov: (Q, n, n) the error that the filter claims; infinite where nothing is known yet.
        log_likelihood: of all readings. With `Q0 = 0`, those that pin down the start count as
            given. For an `Interval` it lacks an infinite constant that depends on the noise.
        result: how the computation ended.
    """

    ts: Float[Array, " Q"]
    mean: Float[Array, "Q n"]
    cov: Float[Array, "Q n n"]
    log_likelihood: Float[Array, ""]
    result: RESULTS
    problem: Problem
    _request: Request = eqx.field(repr=False)
    solver: Sweep = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    @property
    def sigma(self) -> Float[Array, "Q n"]:
        """The claimed standard deviation of each component."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    def innovations(self, name: str) -> Innovations:
        """The innovations of a sensor, with their covariance and the gain."""
        if name not in self.problem.sensors:
            known = ", ".join(map(repr, self.problem.sensors))
            raise ValueError(f"There is no sensor {name!r}. The sensors are: {known}.")
        invalid = self.result != RESULTS.successful
        found, result = _innovations(self.problem, self._request, invalid, self.solver, name)
        return Checks().finish(found, result, self.throw)

    def _repr_html_(self) -> str | None:
        return show_filtered(self)


def _sweep(problem: Problem, request: Request, solver: Sweep) -> tuple[Assembly, Moments, Any]:
    assembly = assemble(problem, request, solver)
    chain, sources = assembly.chain, assembly.sources
    moments, _, health = chain_moments(chain, sources, None, smooth=False, solver=solver)
    return assembly, moments, health


@compiled
def run_filter(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Sweep
) -> tuple[tuple[Array | None, Array, Array | None], RESULTS]:
    """The mean, covariance and log-likelihood; without data, the covariance alone."""
    assembly, moments, health = _sweep(problem, request, solver)
    n, result = problem.system.state_size, assembly.result(invalid, health, moments.cov)
    cov = assembly.at("queries", moments.cov[:n, :n])
    if not request.centred:
        return spoil((None, cov, None), result), result
    mean = assembly.at("queries", moments.mean[:n, 0])
    return spoil((mean, cov, log_likelihood(assembly, moments)), result), result


@compiled
def _innovations(
    problem: Problem, request: Request, invalid: Bool[Array, ""], solver: Sweep, name: str
) -> tuple[Innovations, RESULTS]:
    sensor, n, data = problem.sensors[name], problem.system.state_size, (request.data or {})[name]
    if not isinstance(sensor, Interval):
        request = dataclasses.replace(request, times=sensor.ts, after=False)
    assembly, moments, health = _sweep(problem, request, solver)
    mean, P = assembly.at("queries", moments.mean[:, 0]), assembly.at("queries", moments.cov)
    ts = request.times
    assert ts is not None
    if isinstance(sensor, Interval):

        def at(t: Array, mean: Array, P: Array) -> tuple[Array, Array, Array]:
            here = assembly.field.at_time(t)
            H, R, effort, gone = here.reading(here.watch(name), t - here.origin)
            value = jnp.where(gone, jnp.nan, as_vector(value_at(data, t), len(H)) - H @ mean)
            return value, R / effort, (P @ H.T @ inverse(R) * effort)[:n]

        parts = jax.vmap(at)(ts, mean, P)
    else:
        H, R, effort, gone, _ = assembly.samples[name]
        PH = mm(jnp.moveaxis(P, 0, -1), tr(H))
        cov, m = mm(H, PH) + R / effort, len(H)
        gone = gone | (effort == 0)
        read = jnp.where(gone[:, None] | gone[None], jnp.eye(m)[..., None], cov)
        gain = solve(read, jnp.where(gone[:, None], 0, tr(PH)))[0]
        value = jnp.where(gone, jnp.nan, data.T - mm(H, mean.T[:, None])[:, 0])  # pyright: ignore
        parts = value.T, jnp.moveaxis(cov, -1, 0), gain[:, :n].T
    result = assembly.result(invalid, health, moments.cov)
    return Innovations(ts, *spoil(parts, result)), result  # pyright: ignore


def riccati(
    problem: Problem,
    ts: Any,
    alpha: Any = 0.0,
    *,
    missing: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Float[Array, "Q n n"]:
    """The filter's covariance P at `ts`, which needs no data. See `kalman_bucy`."""
    checks = Checks()
    problem = checked_problem(problem, checks)
    times, alpha = checked_times(problem, ts, checks), checked_alpha(alpha, checks)
    request = Request(missing=as_missing(problem, missing), times=times, after=True, alpha=alpha)
    (_, cov, _), result = run_filter(problem, request, checks.failed, as_sweep(solver))
    cov = checks.finish(cov, result, throw)
    return cov if as_float(ts, "ts").ndim else cov[0]


def kalman_bucy(
    problem: Problem,
    data: Mapping[str, Any],
    ts: Any,
    alpha: Any = 0.0,
    *,
    missing: Any = None,
    solver: Any = None,
    throw: bool = True,
) -> Filtered:
    """The state at `ts` from the readings so far, by a filter that adds alpha I to each noise.

    Args:
        problem: with a `Gaussian` or `Ellipsoid` prior.
        data: as for `recover`.
        ts: the times wanted, in any order.
        alpha: Tikhonov's parameter. It may be 0 unless an `Interval` has singular noise.
        missing: as for `recover`.
        solver: `Sweep(...)`.
        throw: raise on failure. If false, see `result`; the numbers are then NaN.
    """
    checks, solver = Checks(), as_sweep(solver)
    problem = checked_problem(problem, checks)
    ts, alpha = checked_times(problem, ts, checks), checked_alpha(alpha, checks)
    readings = as_data(problem, data, checks)
    gaps = declared_missing(problem, readings, missing, checks)
    request = Request((), True, readings, gaps, ts, True, alpha)
    found, result = run_filter(problem, request, checks.failed, solver)
    mean, cov, likelihood = checks.finish(found, result, throw)
    return Filtered(ts, mean, cov, likelihood, result, problem, request, solver, throw)  # pyright: ignore
