"""Giving a running filter its problem again, with other numbers."""

import copy

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..engine import sizes_of
from ..model.checks import Checks
from ..model.discrete import of_any_length
from ..model.matern import Matern
from ..model.problem import Problem, mean_square_prior
from ..model.sensor_base import per_sample_fields
from ..model.sensors import Points
from ..numerics.indexing import pad
from ..numerics.loops import tree_where
from ..numerics.sqrt import pivoted_cholesky, triangularise
from ..runtime.compile import compiled
from ..runtime.functions import Function
from ..runtime.hoisting import with_hoisted_constants
from .stretch import State


def _is_function(x: object) -> bool:
    return isinstance(x, Function)


def ready_for_new_numbers(problem: Problem) -> Problem:
    """A checked problem, with its functions in a form that does not depend on their numbers."""
    hoisted = lambda x: with_hoisted_constants(x) if _is_function(x) else x
    return jax.tree.map(hoisted, problem, is_leaf=_is_function)


def _comparable(problem: Problem, like: Problem) -> Problem:
    """`problem` without its count of steps, and with the unused times of the sensors of `like`."""
    problem, sensors = copy.copy(problem), dict(problem.sensors)
    for name, sensor in sensors.items():
        old = like.sensors.get(name)
        is_points = isinstance(sensor, Points) and isinstance(old, Points)
        if is_points and not (per_sample_fields(sensor) or per_sample_fields(old)):  # pyright: ignore
            sensors[name] = copy.copy(sensor)
            vars(sensors[name]).update(ts=old.ts)  # pyright: ignore
    vars(problem).update(system=of_any_length(problem.system, is_linear=True), sensors=sensors)
    return problem


def _described(x: PyTree) -> str:
    if isinstance(x, dict):
        return f"a dict of {sorted(x)}"
    if _is_function(x):
        return "a function"
    return f"an array of shape {x.shape}" if hasattr(x, "shape") else f"{type(x).__name__}"


def _first_difference(new: PyTree, old: PyTree, where: str) -> str | None:
    """Where two trees differ in anything but their numbers."""
    if _described(new) != _described(old):
        return f"{where} is {_described(new)} and was {_described(old)}"
    if _is_function(new):
        is_same = new.program == old.program
        return None if is_same else f"{where} does other operations than before"
    children = [jax.tree.leaves_with_path(x, lambda y, x=x: y is not x) for x in (new, old)]
    for (path, a), (_, b) in zip(*children, strict=False):
        if path and (found := _first_difference(a, b, where + jax.tree_util.keystr(path))):
            return found
    is_same = jax.tree.structure(new) == jax.tree.structure(old)
    return None if is_same else f"{where} has other settings than before"


def with_structure_of(old: Problem, new: Problem, now: Array, checks: Checks) -> Problem:
    """The checked problem `new`, as a pytree of the very structure of `old`."""
    new, before = _comparable(ready_for_new_numbers(new), old), _comparable(old, old)
    (leaves, structure), (others, expected) = map(jax.tree.flatten, (new, before))
    if structure != expected or [x.shape for x in leaves] != [x.shape for x in others]:
        raise ValueError(
            "problem must have the structure of the filter's own, with other numbers, but "
            f"{_first_difference(new, before, 'problem')}. Build both with one function, and give "
            "a term that is absent at first as zeros."
        )
    new.system.check_times(checks, "With a new problem, the filter's time", now)
    return jax.tree.structure(old).unflatten(leaves)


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
    n, r, _, total = sizes_of(new)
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
