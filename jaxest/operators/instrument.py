"""What sensors on a structure share: their schedule, and becoming a sensor of a `Problem`."""

import abc
from collections.abc import Sequence
from typing import TypeAlias, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..model.arguments import CoefficientLike, Numbers, Scalar, Times
from ..model.arrays import as_float, as_scalar, as_times, expect_shape
from ..model.checks import Checks
from ..model.noise import Noise
from ..model.sensors import Interval, Points
from ..model.signals import Coefficient, optional_coefficient
from ..model.system import LinearSystem
from ..numerics.settings import with_own_settings
from .acceleration import acceleration, influence
from .loads import LoadsLike
from .paths import PathRows, checked_rows
from .readings import Quantity, check_quantity
from .shapes import Shapes, void_if_failed
from .structure import Structure, on_state

StartAndEnd: TypeAlias = Sequence[Scalar] | np.ndarray | Array


class Instrument(eqx.Module):
    """What point and distributed sensors share: what they read, and when."""

    direction: Float[Array, "..."] | None
    ts: Float[Array, " N"] | None
    window: tuple[Float[Array, ""], Float[Array, ""]] | None
    effort: Coefficient | None
    reads: Quantity = eqx.field(static=True)

    def _set_reading(self, reads: Quantity, direction: Numbers | None) -> None:
        check_quantity(reads, ("displacement", "velocity", "acceleration", "strain"))
        self.reads = reads
        self.direction = None if direction is None else as_float(direction, "direction")

    def _set_schedule(
        self, ts: Times | None, window: StartAndEnd | None, effort: CoefficientLike | None
    ) -> None:
        if ts is not None and window is not None:
            raise ValueError(
                "Give ts for readings at times or window for continuous ones, not both."
            )
        if window is not None:
            expect_shape("window", as_float(window, "window").shape, (2,))
            window = (as_scalar(window[0], "window"), as_scalar(window[1], "window"))
        self.ts = None if ts is None else as_times(ts, "ts")
        self.window, self.effort = window, optional_coefficient(effort, "effort")

    @abc.abstractmethod
    def _read(self, checks: Checks, basis: Shapes, order: int) -> Float[Array, "... n"]:
        """What each channel reads of each function, or of its derivative of this order."""

    @abc.abstractmethod
    def _noise(self, basis: Shapes) -> Noise:
        """The noise of the channels."""

    @abc.abstractmethod
    def _moving_rows(self, structure: Structure, reads: Quantity) -> PathRows | None:
        """H as a function of t, if the sensor moves."""

    def _rows(self, structure: Structure, reads: Quantity) -> Float[Array, "... 2*n"]:
        checks, order = Checks(), structure.derivative(reads, self.direction)
        return void_if_failed(on_state(self._read(checks, structure.basis, order), reads), checks)

    @with_own_settings
    def project(self, structure: Structure) -> tuple[Coefficient, Noise]:
        """H and the noise of the readings. An accelerometer needs the system too: see `sensor`.

        H is (..., 2n), or for a sensor that moves a function of t with such values.
        """
        if (moving := self._moving_rows(structure, self.reads)) is not None:
            return checked_rows(Checks(), moving, self.ts, self.window), self._noise(
                structure.basis
            )
        return self._rows(structure, self.reads), self._noise(structure.basis)

    @with_own_settings
    def sensor(
        self,
        structure: Structure,
        system: LinearSystem,
        *,
        ground: Numbers | None = None,
        loads: LoadsLike | None = None,
    ) -> Points | Interval:
        """The sensor of a `Problem` that this is on `structure`.

        `system` comes from `structure.system`, and `ground` and `loads` must be what was given
        there.
        """
        is_accelerometer = self.reads == "acceleration"
        moving = self._moving_rows(structure, "displacement" if is_accelerometer else self.reads)
        if moving is not None:
            return self._on_path(moving, system)
        if is_accelerometer:
            H, D = self._accelerometer(structure, system, ground)
        else:
            H, D = self._rows(structure, self.reads), None
        checks = Checks()
        if loads is not None and system.B is not None:
            static = structure._static(
                checks, loads, self.reads, lambda x: self._read(checks, x, 0)
            )
            if static is not None:
                D = static @ np.eye(static.shape[-1], system.input_size)  # a ground has none
        return self._scheduled(system, void_if_failed(H, checks), self._noise(structure.basis), D)

    def _on_path(self, H: PathRows, system: LinearSystem) -> Points | Interval:
        checks, basis = Checks(), H.structure.basis
        H = checked_rows(checks, H, self.ts, self.window or (system.t0, system.t1))
        if self.reads == "acceleration":
            if callable(system.A) or system.B is not None or system.known is not None:
                raise ValueError(
                    "reads='acceleration' on a path needs a constant system with no load and no "
                    "ground motion: what it feels of those would vary in time, and a feedthrough "
                    "cannot. Read the velocity, or give a fixed Gauge for each place."
                )
            H = eqx.tree_at(
                lambda x: x.from_state, H, acceleration(H.from_state, system.A, None, None)[0]
            )
        # The values of a function are not checked before it is used, but those of a noise are.
        return self._scheduled(system, H, void_if_failed(self._noise(basis), checks), None)

    def _scheduled(
        self, system: LinearSystem, H: Coefficient, noise: Noise, D: Array | None
    ) -> Points | Interval:
        if self.ts is not None:
            return Points(self.ts, H, noise, cast(Array | None, self.effort), feedthrough=D)
        start, end = self.window or (system.t0, system.t1)
        return Interval(start, end, H, noise, self.effort, feedthrough=D)

    def _accelerometer(
        self, structure: Structure, system: LinearSystem, ground: Numbers | None
    ) -> tuple[Array, Array | None]:
        A, B, carried = system.A, system.B, None
        if callable(A) or callable(B) or system.known is not None:
            raise ValueError(
                "reads='acceleration' needs a system with constant A and B, and no `known`. Give a "
                "known load a column of B, and its values as the prior's f0."
            )
        rows = self._rows(structure, "displacement")
        if ground is not None:
            carried = self._read(Checks(), influence(structure.basis, ground), 0)
        return acceleration(rows, A, B, carried)
