"""The terms of a reading besides H x: the input's feedthrough, and a known term."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import CoefficientLike, Numbers, Scalar
from .arrays import as_float
from .functions import traced_now
from .matrices import MatrixLike
from .sensor_base import Sensor
from .signals import (
    Coefficient,
    Signal,
    matrix_coefficient,
    optional_coefficient,
    value_at,
)


class _Rows(eqx.Module):
    function: Coefficient
    rows: int | tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Float[Array, "..."]:
        return value_at(self.function, t)[np.array(self.rows)]


class Output(eqx.Module):
    """y = H x + feedthrough f + known, to be given as a sensor's H. Indexing picks channels."""

    H: Float[Array, "..."]
    feedthrough: Float[Array, "..."] | None
    known: Coefficient | None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of H."""
        return self.H.shape

    def __getitem__(self, channels: int | slice | Sequence[int]) -> "Output":
        rows, known = np.arange(len(self.H))[channels], self.known
        if isinstance(known, Signal):
            known = Signal(known.ts, known.values[:, rows], known.hold)
        elif callable(known):
            known = _Rows(
                traced_now(known, "known"), tuple(rows.tolist()) if rows.ndim else int(rows)
            )
        else:
            known = None if known is None else known[rows]
        feedthrough = None if self.feedthrough is None else self.feedthrough[rows]
        return Output(self.H[rows], feedthrough, known)


def output_terms(
    name: str,
    H: "MatrixLike | Output",
    feedthrough: Numbers | None,
    known: CoefficientLike | None,
) -> tuple[Coefficient, Float[Array, "..."] | None, Coefficient | None]:
    """A sensor's three arguments, converted. An `Output` gives those that are not given."""
    if isinstance(H, Output):
        feedthrough = H.feedthrough if feedthrough is None else feedthrough
        H, known = H.H, H.known if known is None else known
    if H is None:
        raise ValueError(f"{name}: H must be a matrix or a row, but is None.")
    if callable(feedthrough):
        raise ValueError(f"{name}: feedthrough must be a constant matrix, and cannot vary in time.")
    feedthrough = None if feedthrough is None else as_float(feedthrough, f"{name}: feedthrough")
    return (
        matrix_coefficient(H, f"{name}: H"),
        feedthrough,
        optional_coefficient(known, f"{name}: known"),
    )


def known_part(
    sensor: Sensor, m: int, inputs: list[Coefficient | None], ts: Float[Array, " N"]
) -> Float[Array, "N m"] | None:
    """A sensor's known term at `ts`, plus what it feels of `inputs`. None if there is neither."""
    D = sensor.feedthrough
    inputs = [] if D is None else [f for f in inputs if f is not None]
    if sensor.known is None and not inputs:
        return None

    def at(t: Array) -> Array:
        felt = [jnp.sum(D.reshape(m, -1) * value_at(f, t), axis=1) for f in inputs]  # pyright: ignore
        return sum(felt, jnp.zeros(m) + (0 if sensor.known is None else value_at(sensor.known, t)))

    return jax.vmap(at)(ts)
