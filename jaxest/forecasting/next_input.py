"""In discrete time a filter's state holds the coming step's input. A new prior redraws it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..engine import sizes_of
from ..model.matern import Matern
from ..model.problem import Problem, mean_square_prior
from ..numerics.indexing import pad
from ..numerics.loops import tree_where
from ..numerics.sqrt import pivoted_cholesky, triangularise
from ..runtime.compile import compiled
from .prediction import State


def holds_next_input(problem: Problem) -> bool:
    """Whether the filter's state holds the white input of a discrete system's coming step."""
    is_white = not isinstance(getattr(problem.prior, "V", None), Matern)
    return problem.system._dt is not None and is_white and sizes_of(problem).input_states > 0


def is_input_felt(problem: Problem) -> Bool[Array, ""]:
    """Whether any sensor has a feedthrough that is not 0."""
    each = [s.feedthrough for s in problem.sensors.values()]
    return jnp.any(jnp.array([jnp.any(D) for D in each if D is not None], bool))


@compiled
def with_next_input(state: State, old: Problem, new: Problem, now: Float[Array, ""]) -> State:
    """The state with the `new` prior for that input, unless a feedthrough has read it already."""
    n, r, _, _ = sizes_of(new)
    total = len(state["mean"])
    V = mean_square_prior(new)._initial_input(now, r, False)
    V, kept = pad(V, (n, total - n - r), (n, total - n - r)), jnp.arange(total) < n
    found = state | {"cov": jnp.where(kept[:, None] & kept, state["cov"], V)}
    if "root" in state:
        more = 0, state["root"].shape[1] - total
        U, diffuse = state["root"] * pad(kept, more), state["diffuse"][:, None]
        noise = pad(pivoted_cholesky(lax.stop_gradient(V), 0).root, (0, 0), more)
        finite = triangularise(jnp.vstack([jnp.where(diffuse, 0.0, U), noise]), total)[0]
        found["root"] = jnp.vstack([finite, jnp.where(diffuse, U, 0.0)[total:]])
    return tree_where(is_input_felt(old), state, found)
