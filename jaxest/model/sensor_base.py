"""What every kind of sensor must say of itself, and the checks that follow from that."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..runtime.host import is_traced, on_host, reshaped, to_numpy, xp
from .arguments import CoefficientLike
from .arrays import as_float, as_square, expect_shape
from .checks import Checks
from .coefficient_checks import check_coefficient
from .matrices import Implicit
from .noise import MeanSquareNoise, Noise
from .observation import Observation
from .signals import Coefficient, TimeSpan, shape_of, value_at
from .system import System


class Sensor(eqx.Module):
    """The base of all sensors. Each reads H x + feedthrough f + known, with an error."""

    H: eqx.AbstractVar[Coefficient]
    noise: eqx.AbstractVar[Noise]
    effort: eqx.AbstractVar[Coefficient | None]
    feedthrough: eqx.AbstractVar[Float[Array, "..."] | None]
    known: eqx.AbstractVar[Coefficient | None]
    _may_be_nonlinear: ClassVar[bool] = False

    @abc.abstractmethod
    def _times(self) -> dict[str, Float[Array, "..."]]:
        """The fields that hold times, by name: first when a reading begins, last when it ends."""

    @abc.abstractmethod
    def _check_alone(self, checks: Checks, name: str) -> None:
        """What can be checked without the system."""

    @abc.abstractmethod
    def _readings(self, given: CoefficientLike | None, label: str, checks: Checks) -> Coefficient:
        """A user's data in the shape that the engine takes. None means that all are missing."""

    @abc.abstractmethod
    def _why_not_white(self) -> str | None:
        """Why it cannot feel a white input through its feedthrough; None if it can."""

    @property
    def _is_linear(self) -> bool:
        return not isinstance(self.H, Observation) and self.noise._is_linear

    def _span(self) -> TimeSpan:
        """From the start of the first reading to the end of the last."""
        times = list(self._times().values())
        return on_host(lambda starts, ends: (starts.min(), ends.max()))(times[0], times[-1])

    def _middles(self) -> np.ndarray:
        """The middle of each reading in time, at which to draw it."""
        return np.mean([np.asarray(ts) for ts in self._times().values()], axis=0)

    def __check_init__(self) -> None:
        # An Observation has no shape until it meets its system.
        if not (self._may_be_nonlinear and isinstance(self.H, Observation)):
            self._check_alone(Checks(), type(self).__name__)

    def check(self, checks: Checks, name: str, system: System) -> None:
        """Check shapes and values against `system`."""
        shape, n, r = shape_of(self.H, f"{name}: H"), system.state_size, system.input_size
        if (1, *shape)[-1] != n:
            raise ValueError(f"{name}: H has shape {shape}, but needs one column per state ({n}).")
        for field, ts in self._times().items():
            system.check_times(checks, f"{name}: {field}", ts)
            if isinstance(self.H, Implicit):
                self.H._check_times(checks, name, ts)
        self._check_alone(checks, name)
        m = channels(self)
        if (D := self.feedthrough) is not None:
            if not r:
                raise ValueError(
                    f"{name} has a feedthrough, but the system has no unknown input for it to "
                    "feel. For a known input u, give the sensor known=D u."
                )
            flat = [(m * r,)] * (1 in (m, r)) + [()] * (m * r == 1)
            expect_shape(f"{name}: feedthrough", D.shape, (m, r), *flat)
            checks.finite(f"{name}: feedthrough", D)
        if self.known is not None:
            if (shape := shape_of(self.known, f"{name}: known")) not in ((m,), ()):
                raise ValueError(
                    f"{name}: known has shape {shape}, but must have shape ({m},). For values "
                    "that change, give Signal(ts, values)."
                )
            check_coefficient(checks, f"{name}: known", self.known, self._span_for(self.known))

    def _span_for(self, *coefficients: object) -> TimeSpan:
        """Where these must be defined. For constants, or with no reading, that is nowhere."""
        reads = all(ts.size for ts in self._times().values())
        nowhere = (np.zeros(()), np.zeros(()))
        return self._span() if reads and any(map(callable, coefficients)) else nowhere  # pyright: ignore


class SampledSensor(Sensor):
    """A sensor that gives one reading at each of its times `ts`.

    Without integrators, the reading is that of the instant. With them, it is `_gain` times the
    integral over a window, and each integrator serves one window at a time.
    """

    ts: eqx.AbstractVar[Float[Array, " N"]]
    effort: eqx.AbstractVar[Float[Array, "..."] | None]
    _integrators: eqx.AbstractVar[int]

    def _gain(self) -> Float[Array, " N"]:
        """What each window's integral is multiplied by."""
        return jnp.ones_like(self.ts)

    @property
    def _starts(self) -> Float[Array, " N"]:
        """When each reading begins."""
        return next(iter(self._times().values()))

    def _readings(self, given: CoefficientLike | None, label: str, checks: Checks) -> Array:
        if callable(given):
            raise ValueError(f"{label} must be an array with one reading per sample.")
        count, m = len(self.ts), channels(self)
        values = as_float(np.full((count, m), np.nan) if given is None else given, label)
        expect_shape(label, values.shape, (count, m), *([(count,)] if m == 1 else []))
        return reshaped(values, (count, m))

    def _why_not_white(self) -> str | None:
        return None if self._integrators else "so its reading has no finite variance"

    def _check_alone(self, checks: Checks, name: str) -> None:
        if not isinstance(self.noise, Noise):
            raise ValueError(
                f"{name}: noise must be Correlated, White or Bounded, not "
                f"{type(self.noise).__name__}. For a variance R, write White(R)."
            )
        count, shape, m = len(self.ts), shape_of(self.H, f"{name}: H"), channels(self)
        if len(shape) > 2 and self._integrators:
            raise ValueError(f"{name}: H must have shape (m, n) or (n,), the same for all windows.")
        if len(shape) > 2:
            each = (m, shape[-1]) if callable(self.H) else (count, m, shape[-1])
            expect_shape(f"{name}: H", shape, each)
        checks.finite(f"{name}: ts", self.ts)
        span = self._span_for(self.H, *vars(self.noise).values())
        check_coefficient(checks, f"{name}: H", self.H, span)
        self.noise.check(checks, name, m, count, span)
        if self.effort is not None:
            expect_shape(f"{name}: effort", self.effort.shape, (), (count,))
            checks.positive(f"{name}: effort", self.effort, strict=False)
        if self._integrators:
            self._check_windows(checks, name)

    def _check_windows(self, checks: Checks, name: str) -> None:
        starts, ends, most = self._starts, self.ts, self._integrators
        message = f"{name}: each window must end after it starts (use Points for an instant)"
        checks.refuse(message, lambda a, b: ~(a >= b), ends, starts)
        effort = np.ones(()) if self.effort is None else self.effort
        checks.refuse(message, lambda a, b, e: (a == b) & (e != 0), ends, starts, effort)
        message = f"{name}: at most overlap={most} windows may be open at any of the starts"
        checks.refuse(message, lambda a, b: _open_windows(a, b) > most, starts, ends)


def most_open_windows(starts: Float[Array, " N"], ends: Float[Array, " N"]) -> int:
    """How many windows are ever open at once. For traced ones, that is taken to be up to 4."""
    if is_traced(starts, ends):
        return min(len(starts), 4)
    return int(_open_windows(*to_numpy((starts, ends))).max(initial=1))


def _open_windows(starts: Float[Array, " N"], ends: Float[Array, " N"]) -> Int[Array, " N"]:
    """How many windows are open just after each start."""
    begun = xp.searchsorted(xp.sort(starts), starts, side="right")
    return begun - xp.searchsorted(xp.sort(ends), starts, side="right")


def channels(sensor: Sensor) -> int:
    """m, the length of one reading."""
    return (1, 1, *shape_of(sensor.H))[-2]


def is_one_row(sensor: Sensor) -> bool:
    """Whether H is a plain row, so that results per reading carry no axis for channels."""
    return len(shape_of(sensor.H)) < 2


def sample_rows(sensor: SampledSensor) -> Float[Array, "#N m n"]:
    """H for each sample; the leading axis has length 1 where all share it."""
    if callable(sensor.H):
        return jax.vmap(lambda t: jnp.atleast_2d(value_at(sensor.H, t)))(sensor.ts)
    return sensor.H if sensor.H.ndim == 3 else jnp.atleast_2d(sensor.H)[None]


def mean_square_noise(sensor: Sensor) -> MeanSquareNoise:
    """The noise of a sensor whose problem has no hard bounds."""
    assert isinstance(sensor.noise, MeanSquareNoise)
    return sensor.noise


def sample_weights(sensor: SampledSensor) -> Float[Array, "#N m m"]:
    """D or R for each sample; the leading axis has length 1 where all share it."""
    weight, m = mean_square_noise(sensor)._weight, channels(sensor)
    if callable(weight):
        return jax.vmap(lambda t: as_square(value_at(weight, t), m))(sensor.ts)
    if m == 1:
        return weight.reshape(-1, 1, 1)
    return weight if weight.ndim == 3 else as_square(weight, m)[None]


def per_sample_fields(sensor: SampledSensor) -> list[str]:
    """Which of the sensor's fields, such as "H" or "noise.R", hold a value for each sample."""
    varies = {
        "H": not callable(sensor.H) and sensor.H.ndim == 3,
        "effort": sensor.effort is not None and sensor.effort.ndim == 1,
    }
    for field, rank in sensor.noise._ranks().items():
        if not callable(x := getattr(sensor.noise, field)):
            is_scalar_each = channels(sensor) == 1 and x.shape == (len(sensor.ts),) != (1,)
            varies[f"noise.{field}"] = x.ndim == rank or is_scalar_each
    return [name for name in varies if varies[name]]
