"""Users' functions of time or place, as pytrees whose leaves are all arrays."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from .arrays import as_float, working_dtype


@dataclasses.dataclass(frozen=True)
class _Program:
    """Compared by its text, so that a fresh lambda which computes the same compiles nothing."""

    source: Any  # None, unless the text `is_opaque`
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


def inner_programs(program: Any) -> Iterator[Any]:
    """The programs that a traced one calls, through jit, loops or branches, at any depth."""
    for eqn in getattr(program, "jaxpr", program).eqns:
        for inner in jax.tree.leaves(list(eqn.params.values())):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield inner
                yield from inner_programs(inner)


def text_of(traced: Any) -> str:
    """A traced function as text, with a digest of the arrays that inner programs hold."""
    digest = hashlib.sha256()
    for program in inner_programs(traced):
        for constant in getattr(program, "consts", ()):
            is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                digest.update(
                    np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
                )
    return f"{traced.jaxpr}{digest.hexdigest()}"


def is_opaque(text: str) -> bool:
    """Whether a program's text hides something: custom derivatives, callbacks or inline arrays."""
    return any(sign in text for sign in ("custom_", "callback", "..."))


class Function(eqx.Module):
    """A function of arguments of the given shapes, traced now; by default, of a time.

    The arrays that it closes over become leaves, so that they can be differentiated.
    """

    constants: tuple[Array, ...]
    program: _Program = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[..., Any], name: str, *shapes: tuple[int, ...]) -> None:
        value = lambda *arguments: as_float(function(*arguments), f"the value of {name}")
        arguments = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes or [()]]
        try:
            traced = jax.make_jaxpr(value)(*arguments)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} is a function that JAX cannot trace. Write it with jax.numpy (jnp.sin, "
                "jnp.where) in place of numpy, math or `if`."
            ) from error
        self.constants = tuple(map(jnp.asarray, traced.consts))
        leaves, structure = jax.tree.flatten(eqx.filter(function, eqx.is_array, inverse=True))
        source = tuple(x if isinstance(x, Hashable) else object() for x in (*leaves, structure))
        text = text_of(traced)
        self.program = _Program(source if is_opaque(text) else None, text, traced.jaxpr)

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


def as_function(function: Any, name: str, *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`function` as a pytree of arrays. An Equinox module of arrays and floats keeps its form."""
    function = floats_as_leaves(function, name)
    if isinstance(function, Function) or all(map(eqx.is_array, jax.tree.leaves(function))):
        return function
    return Function(function, name, *shapes)
