"""How a computation ended, and the one place where a failure is raised."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._compat import contexts
from .._compat.enumerations import code_of, names_in, with_code
from .._compat.meshes import on_plain_types
from ..numerics.reductions import batch_max
from ..numerics.settings import with_own_settings
from .host import concrete, is_traced, select, to_numpy, xp

Tree = TypeVar("Tree")


class RESULTS(eqx.Enumeration):
    """The `result` of a computation. `RESULTS[result]` is its message."""

    successful = "successful"
    invalid_input = (
        "An argument is invalid. Call again outside jit and vmap to have the offender named."
    )
    integration_failed = (
        "The time-varying coefficients could not be integrated. Check that they are finite. If "
        "the system is stiff, pass solver=Sweep(diffrax.Kvaerno5()); else raise max_steps."
    )
    lost_precision = (
        "Floating point cannot resolve this problem: rounding would ruin the answer. Shorten "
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
    filter_lost = (
        "The filter has lost the state: another path explains the readings so far much better "
        "than its own. Use recover, or centre the prior nearer to the truth, or narrow it."
    )
    unresolved_switch = (
        "The switches of the model cannot be resolved. A function of t needs a finite t1, and over "
        "768 switches must be listed in `breaks=`. If the state crosses a threshold very often, "
        "raise max_steps; if it slides along one, smooth the jump, as by tanh."
    )
    flat_likelihood = (
        "No parameter changes the predicted readings here, so the start predicts nothing of them. "
        "Start from values at which the model comes near the readings."
    )
    shares_unfinished = (
        "The search for the best estimator of a family stopped over 1% from its lower bound. Take "
        "fewer members or narrower ranges, and make sure that 64-bit floats are on."
    )
    unbounded_start = (
        "A running filter for a family needs a prior with a finite spread in every direction. Give "
        "it one, or use kalman_bucy."
    )
    limit_not_met = (
        "No design was found that meets every limit of subject_to. Relax the limit, widen the "
        "domains, or start from a design that meets it."
    )
    selection_unfinished = (
        "The time ran out before the gap was closed. The set is the best so far, and its lower "
        "bound holds. Raise time_limit or gap."
    )
    reduction_unfinished = (
        "The reduced model did not reach its tolerance within the size that is allowed. Raise "
        "max_size or the tolerance."
    )
    not_stationary = (
        "The system has no stationary state: one of its modes does not decay. Give the prior a "
        "P0, or the system some damping."
    )
    infeasible_limits = (
        "No path of the system stays within the limits of `constraints`. They contradict each "
        "other, the dynamics, what the prior takes as known, or noise-free readings. Widen the "
        "limits, or give the start and the input more freedom."
    )
    too_many_steps = (
        "The horizon has more steps than the path has room for. Under jit or vmap their number "
        "must be known: build the system from a t0, t1 and dt that are not traced."
    )
    forecast_outside_limits = (
        "The model carries the estimate outside the problem's limits. Forecast a shorter time, or "
        "see where it goes by giving problem= without constraints. `recover` on a longer horizon "
        "keeps to the limits."
    )


NAMES = names_in(RESULTS.successful)
MESSAGES = [RESULTS[getattr(RESULTS, name)] for name in NAMES]

# Under jit, vmap or grad, the caller may be a sampler, which must survive its own wild proposals.
_GO_ON = (
    " If a sampler, a search or a batch tries such values, pass throw=False. They then give NaN, "
    "and it can go on."
)

# Inside `with failures_as_nan(True)`, estimators give NaN where they would raise: a failed trial
# design must not end a search, and an error on the device cannot be caught. The value is part of
# jit's cache key.
failures_as_nan = contexts.failures_as_nan


def result_with(code: Int[ArrayLike, "..."]) -> RESULTS:
    """The result that has this code."""
    return with_code(RESULTS.successful, xp.asarray(code).astype(np.int32))


def is_result(result: RESULTS, wanted: RESULTS) -> Any:
    """`result == wanted`, which for a known result compiles nothing."""
    return to_numpy(code_of(result)) == code_of(wanted)


def has_failed(result: RESULTS) -> Any:
    """Whether `result` is anything but success."""
    return ~is_result(result, RESULTS.successful)


def can_be_shown(tree: PyTree, scalar: ArrayLike) -> bool:
    """Whether `tree` is neither traced nor a batch. `scalar` is one of its single numbers."""
    return not is_traced(tree) and not np.ndim(scalar)


def first_failure(*cases: tuple[Bool[ArrayLike, ""], RESULTS]) -> RESULTS:
    """The result of the first (failed, result) pair that failed, else success."""
    code = code_of(RESULTS.successful)
    for failed, result in reversed(cases):
        code = select(failed, code_of(result), code)
    return with_code(RESULTS.successful, code)


def earlier_failure_or(result: RESULTS, *later: RESULTS) -> RESULTS:
    """The first of the results that is a failure, else success."""
    for one in later:
        result = result_with(xp.where(has_failed(result), code_of(result), code_of(one)))
    return result


def worst_of(results: RESULTS) -> RESULTS:
    """Of a batch of results, the first that is a failure, else success."""
    codes = code_of(results)
    return result_with(codes[(codes != code_of(RESULTS.successful)).argmax()])


def nan_if_failed(tree: Tree, result: RESULTS) -> Tree:
    """`tree` with NaN in every floating-point leaf, and in its derivatives, after a failure."""
    failed = has_failed(result)
    if not is_traced(failed) and not failed:
        return tree
    return _times(tree, xp.where(failed, np.nan, 1.0))


def _times(tree: Tree, factor: Array) -> Tree:
    return jax.tree.map(
        lambda x: x * factor.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree
    )


@eqx.filter_custom_jvp
def _with_checked_derivatives(floats: Tree, one: Float[Array, ""]) -> Tree:
    """`floats`, whose derivatives are multiplied by the number 1 that has passed a check.

    So the check also runs if only a derivative is used. The values have passed it themselves, and
    multiplying them too would write a large result twice.
    """
    return floats


@_with_checked_derivatives.def_jvp
def _with_checked_derivatives_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    return _with_checked_derivatives(*primals), _times(tangents[0], primals[1])


@with_own_settings
def error_if(
    tree: Tree, failed: Bool[Array, ""], index: Int[Array, ""], messages: Sequence[str] = MESSAGES
) -> Tree:
    """Raise `messages[index]` if `failed`, when `tree` or only a derivative of it is used.

    Under vmap the message is that of the largest index among the members that failed.
    """
    if failures_as_nan.value:
        return _times(tree, jnp.where(failed, jnp.nan, 1.0))
    arrays, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_array))
    messages = [message + _GO_ON for message in messages]

    def checked(failed: Array, index: Array, *arrays: Array) -> list[Array]:
        index = batch_max(jnp.where(failed, index, 0))
        passed, one = eqx.branched_error_if((list(arrays), jnp.ones(())), failed, index, messages)
        floats, others = eqx.partition(passed, eqx.is_inexact_array)
        return eqx.combine(_with_checked_derivatives(floats, one), others)

    return eqx.combine(structure.unflatten(on_plain_types(checked, [failed, index, *arrays])), tree)


def raise_on_failure(tree: Tree, result: RESULTS) -> Tree:
    """Raise the message of a failed `result`: at once, or under jit when `tree` is used."""
    result = concrete(result)
    if is_traced(result):
        return error_if(tree, has_failed(result), code_of(result))
    if has_failed(result):
        raise eqx.EquinoxRuntimeError(RESULTS[result] + (_GO_ON if is_traced(tree) else ""))
    return tree
