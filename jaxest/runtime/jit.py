"""`jit` for the library's own functions, tuned for the first call.

Inside a user's jit, vmap or grad it is plain `jit`. A direct call is an eager one, on concrete
arrays. On a small problem it waits far longer for the compiler than for the result, so it is
compiled with little optimisation. Direct calls also use the program cache.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import numpy as np

from ..model.arrays import is_traced, working_dtype
from ..model.operations import ESTIMATOR_SCOPE
from ..numerics.ode import Solution
from .one_kernel import one_kernel
from .program_cache import cached_program

Function = TypeVar("Function", bound=Callable[..., Any])
Answer = TypeVar("Answer")
Options: TypeAlias = tuple[tuple[str, Any], ...]

_SMALL_PROBLEM = 10_000  # numbers in its description
_unknown_options: set[str] = set()


def _compiler_options(small: bool, quick: bool) -> Options:
    """XLA's options for a direct call. The older code generator is quicker on small arrays."""
    if not small or jax.default_backend() != "cpu":
        return ()
    options: dict[str, Any] = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
    if quick:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return tuple(option for option in options.items() if option[0] not in _unknown_options)


def with_compiler_options(run: Callable[[Options], Answer], *, small: bool, quick: bool) -> Answer:
    """`run(options)`, outside every transformation. An option that this XLA lacks is dropped."""
    while True:
        options = _compiler_options(small, quick)
        try:
            # A custom rule under a plain `jax.grad` would otherwise compile its own copy.
            with jax.core.eval_context():
                return run(options)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name, _ in options if name in str(error)]):
                raise
            _unknown_options.update(unknown)


def is_direct_call(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside every transformation."""
    # Under jit, even an operation on a constant gives a tracer.
    return not is_traced(jax.lax.stop_gradient(np.float32(0)), arguments)


def is_small(arguments: Any, most: int = _SMALL_PROBLEM) -> bool:
    """Whether the arguments hold so few numbers that compiling takes far longer than running."""
    # An integrated path has room for the most steps allowed, whatever the size of its problem.
    leaves = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Solution))
    return sum(x.size for x in leaves if eqx.is_array(x)) <= most


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, where a GPU would otherwise multiply 32-bit matrices with only 10 bits."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest" if working_dtype() == np.float32 else None):
            return function(*arguments)

    return call


@functools.cache
def as_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as it is traced: once for each shape, in full precision, and as one kernel."""
    return one_kernel(in_full_precision(function))


@functools.cache
def _jitted(function: Callable[..., Any], options: Options) -> Callable[..., Any]:
    return eqx.filter_jit(as_program(function), compiler_options=dict(options))  # pyright: ignore


def run_compiled(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    quick: bool,
    small: int = _SMALL_PROBLEM,
) -> Any:
    """`function(*arguments)`. If `quick`, a small direct call gets little optimisation."""
    if not is_direct_call(arguments):
        with jax.named_scope(ESTIMATOR_SCOPE):
            return as_program(function)(*arguments)

    def run(options: Options) -> Any:
        program = cached_program(as_program(function), arguments, options)
        return (program or _jitted(function, options))(*arguments)

    return with_compiler_options(run, small=is_small(arguments, small), quick=quick)


def compiled(function: Function, small: int = _SMALL_PROBLEM) -> Function:
    """Compile a function at the top of a module. It must depend on its arguments alone.

    A call is small if its arguments hold at most `small` numbers.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run_compiled(function, arguments, quick=True, small=small)

    return cast(Function, call)


def optimised(function: Function) -> Function:
    """As `compiled`, but always fully optimised: for a function that is called in a long loop."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run_compiled(function, arguments, quick=False)

    return cast(Function, call)
