"""Users' functions of place, as pytrees whose leaves are all arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

from ..model.arrays import as_float, working_dtype
from ..model.signals import Coefficient


@dataclasses.dataclass(frozen=True)
class _Program:
    """Compared by its text as well as its source, since a global that it reads may have changed."""

    source: Any
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


class OfPlaces(eqx.Module):
    """A function of `count` places, traced now. The arrays that it closes over become leaves."""

    constants: tuple[Array, ...]
    program: _Program = eqx.field(static=True, repr=False)

    def __init__(
        self, function: Callable[..., Any], name: str, dimension: int, count: int = 1
    ) -> None:
        place = jax.ShapeDtypeStruct(() if dimension == 1 else (dimension,), working_dtype())
        value = lambda *places: as_float(function(*places), f"the value of {name}")
        try:
            traced = jax.make_jaxpr(value)(*[place] * count)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} is a function that JAX cannot trace. Write it with jax.numpy (jnp.sin, "
                "jnp.where) in place of numpy, math or `if`."
            ) from error
        self.constants = tuple(map(jnp.asarray, traced.consts))
        leaves, structure = jax.tree.flatten(eqx.filter(function, eqx.is_array, inverse=True))
        source = tuple(x if type(x).__hash__ else object() for x in (*leaves, structure))
        self.program = _Program(source, str(traced.jaxpr), traced.jaxpr)

    def __call__(self, *places: Any) -> Float[Array, "..."]:
        closed = core.ClosedJaxpr(self.program.jaxpr, self.constants)
        return jnp.asarray(core.jaxpr_as_fun(closed)(*(as_float(x, "place") for x in places))[0])


def floats_as_leaves(function: Any, name: str) -> Any:
    """A module with its Python floats as arrays, so that they can be differentiated."""
    return jax.tree.map(lambda x: as_float(x, name) if isinstance(x, float) else x, function)


def as_profile(value: Any, name: str, dimension: int) -> Coefficient:
    """An array, or something to call with a place. A module of arrays stays as it is."""
    if not callable(value):
        return as_float(value, name)
    value = floats_as_leaves(value, name)
    if all(map(eqx.is_array, jax.tree.leaves(value))):
        return value
    return OfPlaces(value, name, dimension)
