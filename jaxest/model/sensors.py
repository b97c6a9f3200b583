"""Sensors: readings at instants, throughout a window, or averaged over windows."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import CoefficientLike, Numbers, Scalar, Times
from .arrays import as_float, as_times, as_window, expect_shape
from .checks import Checks
from .coefficient_checks import check_coefficient, check_cover, check_window
from .matrices import MatrixLike
from .noise import MeanSquareNoise, Noise
from .output import Output, output_terms
from .sensor_base import SampledSensor, Sensor, channels, most_open_windows
from .signals import Coefficient, Signal, optional_coefficient, shape_of, traced_coefficient


class Points(SampledSensor):
    """Readings y_i = H_i x(t_i) + feedthrough f(t_i) + known(t_i) + error.

    Args:
        ts: (N,) times, in any order, repeats allowed.
        H: (m, n), one row (n,), per sample (N, m, n), varying in time, sparse, a `Probe` or an
            `Observation`.
        noise: `Correlated`, `White` or `Bounded`.
        effort: a scalar or (N,), which multiplies each sample's precision; 0 switches it off.
        feedthrough: (m, r) what the sensor feels of the input at once, as an accelerometer does.
            In continuous time that input needs a `Matern` or `Q2`.
        known: (m,) a given term of the reading, constant or varying in time.
    """

    ts: Float[Array, " N"]
    H: Coefficient
    noise: Noise
    effort: Float[Array, "..."] | None
    feedthrough: Float[Array, "..."] | None
    known: Coefficient | None
    _integrators: ClassVar[int] = 0
    _may_be_nonlinear: ClassVar[bool] = True

    def __init__(
        self,
        ts: Times,
        H: "MatrixLike | Output",
        noise: Noise,
        effort: Numbers | None = None,
        *,
        feedthrough: Numbers | None = None,
        known: CoefficientLike | None = None,
    ) -> None:
        self.ts = as_times(ts, "Points: ts")
        self.H, self.feedthrough, self.known = output_terms("Points", H, feedthrough, known)
        self.noise = noise
        self.effort = None if effort is None else as_float(effort, "Points: effort")

    def _times(self) -> dict[str, Float[Array, " N"]]:
        return {"ts": self.ts}


class Averages(SampledSensor):
    """Readings y_i = the mean of H x + feedthrough f + known over [starts_i, ends_i], + error.

    Args:
        starts: (N,) the start of each window.
        ends: (N,) its end, which is later unless the effort is 0. Windows may overlap.
        H: (m, n) or one row (n,), constant or varying in time.
        noise: `Correlated` or `White`, for the error of each mean.
        effort: as for `Points`.
        overlap: the most windows that are ever open at once; each costs m states. It is counted
            from the windows. Give it if they are traced, or will be moved over each other.
        feedthrough: as for `Points`, but the input may be white.
        known: as for `Points`.
    """

    starts: Float[Array, " N"]
    ends: Float[Array, " N"]
    H: Coefficient
    noise: Noise
    effort: Float[Array, "..."] | None
    feedthrough: Float[Array, "..."] | None
    known: Coefficient | None
    overlap: int = eqx.field(static=True)

    def __init__(
        self,
        starts: Times,
        ends: Times,
        H: "MatrixLike | Output",
        noise: Noise,
        effort: Numbers | None = None,
        *,
        overlap: int | None = None,
        feedthrough: Numbers | None = None,
        known: CoefficientLike | None = None,
    ) -> None:
        self.starts = as_times(starts, "Averages: starts")
        self.ends = as_times(ends, "Averages: ends")
        expect_shape("Averages: ends", self.ends.shape, self.starts.shape)
        self.H, self.feedthrough, self.known = output_terms("Averages", H, feedthrough, known)
        self.noise = noise
        self.effort = None if effort is None else as_float(effort, "Averages: effort")
        overlap = most_open_windows(self.starts, self.ends) if overlap is None else overlap
        self.overlap = max(int(overlap or 1), 1)

    @property
    def ts(self) -> Float[Array, " N"]:
        """When each reading is complete."""
        return self.ends

    @property
    def _integrators(self) -> int:
        return self.overlap

    def _times(self) -> dict[str, Float[Array, " N"]]:
        return {"starts": self.starts, "ends": self.ends}

    def _gain(self) -> Float[Array, " N"]:
        width = self.ends - self.starts  # zero only where the effort is
        return 1 / jnp.where(width > 0, width, 1.0)


class Interval(Sensor):
    """A continuous reading y(t) = H(t) x(t) + feedthrough f(t) + known(t) + error on [start, end].

    Args:
        start: the start of the window.
        end: its end. An empty window adds nothing.
        H: (m, n) or one row (n,), constant or varying in time.
        noise: `Correlated` or `White`.
        effort: a scalar, constant or varying, which multiplies the precision.
        feedthrough: as for `Points`.
        known: as for `Points`.
    """

    start: Float[Array, ""]
    end: Float[Array, ""]
    H: Coefficient
    noise: Noise
    effort: Coefficient | None
    feedthrough: Float[Array, "..."] | None
    known: Coefficient | None

    def __init__(
        self,
        start: Scalar,
        end: Scalar,
        H: "MatrixLike | Output",
        noise: Noise,
        effort: CoefficientLike | None = None,
        *,
        feedthrough: Numbers | None = None,
        known: CoefficientLike | None = None,
    ) -> None:
        self.start, self.end = as_window(start, end, "Interval")
        self.H, self.feedthrough, self.known = output_terms("Interval", H, feedthrough, known)
        self.noise = noise
        self.effort = optional_coefficient(effort, "Interval: effort")

    def _times(self) -> dict[str, Float[Array, ""]]:
        return {"start": self.start, "end": self.end}

    def _readings(self, given: CoefficientLike | None, label: str, checks: Checks) -> Coefficient:
        m = channels(self)
        values = traced_coefficient(np.full(m, np.nan) if given is None else given, label)
        try:
            expect_shape(label, shape_of(values, label), (m,), *([()] if m == 1 else []))
        except ValueError as error:
            raise ValueError(f"{error} Give samples as Signal(ts, values).") from error
        if isinstance(values, Signal):
            values.check_times(checks, label)
            check_cover(checks, label, values, (self.start, self.end))
        return values

    def _why_not_white(self) -> str:
        return "which would correlate its noise with the process noise, and that is not supported"

    def _check_alone(self, checks: Checks, name: str) -> None:
        if not isinstance(self.noise, MeanSquareNoise):
            raise ValueError(
                f"{name}: noise must be Correlated or White, not {type(self.noise).__name__}. "
                "For Bounded errors, sample the window with Points."
            )
        if len(shape_of(self.H, f"{name}: H")) > 2:
            raise ValueError(f"{name}: H must have shape (m, n) or (n,).")
        window = (self.start, self.end)
        check_window(checks, name, window)
        check_coefficient(checks, f"{name}: H", self.H, window)
        self.noise.check(checks, name, channels(self), None, window)
        if self.effort is not None:
            expect_shape(f"{name}: effort", shape_of(self.effort, f"{name}: effort"), ())
            check_coefficient(checks, f"{name}: effort", self.effort, window, definite=False)
