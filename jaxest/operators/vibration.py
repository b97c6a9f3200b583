"""A structure with its statistics and sensors, and its Galerkin projection to a `Problem`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from ..model.arguments import CoefficientLike, Numbers, Scalar
from ..model.arrays import as_float, as_scalar, as_square, expect_shape, expect_weight
from ..model.checks import Checks
from ..model.matern import Matern
from ..model.priors import Gaussian
from ..model.problem import Problem
from ..model.signals import Coefficient, as_coefficient, optional_coefficient, shape_of, value_at
from ..model.stationary import Stationary
from ..numerics.batched import symmetrise
from ..numerics.settings import with_own_settings
from .basis import Basis
from .instrument import Instrument
from .kernels import Kernel, tidy_covariance
from .loads import Loads, LoadsLike, as_loads, expect_one_meaning
from .shapes import void_if_failed
from .structure import Structure
from .truncation import warn_if_truncated


class Vibration(eqx.Module):
    """A structure under a random load, watched by sensors. `problem()` projects it.

    Positions and physical parameters are leaves here, and only matrices in the `Problem`. So
    differentiate or optimise a function of this module that calls `problem()`.

    Args:
        structure: a `String`, `Beam`, `Membrane`, `Galerkin` or `FiniteElements`, on n modes.
        sensors: `Gauge` and `Distributed` sensors by name.
        t0: the start of the horizon.
        t1: its end.
        U0: the covariance of the initial displacement: a `Kernel`, or that of its n coefficients
            as a scalar, a diagonal or a matrix. For matrices, `{"nodal": ...}` is that of the
            degrees of freedom. Or "stationary", for a damped structure that has long been under
            this load.
        U1: the same for the initial velocity. It is "stationary" if U0 is.
        V: the intensity of the load, white in time: a `Kernel`, or that of the n modal forces (or
            of the amplitudes of `loads`), constant or varying in time. Or a `Matern`, for forces
            or amplitudes that have a value at each instant. None: no random load.
        u0: the mean initial displacement: a function of place, its (n,) coefficients, or for
            matrices `{"nodal": ...}`.
        u1: the same for the initial velocity. If neither is given, a stationary start has the
            static deflection under `f0` as its mean.
        loads: the shapes through which the load acts, as in `Structure.system`.
        ground: the direction of a ground motion, as in `Structure.system`. Its acceleration is
            the last of the amplitudes, and the state is relative to the ground.
        f0: the mean of the modal forces (or amplitudes), constant or varying in time.
    """

    structure: Structure
    sensors: dict[str, Instrument]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    U0: Loads | Kernel | Stationary
    U1: Loads | Kernel | Stationary
    V: Coefficient | Kernel | Matern | None
    u0: Loads | None
    u1: Loads | None
    loads: Loads | None
    f0: Coefficient | None
    ground: Float[Array, "..."] | None

    def __init__(
        self,
        structure: Structure,
        sensors: Mapping[str, Instrument] | None = None,
        *,
        t0: Scalar = 0.0,
        t1: Scalar,
        U0: Numbers | Mapping[str, Numbers] | Kernel | Literal["stationary"],
        U1: Numbers | Mapping[str, Numbers] | Kernel | Literal["stationary"],
        V: CoefficientLike | Kernel | Matern | None = None,
        u0: LoadsLike | None = None,
        u1: LoadsLike | None = None,
        loads: LoadsLike | None = None,
        ground: Numbers | None = None,
        f0: CoefficientLike | None = None,
    ) -> None:
        if not isinstance(structure, Structure):
            raise ValueError(f"structure must be a Structure, not {type(structure).__name__}.")
        sensors = {} if sensors is None else sensors
        if not isinstance(sensors, Mapping) or not all(
            isinstance(sensor, Instrument) for sensor in sensors.values()
        ):
            raise ValueError('sensors must be a dict of Gauge or Distributed: {"u": Gauge(...)}.')
        self.structure, self.sensors = structure, dict(sensors)
        self.t0, self.t1 = as_scalar(t0, "t0"), as_scalar(t1, "t1")
        if isinstance(U0, str) != isinstance(U1, str):
            raise ValueError('U0 and U1 must both be covariances, or both be "stationary".')
        self.U0 = _as_initial(U0, "U0", structure)
        self.U1 = _as_initial(U1, "U1", structure)
        self.V = V if isinstance(V, Matern | None) else _as_covariance(V, "V")
        self.u0, self.u1, self.loads = (
            None if value is None else as_loads(value, name, structure.basis)
            for name, value in (("u0", u0), ("u1", u1), ("loads", loads))
        )
        self.f0 = optional_coefficient(f0, "f0")
        self.ground = None if ground is None else as_float(ground, "ground")

    def __check_init__(self) -> None:
        if isinstance(self.V, Kernel) and not (self.loads is None and self.ground is None):
            raise ValueError("With loads or ground, V describes their amplitudes, not a Kernel.")
        if self.loads is None and self.ground is None:
            basis, V = self.structure.basis, self.V
            sizes = [V.sd, V.time_scale] if isinstance(V, Matern) else [V]
            for name, x in [("f0", self.f0), *(("V", x) for x in sizes)]:
                if not isinstance(x, Kernel | None) and shape_of(x, name):
                    spelt = (
                        f'loads={{"{key}": np.eye({basis.size})}}' for key in ("nodal", "modal")
                    )
                    expect_one_meaning(name, basis, *spelt)
        self.problem()
        warn_if_truncated(self.structure, self.sensors, self.V, self.loads, self.ground)

    @with_own_settings
    def problem(self) -> Problem:
        """The `Problem` in the state (q, dq/dt). What is constant in time is a plain array."""
        system = self.structure.system(t0=self.t0, t1=self.t1, loads=self.loads, ground=self.ground)
        V, loads, basis = self.V, self.loads, self.structure.basis
        if isinstance(V, Kernel):
            V = V._intensity("V", basis)
            loads = np.eye(basis.size) if getattr(basis, "massless", None) else None
        elif V is None and self.f0 is None:
            system = eqx.tree_at(lambda s: s.B, system, None)
        elif V is None:
            V = 0.0
        x0 = None
        if self.u0 is not None or self.u1 is not None:
            x0 = jnp.concatenate([self._mean("u0", self.u0), self._mean("u1", self.u1)])
        P0 = "stationary"
        if not isinstance(self.U0, Stationary):
            P0 = jsl.block_diag(self._covariance("U0"), self._covariance("U1"))
        elif x0 is None and callable(self.f0):
            raise ValueError(
                'A "stationary" start needs the mean u0 if f0 varies in time, as nothing says what '
                "that was before t0. Give u0=0 if it begins at t0."
            )
        sensors = {}
        for name, instrument in self.sensors.items():
            try:
                sensors[name] = instrument.sensor(
                    self.structure, system, ground=self.ground, loads=loads
                )
            except ValueError as error:
                raise ValueError(f"sensor {name!r}: {error}") from None
        return Problem(system, Gaussian(P0, V, x0, self.f0), sensors)

    def _mean(self, name: str, mean: Loads | None) -> Float[Array, " n"]:
        n = self.structure.basis.size
        if mean is None:
            return jnp.zeros(n)
        if isinstance(mean, dict):
            mean = mean["modal"] if "modal" in mean else self.structure.project(mean["nodal"])
        mean = self.structure.project(mean) if callable(mean) else mean  # pyright: ignore
        if not mean.ndim:
            Checks().refuse(f"{name} must have shape ({n},), or be 0", lambda x: x != 0, mean)
            return jnp.full(n, mean)
        expect_shape(name, mean.shape, (n,))
        return mean

    def _covariance(self, name: str) -> Float[Array, "n n"]:
        covariance, basis, checks = getattr(self, name), self.structure.basis, Checks()
        if isinstance(covariance, Kernel):
            # Rounding can be told from a real fault of the kernel only on an orthonormal basis.
            factor = jnp.linalg.cholesky(basis.gram())
            inverse = jsl.solve_triangular(factor, jnp.eye(basis.size), lower=True)
            if isinstance(basis, Basis) and not basis._is_resolved:
                mixed = jax.tree_util.Partial(_mixed, inverse, basis.function)
                unit = eqx.tree_at(lambda s: s.function, basis, mixed)
                projected = covariance.constant(name, unit, unit)
            else:
                projected = inverse @ covariance.constant(name, basis, basis) @ inverse.T
            projected = tidy_covariance(projected, basis._plan.target)
            checks.weight(name, projected, strict=False)
            covariance = tidy_covariance(symmetrise(inverse.T @ projected @ inverse))
        elif isinstance(covariance, dict) and "nodal" in covariance:
            dofs, project = len(basis.quadrature()[1]), self.structure.project
            expect_weight(name, covariance["nodal"].shape, dofs)
            checks.weight(name, covariance["nodal"], strict=False)
            covariance = tidy_covariance(project(project(as_square(covariance["nodal"], dofs)).T))
        elif isinstance(covariance, dict):
            covariance = covariance["modal"]
        expect_weight(name, covariance.shape, basis.size)
        checks.weight(name, covariance, strict=False)
        return void_if_failed(as_square(covariance, basis.size), checks)


def _mixed(matrix: Float[Array, "n n"], function: Coefficient, place: Array) -> Float[Array, " n"]:
    return matrix @ value_at(function, place).ravel()


def _as_initial(
    value: LoadsLike | Kernel | str, name: str, structure: Structure
) -> Loads | Kernel | Stationary:
    if isinstance(value, str):
        if value != "stationary":
            raise ValueError(f'{name} must be a covariance or "stationary", but is {value!r:.60}.')
        return Stationary(value)
    if isinstance(value, Kernel | Matern) or callable(value):
        return _as_covariance(cast(Kernel, value), name)
    return as_loads(value, name, structure.basis)


def _as_covariance(value: CoefficientLike | Kernel, name: str) -> Coefficient | Kernel:
    if isinstance(value, Kernel):
        return value
    if isinstance(value, Matern):
        raise ValueError(f"A Matern describes a load in time: give it as V, not as {name}.")
    if callable(value) and (name != "V" or not _takes_time(value)):
        raise ValueError(f"{name} is a function. For one of two places, write Kernel(function).")
    return as_coefficient(value, name)


def _takes_time(function: Callable[..., Numbers]) -> bool:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return False
    return True
