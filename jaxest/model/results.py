"""How a computation ended, and the one place where a failure is raised."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from ..numerics.loops import batch_max
from ..numerics.primitives import where
from .arrays import concrete, is_traced, with_numpy_if_known
from .failure_mode import failures_as_nan

Tree = TypeVar("Tree")


class RESULTS(eqx.Enumeration):
    """The `result` of a computation. `RESULTS[result]` is its message."""

    successful = ""
    invalid_input = (
        "An argument is invalid. Call again outside jit and vmap to have the offender named."
    )
    integration_failed = (
        "The time-varying coefficients could not be integrated. Check that they are finite. If "
        "the system is stiff, pass solver=Sweep(diffrax.Kvaerno5()); else raise max_steps."
    )
    lost_precision = (
        "Floating point cannot resolve this problem: rounding would spoil the answer. Shorten "
        "long gaps over which the system grows, write a vague prior as Ellipsoid(Q0=0), raise "
        "alpha or the smallest noise variance, and make sure that 64-bit floats are on."
    )
    no_steady_state = (
        "The filter does not settle: the sensors miss a mode that does not decay, or no noise "
        "drives one that neither decays nor grows. Call riccati for the covariance at a given time."
    )
    singular_noise = (
        "The noise of a sensor is singular, and this problem has no answer without "
        "regularisation: the sensor reads continuously, or noise-free readings contradict each "
        "other. Pass alpha > 0."
    )
    contradictory = (
        "The readings contradict each other or the prior: no state keeps every error within its "
        "limits. conflict(problem, data) names the readings, and the widening that reconciles them."
    )
    stopped_early = (
        "The method stopped before the bounds were tight. They hold but may be loose: raise "
        "max_steps or, with an unknown input, pieces."
    )
    unresolved_bounds = (
        "The bounds are lost in rounding, or a coefficient is not finite. Shorten a horizon over "
        "which the system grows, write a huge limit as inf, and turn on 64-bit floats."
    )
    unbounded_set = "The posterior set is unbounded in this plane. Give the prior finite limits."
    too_many_vertices = "The polygon has more vertices than there is room for: raise max_vertices."
    no_minimum = (
        "The objective has no minimum: it keeps falling as a free quantity runs to infinity, or to "
        "a limit where it has no finite value. Give that quantity's domain limits."
    )
    no_finite_cost = (
        "The objective or its gradient is not finite at any design that was tried. If the "
        "readings do not determine the target, add samples or give a prior."
    )
    search_blocked = (
        "The search stopped beside designs where the objective fails, or does not fall as its "
        "gradient says, so this may not be a minimum. Narrow the domain to designs where it has "
        "an accurate value."
    )
    search_unfinished = (
        "The search used all its steps before it reached a minimum, so this is only the best "
        "design so far. Raise max_steps, or the learning rate of an optax optimiser."
    )
    out_of_reach = "No design with the samples that are allowed reaches the cost that was asked."
    no_trajectory = (
        "The nominal trajectory could not be integrated. Check that it stays finite. If the "
        "model is stiff, pass solver=diffrax.Kvaerno5(); else raise max_steps."
    )
    not_converged = (
        "The iteration towards the best path did not converge. Centre the prior nearer to the "
        "truth, or narrow it, and check that the model suits the readings."
    )
    diffuse_start = (
        "A nonlinear filter linearises about its estimate, so it needs one from the start. Give "
        "the prior a finite spread in every direction, or use recover."
    )
    no_finite_likelihood = (
        "The likelihood or its gradient is not finite at the given parameters. Check that every "
        "reading has a noise variance above 0, and that the model has a value there."
    )
    no_readings = "There is nothing to fit: every reading is missing, censored or switched off."
    no_maximum = (
        "The likelihood has no maximum: it keeps rising as a parameter runs to infinity, or as a "
        "noise level runs to 0. Give that parameter limits, or fix it."
    )
    fit_unfinished = (
        "The fit stopped before it reached a maximum of the likelihood. Start nearer, give the "
        "parameters limits within which the model has a value, or raise max_steps."
    )


def first_failure(*cases: tuple[Bool[ArrayLike, ""], Any]) -> RESULTS:
    """The result of the first (failed, result) pair that failed, else success."""
    code = RESULTS.successful._value
    for failed, result in reversed(cases):
        if is_traced(failed):
            code = where(failed, result._value, code)
        elif failed:
            code = result._value
    return jax.tree.map(lambda _: code, RESULTS.successful)


def earlier_failure_or(earlier: RESULTS, later: RESULTS) -> RESULTS:
    """`later`, unless `earlier` is a failure."""
    choose = lambda xp, first, second: xp.where(first == 0, second, first)
    return jax.tree.map(partial(with_numpy_if_known, choose), earlier, later)


def spoil(tree: Tree, result: RESULTS) -> Tree:
    """`tree` with NaN in every floating-point leaf, and in its derivatives, after a failure."""
    if is_traced(result):
        factor = where(result._value == 0, 1.0, jnp.nan)
    elif is_result(result, RESULTS.successful):
        return tree
    else:
        factor = jnp.nan
    return jax.tree.map(lambda x: x * factor if eqx.is_inexact_array(x) else x, tree)


def has_code(result: RESULTS, code: Any) -> Any:
    """`result == code`, which stays in NumPy if `result` is."""
    return result._value == code._value


def is_result(result: RESULTS, code: Any) -> bool:
    """Whether a result that is not traced is `code`; `==` would compile a program to say so."""
    return int(result._value) == int(code._value)


def _times(tree: Tree, factor: Any) -> Tree:
    scaled = lambda x: factor.astype(x.dtype) * x if eqx.is_inexact_array(x) else x
    return jax.tree.map(scaled, tree)


@eqx.filter_custom_jvp
def _with_derivatives_times(floats: Any, one: Any) -> Any:
    """`floats`, whose derivatives need `one` and so the check that gave it.

    The values have passed that check already, and a product would write a large result twice.
    """
    return floats


@_with_derivatives_times.def_jvp
def _derivatives_times(primals: Any, tangents: Any) -> Any:
    return _with_derivatives_times(*primals), _times(tangents[0], primals[1])


def error_if(tree: Tree, failed: Any, index: Any, messages: Sequence[str]) -> Tree:
    """Raise `messages[index]` if `failed`, when `tree` or only a derivative of it is used.

    Under vmap the message is that of the largest index among the members that failed.
    """
    if failures_as_nan.value:
        return _times(tree, where(failed, jnp.nan, 1.0))
    index = batch_max(where(failed, index, 0))
    tree, one = eqx.branched_error_if((tree, jnp.ones(())), failed, index, messages)
    floats, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_with_derivatives_times(floats, one), others)


def raise_on_failure(tree: Tree, result: RESULTS) -> Tree:
    """Raise the message of a failed `result`: at once, or under jit when `tree` is used."""
    result = concrete(result)
    if is_traced(result):
        failed = result != RESULTS.successful
        return error_if(tree, failed, result._value, RESULTS._index_to_message)
    if not is_result(result, RESULTS.successful):
        raise eqx.EquinoxRuntimeError(RESULTS[result])
    return tree
