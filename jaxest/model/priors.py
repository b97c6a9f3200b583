"""What is known, in mean square, of the initial state and the unknown input."""

import copy
from typing import ClassVar, Literal

import equinox as eqx
from jaxtyping import Array, Float

from ..numerics.batched import Stack, invert_weight, symmetrise
from .arguments import CoefficientLike, Numbers, Scalar
from .arrays import as_float, as_scalar, as_square
from .checks import Checks
from .matern import Matern, shaping_filter, states_per_input
from .matrices import MatrixLike
from .prior_base import InputPrior, MeanSquarePrior
from .signals import (
    Coefficient,
    constant_matrix,
    matrix_coefficient,
    optional_coefficient,
    value_at,
)
from .stationary import Start, Stationary, check_stationary, stationary_start
from .system import System


class Ellipsoid(MeanSquarePrior):
    """The set  d' Q0 d + integral of (g' Q1 g + dg/dt' Q2 dg/dt) <= eps.

    Here d is the initial state's distance from `x0`, and g the input's from `f0`.

    Args:
        Q0: a weight on the initial state. Singular or 0 where nothing is known.
        Q1: a positive definite weight on the input, constant or varying. Beside `Q2` it may be
            singular or absent.
        x0: the centre for the initial state; zero if None.
        f0: the centre for the input, constant or varying; zero if None.
        eps: the size of the set.
        Q2: a positive definite weight on the input's rate of change. With it, the input at an
            instant has a finite bound.
    """

    Q0: Float[Array, "..."]
    Q1: Coefficient | None
    x0: Float[Array, "..."] | None
    f0: Coefficient | None
    eps: Float[Array, ""]
    Q2: Coefficient | None
    _is_set: ClassVar[bool] = True

    def __init__(
        self,
        Q0: MatrixLike,
        Q1: "MatrixLike | None" = None,
        x0: Numbers | None = None,
        f0: CoefficientLike | None = None,
        eps: Scalar = 1.0,
        *,
        Q2: CoefficientLike | None = None,
    ) -> None:
        if isinstance(Q1, Matern):
            raise ValueError("A Matern is the V of a Gaussian. In an Ellipsoid, give Q1 and Q2.")
        self.Q0 = constant_matrix(Q0, "Q0")
        self.Q1 = matrix_coefficient(Q1, "Q1")
        self.x0 = None if x0 is None else as_float(x0, "x0")
        self.f0 = optional_coefficient(f0, "f0")
        self.eps = as_scalar(eps, "eps")
        self.Q2 = optional_coefficient(Q2, "Q2")
        Checks().positive("eps", self.eps)

    def _weights(self) -> dict[str, bool]:
        return {"Q0": False, "Q1": self.Q2 is None, "Q2": True}

    def check(self, checks: Checks, system: System) -> None:
        checks.positive("eps", self.eps)
        if system._dt is not None and self.Q2 is not None:
            raise ValueError(
                "A DiscreteSystem takes no Q2. For a smooth input, give a Matern as V."
            )
        self._check_against(checks, system)

    def _initial(self, k: int, as_information: bool) -> Float[Array, "k k"]:
        if as_information:
            return as_square(self.Q0, k) / self.eps
        return symmetrise(as_square(self.eps * invert_weight(self.Q0), k))

    def _input_states(self, r: int) -> int:
        return 0 if self.Q2 is None else r

    def _input(self, r: int) -> InputPrior:
        return InputPrior(Q1=self.Q1, Q2=self.Q2, eps=self.eps if r else None)

    def _initial_input(self, t0: Array, r: int, as_information: bool) -> Stack | None:
        if self.Q1 is None or self.Q2 is not None:
            return None
        information = as_square(value_at(self.Q1, t0), r) / self.eps
        return information if as_information else invert_weight(information)


class Gaussian(MeanSquarePrior):
    """A random initial state and a random input. Only their first two moments are used.

    For a large model, P0 and V may be sparse, or a SciPy `LinearOperator`.

    Args:
        P0: the covariance of the initial state; may be singular. Or "stationary", for a linear
            system with constant matrices that has long been running under this input. The start
            then has the stationary covariance, and is correlated with a `Matern` input.
        V: the intensity of a white input, constant or varying; may be singular. Or a `Matern`,
            for an input that has a value at each instant.
        x0: the mean of the initial state. If None it is zero or, for a stationary start, the state
            at which a constant `f0` and `known` hold the system. If those vary, it must be given.
        f0: the mean of the input, constant or varying; zero if None.
    """

    P0: Float[Array, "..."] | Stationary
    V: Coefficient | Matern | None
    x0: Float[Array, "..."] | None
    f0: Coefficient | None
    _start: Start | None = eqx.field(repr=False)  # each public call finds it afresh
    _is_set: ClassVar[bool] = False

    def __init__(
        self,
        P0: 'MatrixLike | Literal["stationary"]',
        V: "MatrixLike | Matern | None" = None,
        x0: Numbers | None = None,
        f0: CoefficientLike | None = None,
    ) -> None:
        if not isinstance(P0, str):
            self.P0 = constant_matrix(P0, "P0", may_be_operator=True)
        elif P0 == "stationary":
            self.P0 = Stationary(P0)
        else:
            raise ValueError(f'P0 must be a covariance or "stationary", but is {P0!r:.60}.')
        self._start = None
        self.V = V if isinstance(V, Matern) else matrix_coefficient(V, "V", may_be_operator=True)
        self.x0 = None if x0 is None else as_float(x0, "x0")
        self.f0 = optional_coefficient(f0, "f0")

    def _weights(self) -> dict[str, bool]:
        return {"P0": False, "V": False}

    @property
    def _is_stationary(self) -> bool:
        return isinstance(self.P0, Stationary)

    def check(self, checks: Checks, system: System) -> None:
        if self._is_stationary:
            check_stationary(system, self.V, self.x0, self.f0)
        self._check_against(checks, system)

    def _for_system(self, system: System) -> "Gaussian":
        start = None
        if self._is_stationary:
            system.check(Checks())
            self.check(Checks(), system)
            start = self._solve_start(system)
        return self._with_start(start)

    def _with_start(self, start: Start | None) -> "Gaussian":
        if start is self._start:
            return self
        prior = copy.copy(self)
        object.__setattr__(prior, "_start", start)
        return prior

    def _stationary_start(self, system: System) -> Start | None:
        # A running filter that was loaded from a file has not kept it.
        return (self._start or self._solve_start(system)) if self._is_stationary else None

    def _solve_start(self, system: System) -> Start:
        means = self.x0, self.f0, system.known
        if self.x0 is not None or any(map(callable, means)):  # a filter's control may vary
            means = self.x0, None, None
        return stationary_start(system._matrix, system.B, system._dt, self.V, *means)  # pyright: ignore

    def _initial(self, k: int, as_information: bool) -> Float[Array, "k k"]:
        if isinstance(self.P0, Stationary):
            assert self._start is not None
            return self._start.cov[:k, :k]
        return symmetrise(as_square(self.P0, k))

    def _input_states(self, r: int) -> int:
        return r * states_per_input(self.V) if isinstance(self.V, Matern) else 0

    def _input(self, r: int) -> InputPrior:
        if isinstance(self.V, Matern):
            dynamics, V, _ = shaping_filter(self.V, r)
            return InputPrior(V=V, dynamics=dynamics)
        return InputPrior(V=self.V)

    def _initial_input(self, t0: Array, r: int, as_information: bool) -> Stack | None:
        if isinstance(self.V, Matern):
            return shaping_filter(self.V, r).P
        return None if self.V is None else symmetrise(as_square(value_at(self.V, t0), r))
