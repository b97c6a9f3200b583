"""Sensors on a structure, described by where they are rather than by a matrix H."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arguments import CoefficientLike, Numbers, Times
from ..model.arrays import as_float, expect_shape
from ..model.checks import Checks
from ..model.functions import traced_now
from ..model.noise import Noise, White
from ..model.signals import Coefficient, as_coefficient
from ..numerics.settings import working_dtype
from ..runtime.compile import compiled
from .basis import Basis
from .instrument import Instrument, StartAndEnd
from .integrals import overlap
from .kernels import Kernel
from .meshes import Nodal
from .paths import PathRows
from .readings import Quantity, local_rows, reader
from .shapes import Shapes, as_given
from .structure import Structure, on_state


class Gauge(Instrument):
    """Sensors at points or on patches, one channel each.

    Args:
        at: one place or m of them: (m,) on a line, (m, d) else. For matrices, the indices of
            degrees of freedom. For sensors that move, a `Signal` or a function of t with such
            values. They read what fixed ones would, at the places where they are just then.
        noise: `White` or `Correlated`, for the m channels.
        reads: "displacement", "velocity", "acceleration" or "strain". Under a ground motion the
            acceleration is absolute, and the others are relative to the ground.
        width: read the mean over a patch of this width centred on each place: a number, one per
            place on a line, or (d,) or (m, d) the sides of a box.
        direction: (d,) or (m, d), along which the sensor reads. A vector element needs it. On any
            other structure it goes only with strain, and is the first axis if None.
        ts: the times of the readings. If None, they are continuous.
        window: (start, end) of continuous readings; the whole horizon if None.
        effort: as for `Points` and `Interval`.
    """

    at: Coefficient
    noise: Noise
    width: Float[Array, "..."] | None

    def __init__(
        self,
        at: CoefficientLike,
        noise: Noise,
        *,
        reads: Quantity = "displacement",
        width: Numbers | None = None,
        direction: Numbers | None = None,
        ts: Times | None = None,
        window: StartAndEnd | None = None,
        effort: CoefficientLike | None = None,
    ) -> None:
        self._set_reading(reads, direction)
        self.at, self.noise = as_coefficient(at, "Gauge: at"), noise
        self.width = None if width is None else as_float(width, "Gauge: width")
        self._set_schedule(ts, window, effort)

    def _read(self, checks: Checks, basis: Shapes, order: int) -> Float[Array, "... n"]:
        assert not callable(self.at)
        rows = local_rows(checks, basis, self.at, self.reads, order, self.width, self.direction)
        if rows.ndim > 2:
            raise ValueError(f"at must be one place or a list of them, not shape {self.at.shape}.")
        return rows

    def _noise(self, basis: Shapes) -> Noise:
        return self.noise

    def _moving_rows(self, structure: Structure, reads: Quantity) -> PathRows | None:
        if not callable(self.at):
            return None
        order, path = structure.derivative(reads, self.direction), traced_now(self.at, "at")
        from_state = on_state(np.eye(structure.basis.size, dtype=working_dtype()), reads)  # pyright: ignore
        return PathRows(structure, path, self.width, self.direction, from_state, order)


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

    def __init__(
        self,
        weights: Basis | Numbers,
        noise: Noise | Kernel,
        *,
        kernel: Kernel | None = None,
        reads: Quantity = "displacement",
        direction: Numbers | None = None,
        ts: Times | None = None,
        window: StartAndEnd | None = None,
        effort: CoefficientLike | None = None,
    ) -> None:
        self._set_reading(reads, direction)
        if callable(weights):
            raise ValueError("weights needs its region: write Basis(function, lower, upper).")
        if not isinstance(kernel, Kernel | None):
            raise ValueError(f"kernel must be a Kernel, not {type(kernel).__name__}.")
        self.weights = weights if isinstance(weights, Basis) else as_float(weights, "weights")
        self.noise, self.kernel = noise, kernel
        self._set_schedule(ts, window, effort)

    def _read(self, checks: Checks, basis: Shapes, order: int) -> Float[Array, "... n"]:
        channels, read = (
            self._channels(basis),
            reader(checks, basis, self.reads, order, self.direction),
        )
        if self.kernel is not None:
            scale = self.kernel._constant_scale("kernel")
            return scale * self.kernel._matrix("kernel", channels, basis, read)
        places, inside = _on_structure(channels, basis)
        message = "every place of the weights must lie on the structure"
        checks.refuse(message, lambda places, inside: ~inside, places, inside)
        return overlap("weights", channels, basis, read)

    def _noise(self, basis: Shapes) -> Noise:
        if not isinstance(self.noise, Kernel):
            return self.noise
        return White(self.noise._intensity("noise", self._channels(basis)))

    def _moving_rows(self, structure: Structure, reads: Quantity) -> None:
        return None

    def _channels(self, basis: Shapes) -> Basis | Nodal:
        weights = self.weights
        if isinstance(basis, Nodal) and not isinstance(weights, Basis):
            dofs = len(basis.vectors)
            expect_shape("weights", weights.shape, (dofs,), (*weights.shape[:1], dofs))
            return Nodal(jnp.atleast_2d(weights).T)
        if not (basis.points and isinstance(weights, Basis)):
            raise ValueError("weights must be an array for matrices, and else a Basis.")
        if weights.dimension != basis.dimension:
            raise ValueError(
                f"weights is a basis in {weights.dimension} dimensions, but the structure has "
                f"{basis.dimension}."
            )
        return weights


@compiled
def _on_structure(channels: Shapes, basis: Shapes) -> tuple[Array, Array]:
    nodes = channels.quadrature()[0]
    return as_given(nodes), basis.contains(nodes)
