"""A mass matrix, which the estimators take out of M dx/dt = A x + B f + known by dividing by it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.tolerances import pivot_tolerance
from ..runtime.compile import compiled
from .arrays import as_square
from .checks import Checks
from .signals import Coefficient, Signal, shape_of, traced_coefficient, value_at


@compiled
def _inverse(mass: Float[Array, "..."], n: int) -> Float[Array, "n n"]:
    """NaN if the mass is singular, whatever the units of its rows and columns."""
    mass = as_square(mass, n)
    rows = 1 / jnp.abs(mass).max(axis=1, keepdims=True)
    columns = 1 / jnp.abs(rows * mass).max(axis=0, keepdims=True)
    inverse = jnp.linalg.inv(rows * mass * columns)
    is_regular = jnp.abs(inverse).max() * pivot_tolerance(n) < 1
    return jnp.where(is_regular, columns.T * inverse * rows.T, jnp.nan)


def inverse_mass(mass: Float[Array, "..."], n: int) -> Float[Array, "n n"]:
    """M^-1, for a mass that is a scalar, a diagonal or a matrix."""
    inverse = _inverse(mass, n)
    message = (
        "mass must not be singular (eliminate the unknowns that have no mass, such as those that "
        "a boundary condition fixes)"
    )
    Checks().refuse(message, lambda _, inverse: np.isnan(inverse).any(), mass, inverse)
    return inverse


@compiled
def _product(matrix: Float[Array, "k n"], values: Array, axis: int) -> Array:
    if values.ndim == axis:  # the system has one state
        return matrix[0, 0] * values
    return jnp.moveaxis(jnp.tensordot(matrix, values, (1, axis)), 0, axis)


def times(matrix: Float[Array, "k n"], coefficient: Coefficient, axis: int = 0) -> Coefficient:
    """`matrix` applied along one axis of a coefficient's value. A `Signal` stays a `Signal`."""
    axis %= max(len(shape_of(coefficient)), 1)
    if isinstance(coefficient, Signal):
        values = _product(matrix, coefficient.values, axis + 1)
        return eqx.tree_at(lambda signal: signal.values, coefficient, values)
    if not callable(coefficient):
        return _product(matrix, coefficient, axis)
    return traced_coefficient(lambda t: _product(matrix, value_at(coefficient, t), axis), "a term")
