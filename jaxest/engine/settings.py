"""The solvers that a user can choose, and their settings."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..model.arrays import working_dtype


class _Integrating(eqx.Module):
    integrator: Any = eqx.field(static=True, default=None)
    rtol: float | None = eqx.field(static=True, default=None, kw_only=True)
    atol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=4096, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("rtol", "atol", "max_steps"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise ValueError(f"{name} must be positive, but is {value}.")

    @property
    def tolerances(self) -> tuple[float, float]:
        """rtol and atol, with the defaults of the working precision filled in."""
        rtol = self.rtol or (1e-9 if working_dtype() == np.float64 else 1e-5)
        return rtol, self.atol or rtol


class Sweep(_Integrating):
    """The default solver: sweeps whose time and memory grow linearly with the readings.

    The first four arguments matter only where a coefficient is a function of t, or a matrix is a
    linear `Signal`. Everything else is integrated exactly.

    Args:
        integrator: an adaptive diffrax solver; `Dopri8()` if None. Use `Kvaerno5()` if stiff.
        rtol: its relative tolerance; 1e-9 if None (1e-5 in 32-bit floats).
        atol: its absolute tolerance, in units of each quantity's natural size; `rtol` if None.
        max_steps: the most steps of one integration, which serves up to 64 gaps between times.
        tree: sweep long records in logarithmic depth. If None, everywhere but on a CPU.
        careful: if false, leave out the square-root sweeps. That halves the time to compile, and
            a problem that needs them fails with `lost_precision`.
    """

    tree: bool | None = eqx.field(static=True, default=None, kw_only=True)
    careful: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def uses_tree(self) -> bool:
        """`tree`, with the platform's default filled in."""
        return jax.default_backend() != "cpu" if self.tree is None else self.tree


class Dense(_Integrating):
    """One dense algebraic system in place of the sweeps: slow, plain, and good for checking.

    Its time is cubic in the number of readings times the number of states. It needs readings
    that determine the initial state. The arguments are the first four of `Sweep`.
    """


Solver: TypeAlias = Sweep | Dense


def as_solver(solver: Any) -> Solver:
    """The user's `solver` argument. A diffrax solver alone stands for `Sweep(solver)`."""
    if isinstance(solver, Solver):
        return solver
    if solver is None or (hasattr(solver, "step") and not isinstance(solver, type)):
        return Sweep(solver)
    raise ValueError(f"solver must be Sweep(...), Dense(...) or a diffrax solver, not {solver!r}.")
