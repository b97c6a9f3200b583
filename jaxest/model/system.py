"""Systems, linear or not, and the known jumps of their state."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..numerics.tolerances import is_single
from ..runtime.functions import Function
from .arguments import CoefficientLike, Numbers, Scalar, Times
from .arrays import CLOCK_CURE, as_float, as_scalar, as_times, expect_shape, expect_weight
from .checks import Checks
from .clock import check_reach, check_step
from .coefficient_checks import check_coefficient, check_signals_within
from .functions import as_function, traced_now
from .mass import inverse_mass, times
from .matrices import MatrixLike, is_scipy_matrix
from .signals import (
    Coefficient,
    TimeSpan,
    constant_matrix,
    matrix_coefficient,
    optional_coefficient,
    shape_of,
)


class Jumps(eqx.Module):
    """Known jumps of the state, such as doses. The state at a jump's own time includes it.

    Args:
        ts: (N,) times, in any order.
        sizes: (N, n) what each adds to the state, or (n,) for the same each time.
    """

    ts: Float[Array, " N"]
    sizes: Float[Array, "..."]

    def __init__(self, ts: Times, sizes: Numbers) -> None:
        self.ts = as_times(ts, "Jumps: ts")
        self.sizes = as_float(sizes, "Jumps: sizes")


class System(eqx.Module):
    """The base of all systems."""

    B: eqx.AbstractVar[Coefficient | None]
    t0: eqx.AbstractVar[Float[Array, ""]]
    t1: eqx.AbstractVar[Float[Array, ""]]
    C: eqx.AbstractVar[Float[Array, "..."] | None]
    known: eqx.AbstractVar[Coefficient | None]
    jumps: eqx.AbstractVar[Jumps | None]
    breaks: eqx.AbstractVar[Float[Array, " K"] | None]
    state_size: eqx.AbstractVar[int]
    _matrix: eqx.AbstractVar[Coefficient | None]  # A, or F in discrete time; None if nonlinear
    _dt: eqx.AbstractVar[Float[Array, ""] | None]  # the time step; None in continuous time

    @abc.abstractmethod
    def check(self, checks: Checks) -> None:
        """Check shapes and values."""

    def __check_init__(self) -> None:
        self.check(Checks())

    @property
    def input_size(self) -> int:
        """r, the length of f; 0 without B."""
        return 0 if self.B is None else (*shape_of(self.B, "B"), 1, 1)[1]

    @property
    def initial_size(self) -> int:
        """k, the length of x0."""
        return self.state_size if self.C is None else (*self.C.shape, 1, 1)[1]

    def check_times(self, checks: Checks, name: str, ts: Float[Array, "..."]) -> None:
        """The system has a state at each of `ts`."""
        checks.within(name, ts, self.t0, self.t1)
        check_reach(checks, name, ts, self._matrix)

    @property
    def _function(self) -> Callable[..., Array] | None:
        """The user's function of t and x; None if the system is linear."""
        return None

    def _as_it_is_now(self) -> "System":
        """The system of a nonlinear problem as an estimator takes it: with its function traced."""
        return self

    def _without_mass(self) -> "System":
        """The same system, with dx/dt alone on the left."""
        return self

    def _rate_of(self, control: Coefficient) -> Coefficient:
        """What a control adds to dx/dt. The user gives it as a part of `known`."""
        return control

    def _check_step(self, t: Scalar, now: Float[Array, ""]) -> None:
        """In 32 bits, a running estimator can tell the new time `t` from its own."""
        check_step(t, now, self.t0, self._matrix if self._dt is None else None)

    def _check_shared(self, checks: Checks, gain: str = "B") -> None:
        """Check what every system has. `gain` is its name for the matrix of the unknown input."""
        n, horizon = self.state_size, (self.t0, self.t1)
        scalar = [()] if n == 1 else []
        checks.finite("t0", self.t0)
        later = "t1 must be later than t0" + (f" in 32-bit floats {CLOCK_CURE}" * is_single())
        checks.refuse(later, lambda t1, t0: ~(t1 > t0), self.t1, self.t0)
        checks.refuse(
            f"t0 must be small enough for floating point to resolve the horizon {CLOCK_CURE}",
            lambda t0, t1: abs(t0) * np.finfo(t0.dtype).eps > 1e-3 * (t1 - t0),
            *horizon,
        )
        if self.B is not None:
            expect_shape(gain, shape_of(self.B, gain), (n, self.input_size), (n,), *scalar)
        if self.C is not None:
            expect_shape("C", self.C.shape, (n, self.initial_size), (n,), *scalar)
        if self.known is not None:
            expect_shape("known", shape_of(self.known, "known"), (n,), *scalar)
        for name, value in ((gain, self.B), ("C", self.C), ("known", self.known)):
            check_coefficient(checks, name, value, horizon)
        check_events(checks, self.jumps, self.breaks, n, horizon)


class LinearSystem(System):
    """M dx/dt = A x + B f + known on [t0, t1], with x(t0) = C x0.

    A, B, C and M may be sparse. With over 512 states they then stay so, and the model is *large*.

    Args:
        A: (n, n), constant or varying in time.
        B: (n, r), constant or varying; a vector is one column. None: no unknown input.
        t0: the start of the horizon.
        t1: its end; `inf` for an estimator that runs in real time with no end.
        C: (n, k); a vector is one column. None: the identity.
        known: (n,) a given term, constant or varying.
        jumps: known `Jumps` of the state.
        breaks: times at which a function of t in the problem jumps or has a kink. Those of a
            `Signal`, and of a test such as `t > lag`, are found without being listed.
        mass: M: constant and not singular, (n, n), its diagonal or a scalar. None: the identity.
    """

    A: Coefficient
    B: Coefficient | None
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    C: Float[Array, "..."] | None
    known: Coefficient | None
    jumps: Jumps | None
    breaks: Float[Array, " K"] | None
    mass: Float[Array, "..."] | None
    # M^-1, once the terms have been divided by the mass. A running estimator's controls need it.
    _inverse_mass: Float[Array, "n n"] | None = eqx.field(repr=False)
    _dt: ClassVar[None] = None

    def __init__(
        self,
        A: MatrixLike,
        B: "MatrixLike | None" = None,
        *,
        t0: Scalar = 0.0,
        t1: Scalar,
        C: "MatrixLike | None" = None,
        known: CoefficientLike | None = None,
        jumps: Jumps | None = None,
        breaks: Times | None = None,
        mass: "MatrixLike | None" = None,
    ) -> None:
        if A is None or (callable(mass) and not is_scipy_matrix(mass)):
            raise ValueError("A must be a matrix, and mass one that does not vary in time.")
        self.A = matrix_coefficient(A, "A")
        self.B, self.known = matrix_coefficient(B, "B"), optional_coefficient(known, "known")
        self.t0, self.t1 = as_scalar(t0, "t0"), as_scalar(t1, "t1")
        self.C = constant_matrix(C, "C")
        self.mass, self._inverse_mass = constant_matrix(mass, "mass"), None
        self.jumps, self.breaks = jumps, None if breaks is None else as_times(breaks, "breaks")

    @property
    def state_size(self) -> int:
        """n, the length of x."""
        return (*shape_of(self.A, "A"), 1)[0]

    @property
    def _matrix(self) -> Coefficient:
        return self.A

    def check(self, checks: Checks) -> None:
        n = self.state_size
        expect_shape("A", shape_of(self.A, "A"), (n, n), *([()] if n == 1 else []))
        self._check_shared(checks)
        check_coefficient(checks, "A", self.A, (self.t0, self.t1))
        if self.mass is not None:
            expect_weight("mass", self.mass.shape, n)
            check_coefficient(checks, "mass", self.mass, (self.t0, self.t1))

    def _without_mass(self) -> "LinearSystem":
        if self.mass is None:
            return self
        self.check(Checks())
        inverse = inverse_mass(self.mass, self.state_size)
        terms = [None if x is None else times(inverse, x) for x in (self.A, self.B, self.known)]
        return eqx.tree_at(
            lambda s: (s.A, s.B, s.known, s.mass, s._inverse_mass),
            self,
            (*terms, None, inverse),
            is_leaf=lambda x: x is None,
        )

    def _rate_of(self, control: Coefficient) -> Coefficient:
        return control if self._inverse_mass is None else times(self._inverse_mass, control)


class NonlinearSystem(System):
    """dx/dt = field(t, x) + B f + known on [t0, t1], with x(t0) = C x0.

    Args:
        field: a function written with `jax.numpy`, of shape (n,). Its parameters are whatever it
            closes over, or holds as an Equinox module.
        n: the number of states.

    The other arguments are those of `LinearSystem`.
    """

    field: Callable[..., Array]
    state_size: int = eqx.field(static=True)
    B: Coefficient | None
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    C: Float[Array, "..."] | None
    known: Coefficient | None
    jumps: Jumps | None
    breaks: Float[Array, " K"] | None
    _matrix: ClassVar[None] = None
    _dt: ClassVar[None] = None

    def __init__(
        self,
        field: Callable[[Array, Array], Numbers],
        n: int,
        B: CoefficientLike | None = None,
        *,
        t0: Scalar = 0.0,
        t1: Scalar,
        C: Numbers | None = None,
        known: CoefficientLike | None = None,
        jumps: Jumps | None = None,
        breaks: Times | None = None,
    ) -> None:
        self.field, self.state_size = as_state_function(field, "field", n), int(n)
        self.B, self.known = optional_coefficient(B, "B"), optional_coefficient(known, "known")
        self.t0, self.t1 = as_scalar(t0, "t0"), as_scalar(t1, "t1")
        self.C = None if C is None else as_float(C, "C")
        self.jumps, self.breaks = jumps, None if breaks is None else as_times(breaks, "breaks")

    @property
    def _function(self) -> Callable[..., Array]:
        return self.field

    def _as_it_is_now(self) -> "NonlinearSystem":
        field = traced_now(self.field, "field", (), (self.state_size,))
        return eqx.tree_at(lambda s: s.field, self, field)

    def check(self, checks: Checks) -> None:
        self._check_shared(checks)
        check_state_function(checks, self.field, "field", self)


def as_state_function(
    function: Callable[[Array, Array], Numbers], name: str, n: int
) -> Callable[..., Array]:
    """A user's function of t and `n` states, as a system holds it."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of t and x, not {type(function).__name__}.")
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be the number of states, but is {n!r:.60}.")
    return as_function(function, name, (), (int(n),))


def check_state_function(
    checks: Checks, function: Callable[..., Array], name: str, system: System
) -> None:
    """The function has the shape of the state, and its signals cover the horizon."""
    n = system.state_size
    function = traced_now(function, name, (), (n,))
    shape = (
        function.result.shape
        if isinstance(function, Function)
        else jax.eval_shape(function, np.zeros(()), np.zeros(n)).shape
    )
    expect_shape(f"{name}(t, x)", shape, (n,), *([()] if n == 1 else []))
    check_signals_within(checks, name, function, (system.t0, system.t1), n)


def check_events(
    checks: Checks, jumps: Jumps | None, breaks: Array | None, n: int, horizon: TimeSpan
) -> None:
    """Check the jumps and the breakpoints of a system with `n` states."""
    if breaks is not None:
        expect_shape("breaks", breaks.shape, (breaks.size,))
        checks.finite("breaks", breaks)
    if jumps is not None:
        if not isinstance(jumps, Jumps):
            raise ValueError(f"jumps must be Jumps(ts, sizes), not {type(jumps)}.")
        count = len(jumps.ts)
        each = [(count,), ()] if n == 1 else []
        expect_shape("jumps.sizes", jumps.sizes.shape, (count, n), (n,), *each)
        checks.finite("jumps.sizes", jumps.sizes)
        checks.within("jumps.ts", jumps.ts, *horizon)
