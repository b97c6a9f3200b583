"""Direct calls in a Python loop, where finding the program each time takes longer than it runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core

from .jit import Options, as_program, is_small, with_compiler_options
from .program_cache import cached_program


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], static: Any, options: Options) -> Callable[..., Any]:
    """jit would hash and compare a static argument in every call, so it is bound here."""
    bound = functools.wraps(function)(lambda *arrays: as_program(function)(static, *arrays))
    return jax.jit(bound, compiler_options=dict(options))


class Repeated:
    """`function(static, *arrays)` as `run_compiled` gives it, for known arrays of fixed shapes."""

    def __init__(self, function: Callable[..., Any], static: Any, *, quick: bool) -> None:
        self.function, self.static, self.quick = function, static, quick
        self.program: Callable[..., Any] | None = None

    def __call__(self, *arrays: Any) -> Any:
        if self.program is None:
            first = functools.partial(self._first_call, arrays)
            return with_compiler_options(first, small=is_small(arrays), quick=self.quick)
        with jax.core.eval_context():
            return self.program(*arrays)

    def _first_call(self, arrays: tuple[Any, ...], options: Options) -> Any:
        function, static = self.function, self.static
        kept = cached_program(as_program(function), (static, *arrays), options)
        program = functools.partial(kept, static) if kept else _jitted(function, static, options)
        answer, self.program = program(*arrays), program
        return answer
