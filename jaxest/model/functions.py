"""Users' functions of time or place, as pytrees whose leaves are all arrays."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

from .arrays import as_float, working_dtype


@dataclasses.dataclass(frozen=True)
class _Program:
    """Compared by its text as well as its source, since a global that it reads may have changed."""

    source: Any
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


class Function(eqx.Module):
    """A function of `count` arguments of one shape, traced now; by default, of a time.

    The arrays that it closes over become leaves, so that they can be differentiated.
    """

    constants: tuple[Array, ...]
    program: _Program = eqx.field(static=True, repr=False)

    def __init__(
        self, function: Callable[..., Any], name: str, shape: tuple[int, ...] = (), count: int = 1
    ) -> None:
        value = lambda *arguments: as_float(function(*arguments), f"the value of {name}")
        try:
            traced = jax.make_jaxpr(value)(*[jax.ShapeDtypeStruct(shape, working_dtype())] * count)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} is a function that JAX cannot trace. Write it with jax.numpy (jnp.sin, "
                "jnp.where) in place of numpy, math or `if`."
            ) from error
        self.constants = tuple(map(jnp.asarray, traced.consts))
        leaves, structure = jax.tree.flatten(eqx.filter(function, eqx.is_array, inverse=True))
        source = tuple(x if isinstance(x, Hashable) else object() for x in (*leaves, structure))
        self.program = _Program(source, str(traced.jaxpr), traced.jaxpr)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self.program.jaxpr.outvars[0].aval.shape

    def __call__(self, *arguments: Any) -> Float[Array, "..."]:
        arguments = tuple(as_float(x, "an argument") for x in arguments)
        if arguments[0].ndim > self.program.jaxpr.invars[0].aval.ndim:
            return jax.vmap(self)(*arguments)
        closed = core.ClosedJaxpr(self.program.jaxpr, self.constants)
        return jnp.asarray(core.jaxpr_as_fun(closed)(*arguments)[0])


def floats_as_leaves(function: Any, name: str) -> Any:
    """A module with its Python floats as arrays, so that they can be differentiated."""
    return jax.tree.map(lambda x: as_float(x, name) if isinstance(x, float) else x, function)


def as_function(function: Any, name: str, shape: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`function` as a pytree of arrays. An Equinox module of arrays and floats keeps its form."""
    function = floats_as_leaves(function, name)
    if all(map(eqx.is_array, jax.tree.leaves(function))):
        return function
    return Function(function, name, shape)
