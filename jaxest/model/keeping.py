"""`jit` with a way out, by which the command takes programs from an earlier run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

_keeper: Callable[..., Any] | None = None


def is_direct_call(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside every transformation."""
    return not is_traced(arguments, jax.lax.neg(np.float32(0)))


def keep_programs(keeper: Callable[..., Any] | None) -> None:
    """Offer each direct call to `keeper(function, arguments, options)`, as the command does.

    It returns the answer, or NotImplemented.
    """
    global _keeper
    _keeper = keeper


def kept(
    function: Function, options: dict[str, Any] | None = None, jit: Any = eqx.filter_jit
) -> Function:
    """`jit(function)`, for a function at the top of a module that takes positional arguments."""
    plain = jit(function, compiler_options=options) if options else jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        found = NotImplemented
        if _keeper is not None and is_direct_call(arguments):
            found = _keeper(function, arguments, options or {})
        return plain(*arguments) if found is NotImplemented else found

    return cast(Function, call)
