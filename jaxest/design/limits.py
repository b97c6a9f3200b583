"""The limits of `subject_to`, as one vector that depends on the free arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._compat.jaxprs import name_of, operations_of
from ..numerics.settings import working_dtype
from ..runtime.functions import Function
from .pieces import in_pieces
from .types import PerLimit, Values

SubjectTo: TypeAlias = Callable[[PyTree], PyTree[ArrayLike]]


def as_limits(values: PyTree) -> PyTree[Array]:
    """What `subject_to` returned, as arrays of floats."""

    def as_array(path: tuple, x: object) -> Array:
        if not eqx.is_array_like(x) or np.dtype(jnp.result_type(x)).kind in "bc":  # pyright: ignore
            given = jnp.result_type(x) if eqx.is_array_like(x) else type(x).__name__  # pyright: ignore
            raise ValueError(
                "subject_to must return real numbers that are to be at most 0, but "
                f"subject_to(design){jax.tree_util.keystr(path)} is of type {given}. Write "
                "x <= 2 as x - 2, and return a number, an array, or a list or dict of these."
            )
        return jnp.asarray(x, working_dtype())

    return jax.tree.map_with_path(as_array, values, is_leaf=lambda x: x is None)


class LimitFunction(eqx.Module):
    """`subject_to` as the search sees it: a vector of pieces, none of which may exceed 0.

    Each of the user's values is the largest of its pieces. Most have only one.
    """

    function: Function
    counts: tuple[int, ...] = eqx.field(static=True)  # of the pieces of each value

    def __init__(self, function: Function, shapes: Sequence[tuple[int, ...]]) -> None:
        def counted(*values: Array) -> Array:
            pieces, counts = in_pieces(function, values)
            self.counts = tuple(counts.tolist())
            return pieces

        self.function = function
        jax.eval_shape(counted, *(jax.ShapeDtypeStruct(x, working_dtype()) for x in shapes))

    @property
    def count(self) -> int:
        """How many pieces there are."""
        return sum(self.counts)

    def __call__(self, values: Sequence[Values | Array]) -> Float[Array, " limits"]:
        """The pieces, for these free arrays."""
        return in_pieces(self.function, values)[0]

    def with_jacobians(self, values: Sequence[Values | Array]) -> tuple[Array, list[Array]]:
        """The pieces, and their Jacobian in each free array."""
        names = map(name_of, operations_of(self.function.program.jaxpr))
        # Forward mode is the cheaper unless the limits are few, and confines a NaN to its own row.
        few = 4 * self.count < sum(x.size for x in values)
        only_reverse = any(name.startswith("custom_vjp") for name in names)
        jacobian = jax.jacrev if few or only_reverse else jax.jacfwd
        jacobians, pieces = jacobian(lambda xs: (self(xs),) * 2, has_aux=True)(list(values))
        return pieces, jacobians

    def shown(self, pieces: PerLimit) -> PyTree[Values]:
        """The user's values, arranged as `subject_to` returns them."""
        leaves, structure = jax.tree.flatten(self.function.result)
        sizes, arrays = np.cumsum([0, *(x.size for x in leaves)]), []
        ends = np.cumsum([0, *self.counts])
        for leaf, first, last in zip(leaves, sizes[:-1], sizes[1:], strict=True):
            starts, stops = ends[first:last, None], ends[first + 1 : last + 1, None]
            own = np.minimum(starts + np.arange((stops - starts).max(initial=1)), stops - 1)
            arrays.append(pieces[own].max(1).reshape(leaf.shape))
        return structure.unflatten(arrays)


def _entries(limits: PyTree[Values]) -> Iterator[tuple[str, float]]:
    """The name and the value of the highest entry of each array."""
    for path, x in jax.tree.leaves_with_path(limits):
        if np.size(x):
            index = np.unravel_index(np.argmax(x), np.shape(x))
            place = f"[{', '.join(map(str, index))}]" if index else ""
            yield f"limits{jax.tree_util.keystr(path)}{place}", float(np.max(x))


def described(limits: PyTree[Values]) -> list[str]:
    """A line for each array of known limits."""
    return [
        f"{name} is not met: the least value reached is {value:.6g}, and it must be at most 0."
        if value > 0
        else f"{name} = {value:.6g}"
        for name, value in _entries(limits)
    ]
