"""Direct calls in a Python loop, where finding the program each time takes longer than it runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core

from .jit import as_program, compiler_options, drops_an_option, is_small
from .program_cache import cached_program


@functools.cache
def _jitted(function: Callable[..., Any], options: tuple[Any, ...]) -> Callable[..., Any]:
    return jax.jit(as_program(function), static_argnums=0, compiler_options=dict(options))


class Repeated:
    """`function(static, *arrays)` as `run_compiled` gives it, for known arrays of fixed shapes."""

    def __init__(self, function: Callable[..., Any], static: Any, *, quick: bool) -> None:
        self.function, self.static, self.quick = function, static, quick
        self.program: Callable[..., Any] | None = None

    def __call__(self, *arrays: Any) -> Any:
        arguments = self.static, *arrays
        with jax.core.eval_context():
            if self.program is not None:
                return self.program(*arguments)
            options = compiler_options(is_small(arguments), self.quick)
            program = cached_program(as_program(self.function), arguments, options)
            program = program or _jitted(self.function, options)
            try:
                answer = program(*arguments)
            except jax.errors.JaxRuntimeError as error:
                if not drops_an_option(options, error):
                    raise
                return self(*arrays)
        self.program = program
        return answer
