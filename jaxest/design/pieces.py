"""A limit on a maximum as one limit on each of its entries.

max(v) - c <= 0 has a kink wherever two entries tie, and at the best design they usually do. The
limits v - c <= 0 say the same and are smooth, so the search is quicker and the optimum has a
derivative. This module reads the operations of `subject_to` backwards from its results, for as long
as they keep the order of their argument. Any other kink is left to the bundle method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._compat.jaxprs import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    JaxprLiteral,
    apply,
    called_program,
    kind_of,
    opened,
    scope_of,
)
from ..runtime.compile import ESTIMATOR_SCOPE
from ..runtime.functions import Function

_MOST_DEPTH = 10  # operations between a maximum and the result
_RESHAPES = ("reshape", "squeeze", "expand_dims", "broadcast_in_dim", "convert_element_type")


class _Pieces(NamedTuple):
    """Each entry of an array is the largest, or the least, of the `values` that it owns."""

    values: Float[Array, " pieces"]
    owners: Int[np.ndarray, " pieces"]  # indices into the flattened array


def _whole(x: ArrayLike) -> _Pieces:
    return _Pieces(jnp.ravel(x), np.arange(jnp.size(x)))


def _joined(parts: Sequence[_Pieces]) -> _Pieces:
    values, owners = zip(*parts, strict=True)
    return _Pieces(jnp.concatenate(values), np.concatenate(owners))


class _Reader:
    """The value of each variable of a program, and the operation that made it."""

    def __init__(self, traced: ClosedJaxpr | Jaxpr, arguments: Sequence[ArrayLike]) -> None:
        program, self.makers = opened(traced), {}
        inputs = [*program.constvars, *program.invars], [*getattr(traced, "consts", ()), *arguments]
        self.values, self.results = dict(zip(*inputs, strict=True)), program.outvars
        for eqn in program.eqns:
            found = apply(eqn, *map(self.value, eqn.invars))
            found = found if eqn.primitive.multiple_results else [found]
            self.values.update(zip(eqn.outvars, found, strict=True))
            self.makers.update(dict.fromkeys(eqn.outvars, eqn))

    def value(self, atom: object) -> Array:
        return atom.val if isinstance(atom, JaxprLiteral) else self.values[atom]  # pyright: ignore

    def pieces(self, atom: object, upper: bool, depth: int = 0) -> _Pieces:
        """The pieces whose largest is `atom` if `upper`, and else whose least is."""
        eqn = None if isinstance(atom, JaxprLiteral) else self.makers.get(atom)
        is_real = jnp.issubdtype(kind_of(atom).dtype, jnp.floating)
        if eqn is None or not is_real or depth > _MOST_DEPTH or ESTIMATOR_SCOPE in scope_of(eqn):
            found = None
        elif (called := called_program(eqn)) is not None:
            inner = _Reader(called, [self.value(x) for x in eqn.invars])
            found = inner.pieces(inner.results[eqn.outvars.index(atom)], upper, depth + 1)
        else:
            found = self._opened(eqn, upper, depth + 1)
        has_kink = found is not None and len(found.owners) > kind_of(atom).size
        return found if found is not None and has_kink else _whole(self.value(atom))

    def _opened(self, eqn: JaxprEqn, upper: bool, depth: int) -> _Pieces | None:
        name, extreme = eqn.primitive.name, "max" if upper else "min"
        result, shapes = kind_of(eqn.outvars[0]), [kind_of(x).shape for x in eqn.invars]
        entries = np.arange(result.size).reshape(result.shape)

        def operand(i: int, upper: bool, places: np.ndarray = entries) -> _Pieces:
            """The pieces of an operand whose entries go to these `places` of the result."""
            x = eqn.invars[i]
            if kind_of(x).size != places.size:  # it is broadcast
                return _Pieces(
                    jnp.broadcast_to(self.value(x), places.shape).ravel(), places.ravel()
                )
            values, owners = self.pieces(x, upper, depth)
            return _Pieces(values, places.ravel()[owners])

        def at(i: int, owners: np.ndarray) -> Array:
            return jnp.broadcast_to(self.value(eqn.invars[i]), result.shape).ravel()[owners]

        if name == f"reduce_{extreme}" and 0 not in shapes[0]:
            places = np.broadcast_to(np.expand_dims(entries, eqn.params["axes"]), shapes[0])
            return operand(0, upper, places)
        if name == extreme:
            return _joined([operand(0, upper), operand(1, upper)])
        if name == "concatenate":
            axis = eqn.params["dimension"]
            parts = np.split(entries, np.cumsum([x[axis] for x in shapes[:-1]]), axis)
            return _joined([operand(i, upper, x) for i, x in enumerate(parts)])
        if name == "stack":
            parts = np.moveaxis(entries, eqn.params["axis"], 0)
            return _joined([operand(i, upper, np.asarray(x)) for i, x in enumerate(parts)])
        if name in _RESHAPES and eqn.params.get("dimensions" if name == "reshape" else "") is None:
            return operand(0, upper) if np.prod(shapes[0]) == result.size else None
        if name == "neg":
            values, owners = operand(0, not upper)
            return _Pieces(-values, owners)
        if name == "sqrt":
            values, owners = operand(0, upper)
            roots = jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
            return _Pieces(jnp.where(at(0, owners) >= 0, roots, jnp.nan), owners)
        if name not in ("add", "sub", "mul", "div"):
            return None
        for i in (0,) if name == "div" else (0, 1):
            values, owners = operand(i, upper != (name == "sub" and i == 1))
            if len(owners) > result.size:
                other = at(1 - i, owners)
                found = apply(eqn, *((values, other) if i == 0 else (other, values)))
                if name in ("mul", "div"):  # A negative factor reverses the order.
                    found = jnp.where(other > 0, found, self.values[eqn.outvars[0]].ravel()[owners])
                return _Pieces(found, owners)
        return None


def in_pieces(
    function: Function, arguments: Sequence[ArrayLike]
) -> tuple[Float[Array, " pieces"], Int[np.ndarray, " values"]]:
    """The pieces of all the function's values in their order, and how many each value has."""
    traced = jax.make_jaxpr(lambda *xs: function(*xs))(*arguments)
    reader, values, counts = _Reader(traced, arguments), [], []
    for result in reader.results:
        found = reader.pieces(result, upper=True)
        values.append(found.values[np.argsort(found.owners, stable=True)])
        counts.append(np.bincount(found.owners, minlength=kind_of(result).size))
    return jnp.concatenate(values), np.concatenate(counts)
