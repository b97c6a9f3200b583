"""Arrays and control flow that run in NumPy on known values, and in JAX on traced ones.

Code that is written with these compiles nothing when it is called directly, and is an ordinary
JAX program under jit and vmap. Conditions must be NumPy's or JAX's booleans, not Python's, whose
`~` is no negation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from .primitives import where

State = TypeVar("State")

_KNOWN = frozenset({np.ndarray, np.float64, np.bool_, np.int64, float, int, bool})


def has_tracer(value: Any) -> bool:
    """Whether `value` is traced, or is a nest of lists and tuples that holds a traced value."""
    if type(value) in _KNOWN:
        return False
    if not isinstance(value, (list, tuple)):
        return isinstance(value, Tracer)
    return not _KNOWN.issuperset(map(type, value)) and any(map(has_tracer, value))


class _Namespace:
    """Each function is NumPy's, unless one of its positional arguments is traced."""

    def __init__(self, known: Any, traced: Any) -> None:
        self._modules = known, traced

    def __getattr__(self, name: str) -> Any:
        known, traced = (getattr(module, name) for module in self._modules)

        def call(*arguments: Any, **options: Any) -> Any:
            return (traced if has_tracer(arguments) else known)(*arguments, **options)

        setattr(self, name, call)
        return call


xp = _Namespace(np, jnp)
linalg = _Namespace(np.linalg, jnp.linalg)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    """`clip`, which in NumPy is slow on short vectors."""
    return xp.minimum(xp.maximum(x, lower), upper)


def largest(x: Any) -> Any:
    """The largest magnitude in `x`; 0 if it is empty."""
    if type(x) is np.ndarray and x.size:
        return (sizes := abs(x)).flat[sizes.argmax()]  # `max` goes through Python
    return abs(x).max(initial=0)


def entries(x: Any, index: Any) -> Any:
    """`x[index]`, where the index may be traced though `x` is not."""
    return jnp.take(x, index, axis=0) if has_tracer(index) else x[index]


def nonzero_or_one(x: Any) -> Any:
    """A number to divide by: `x`, or 1 where it is 0."""
    return x + (x == 0)


def constant(x: Any) -> Any:
    """`x` without a derivative."""
    return lax.stop_gradient(x) if has_tracer(x) else x


def running_max(x: Any) -> Any:
    """The cumulative maximum along the last axis."""
    return lax.cummax(x, x.ndim - 1) if has_tracer(x) else np.maximum.accumulate(x, axis=-1)


def select(condition: Any, a: Any, b: Any) -> Any:
    """The tree `a` if the one `condition` holds, else the tree `b`."""
    if not has_tracer(condition):
        return a if condition else b
    return jax.tree.map(lambda x, y: x if x is y else where(condition, x, y), a, b)


def _typed_like(new: Any, old: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), new, old)


def when(condition: Any, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if `condition` holds. Under vmap it runs only if it holds for some member."""
    if not has_tracer(condition):
        return compute() if condition else otherwise
    otherwise = _typed_like(otherwise, otherwise)
    chosen = lambda: _typed_like(select(condition, compute(), otherwise), otherwise)
    return lax.cond(eqxi.unvmap_any(condition), chosen, lambda: otherwise)


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    while not has_tracer(state) and not has_tracer(more := going(state)):
        if not more:
            return state
        state = step(state)
    return lax.while_loop(going, lambda old: _typed_like(step(old), old), _typed_like(state, state))


def accumulate(step: Callable[[Any, Any], Any], first: Any, xs: Any) -> Any:
    """The numbers y[i] = step(y[i - 1], xs[i]), from y[-1] = `first`."""
    if has_tracer((first, xs)):
        twice = lambda y, x: (step(y, x),) * 2
        return lax.scan(twice, jnp.asarray(first, jnp.result_type(float)), xs)[1]
    return xp.asarray([first := step(first, x) for x in xs], float)
