"""What an experiment would tell about the parameters of a model."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.arguments import Numbers
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.convexity import emphasis
from ..model.named import Shapes, by_name
from ..model.problem import Problem
from ..numerics.batched import symmetrise
from ..numerics.settings import with_own_settings
from ..runtime.compile import compiled
from ..runtime.fall_back import until_integrated
from ..runtime.functions import Function
from ..runtime.host import concrete, is_traced, on_host, xp
from ..runtime.padding import stacked
from ..runtime.results import RESULTS, first_failure, has_failed, is_result, nan_if_failed
from ..runtime.route import Route, as_route
from ..runtime.solvers import SolverLike
from .expected_readings import experiment_terms
from .gaussian_information import Terms, total
from .information_matrix import Information
from .model import Domains, ModelLike, Packing, Parameters, alike, flatten, traced_model


@compiled
def _information(
    model: Function,
    layout: Packing,
    values: Float[Array, " p"],
    varying: Float[Array, "q p"],
    variances: Float[Array, " q"],
    subjects: Float[Array, " #groups"],
    emphasised: Float[Array, ""],
    invalid: Bool[Array, ""],
    reduced: bool,
    route: Route,
) -> tuple[Float[Array, "p+q p+q"], RESULTS]:
    """Each row of `varying` picks a parameter that has a random effect."""

    def directions_at(values: Array) -> Array:
        return varying * jnp.where(layout.is_log, values, 1.0)

    def of_member(members: list[int], place: Array) -> tuple[Terms, Array, RESULTS]:
        def problem_at(values: Array) -> Problem:
            problems = model(values).each
            return jax.tree.map(
                lambda x: jnp.asarray(x)[place], stacked([problems[i] for i in members])
            )

        certain = model.result.is_certain[members[0]]
        return experiment_terms(
            problem_at,
            values,
            directions_at,
            variances,
            is_certain=certain,
            route=route,
        )

    checks = Checks()
    for problem in model(values).each:
        problem.check(checks)
    sets = alike(model.result.each, model.result.is_certain)
    parts = [jax.vmap(partial(of_member, members))(jnp.arange(len(members))) for members in sets]

    terms, moves_mean, results = jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)
    counts = jnp.broadcast_to(subjects, len(moves_mean))[np.concatenate(sets), None, None]
    terms = total(
        terms._replace(of_mean=counts * terms.of_mean, of_covariance=counts * terms.of_covariance)
    )
    counted = ~(reduced & moves_mean.any(0))
    of_covariance = jnp.where(counted & counted[:, None], emphasised * terms.of_covariance, 0.0)
    matrix = symmetrise(terms.of_mean + of_covariance)
    result = first_failure(
        (invalid | checks.failed, RESULTS.invalid_input),
        (has_failed(worst := jax.tree.map(jnp.max, results)), worst),
        (terms.infinite | ~jnp.isfinite(matrix).all(), RESULTS.no_finite_likelihood),
        (terms.inaccurate, RESULTS.lost_precision),
    )
    return nan_if_failed(matrix, result), result


def _random_effects(
    random: Parameters | None, layout: Packing, checks: Checks
) -> tuple[Array, Array, Shapes]:
    """The rows that pick the varying parameters, and their variances and shapes."""
    shapes, random = dict(layout.shapes), {} if random is None else random
    if not isinstance(random, Mapping) or not set(random) <= set(shapes):
        raise ValueError(
            f"random must be a dict of variances by parameter, but is {random!r:.80}. The "
            f"parameters are {list(shapes)}."
        )
    places, picked, variances = (
        by_name(layout.shapes, np.arange(len(layout.names))),
        [],
        [np.zeros(0)],
    )
    for name, given in random.items():
        variance = as_float(given, label := f"random: the variance of {name}")
        expect_shape(label, variance.shape, shapes[name], ())
        checks.positive(label, variance, strict=False)
        if f"var({name})" in shapes:
            raise ValueError(f"'var({name})' is the name of a variance. Rename that parameter.")
        picked += places[name].ravel().tolist()
        variances.append(xp.broadcast_to(variance, shapes[name]).ravel())
    rows = as_float(np.eye(len(layout.names))[picked], "random")
    joined = as_float(xp.concatenate(variances), "random")
    return rows, joined, tuple((f"var({name})", shapes[name]) for name in random)


@with_own_settings
def fisher_information(
    model: ModelLike,
    parameters: Parameters,
    domains: Domains | None = None,
    random: Parameters | None = None,
    subjects: Numbers = 1,
    reduced: bool = False,
    *,
    solver: SolverLike = None,
    throw: bool = True,
) -> Information:
    """The expected information of an experiment on its parameters. It needs no data.

    It is differentiable in `parameters`, `random`, `subjects` and whatever `model` closes over,
    such as times, doses and inputs. A sample's effort counts as that many independent readings.

    Args:
        model: as for `fit`: a function from a dict of parameters to a `Problem`, linear or not.
            For several groups it returns a list. Noise levels may be among the parameters.
        parameters: by name, the values at which the experiment is judged.
        domains: as for `fit`. They matter only to `random`.
        random: by name, a parameter's variance between subjects: of its logarithm if its domain
            is `Positive`. The variation is taken to first order.
        subjects: how many there are in each group: one number for all groups, or one for each.
        reduced: count what the readings' covariance tells only about the variances: those of
            `random`, and the parameters that leave the predicted readings as they are.
        solver: `Sweep(...)`, as for `fit`.
        throw: raise if there is no answer. If false, see `result`; the numbers are then NaN.

    Returns:
        An `Information` on the parameters in the order of their dict and then on the variances of
        `random`, named as in "var(CL)". All are in their own units.
    """
    checks, route = Checks(), as_route(solver)
    layout, values = flatten(parameters, domains, checks)
    varying, variances, shapes = _random_effects(random, layout, checks)
    traced = traced_model(model, layout)
    problems = traced.result.each
    if not all(any(len(s.ts) for s in problem.sensors.values()) for problem in problems):
        raise ValueError("A problem with no readings has no information. Give it a sensor.")
    if robust := traced.result.robust_sensors:
        raise ValueError(
            f"Sensor {robust[0]!r} has Huber or StudentT noise, whose information depends on how "
            "many outliers there will be. To plan for the ordinary errors, give it White(R)."
        )
    subjects = as_float(subjects, "subjects")
    expect_shape("subjects (a number, or one for each group)", subjects.shape, (), (len(problems),))
    checks.positive("subjects", subjects, strict=False)
    numbers = values, varying, variances, subjects, as_float(emphasis(), "emphasis")
    run = partial(_information, traced, layout, *numbers, checks.failed, bool(reduced))
    matrix, result, _ = until_integrated(run, route)
    if throw and not is_traced(result, matrix) and is_result(result, RESULTS.invalid_input):
        model(layout.by_name(values))  # with known values, the checks name the offender
    matrix = checks.finish(matrix, concrete(result), throw)
    joined = on_host(xp.append)(values, variances)
    return Information(joined, layout.shapes + shapes, matrix, result, is_traced(values, variances))
