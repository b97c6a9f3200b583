"""What every kind of prior must say of itself, and the checks that follow from that."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..numerics.batched import Stack
from .arrays import expect_shape, expect_weight
from .checks import Checks
from .coefficient_checks import check_coefficient
from .matern import Matern
from .signals import Coefficient, shape_of
from .stationary import Start
from .system import System


class Prior(eqx.Module):
    """The base of all that can be known of the initial state and the unknown input."""

    _is_hard: eqx.AbstractClassVar[bool]  # it bounds each value, and not their mean square

    @abc.abstractmethod
    def check(self, checks: Checks, system: System) -> None:
        """Check shapes and values against `system`."""

    def _has_white_input(self) -> bool:
        """Whether the input at an instant, in continuous time, has no finite bound."""
        return False

    @property
    def _is_stationary(self) -> bool:
        """Whether the start is the stationary state of the system."""
        return False

    def _for_system(self, system: System) -> "Prior":
        """This prior, holding what it takes from `system`, so that all steps of a call share it."""
        return self


class InputPrior(NamedTuple):
    """The input's prior as the engine takes it: an intensity V, or an `Ellipsoid`'s weights."""

    V: Coefficient | None = None
    Q1: Coefficient | None = None
    Q2: Coefficient | None = None
    eps: Float[Array, ""] | None = None
    dynamics: Float[Array, "p p"] | None = None  # of the input's states, which V then drives


class MeanSquarePrior(Prior):
    """The base of `Ellipsoid` and `Gaussian`. Below, x0 has k entries and the input r."""

    x0: eqx.AbstractVar[Float[Array, "..."] | None]
    f0: eqx.AbstractVar[Coefficient | None]
    _is_hard: ClassVar[bool] = False
    _is_set: eqx.AbstractClassVar[bool]  # it gives information matrices, and not covariances

    @abc.abstractmethod
    def _weights(self) -> dict[str, bool]:
        """The names of its matrices, first that of x0, and whether each must be definite."""

    @abc.abstractmethod
    def _initial(self, k: int, as_information: bool) -> Float[Array, "k k"]:
        """The covariance of x0. A set can give its information matrix instead."""

    @abc.abstractmethod
    def _input_states(self, r: int) -> int:
        """How many states the input adds in continuous time; 0 if it is white."""

    @abc.abstractmethod
    def _input(self, r: int) -> InputPrior:
        """What drives the input, or its states."""

    @abc.abstractmethod
    def _initial_input(self, t0: Array, r: int, as_information: bool) -> Stack | None:
        """As `_initial`, for the input's states at t0; None if nothing is known of them."""

    def _stationary_start(self, system: System) -> Start | None:
        """The moments at t0, if they are those of the stationary state."""
        return None

    def _has_white_input(self) -> bool:
        return not self._input_states(1)

    def __check_init__(self) -> None:
        for name, definite in self._weights().items():
            if eqx.is_array(weight := getattr(self, name)):
                if weight.ndim == 3 and name != next(iter(self._weights())):
                    raise ValueError(
                        f"{name} has shape {weight.shape}. For one {name} at each step or time, "
                        f"give Signal(ts, {name}, hold=True)."
                    )
                expect_weight(name, weight.shape, (*weight.shape, 1)[0])
                Checks().weight(name, weight, strict=definite)

    def _check_against(self, checks: Checks, system: System) -> None:
        k, r, horizon = system.initial_size, system.input_size, (system.t0, system.t1)
        initial, *on_input = weights = self._weights()
        if getattr(self, initial) is None:
            raise ValueError(f"{initial} must be a number, a diagonal or a matrix, but is None.")
        given = [name for name in (*on_input, "f0") if getattr(self, name) is not None]
        if given and not r:
            raise ValueError(f"The prior gives {given[0]}, but the system has no B for an input.")
        if r and given in ([], ["f0"]):
            raise ValueError(
                f"The system has an unknown input B f, but the prior gives no {on_input[0]} to "
                "bound it. Give one, or leave B out and put a known input in `known`."
            )
        for name, definite in weights.items():
            if isinstance(weight := getattr(self, name), Matern):
                weight.check(checks, r)
            elif not isinstance(weight, str | None):
                expect_weight(name, shape_of(weight, name), k if name == initial else r)
                check_coefficient(checks, name, weight, horizon, definite=definite)
        for name, size in (("x0", k), ("f0", r)):
            if (centre := getattr(self, name)) is not None:
                expect_shape(name, shape_of(centre, name), (size,), ())
                check_coefficient(checks, name, centre, horizon)
