"""The solvers that a user can choose, and their settings."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import numpy as np

from ..model.arrays import working_dtype
from ..model.results import RESULTS, is_result
from ..numerics.loops import Chunks
from ..numerics.ode import Method
from ..runtime.jit import Answer, Function, compiled, is_direct_call, is_small


class _Integrating(eqx.Module):
    integrator: Any = eqx.field(static=True, default=None)
    rtol: float | None = eqx.field(static=True, default=None, kw_only=True)
    atol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=4096, kw_only=True)
    always_integrate: bool = eqx.field(static=True, default=False, kw_only=True)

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
    """The default solver: a Kalman filter and smoother, in time and memory linear in the readings.

    The first four arguments matter only where a coefficient is a function of t, or a matrix is a
    linear `Signal`. Everything else is integrated exactly, unless `always_integrate` is true.

    Args:
        integrator: an adaptive diffrax solver; `Dopri8()` if None. Use `Kvaerno5()` if stiff.
        rtol: its relative tolerance; 1e-9 if None (1e-5 in 32-bit floats).
        atol: its absolute tolerance, in units of each quantity's natural size; `rtol` if None.
        max_steps: the most steps of one integration, which serves up to 64 gaps between times.
        always_integrate: use the integrator for constant matrices too, for example as a check.
        tree: sweep long records in logarithmic depth. If None, everywhere but on a CPU.
        careful: if false, use the covariance form alone. A long record then compiles sooner under
            jit, and a problem that needs the square-root form fails with `lost_precision`.
    """

    tree: bool | None = eqx.field(static=True, default=None, kw_only=True)
    careful: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def uses_tree(self) -> bool:
        """`tree`, with the platform's default filled in."""
        return jax.default_backend() != "cpu" if self.tree is None else self.tree


class Attempt(Sweep):
    """A `Sweep` in a direct call, which compiles one form of the filter at a time.

    The first attempt takes the covariance form. If that loses precision, the second takes the
    square-root form. A `small` call is compiled with little optimisation.
    """

    second: bool = eqx.field(static=True, default=False, kw_only=True)
    small: bool = eqx.field(static=True, default=False, kw_only=True)


class FewSteps(Sweep):
    """A `Sweep` for many states that keeps a few distinct steps, and fails if there are more.

    It has no square-root form and no derivative. inference/few_steps.py falls back from it.
    """


class Dense(_Integrating):
    """One dense algebraic system in place of the sweeps: slow, plain, and good for checking.

    Its time is cubic in the number of readings times the number of states. It needs readings
    that determine the initial state. The arguments are the first five of `Sweep`.
    """


Solver: TypeAlias = Sweep | Dense


def as_solver(solver: Any) -> Solver:
    """The user's `solver` argument. A diffrax solver alone stands for `Sweep(solver)`."""
    if isinstance(solver, Solver):
        return solver
    if solver is None or (hasattr(solver, "step") and not isinstance(solver, type)):
        return Sweep(solver)
    raise ValueError(f"solver must be Sweep(...), Dense(...) or a diffrax solver, not {solver!r}.")


def method_of(solver: Solver) -> Method:
    """How a solver integrates."""
    import diffrax  # slow to import, and constant coefficients never need it

    return Method(solver.integrator or diffrax.Dopri8(), *solver.tolerances, solver.max_steps)


def chunks_of(solver: Sweep) -> Chunks:
    """How a solver cuts a long record."""
    if solver.uses_tree:
        return Chunks.TREE
    return Chunks.NONE if isinstance(solver, Attempt) and solver.small else Chunks.WIDE


def settings_of(solver: Sweep) -> dict[str, Any]:
    """The arguments that make a `Sweep` like this one."""
    return {field.name: getattr(solver, field.name) for field in dataclasses.fields(Sweep)}


@functools.lru_cache(maxsize=64)
def attempts_of(solver: Solver, small: bool = False) -> tuple[Solver, ...]:
    """The solvers that a direct call tries in turn, while each loses precision."""
    if type(solver) is not Sweep or not solver.careful:
        return (solver,)
    settings = settings_of(solver) | {"small": small}
    return Attempt(**settings), Attempt(**settings, second=True)


def first_precise(answers: Iterator[Answer], result_of: Callable[[Answer], RESULTS]) -> Answer:
    """The first answer that has not lost precision, or else the last. No further one is made."""
    answer = next(answers)
    while is_result(result_of(answer), RESULTS.lost_precision):
        if (following := next(answers, None)) is None:
            break
        answer = following
    return answer


def compiled_estimator(function: Function) -> Function:
    """`compiled`, for a function that takes a solver and returns a value and its `RESULTS`.

    In a direct call, the square-root fallback is compiled only if the first attempt needs it.
    """
    run, run_large = compiled(function), compiled(function, small=0)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if any(isinstance(x, FewSteps) for x in arguments):  # few numbers can mean much work
            return run_large(*arguments)
        if not is_direct_call(arguments):
            return run(*arguments)
        place = next(i for i, x in enumerate(arguments) if isinstance(x, Solver))
        run_with = lambda solver: run(*arguments[:place], solver, *arguments[place + 1 :])
        attempts = attempts_of(arguments[place], is_small(arguments))
        return first_precise(map(run_with, attempts), lambda found: found[1])

    return cast(Function, call)
