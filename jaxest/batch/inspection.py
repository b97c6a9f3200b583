"""What a traced program tells before it is compiled: its rough memory, and its identity."""

import hashlib
import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .columns import as_host


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _inner(value: Any) -> Iterator[Any]:
    if _is_jaxpr(value):
        yield _opened(value)
    elif isinstance(value, tuple | list):
        for entry in value:
            yield from _inner(entry)


def _size(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def live_bytes(jaxpr: Any) -> int:
    """The most bytes that are alive at once if the program runs in order, with nothing fused."""
    known: dict[int, int] = {}

    def peak(jaxpr: Any) -> int:
        if id(jaxpr) in known:
            return known[id(jaxpr)]
        variables = lambda atoms: {atom for atom in atoms if isinstance(atom, core.Var)}
        alive = variables(jaxpr.outvars)
        most = now = sum(map(_size, alive))
        for equation in reversed(jaxpr.eqns):
            needed, made = variables(equation.invars) - alive, variables(equation.outvars) & alive
            now += sum(map(_size, needed))
            # Under vmap every branch runs, so their needs add up.
            most = max(most, now + sum(map(peak, _inner(list(equation.params.values())))))
            now -= sum(map(_size, made))
            alive |= needed
        known[id(jaxpr)] = most
        return most

    return peak(_opened(jaxpr))


def fingerprint(jaxpr: Any) -> str:
    """A digest of a program's operations and constants, the same in every process."""
    known: dict[int, str] = {}

    def describe(value: Any) -> str:
        if _is_jaxpr(value):
            return describe(list(getattr(value, "consts", ()))) + program(_opened(value))
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if isinstance(value, set | frozenset):
            return repr(sorted(map(describe, value)))
        if isinstance(value, jax.Array) or (hasattr(value, "__array__") and not callable(value)):
            array = as_host(value)
            return f"{array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}"
        if callable(value) or hasattr(value, "call_wrapped"):
            return getattr(value, "__name__", type(value).__name__)
        return re.sub(r"0x[0-9a-f]+", "", repr(value))

    def program(jaxpr: Any) -> str:
        if id(jaxpr) in known:
            return known[id(jaxpr)]
        digest, numbers = hashlib.sha256(), {}

        def atom(atom: Any) -> str:
            if isinstance(atom, core.Literal):
                return describe(np.asarray(atom.val) if np.isscalar(atom.val) else atom.val)
            return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.str_short()}"

        digest.update(repr([*map(atom, [*jaxpr.constvars, *jaxpr.invars])]).encode())
        for equation in jaxpr.eqns:
            atoms = [*map(atom, [*equation.invars, *equation.outvars])]
            parameters = describe(sorted(equation.params.items()))
            digest.update(repr((equation.primitive.name, atoms, parameters)).encode())
        digest.update(repr([*map(atom, jaxpr.outvars)]).encode())
        known[id(jaxpr)] = digest.hexdigest()
        return known[id(jaxpr)]

    return hashlib.sha256(describe(jaxpr).encode()).hexdigest()
