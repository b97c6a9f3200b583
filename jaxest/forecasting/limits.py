"""Whether a forecast keeps to a problem's limits.

If it does, it is also the most plausible path that the limits allow. If not, the model and the
limits disagree about the future, and neither its own path nor a clipped one is an estimate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.hard_sets import Polytope
from ..model.problem import Problem, mean_square_prior
from ..model.signals import value_at
from ..numerics.tolerances import half_precision
from .outputs import Outputs


def _is_outside(values: Array, size: Array, lower: Array, upper: Array) -> Bool[Array, " Q"]:
    """An estimate at a limit is there only to the tolerance of its search, beside `size`."""
    slack = 100 * half_precision() * size
    return jnp.any((values < lower - slack) | (values > upper + slack), axis=1)


def leaves_limits(problem: Problem, ts: Float[Array, " Q"], found: Outputs) -> Bool[Array, " Q"]:
    """At each of `ts`, whether the expected state or input lies outside the limits."""
    if (limits := problem.constraints) is None:
        return jnp.zeros(len(ts), bool)
    x, f = found.states, found.inputs
    G = limits.G if isinstance(limits, Polytope) else jnp.eye(x.shape[1])
    size = jnp.abs(x).max(initial=0) * jnp.abs(G).sum(1)
    outside = _is_outside(x @ G.T, size, limits.lower, limits.upper)
    if limits.input is None:
        return outside
    if (f0 := mean_square_prior(problem).f0) is not None:
        f += jax.vmap(lambda t: jnp.atleast_1d(value_at(f0, t)))(ts)
    return outside | _is_outside(f, jnp.abs(f).max(0, initial=0), *limits.input)
