"""What is read off a field: rows of H for points and patches, and the field with its band."""

from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import as_float, expect_shape, reshaped, with_numpy_if_known
from ..model.checks import Checks
from ..runtime.jit import compiled
from .shapes import Places, Shapes, as_given, gauss, in_blocks

Quantity: TypeAlias = Literal["displacement", "velocity", "strain"]


class Field(eqx.Module):
    """A field at some places.

    Attributes:
        places: as they were given.
        mean: (..., *places) the estimate, with the leading axes of the state.
        std: its standard deviation, or None if no covariance was given.
    """

    places: Float[Array, "..."]
    mean: Float[Array, "..."]
    std: Float[Array, "..."] | None
    dimension: int = eqx.field(static=True)


def check_quantity(reads: Any, direction: Any) -> None:
    """Raise unless `reads` names a quantity that goes with `direction`."""
    if reads not in ("displacement", "velocity", "strain"):
        raise ValueError(f"reads must be 'displacement', 'velocity' or 'strain', not {reads!r}.")
    if direction is not None and reads != "strain":
        raise ValueError(f"direction goes with reads='strain', but reads is {reads!r}.")


def on_state(rows: Float[Array, "m n"], reads: Quantity) -> Float[Array, "m 2*n"]:
    """Rows on the basis, placed on the displacements or the velocities of the state."""
    sides = (rows.shape[1], 0) if reads == "velocity" else (0, rows.shape[1])
    return with_numpy_if_known(lambda xp, rows: xp.pad(rows, ((0, 0), sides)), rows)


def local_rows(
    checks: Checks, basis: Shapes, places: Places, order: int, width: Any, direction: Any
) -> Float[Array, "P n"]:
    """The derivative of this order of the basis: at places, or its mean over boxes about them."""
    count, d = places.shape
    direction = np.eye(d)[0] if direction is None else direction
    direction = as_float(direction, "direction")
    expect_shape("direction", direction.shape, (d,), (count, d), *([()] if d == 1 else []))
    direction = reshaped(direction, (direction.size // d, d))
    checks.refuse(
        "direction must be finite and not zero",
        lambda xp, v: ~(xp.isfinite(v).all(axis=1) & (v != 0).any(axis=1)),
        direction,
    )
    if width is not None:
        width = as_float(width, "width")
        expect_shape("width", width.shape, (), *([(count,)] if d == 1 else [(d,), (count, d)]))
        checks.positive("width", width, strict=False)
        width = width.reshape(-1, d if width.ndim else 1)
    rows, inside = _local_rows(basis, places, order, width, direction)
    what = "every place" if width is None else "the whole patch about every place"
    message = f"{what} must lie on the structure"
    checks.refuse(message, lambda xp, places, inside: ~inside, as_given(places), inside)
    return rows


@compiled
def _local_rows(
    basis: Shapes, places: Places, order: int, width: Array | None, direction: Array
) -> tuple[Array, Array]:
    unit = direction / jnp.linalg.norm(direction, axis=1, keepdims=True)
    unit = jnp.broadcast_to(unit, places.shape)
    if width is None:
        rows = in_blocks(lambda row: basis.along(row[0], row[1], order), (places, unit), basis.cost)
        return rows, basis.contains(places)
    nodes, weights = gauss(basis.points, basis.dimension)
    corners = (gauss(2, basis.dimension)[0] > 0.5) - 0.5

    def patch(row: Any) -> Any:
        centre, unit, width = row
        inner = centre + width * (nodes - 0.5)
        values = in_blocks(lambda x: basis.along(x, unit, order), inner, basis.cost)
        inside = basis.contains(jnp.concatenate([inner, centre + width * corners]))
        return weights @ values, inside.all()

    rows = (places, unit, jnp.broadcast_to(width, places.shape))
    return in_blocks(patch, rows, basis.cost * len(nodes))


@compiled
def deviation(rows: Float[Array, "P s"], cov: Float[Array, "... s s"]) -> Float[Array, "... P"]:
    """The standard deviation of each row times the state; NaN if a variance is really negative."""
    variance = jnp.einsum("pi,...ij,pj->...p", rows, cov, rows)
    spread = jnp.sqrt(jnp.abs(jnp.diagonal(jax.lax.stop_gradient(cov), axis1=-2, axis2=-1)))
    rounding = 4 * rows.shape[1] * jnp.finfo(cov.dtype).eps * (spread @ jnp.abs(rows).T) ** 2
    # At a fixed end the variance is 0, where the square root has no derivative.
    zero = (variance <= 0) & (variance >= -rounding)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))
