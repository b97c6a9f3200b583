"""Maximum likelihood."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..model.arguments import Numbers, Readings
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.data import as_data
from ..model.options import whole
from ..numerics.settings import with_own_settings
from ..numerics.vmap_rules import in_tiles
from ..runtime.compile import compiled
from ..runtime.fall_back import until_integrated
from ..runtime.host import concrete, is_direct_call, is_traced, reshaped, to_numpy, xp
from ..runtime.results import RESULTS, first_failure, has_failed, is_result, nan_if_failed
from ..runtime.route import Form, Route, as_route
from ..runtime.solvers import SolverLike
from .covariance import covariance_of
from .likelihood import Experiments, FitInputs, Likelihood, Record, likelihood_at
from .model import Domains, ModelLike, Parameters, Problems, flatten, traced_model
from .priors import PriorsLike, as_priors
from .result import Fit
from .search import Maximum, maximise

_TILE = 32


@eqx.filter_custom_jvp
def _maximum(experiments: Experiments, start: Array, max_steps: Array, *, route: Route) -> Maximum:
    def search(experiments: Experiments, start: Array, max_steps: Array) -> Maximum:
        return maximise(experiments, start, experiments.layout.limits, route, max_steps)

    # Under vmap every member waits for the slowest, so a CPU takes only a few at a time.
    tile = _TILE if jax.default_backend() == "cpu" else None
    return in_tiles(search, tile, (experiments, start, max_steps))


@_maximum.def_jvp
@with_own_settings
def _maximum_jvp(
    primals: tuple[Experiments, Array, Array], tangents: PyTree, *, route: Route
) -> tuple[Maximum, Maximum]:
    """The implicit function theorem on gradient = 0. It gives first derivatives only."""
    found = _maximum(*lax.stop_gradient(primals), route=route)
    free = found.side == 0

    def at(experiments: Experiments, u: Array) -> Likelihood:
        return likelihood_at(experiments, route, u, None, None)

    hessian = jax.jacfwd(lambda u: at(lax.stop_gradient(primals[0]), u).gradient)(found.u)
    inverse = jnp.linalg.inv(jnp.where(free & free[:, None], -hessian, jnp.eye(len(free)))) * free

    def moved(experiments: Experiments) -> Maximum:
        gradient = at(experiments, found.u).gradient
        u = found.u + inverse @ (gradient - lax.stop_gradient(gradient))
        return found._replace(u=u, likelihood=at(experiments, u))

    return found, eqx.filter_jvp(moved, primals[:1], tangents[:1])[1]


@np.errstate(all="ignore")
def _fit(
    experiments: Experiments,
    values: Array,
    max_steps: Array,
    invalid: Bool[Array, ""],
    route: Route,
) -> tuple[tuple[Fit, Array], RESULTS]:
    """The fit, and the values at which its search ended. A direct call runs this in NumPy."""
    layout = experiments.layout
    if is_traced(start := layout.coordinates(values)):
        found = _maximum(experiments, start, max_steps, route=route)
    else:
        found = maximise(experiments, start, layout.limits, route, max_steps)
    likelihood, inside = found.likelihood, layout.values(found.u)
    readings: Any = sum((~xp.isnan(z)).sum() for z in jax.tree.leaves(likelihood.residuals))
    priors = to_numpy(experiments.priors)
    is_empty = (readings == 0) & (priors is None or xp.isinf(priors.sd).any())
    result = first_failure(
        (invalid, RESULTS.invalid_input),
        (is_empty & ~has_failed(likelihood.result), RESULTS.no_readings),
        (has_failed(found.result), found.result),
    )
    at_limit = found.side != 0
    values = xp.where(at_limit, xp.where(found.side > 0, layout.upper, layout.lower), inside)
    units = xp.where(layout.is_log, inside, 1.0)
    sandwich = likelihood.sandwich
    information = (
        (likelihood.information if sandwich is None else sandwich[0]) / units / units[:, None]
    )
    placeholder = np.eye(len(units), dtype=units.dtype)  # so that a failure has no null space
    information = xp.where(is_result(result, RESULTS.successful), information, placeholder)
    cov, undetermined = to_numpy(covariance_of(information, at_limit))
    if sandwich is not None:  # written so that a direction that is not determined keeps its value
        cov = cov + cov @ ((sandwich[1] - sandwich[0]) / units / units[:, None]) @ cov
    log_likelihood = likelihood.value - likelihood.log_prior
    values, cov, residuals, weights, log_likelihood, log_prior = nan_if_failed(
        (
            values,
            cov,
            likelihood.residuals,
            likelihood.weights,
            log_likelihood,
            likelihood.log_prior,
        ),
        result,
    )
    fitted = Fit(
        _values=values,
        _cov=cov,
        _undetermined=undetermined,
        _at_limit=at_limit,
        _residuals=residuals,
        _times=likelihood.times,
        log_likelihood=log_likelihood,
        readings=readings,
        steps=found.steps,
        result=result,
        _shapes=layout.shapes,
        _is_list=experiments.form.is_list,
        _priors=None
        if priors is None
        else xp.stack([priors.mean, priors.sd, 1.0 * layout.is_log]).astype(values.dtype),
        _log_prior=None if priors is None else log_prior,
        _weights=weights,
    )
    return (fitted, inside), result


def fit(
    model: ModelLike,
    parameters: Parameters,
    data: Readings | Sequence[Readings],
    domains: Domains | None = None,
    *,
    priors: PriorsLike | None = None,
    lloq: Mapping[str, Numbers] | None = None,
    solver: SolverLike = None,
    max_steps: int = 500,
    throw: bool = True,
) -> Fit:
    """The parameters under which the readings are most likely, with their standard errors.

    Args:
        model: a function, written with `jax.numpy`, from a dict of parameters to a `Problem`,
            linear or not. For several experiments it returns a list.
        parameters: by name, the numbers or arrays to start from.
        data: as for `recover`; a list if `model` returns one.
        domains: by name, `Positive(...)` or `Within(lower, upper)`. The default is no limit.
        priors: by name, the `(mean, sd)` of a normal prior; both are of the logarithm if the domain
            is `Positive`. For an array each is a number or has its shape, and an `sd` of infinity
            leaves an entry free. The estimate is then the posterior's mode.
        lloq: by sensor name, the lower limit of quantification: a number, (m,) for the channels,
            or one for each reading. A reading below it, which may be -inf, says only that.
        solver: `Sweep(...)`. By default, a direct call turns to an implicit solver if it must.
        max_steps: the most steps of the search.
        throw: raise if no maximum is found. If false, see `result`; the numbers are then NaN.
    """
    checks, route = Checks(), as_route(solver)
    if route.form is Form.DENSE:
        raise ValueError("A likelihood comes from a filter: pass solver=Sweep(...), not Dense.")
    layout, start = flatten(parameters, domains, checks)
    traced = traced_model(model, layout)
    readings = _as_records(traced.result, data, lloq if isinstance(lloq, Mapping) else (), checks)
    limits = _as_lloq(lloq, readings, checks)
    if both := sorted(limits.keys() & traced.result.robust_sensors):
        raise ValueError(
            f"lloq of {both[0]!r} does not go with that sensor's Huber or StudentT noise. Give it "
            "White noise, or NaN for the readings below the limit."
        )
    experiments = Experiments(traced, layout, readings, limits, as_priors(priors, layout, checks))
    steps, invalid = np.asarray(whole(max_steps, "max_steps", least=0)), checks.failed
    direct = is_direct_call(experiments, start, invalid)
    run = partial(_fit if direct else compiled(_fit), experiments, to_numpy(start), steps, invalid)  # pyright: ignore
    found, result, route = until_integrated(run, route)
    fitted, last = jax.device_put(found) if direct else found
    if throw and not is_traced(result, fitted) and has_failed(result):
        if is_result(result, RESULTS.invalid_input):
            model(layout.by_name(start))  # with known values, the checks name the offender
        ends = zip(layout.names, np.asarray(last), strict=True)
        place = ", ".join(f"{name} = {x:.12g}" for name, x in ends)
        raise eqx.EquinoxRuntimeError(f"{RESULTS[result]} It ended at {place}.")
    fitted = checks.finish(fitted, concrete(result), throw)
    return dataclasses.replace(
        fitted, result=result, _source=FitInputs(experiments, last, route, throw)
    )


def _as_records(
    problems: Problems,
    data: Readings | Sequence[Readings],
    censored: Collection[str],
    checks: Checks,
) -> tuple[Record, ...]:
    given, count = data if isinstance(data, list | tuple) else [data], len(problems.each)
    if problems.is_list != (given is data) or len(given) != count:
        raise ValueError(
            f"model returns a list of {count}, so data must be a list of as many dicts."
            if problems.is_list
            else "model returns one Problem, so data must be a dict, not a list."
        )
    pairs = zip(problems.each, given, strict=True)
    records = tuple(as_data(problem, one, checks, censored=censored) for problem, one in pairs)  # pyright: ignore
    if not all(records):
        raise ValueError("A problem with no sensor has no readings to fit.")
    return records  # pyright: ignore


def _as_lloq(
    lloq: Mapping[str, Numbers] | None, readings: tuple[Record, ...], checks: Checks
) -> dict[str, Array]:
    """Limits of quantification that broadcast against their sensors' readings, (N, m)."""
    names, limits = sorted({name for data in readings for name in data}), {}
    if not isinstance(lloq := {} if lloq is None else lloq, Mapping) or not set(lloq) <= set(names):
        raise ValueError(f"lloq must be a dict by sensor name. The sensors are {names}.")
    for name, given in lloq.items():
        limit = as_float(given, label := f"lloq of {name!r}")
        checks.refuse(f"{label} must not be NaN", lambda x: xp.isnan(x), limit)
        for y in (data[name] for data in readings if name in data):
            count, m = y.shape
            if m == 1 and limit.shape == (count,):
                limit = reshaped(limit, (count, 1))
            expect_shape(label, limit.shape, (), (m,), (count, m))
            message = f"{label} must be finite where a reading is -inf"
            checks.refuse(message, lambda x, y: xp.isneginf(x) & xp.isneginf(y), limit, y)
        limits[name] = limit
    return limits
