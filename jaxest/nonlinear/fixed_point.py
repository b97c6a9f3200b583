"""The linear problem about the best path, differentiated at the fixed point of the iteration.

A step takes the question q and a path r to a linear problem L(q, r), and on to the next path
T(q, r). At r = T(q, r), the changes dq, dr and dL solve one linear system:

    dq is given,    dr - T' (dq, dr) = 0,    dL - L' (dq, dr) = 0.

Written so, the program holds the derivative of the step only once, in either mode.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..constrained.optimum import Guess, Linear
from ..model.problem import Problem
from ..model.request import Request
from ..numerics.indexing import pad
from ..numerics.reductions import largest_entry
from ..numerics.settings import with_own_settings
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from ..runtime.route import Route
from .gauss_newton import AboutPath, about_path, next_iterate, solved
from .reference import Iterate, restarting

_MOST_STEPS = 1000


def _relax(
    path: slice, fraction: Array, rtol: float, system: Callable[[Array], Array], right: Array
) -> Array:
    """The damped iteration of the `path`, now linear. A derivative that never settles is NaN."""

    def one_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, count, x = carry
        change = right - system(x)
        x += change.at[path].multiply(fraction)
        return ~(largest_entry(change[path]) <= 10 * rtol * largest_entry(x[path])), count + 1, x

    start = jnp.array(True), jnp.array(0), right
    unfinished, _, x = lax.while_loop(lambda now: now[0] & (now[1] < _MOST_STEPS), one_step, start)
    return jnp.where(unfinished, jnp.nan, x)


def _changing(tree: PyTree, tangent: PyTree) -> PyTree:
    """A mask for `eqx.partition` of the arrays that have a tangent."""
    return jax.tree.map(lambda _, change: change is not None, tree, tangent)


@eqx.filter_custom_jvp
def _at_fixed_point(
    question: tuple[Problem, Request],
    point: Iterate,
    fraction: Array,
    guess: Guess,
    *,
    route: Route,
) -> PyTree:
    about = about_path(*question, restarting(point), route)
    return point, about.linear, about.result


@_at_fixed_point.def_jvp
@with_own_settings
def _at_fixed_point_jvp(primals: PyTree, tangents: PyTree, *, route: Route) -> PyTree:
    question, _, fraction, guess = primals
    point, dq = _at_fixed_point(*primals, route=route)[0], tangents[0]  # for higher derivatives
    moving, fixed = eqx.partition(question, _changing(question, dq))

    def linearise(question: tuple[Problem, Request], point: Iterate) -> AboutPath:
        return about_path(*question, restarting(point), route)

    # The parts of the linear problem that stay the same need no derivative.
    along = partial(eqx.filter_jvp, linearise, (question, point))
    like = jax.eval_shape(along, (dq, point))[1].linear

    def step(moving: PyTree, point: Iterate) -> PyTree:
        about = linearise(eqx.combine(moving, fixed), point)
        L, rest = eqx.partition(about.linear, _changing(about.linear, like))
        found, t0 = solved(about.linear, guess, route)[0], about.linear.problem.system.t0
        return (next_iterate(found, t0, about.nodes, point[1] is not None), L), (rest, about.result)

    (_, L), slope, (rest, result) = jax.linearize(step, moving, point, has_aux=True)
    given, (unknowns, unravel) = ravel_pytree(dq)[0], ravel_pytree((moving, point, L))

    def system(x: Array) -> Array:
        return x - pad(ravel_pytree(slope(*unravel(x)[:2]))[0], (len(given), 0))

    path = slice(len(given), len(given) + sum(x.size for x in jax.tree.leaves(point)))
    relax = partial(_relax, path, jnp.maximum(fraction, 0.25), route.rtol)
    right = pad(given, (0, len(unknowns) - len(given)))
    _, dr, dL = unravel(lax.custom_linear_solve(system, right, relax, relax))
    return (point, eqx.combine(L, rest), result), (dr, dL, jax.tree.map(lambda _: None, result))


@compiled
def about_fixed_point(
    problem: Problem,
    request: Request,
    point: Iterate,
    fraction: Float[Array, ""],
    guess: Guess,
    route: Route,
) -> tuple[Linear, RESULTS]:
    """The linear problem about the states and inputs `point`, at which the iteration ended.

    `fraction` of a step was safe there, and `guess` is that of its limits and outliers.
    """
    return _at_fixed_point((problem, request), point, fraction, guess, route=route)[1:]
