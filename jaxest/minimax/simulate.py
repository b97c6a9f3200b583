"""A true trajectory and its readings, drawn from a problem's sets."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..engine import Diagnostics, Discretised, discretise, noise_roots
from ..model.arguments import Times
from ..model.checks import Checks
from ..model.discrete import even_times
from ..model.prepare import checked_problem, checked_targets, checked_times
from ..model.problem import Problem, initial_centre, mean_square_prior
from ..model.request import Request
from ..model.sensors import Interval
from ..model.signals import Signal
from ..model.targets import Target
from ..numerics.batched import matvec
from ..numerics.loops import scan_last
from ..runtime.compile import compiled
from ..runtime.fall_back import until_integrated
from ..runtime.results import RESULTS, earlier_failure_or, first_failure, nan_if_failed
from ..runtime.route import Route, as_route
from ..runtime.solvers import SolverLike
from .draws import Truth, draw_member, draw_normal, exact_reading, with_errors
from .queries import input_centre
from .simulate_nonlinear import nonlinear_truth
from .simulate_steps import stepped_truth


class Simulation(eqx.Module):
    """One possible truth, and what the sensors would read.

    Attributes:
        x0: (k,) the initial state.
        ts: (Q,) the times of `state` and `input`.
        state: (Q, n).
        input: (Q, r), or None if there is no input or it is white noise, which has no values.
        data: the readings, ready for `recover`. A sample with no effort is NaN.
        value: the true value of the target, (K,) for a list, or None.
        result: how the computation ended.
    """

    x0: Float[Array, " k"]
    ts: Float[Array, " Q"]
    state: Float[Array, "Q n"]
    input: Float[Array, "Q r"] | None
    data: dict[str, Array | Signal]
    value: Float[Array, "..."] | None
    result: RESULTS


def _random_forcing(discretised: Discretised, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """x0, the noise of each span, and what that noise adds to the targets within the spans."""
    model, b = discretised.model, discretised.sources.b[:, 1:, 1:]
    first, middle, last = jr.split(key, 3)
    roots, unit = noise_roots(model), jr.normal(middle, model.G.shape[1:])
    explained = jnp.einsum("ijN,jKN->iKN", roots.inverse, b)
    rest = discretised.constant[1:, 1:] - jnp.einsum("iKN,iLN->KL", explained, explained)
    within = jnp.einsum("iKN,iN->K", explained, unit)
    if len(rest):
        within += draw_normal(last, rest)
    return draw_normal(first, model.prior), jnp.einsum("ijN,iN->jN", roots.root, unit), within


def _linear_truth(
    problem: Problem,
    targets: tuple[Target, ...],
    ts: Float[Array, " Q"],
    grids: dict[str, Array],
    key: PRNGKeyArray,
    route: Route,
) -> tuple[Truth, RESULTS]:
    bounded = mean_square_prior(problem)._is_set
    x0, deviation = draw_member(problem, key) if bounded else (None, None)
    times = jnp.concatenate([ts, *grids.values()])
    request = Request(
        targets=targets, centred=True, times=times, use_observations=False, extra_input=deviation
    )
    discretised = discretise(problem, request, route)
    model, (b, r, _) = discretised.model, discretised.sources
    if x0 is None:
        x0, process_noise, value = _random_forcing(discretised, key)
    else:
        x0, process_noise, value = jnp.pad(x0, (0, len(b) - len(x0))), 0, 0
    spans = model.F, b[:, 0, 1:] + process_noise
    _, x = scan_last(lambda x, span: (span[0] @ x + span[1],) * 2, x0, spans)
    value += discretised.constant[0, 1:] + x0 @ r[:, 1:, 0]
    value += jnp.einsum("iN,iKN->K", x, r[:, 1:, 1:])

    n, inputs, input_states, _ = discretised.coefficients.sizes
    queried = discretised.at("queries", x)
    f = input_centre(problem, times) if inputs else jnp.zeros((len(times), 0))
    if deviation is not None:
        f += deviation(times)
    elif input_states:
        f += queried[:, n : n + inputs]
    cuts = np.cumsum([len(ts), *map(len, grids.values())])[:-1]
    (state, f), *on_grids = zip(jnp.split(queried[:, :n], cuts), jnp.split(f, cuts), strict=True)
    readings = {
        name: jax.vmap(partial(exact_reading, problem.sensors[name]))(grids[name], *path)
        for name, path in zip(grids, on_grids, strict=True)
    }
    for name, sample in discretised.samples.items():
        y = matvec(sample.H, discretised.at(("reading", name), x).T).T
        readings[name] = y + discretised.offsets.get(name, 0.0)
    centre, f = initial_centre(problem), None if deviation is None and not input_states else f
    truth = Truth(centre + x0[: len(centre)], state, f, readings, value)
    overflow = Diagnostics(~jnp.isfinite(lax.stop_gradient(x)).all(), jnp.zeros((), bool))
    return truth, discretised.result(False, overflow)


@compiled
def _simulate(
    problem: Problem,
    targets: tuple[Target, ...],
    single: bool,
    ts: Float[Array, " Q"],
    key: PRNGKeyArray,
    invalid: Bool[Array, ""],
    samples: int,
    route: Route,
) -> tuple[Simulation, RESULTS]:
    truth_key, noise_key = jr.split(key)
    grids = {
        name: jnp.linspace(sensor.start, sensor.end, samples)
        for name, sensor in problem.sensors.items()
        if isinstance(sensor, Interval)
    }
    if problem.is_linear:
        truth, result = _linear_truth(problem, targets, ts, grids, truth_key, route)
    elif problem.system._dt is not None:
        truth, result = stepped_truth(problem, targets, ts, truth_key)
    else:
        truth, result = nonlinear_truth(problem, targets, ts, grids, truth_key, route)
        noise_key = jr.split(noise_key)[1]  # a seed keeps the readings that it has always given
    result = earlier_failure_or(first_failure((invalid, RESULTS.invalid_input)), result)
    data = with_errors(problem, truth.readings, grids, noise_key)
    truth, data = nan_if_failed((truth, data), result)
    # The times stay finite after a failure, so that under vmap all draws share them.
    data = data | {name: Signal(grid, data[name]) for name, grid in grids.items()}
    value = truth.value[0] if single else truth.value if targets else None
    return Simulation(truth.x0, ts, truth.state, truth.input, data, value, result), result


def simulate(
    problem: Problem,
    key: PRNGKeyArray,
    ts: Times | None = None,
    *,
    target: Target | Sequence[Target] | None = None,
    samples: int = 201,
    solver: SolverLike = None,
    throw: bool = True,
) -> Simulation:
    """Draw a truth and its readings.

    A `Gaussian` prior and `White` noise are sampled exactly. From an `Ellipsoid` comes a point on
    its boundary with a smooth input; directions of which nothing is known stay at the centre.
    `Correlated` errors use their whole budget, split at random between a common bias and
    independent errors. For a nonlinear problem in continuous time, a white input is a random line
    in each gap between the readings and 257 even times.

    Args:
        problem: with an `Ellipsoid` or `Gaussian` prior.
        key: a JAX random key.
        ts: when to report the state; if None, 201 even times, or each step in discrete time.
        target: a target, or a list, whose true value is wanted.
        samples: at how many even times each `Interval` is read, as a `Signal`.
        solver: as for `minimax_cost`.
        throw: as for `minimax_cost`.
    """
    checks = Checks()
    problem = checked_problem(problem, checks, may_be_nonlinear=True)
    targets, single = ((), False) if target is None else checked_targets(problem, target, checks)
    if samples < 2:
        raise ValueError(f"samples must be at least 2, but is {samples}.")
    ts = checked_times(problem, even_times(problem.system, 201) if ts is None else ts, checks)
    run = partial(_simulate, problem, targets, single, ts, key, checks.failed, samples)
    found, result, _ = until_integrated(run, as_route(solver))
    return checks.finish(found, result, throw)
