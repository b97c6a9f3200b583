"""Giving a running filter its problem again, with other numbers."""

import copy

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..model.checks import Checks
from ..model.discrete import of_any_length
from ..model.priors import Gaussian
from ..model.problem import Problem
from ..model.sensor_base import per_sample_fields
from ..model.sensors import Points
from ..runtime.functions import Function
from ..runtime.hoisting import with_hoisted_constants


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


def _is_alike(new: Problem, old: Problem) -> bool:
    (leaves, structure), (others, expected) = map(jax.tree.flatten, (new, old))
    return structure == expected and [x.shape for x in leaves] == [x.shape for x in others]


def _with_past_start(old: Problem, new: Problem) -> list[Problem]:
    """Both with one stationary start. That lies in the past, so the new system needs none."""
    assert isinstance(old.prior, Gaussian) and isinstance(new.prior, Gaussian)
    start = old.prior._start or jax.tree.map(jnp.zeros_like, new.prior._start)  # as after `load`
    priors = old.prior._with_start(start), new.prior._with_start(start)
    return [eqx.tree_at(lambda p: p.prior, *pair) for pair in zip((old, new), priors, strict=True)]


def with_structure_of(old: Problem, new: Problem, now: Array, checks: Checks) -> Problem:
    """The checked problem `new`, as a pytree of the very structure of `old`."""
    if new.prior._is_stationary and old.prior._is_stationary:
        old, new = _with_past_start(old, new)
    if not _is_alike(new := ready_for_new_numbers(new), old):
        new, before = _comparable(new, old), _comparable(old, old)
        if not _is_alike(new, before):
            raise ValueError(
                "problem must have the structure of the filter's own, with other numbers, but "
                f"{_first_difference(new, before, 'problem')}. Build both with one function, and "
                "give a term that is absent at first as zeros."
            )
        new = jax.tree.structure(old).unflatten(jax.tree.leaves(new))
    new.system.check_times(checks, "With a new problem, the filter's time", now)
    return new
