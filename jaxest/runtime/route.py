"""A user's solver, with the choices that the runtime makes for one run of the engine."""

import dataclasses
import enum

import equinox as eqx
import jax

from ..numerics.loops import Chunks
from ..numerics.ode import Integrator
from .plain import short_cuts
from .solvers import Dense, Solver, SolverLike, Sweep


class Form(enum.Enum):
    """Which form of the filter a program holds."""

    EITHER = enum.auto()  # covariances, and square roots where those have lost digits
    COVARIANCE = enum.auto()
    SQUARE_ROOT = enum.auto()
    GAINS = enum.auto()  # for many states and few distinct steps; it has no derivative
    DENSE = enum.auto()


class Paths(enum.Enum):
    """How the default solver integrates. A direct call tries these in turn on a nonlinear path."""

    EXPLICIT = enum.auto()
    STIFF = enum.auto()
    LONG = enum.auto()  # explicit, with room for many more steps


_MORE_STEPS = 16


class Route(eqx.Module):
    """All that is static about one run of the engine."""

    solver: Solver = eqx.field(static=True)
    form: Form = eqx.field(static=True)
    chunks: Chunks = eqx.field(static=True)
    paths: Paths = eqx.field(static=True, default=Paths.EXPLICIT)
    # If false, the caller judges the covariance form's rounding, by comparing several answers.
    judges_rounding: bool = eqx.field(static=True, default=True)

    def using(self, **choices: Form | Chunks | Paths | bool) -> "Route":
        """This route with other choices."""
        return dataclasses.replace(self, **choices)

    @property
    def rtol(self) -> float:
        """The relative tolerance of integrations."""
        return self.solver.tolerances[0]

    @property
    def linearises_once(self) -> bool:
        """Whether the extended filter is the textbook's."""
        return isinstance(self.solver, Sweep) and self.solver.linearise_once

    @property
    def integrator(self) -> Integrator:
        """How equations with varying coefficients are integrated."""
        import diffrax  # slow to import, and constant coefficients never need it

        solver = self.solver
        default = diffrax.Kvaerno5() if self.paths is Paths.STIFF else diffrax.Dopri8()
        return Integrator(
            solver.integrator or default,
            *solver.tolerances,
            max_steps=solver.max_steps * (_MORE_STEPS if self.paths is Paths.LONG else 1),
            controller=solver.controller,
            by_diffeqsolve=bool(solver.integrator or solver.controller or solver.always_integrate),
        )


def as_route(solver: "SolverLike | Route") -> Route:
    """The route for a user's `solver`. A diffrax solver alone stands for `Sweep(solver)`."""
    if isinstance(solver, Route):
        return solver
    if isinstance(solver, Dense):
        return Route(solver, Form.DENSE, Chunks.NONE)
    if not isinstance(solver, Sweep):
        if solver is not None and (isinstance(solver, type) or not hasattr(solver, "step")):
            raise ValueError(
                f"solver must be Sweep(...), Dense(...) or a diffrax solver, not {solver!r}."
            )
        solver = Sweep(solver)
    as_tree = jax.default_backend() != "cpu" if solver.tree is None else solver.tree
    chunks = Chunks.TREE if as_tree else Chunks.WIDE
    form = Form.EITHER if solver.careful else Form.COVARIANCE
    return Route(solver, form, chunks if short_cuts.value else Chunks.NONE)
