"""The prior of a whole initial field, or of a field of inputs, as products with its covariance."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ..model.arrays import as_float
from ..model.matern import Matern
from ..model.matrices import ALWAYS_DENSE, Implicit, Sparse, checked_covariance
from ..model.prior_base import MeanSquarePrior
from ..model.problem import Problem, mean_square_prior
from ..model.signals import Coefficient, shape_of
from ..numerics.sparse import Solve, definite_solver, is_symmetric
from .choice import NeedsDenseMatrices


def with_parts(prior: MeanSquarePrior, **parts: object) -> MeanSquarePrior:
    """The prior with other values for some of its arguments."""
    given = {name: x for name, x in vars(prior).items() if not name.startswith("_")}
    return type(prior)(**given | parts)  # pyright: ignore[reportArgumentType]


def as_numpy(value: object, name: str) -> np.ndarray:
    """A part of the full model, which must not be traced."""
    try:
        return np.asarray(value, float)
    except jax.errors.TracerArrayConversionError:
        raise NeedsDenseMatrices(
            f"{name} is traced, but a large model is projected outside jit, vmap and grad. "
            "Call reduce_model first, and transform a function of its problem."
        ) from None


def as_sparse(value: Coefficient | Implicit | None, n: int, name: str) -> sp.csr_array:
    """A constant matrix in sparse form. A scalar or a vector is a diagonal, and None is I."""
    if isinstance(value, Sparse):
        return value.matrix
    if callable(value) or isinstance(value, Implicit):
        raise NeedsDenseMatrices(f"{name} must be constant in time for a model to be reduced.")
    array = as_numpy(1.0 if value is None else value, name)
    return sp.csr_array(array if array.ndim == 2 else sp.diags_array(array * np.ones(n)))


def _covariance(weight: Coefficient | Implicit, n: int, name: str, is_inverse: bool) -> Solve:
    if isinstance(weight, Implicit) and not isinstance(weight, Sparse):
        return lambda x: np.asarray(weight.matrix @ x, float)  # pyright: ignore
    matrix = as_sparse(weight, n, name)
    if isinstance(weight, Sparse) and not is_symmetric(matrix):
        raise ValueError(f"{name} must be symmetric.")
    if not is_inverse:
        return matrix.dot
    try:
        return definite_solver(matrix, "")
    except ValueError:
        raise NeedsDenseMatrices(
            f"{name} must be positive definite for a model to be reduced. If nothing is known of "
            "a few shapes of the initial state, give those as the columns of C."
        ) from None


def has_initial_field(problem: Problem) -> bool:
    """Whether x0 has too many entries to keep."""
    return problem.system.C is None or problem.system.initial_size > ALWAYS_DENSE


def initial_covariance(problem: Problem) -> Solve | None:
    """That of x0, leaving out an `Ellipsoid`'s eps. None if x0 is known, or is stationary."""
    prior = mean_square_prior(problem)
    name = next(iter(prior._weights()))
    weight = getattr(prior, name)
    if prior._is_stationary:
        return None
    if not (prior._is_set or isinstance(weight, Implicit) or as_numpy(weight, name).any()):
        return None
    return _covariance(weight, problem.system.initial_size, name, prior._is_set)


class InputField(NamedTuple):
    """Many inputs: their covariance in space, times a prior that treats all of them alike."""

    covariance: Solve
    prior: MeanSquarePrior


def input_field(problem: Problem) -> InputField | None:
    """None if the inputs are few enough to keep."""
    prior, r = mean_square_prior(problem), problem.system.input_size
    if r <= ALWAYS_DENSE:
        return None
    weights = {name: getattr(prior, name) for name in list(prior._weights())[1:]}
    weights = {name: weight for name, weight in weights.items() if weight is not None}
    name, weight = next(iter(weights.items()))
    if isinstance(weight, Matern):
        if weight.time_scale.ndim or (weight.frequency is not None and weight.frequency.ndim):
            raise NeedsDenseMatrices(
                "Many Matern inputs must share their time scale and frequency."
            )
        unit = Matern(1.0, weight.time_scale, weight.nu, weight.frequency)
        variance = as_float(as_numpy(weight.sd, "Matern: sd") ** 2, "Matern: sd")
        return InputField(_covariance(variance, r, name, False), with_parts(prior, V=unit))
    if not any(map(shape_of, weights.values())):
        return InputField(lambda x: x, prior)
    if len(weights) > 1:
        raise NeedsDenseMatrices("With many inputs, Q1 and Q2 must both be scalars.")
    covariance = _covariance(weight, r, name, prior._is_set)
    return InputField(covariance, with_parts(prior, **{name: 1.0}))


def projected_covariance(matrix: Float[np.ndarray, "k k"], name: str) -> Float[np.ndarray, "k k"]:
    """The projection of a covariance, which shows whether an operator is one."""
    matrix = checked_covariance(matrix)
    rounding = 1e-12 * abs(matrix).max(initial=0)
    is_symmetric = (abs(matrix - matrix.T) <= rounding).all()
    if not is_symmetric or np.linalg.eigvalsh(matrix).min(initial=0) < -rounding:
        raise ValueError(
            f"{name} must be finite, symmetric and positive semidefinite, but its products with "
            "vectors are not. If it solves a system, that must be accurate to eight digits."
        )
    return matrix


def principal_axes(covariance: Float[np.ndarray, "k k"]) -> tuple[np.ndarray, np.ndarray]:
    """A root R of a covariance, and the pseudo-inverse of R'. Variances that are rounding are 0."""
    size = np.sqrt(covariance.diagonal())
    size = np.where(size > 0, size, 1)[:, None]
    variances, axes = np.linalg.eigh(covariance / size / size.T)
    is_kept = variances > 1e-14 * variances[-1]
    spread = np.sqrt(np.where(is_kept, variances, 1))
    return size * axes * (is_kept * spread), axes / size * (is_kept / spread)
