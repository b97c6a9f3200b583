"""Compiling an estimator so that the first answer comes soon.

Inside a user's own jit, vmap or grad this is plain `jit`. A direct call waits for the compiler far
longer than for the result. So it first tries the fast route alone, and a small problem is compiled
with little optimisation.
"""

import dataclasses
import functools
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from ..model.keeping import Function, is_direct_call, kept
from ..model.results import RESULTS, is_result
from .settings import Sweep

_SMALL_PROBLEM = 10_000  # numbers in its description
_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those options for quick compilation that the installed XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(0.0).compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: _QUICK[name] for name in _QUICK if jax.default_backend() == "cpu" and known(name)}


def compiled(function: Function) -> Function:
    """`function` compiled. It takes positional arguments, and returns a value and its result."""
    plain, quick = kept(function), functools.cache(lambda: kept(function, quick_options()))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_direct_call(arguments):
            return plain(*arguments)
        size = sum(np.size(x) for x in jax.tree.leaves(arguments) if eqx.is_array(x))
        run = quick() if size <= _SMALL_PROBLEM else plain
        hasty = lambda x: dataclasses.replace(x, careful=False) if isinstance(x, Sweep) else x
        value, result = run(*map(hasty, arguments))
        return run(*arguments) if is_result(result, RESULTS.lost_precision) else (value, result)

    return cast(Function, call)
