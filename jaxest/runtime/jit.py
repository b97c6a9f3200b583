"""`jit` for the library's own functions, tuned for the first call.

Inside a user's jit, vmap or grad it is plain `jit`. A direct call on a small problem waits far
longer for the compiler than for the result, so it is compiled with little optimisation. Direct
calls also use the program cache.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from ..model.arrays import is_traced
from .program_cache import cached_program

Function = TypeVar("Function", bound=Callable[..., Any])

_SMALL_PROBLEM = 10_000  # numbers in its description
_quick_options: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
} | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})


def is_direct_call(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside every transformation."""
    # Under jit, even an operation on a constant gives a tracer.
    return not is_traced(arguments, jax.device_put(np.float32(0)))


def is_small(*arguments: Any) -> bool:
    """Whether the arguments hold so few numbers that compiling takes far longer than running."""
    return sum(x.size for x in jax.tree.leaves(arguments) if eqx.is_array(x)) <= _SMALL_PROBLEM


@functools.cache
def _jitted(function: Callable[..., Any], options: tuple[Any, ...] = ()) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=dict(options))  # pyright: ignore


def run_compiled(function: Callable[..., Any], arguments: tuple[Any, ...], quick: bool) -> Any:
    """`function(*arguments)`, compiled with little optimisation if `quick` and called directly."""
    if not is_direct_call(arguments):
        return _jitted(function)(*arguments)
    options = tuple(_quick_options.items()) if quick and jax.default_backend() == "cpu" else ()
    try:
        # A custom rule under a plain `jax.grad` would otherwise compile its own copy.
        with jax.core.eval_context():
            program = cached_program(function, arguments, options) or _jitted(function, options)
            return program(*arguments)
    except jax.errors.JaxRuntimeError as error:
        # XLA's options come and go with its releases.
        unknown = [name for name, _ in options if name in str(error)]
        if not unknown:
            raise
        _quick_options.pop(unknown[0], None)
        return run_compiled(function, arguments, quick)


def compiled(function: Function) -> Function:
    """Compile a function at the top of a module. It must depend on its arguments alone."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run_compiled(function, arguments, quick=is_small(arguments))

    return cast(Function, call)


def optimised(function: Function) -> Function:
    """As `compiled`, but always fully optimised: for a function that is called in a long loop."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run_compiled(function, arguments, quick=False)

    return cast(Function, call)
