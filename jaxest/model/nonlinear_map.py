"""A nonlinear system in discrete time."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .arguments import CoefficientLike, Numbers, Scalar
from .checks import Checks
from .discrete import SteppedSystem
from .functions import traced_now
from .signals import Coefficient
from .system import as_state_function, check_state_function


class NonlinearMap(SteppedSystem):
    """x[k+1] = step(t, x[k]) + G f[k] + known[k] at the times t = t0 + k dt, with x[0] = C x0.

    Args:
        step: a function written with `jax.numpy`, of shape (n,). Its parameters are whatever it
            closes over, or holds as an Equinox module.
        n: the number of states.

    The other arguments, and the meaning of times, priors and targets, are those of
    `DiscreteSystem`.
    """

    step: Callable[..., Array]
    state_size: int = eqx.field(static=True)
    G: Coefficient | None
    dt: Float[Array, ""]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    C: Float[Array, "..."] | None
    known: Coefficient | None
    _steps: int | None = eqx.field(static=True, repr=False)
    _matrix: ClassVar[None] = None

    def __init__(
        self,
        step: Callable[[Array, Array], Numbers],
        n: int,
        G: CoefficientLike | None = None,
        *,
        dt: Scalar,
        t0: Scalar = 0.0,
        t1: Scalar,
        C: Numbers | None = None,
        known: CoefficientLike | None = None,
    ) -> None:
        self.step, self.state_size = as_state_function(step, "step", n), int(n)
        self._set_shared(G, dt, t0, t1, C, known)

    @property
    def _function(self) -> Callable[..., Array]:
        return self.step

    def _as_it_is_now(self) -> "NonlinearMap":
        step = traced_now(self.step, "step", (), (self.state_size,))
        return eqx.tree_at(lambda s: s.step, self._recounted(), step)

    def check(self, checks: Checks) -> None:
        self._check_steps(checks)
        check_state_function(checks, self.step, "step", self)
