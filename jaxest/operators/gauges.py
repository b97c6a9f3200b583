"""Sensors on a structure, described by where they are rather than by a matrix H."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import as_float, as_scalar, as_times, expect_shape
from ..model.checks import Checks
from ..model.noise import White
from ..model.sensors import Interval, Noise, Points
from ..model.signals import Coefficient, optional_coefficient
from ..model.system import LinearSystem
from .basis import Basis
from .kernels import Kernel, Rule, tidy_covariance
from .readings import Quantity, check_quantity, local_rows, on_state
from .shapes import void_if_failed
from .structure import Structure


class Instrument(eqx.Module):
    """What point and distributed sensors share: when they are read."""

    ts: eqx.AbstractVar[Float[Array, " N"] | None]
    window: eqx.AbstractVar[tuple[Float[Array, ""], Float[Array, ""]] | None]
    effort: eqx.AbstractVar[Coefficient | None]

    @abc.abstractmethod
    def project(self, structure: Structure) -> tuple[Float[Array, "... 2*n"], Noise]:
        """H and the noise of the readings."""

    def sensor(self, structure: Structure, system: LinearSystem) -> Points | Interval:
        """The sensor of a `Problem` that this is on `structure`."""
        H, noise = self.project(structure)
        if self.ts is not None:
            return Points(self.ts, H, noise, self.effort)
        start, end = self.window or (system.t0, system.t1)
        return Interval(start, end, H, noise, self.effort)


class Gauge(Instrument):
    """Sensors at points or on patches, one channel each.

    Args:
        at: one place or m of them: (m,) on a line, (m, d) else. For matrices, the indices of
            degrees of freedom.
        noise: `White` or `Correlated`, for the m channels.
        reads: "displacement", "velocity" or "strain".
        width: read the mean over a patch of this width centred on each place: a number, one per
            place on a line, or (d,) or (m, d) the sides of a box.
        direction: (d,) or (m, d), along which strain is read; the first axis if None.
        ts: the times of the readings. If None, they are continuous.
        window: (start, end) of continuous readings; the whole horizon if None.
        effort: as for `Points` and `Interval`.
    """

    at: Float[Array, "..."]
    noise: Noise
    width: Float[Array, "..."] | None
    direction: Float[Array, "..."] | None
    ts: Float[Array, " N"] | None
    window: tuple[Float[Array, ""], Float[Array, ""]] | None
    effort: Coefficient | None
    reads: Quantity = eqx.field(static=True)

    def __init__(
        self,
        at: Any,
        noise: Noise,
        *,
        reads: Quantity = "displacement",
        width: Any = None,
        direction: Any = None,
        ts: Any = None,
        window: Any = None,
        effort: Any = None,
    ) -> None:
        check_quantity(reads, direction)
        self.at, self.noise, self.reads = as_float(at, "Gauge: at"), noise, reads
        self.width = None if width is None else as_float(width, "Gauge: width")
        self.direction = None if direction is None else as_float(direction, "Gauge: direction")
        self.ts, self.window, self.effort = _schedule(ts, window, effort)

    def project(self, structure: Structure) -> tuple[Float[Array, "... 2*n"], Noise]:
        H = structure.rows(self.at, reads=self.reads, width=self.width, direction=self.direction)
        if H.ndim > 2:
            raise ValueError(f"at must be one place or a list of them, not shape {self.at.shape}.")
        return H, self.noise


class Distributed(Instrument):
    """A sensor of a whole region. Channel j is the integral of weights_j times S u.

    Args:
        weights: a `Basis` of m functions on the region. For matrices, an array (m, dofs).
        noise: `White` or `Correlated` for the m channels, or the `Kernel` of a noise field that
            is white in time. On an orthonormal basis, `White(w)` is white in space too.
        kernel: the `Kernel` of S, such as a blur. If None, S is the identity.
        reads, direction, ts, window, effort: as for `Gauge`.
    """

    weights: Basis | Float[Array, "m dofs"]
    noise: Noise | Kernel
    kernel: Kernel | None
    direction: Float[Array, "..."] | None
    ts: Float[Array, " N"] | None
    window: tuple[Float[Array, ""], Float[Array, ""]] | None
    effort: Coefficient | None
    reads: Quantity = eqx.field(static=True)

    def __init__(
        self,
        weights: Any,
        noise: Noise | Kernel,
        *,
        kernel: Kernel | None = None,
        reads: Quantity = "displacement",
        direction: Any = None,
        ts: Any = None,
        window: Any = None,
        effort: Any = None,
    ) -> None:
        check_quantity(reads, direction)
        if callable(weights):
            raise ValueError("weights needs its region: write Basis(function, lower, upper).")
        if not isinstance(kernel, Kernel | None):
            raise ValueError(f"kernel must be a Kernel, not {type(kernel).__name__}.")
        self.weights = weights if isinstance(weights, Basis) else as_float(weights, "weights")
        self.noise, self.kernel, self.reads = noise, kernel, reads
        self.direction = None if direction is None else as_float(direction, "direction")
        self.ts, self.window, self.effort = _schedule(ts, window, effort)

    def project(self, structure: Structure) -> tuple[Float[Array, "... 2*n"], Noise]:
        checks, basis = Checks(), structure.basis
        order, rule = structure.derivative(self.reads, self.direction), self._rule(structure)
        nodes, dx = (rule if self.kernel is None else basis.quadrature())[:2]
        values = local_rows(checks, basis, nodes, order, None, self.direction)
        if self.kernel is None:
            H = rule[2].T @ (dx[:, None] * values)
        else:
            H = self.kernel.constant("kernel", rule, (nodes, dx, values))
        noise = self.noise
        if isinstance(noise, Kernel):
            noise = White(noise.scaled(tidy_covariance(noise.between(rule, rule))))
        return void_if_failed(on_state(H, self.reads), checks), noise

    def _rule(self, structure: Structure) -> Rule:
        basis, weights = structure.basis, self.weights
        if not basis.points and not isinstance(weights, Basis):
            nodes, dx, _ = basis.quadrature()
            expect_shape("weights", weights.shape, dx.shape, (*weights.shape[:1], len(dx)))
            return nodes, dx, jnp.atleast_2d(weights).T
        if not (basis.points and isinstance(weights, Basis)):
            raise ValueError("weights must be an array for matrices, and else a Basis.")
        if weights.dimension != basis.dimension:
            raise ValueError(
                f"weights is a basis in {weights.dimension} dimensions, but the structure has "
                f"{basis.dimension}."
            )
        nodes, dx = weights.rule(max(weights.points, basis.points))
        return nodes, dx, jax.vmap(weights.at)(nodes)


def _schedule(ts: Any, window: Any, effort: Any) -> tuple[Any, Any, Any]:
    if ts is not None and window is not None:
        raise ValueError("Give ts for readings at times or window for continuous ones, not both.")
    if window is not None:
        expect_shape("window", as_float(window, "window").shape, (2,))
        window = (as_scalar(window[0], "window"), as_scalar(window[1], "window"))
    ts = None if ts is None else as_times(ts, "ts")
    return ts, window, optional_coefficient(effort, "effort")
