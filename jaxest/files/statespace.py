"""A system from a model of SciPy or python-control."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import as_float, expect_shape
from ..model.signals import Coefficient, Signal, as_coefficient, shape_of, value_at
from ..model.system import LinearSystem


class _Driven(eqx.Module):
    B: Float[Array, "n j"]
    u: Coefficient

    def __call__(self, t: Any) -> Float[Array, " n"]:
        return self.B @ jnp.atleast_1d(value_at(self.u, t))


def from_statespace(
    model: Any, *, t0: Any = 0.0, t1: Any, known: Any = None, u: Any = None
) -> tuple[LinearSystem, Float[Array, "m n"]]:
    """The `LinearSystem` of a continuous-time `StateSpace`, and its output matrix for a sensor's H.

    Args:
        model: a `scipy.signal.StateSpace` or a `control.StateSpace`. Its D must be zero.
        t0: the start of the horizon.
        t1: its end.
        known: the inputs that are known, by index or by python-control's names; with `u` and
            without this, all of them. The others become the unknown input f.
        u: the values of the known inputs: constants, a `Signal` or a function of t.
    """
    if not all(hasattr(model, letter) for letter in "ABCD"):
        raise ValueError(
            f"model must be a StateSpace, not a {type(model).__name__}. Convert it with its "
            "to_ss(), or with control.ss(model)."
        )
    if getattr(model, "dt", None):
        raise ValueError(f"model is in discrete time (dt = {model.dt}), but must be continuous.")
    if np.any(model.D):
        raise ValueError(
            "model.D is not zero, but a sensor reads the state alone. For known inputs, subtract "
            "D u from the readings and set D to zero."
        )
    A, B, H = (as_float(getattr(model, letter), f"model.{letter}") for letter in "ABC")
    if known is not None and u is None:
        raise ValueError("known names inputs whose values are known: give those as u.")
    given = [] if u is None else _indices(model, known, B.shape[1])
    unknown = [i for i in range(B.shape[1]) if i not in given]
    term = None if u is None else _term(B[:, np.array(given, int)], as_coefficient(u, "u"))
    B = B[:, np.array(unknown)] if unknown else None
    return LinearSystem(A, B, t0=t0, t1=t1, known=term), H


def _indices(model: Any, known: Any, count: int) -> list[int]:
    if known is None:
        return list(range(count))
    labels: Mapping[Any, int] = {n: i for i, n in enumerate(getattr(model, "input_labels", ()))}
    indices: list[Any] = [
        labels.get(one, one) for one in ([known] if np.ndim(known) == 0 else known)
    ]
    if len(set(indices)) < len(indices) or not set(indices) <= set(range(count)):
        names = f" or names of {list(labels)}" if labels else ""
        raise ValueError(f"known must hold distinct indices below {count}{names}, not {known!r}.")
    return [int(i) for i in indices]


def _term(B: Float[Array, "n j"], u: Coefficient) -> Coefficient:
    """B u, in the same form as u, so that a signal is still integrated exactly."""
    count = B.shape[1]
    expect_shape("u", shape_of(u, "u"), (count,), *([()] if count == 1 else []))
    if isinstance(u, Signal):
        return Signal(u.ts, u.values.reshape(-1, count) @ B.T, hold=u.hold)
    return _Driven(B, u) if callable(u) else B @ u.reshape(count)
