"""Whether a forecast keeps to a problem's limits.

If it does, it is also the most plausible path that the limits allow. If not, the model and the
limits disagree about the future, and neither its own path nor a clipped one is an estimate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.problem import Problem, mean_square_prior
from ..model.signals import value_at
from ..numerics.tolerances import half_precision
from .outputs import Outputs


def leaves_limits(problem: Problem, ts: Float[Array, " Q"], found: Outputs) -> Bool[Array, " Q"]:
    """At each of `ts`, whether the expected state or input lies outside the limits."""
    if (limits := problem.constraints) is None:
        return jnp.zeros(len(ts), bool)
    n, f0 = problem.system.state_size, mean_square_prior(problem).f0
    # An estimate at a limit is there only to the tolerance of its search.
    sizes = jnp.abs(found.path).max(0) + jnp.sqrt(jnp.abs(found.variances))
    slack, G = 100 * half_precision() * jnp.where(jnp.isinf(sizes), 0.0, sizes), limits._rows(n)

    def is_outside(values: Array, slack: Array, lower: Array, upper: Array) -> Bool[Array, " Q"]:
        return jnp.any((values < lower - slack) | (values > upper + slack), axis=1)

    x, f = found.path[:, :n], found.path[:, n:]
    outside = is_outside(x @ G.T, slack[:, :n] @ jnp.abs(G.T), limits.lower, limits.upper)
    if limits.input is None:
        return outside
    if f0 is not None:
        f += jax.vmap(lambda t: jnp.atleast_1d(value_at(f0, t)))(ts)
    return outside | is_outside(f, slack[:, n:], *limits.input)
