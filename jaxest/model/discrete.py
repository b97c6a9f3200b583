"""Systems in discrete time."""

import copy
from typing import ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..numerics.tolerances import time_rounding
from ..runtime.host import concrete, is_traced, on_host, xp
from ..runtime.padding import standard_length
from .arguments import CoefficientLike, Numbers, Scalar
from .arrays import as_float, as_scalar, expect_shape
from .checks import Checks
from .coefficient_checks import check_coefficient
from .signals import Coefficient, Signal, as_coefficient, optional_coefficient, shape_of
from .system import System

Time: TypeAlias = float | Array
Stepped = TypeVar("Stepped", bound="SteppedSystem")

_CLOCK_DRIFT = 0.01
"""The fraction of a step by which a running estimator's time, as from `t += dt`, may be off."""


class SteppedSystem(System):
    """The base of the systems in discrete time."""

    G: eqx.AbstractVar[Coefficient | None]
    dt: eqx.AbstractVar[Float[Array, ""]]
    # The number of steps, if the times were known and finite. Under jit, hard bounds need it, and
    # it is the length of the table that holds a nonlinear path.
    _steps: eqx.AbstractVar[int | None]
    jumps: ClassVar[None] = None  # a jump is a term of `known`
    breaks: ClassVar[None] = None  # nothing happens between steps

    def _set_shared(
        self,
        G: CoefficientLike | None,
        dt: Scalar,
        t0: Scalar,
        t1: Scalar,
        C: Numbers | None,
        known: CoefficientLike | None,
    ) -> None:
        self.G = optional_coefficient(G, "G")
        self.dt, self.t0, self.t1 = as_scalar(dt, "dt"), as_scalar(t0, "t0"), as_scalar(t1, "t1")
        self.C = None if C is None else as_float(C, "C")
        Checks().positive("dt", self.dt)
        self._steps = _count_steps(self)
        self.known = by_step(self, optional_coefficient(known, "known"), self.state_size, "known")

    @property
    def B(self) -> Coefficient | None:
        """G, under the name that the other systems give the matrix of the unknown input."""
        return self.G

    @property
    def _dt(self) -> Float[Array, ""]:
        return self.dt

    def _recounted(self) -> Self:
        """The system with its steps counted again, as `tree_at` may have moved its horizon."""
        steps = _count_steps(self)
        return self if steps in (None, self._steps) else with_steps(self, steps)

    def _check_steps(self, checks: Checks) -> None:
        checks.positive("dt", self.dt)
        self._check_shared(checks, "G")
        self._check_on_grid(checks, "t0", self.t0)
        self._check_on_grid(checks, "t1", self.t1)

    def check_times(self, checks: Checks, name: str, ts: Float[Array, "..."]) -> None:
        """Each of `ts` is the time of a step."""
        checks.within(name, ts, self.t0, self.t1)
        self._check_on_grid(checks, name, ts)

    def _check_on_grid(self, checks: Checks, name: str, ts: Float[Array, "..."]) -> None:
        def is_off(ts: Array, t0: Array, dt: Array) -> Array:
            elapsed = ts - t0
            return xp.abs(elapsed - xp.rint(elapsed / dt) * dt) > time_rounding(t0, elapsed + dt)

        message = (
            f"{name} must be small enough for floating point to tell the steps apart (turn on "
            "jax_enable_x64, or count time from the start)"
        )
        checks.refuse(message, _is_blurred, ts, self.t0, self.dt)
        known = not is_traced(self.t0, self.dt)
        grid = f" = {float(self.t0):.15g} + k * {float(self.dt):.15g}" if known else ""
        checks.refuse(f"{name} must lie on the grid t0 + k dt{grid}", is_off, ts, self.t0, self.dt)


class DiscreteSystem(SteppedSystem):
    """x[k+1] = F x[k] + G f[k] + known[k] at the times t0 + k dt, with x[0] = C x0.

    Every time of a sensor, a target or a question must be one of those. The prior's V is the
    covariance of one f[k], and its Q1 the weight of one. In a target, an integral is dt times the
    sum over the steps from its start to the one before its end.

    Args:
        F: (n, n), which may be singular. It and G may vary in time, and are read at t0 + k dt.
        G: (n, r); a vector is one column. None: no unknown input.
        dt: the time step.
        t0: the time of step 0.
        t1: the last time; `inf` for an estimator that runs in real time with no end.
        C: (n, k); a vector is one column. None: the identity.
        known: (n,), constant or varying in time, or (steps, n) with a row for each step.
    """

    F: Coefficient
    G: Coefficient | None
    dt: Float[Array, ""]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    C: Float[Array, "..."] | None
    known: Coefficient | None
    _steps: int | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        F: CoefficientLike,
        G: CoefficientLike | None = None,
        *,
        dt: Scalar,
        t0: Scalar = 0.0,
        t1: Scalar,
        C: Numbers | None = None,
        known: CoefficientLike | None = None,
    ) -> None:
        self.F = as_coefficient(F, "F")
        if eqx.is_array(self.F) and self.F.ndim > 2:
            raise ValueError("F must be (n, n). For one F per step, give Signal(ts, F, hold=True).")
        self._set_shared(G, dt, t0, t1, C, known)

    @property
    def state_size(self) -> int:
        """n, the length of x."""
        return (*shape_of(self.F, "F"), 1)[0]

    @property
    def _matrix(self) -> Coefficient:
        return self.F

    def _as_it_is_now(self) -> "DiscreteSystem":
        return self._recounted()

    def check(self, checks: Checks) -> None:
        n = self.state_size
        expect_shape("F", shape_of(self.F, "F"), (n, n), *([()] if n == 1 else []))
        self._check_steps(checks)
        check_coefficient(checks, "F", self.F, (self.t0, self.t1))


def _count_steps(system: SteppedSystem) -> int | None:
    t0, t1, dt = concrete((system.t0, system.t1, system.dt))
    if is_traced(t0, t1, dt) or any(np.ndim(x) for x in (t0, t1, dt)) or not float(dt) > 0:
        return None
    steps = (float(t1) - float(t0)) / float(dt)
    return round(steps) if np.isfinite(steps) else None


def _is_blurred(ts: Time, t0: Time, dt: Time) -> Array:
    """Whether rounding hides which step a time belongs to."""
    return xp.isfinite(ts) & (8 * time_rounding(t0, ts - t0) > dt)


def _nearest(t: Time, t0: Time, dt: Time) -> tuple[Array, Array]:
    """The time of the nearest step, and whether a clock that shows `t` can mean that one."""
    step = t0 + dt * xp.rint((t - t0) / dt)
    return step, abs(t - step) <= _CLOCK_DRIFT * dt


def nearest_step(system: System, t: Float[Array, ""]) -> Float[Array, ""]:
    """The time of the step that a drifting clock means by `t`; `t` itself if there is none."""

    def snap(t: Array, t0: Array, dt: Array) -> Array:
        step, is_near = _nearest(t, t0, dt)
        return xp.where(is_near, step, t)

    return t if system._dt is None else on_host(snap)(t, system.t0, system._dt)


def valid_step(t: float, t0: float, dt: float) -> float | None:
    """`nearest_step` in plain numbers, for a control loop; None if the checks would refuse it."""
    step, is_near = _nearest(t, t0, dt)
    return float(step) if is_near and not _is_blurred(t, t0, dt) else None


def by_step(
    system: SteppedSystem, values: Coefficient | None, size: int, name: str
) -> Coefficient | None:
    """An array with a row of this size for each step as a held `Signal`; else `values`."""
    if values is None or callable(values):
        return values
    if values.ndim < 2 and not (size == 1 and values.size > 1):
        return values
    rows = len(values)
    if not is_traced(system.t0, system.t1, system.dt):
        steps = np.round((np.asarray(system.t1) - np.asarray(system.t0)) / np.asarray(system.dt))
        if rows not in (steps, steps + 1):
            raise ValueError(f"{name} has {rows} rows, but the horizon has {steps:.0f} steps.")
    ts = on_host(lambda t0, dt: t0 + dt * xp.arange(rows))(system.t0, system.dt)
    return Signal(ts, values, hold=True)


def even_times(system: System, count: int) -> Float[Array, " count"]:
    """`count` even times over the horizon; in discrete time, the time of every step."""
    if system._dt is None:
        return on_host(lambda a, b: xp.linspace(a, b, count))(system.t0, system.t1)
    if is_traced(system.t0, system.t1, system._dt):
        raise ValueError("The number of steps of a traced system is not known: pass ts.")
    t0, t1, dt = float(system.t0), float(system.t1), float(system._dt)
    return as_float(t0 + dt * np.arange(round((t1 - t0) / dt) + 1), "ts")


def spread_times(system: System, count: int) -> Float[Array, " count"]:
    """`count` even times over the horizon, each moved to the nearest step in discrete time."""
    ts = xp.linspace(system.t0, system.t1, count)
    dt = system._dt
    return ts if dt is None else system.t0 + dt * xp.rint((ts - system.t0) / dt)


def with_steps(system: Stepped, steps: int | None) -> Stepped:
    """The system with another count of steps. A nonlinear path has room for so many."""
    system = copy.copy(system)
    object.__setattr__(system, "_steps", steps)
    return system


def of_any_length(system: System, is_linear: bool) -> System:
    """The system without its exact count of steps, so that horizons share a compiled program."""
    if not isinstance(system, SteppedSystem):
        return system
    steps = system._steps
    return with_steps(system, None if is_linear or steps is None else standard_length(steps))
