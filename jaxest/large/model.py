"""A large problem, checked, with its equations and the spaces that hold its answers."""

import copy
import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..model.checks import Checks
from ..model.prepare import has_limits_or_outliers, with_array_leaves
from ..model.prior_base import Prior
from ..model.problem import Problem, mean_square_prior
from ..model.system import LinearSystem
from ..model.targets import Target
from ..numerics.krylov import Columns
from ..numerics.tolerances import is_single
from ..operators.probe import Probe
from .choice import NeedsDenseMatrices
from .directions import (
    Directions,
    count_of,
    directions_of,
    independent,
    joined,
    sensor_rows,
    target_rows,
)
from .equations import Equations
from .priors import (
    as_numpy,
    as_sparse,
    has_initial_field,
    initial_covariance,
    input_field,
)


class Space(Protocol):
    """Vectors that come in blocks of some `width`, the most important first."""

    width: int

    def vectors(self, depth: int) -> Columns:
        """The first `depth` blocks."""
        ...

    def ends_by(self, depth: int) -> bool:
        """Whether those are all."""
        ...


def checked_large(problem: Problem, checks: Checks) -> Problem:
    """`problem`, converted and checked, with its matrices as they were given."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}.")
    if not (isinstance(problem.system, LinearSystem) and problem.is_linear):
        raise NeedsDenseMatrices("Only a linear problem with a LinearSystem can be reduced.")
    if problem.has_hard_bounds:
        raise NeedsDenseMatrices("Hard bounds would not hold on a reduced model.")
    if has_limits_or_outliers(problem):
        raise NeedsDenseMatrices(
            "A model is reduced without constraints, and with White noise in place of Huber or "
            "StudentT. Give those to the reduced problem: a Polytope on rows of its `basis` limits "
            "the field at those nodes."
        )
    if is_single():
        raise NeedsDenseMatrices(
            "A model can be reduced only in 64-bit floats: call "
            "jax.config.update('jax_enable_x64', True) before you build it."
        )
    problem = with_array_leaves(problem)
    problem.check(checks)
    checks.refuse("t1 must be finite", lambda t1: t1 == np.inf, problem.system.t1)
    return problem


class SparseModel:
    """The system and the prior of a checked problem, ready to be projected.

    The adjoint's space of the sensors and targets holds every answer about them, however rich the
    unknowns. The space of the sources holds the state itself, and so serves any sensor.
    """

    def __init__(self, problem: Problem) -> None:
        system, n = problem.system, problem.system.state_size
        assert isinstance(system, LinearSystem)
        self.problem, self.input_field = problem, input_field(problem)
        self.initial_covariance = (
            initial_covariance(problem) if has_initial_field(problem) else None
        )
        window = (system.t0, system.t1)
        self.B = None if self.input_field is None else as_sparse(system.B, n, "B")
        self._forces = [
            directions_of(x, n, window, 0) for x in (system.B, system.known) if x is not None
        ]
        forced = sum(
            (np.ones(n) if x is None else abs(x).sum(axis=0) for x in self._forces), np.zeros(n)
        )
        matrices = as_sparse(system.mass, n, "mass"), as_sparse(system.A, n, "A")
        self.equations = Equations(*matrices, forced > 0, *_time_scales(problem))

    @functools.cached_property
    def _sources(self) -> tuple[sp.csr_array, sp.csr_array, bool]:
        """The forces and the states that can be listed, and whether there are more."""
        system, n = self.problem.system, self.equations.size
        states = [] if system.jumps is None else [np.asarray(system.jumps.sizes)]
        if not has_initial_field(self.problem):
            states.append(self.initial_state(np.eye(system.initial_size)).T)
        elif (centre := self.initial_centre) is not None:
            states.append(centre)
        states = [independent(x.reshape(-1, n)) for x in states]
        parts = [[joined([x], n) for x in kind] for kind in (self._forces, states)]
        has_more = any(x is None for kind in parts for x in kind)
        listed = [
            sp.vstack([sp.csr_array((0, n)), *(x for x in xs if x is not None)]) for xs in parts
        ]
        return sp.csr_array(listed[0]), sp.csr_array(listed[1]), has_more

    @property
    def initial_centre(self) -> np.ndarray | None:
        """The centre of the state at t0, for an initial field."""
        system, x0 = self.problem.system, mean_square_prior(self.problem).x0
        if x0 is None:
            return None
        return self.initial_state(as_numpy(x0, "x0") * np.ones(system.initial_size))

    def initial_state(self, x0: np.ndarray, transposed: bool = False) -> np.ndarray:
        """C x0, or C' x0."""
        if (C := self.problem.system.C) is None:
            return x0
        C = as_sparse(C, 0, "C") if C.ndim == 2 else np.asarray(C)[:, None]
        return (C.T if transposed else C) @ x0

    def initial_shapes(self, adjoint: Columns) -> Columns:
        """P0 C' M' z: how the estimate of x0 follows the adjoint z at t0."""
        assert self.initial_covariance is not None
        return self.initial_covariance(self.initial_state(self.equations.mass.T @ adjoint, True))

    def input_shapes(self, adjoint: Columns) -> Columns:
        """V B' z: how the estimate of a field of inputs follows the adjoint."""
        assert self.input_field is not None and self.B is not None
        return self.input_field.covariance(self.B.T @ adjoint)

    def with_prior(self, prior: Prior) -> "SparseModel":
        """This model with another prior for its few inputs."""
        other = copy.copy(self)
        other.problem = Problem(self.problem.system, prior)
        return other

    def _forward(self, *more: np.ndarray) -> Space:
        """The space of the sources that can be listed, and of further states."""
        forces, states, _ = self._sources
        rates = self.equations.rates(forces.T.toarray())
        return self.equations.forward(np.column_stack([rates, states.T.toarray(), *more]))

    def for_path_from(self, state: np.ndarray) -> list[Space]:
        """Spaces that hold the paths from one initial state, whatever the inputs are."""
        return [self._forward(state), *([self.equations.slow_modes] if self._sources[2] else [])]

    @property
    def _is_open(self) -> bool:
        """Whether the sources are too many to list."""
        return self._sources[2] or self.initial_covariance is not None

    @functools.cached_property
    def sources(self) -> list[Space]:
        """Spaces that hold the state, whatever the unknowns are."""
        return [self._forward(), *([self.equations.slow_modes] if self._is_open else [])]

    def adjoint(self, rows: Directions) -> list[Space]:
        """Spaces that hold every answer about these rows."""
        return self.sources if rows is None else [self.equations.adjoint(rows.T.toarray())]

    def for_any_sensor(self, targets: Sequence[Target]) -> list[Space]:
        """Spaces that hold the answers about `targets`, wherever the sensors are."""
        rows = target_rows(self.problem, targets)
        return self.sources + ([] if rows is None else self.adjoint(rows))

    def for_moving_probes(self, targets: Sequence[Target]) -> list[Space]:
        """The same, for the problem's sensors. Those that are not probes keep their rows."""
        fixed = [x for x in self.problem.sensors.values() if not isinstance(x.H, Probe)]
        rows = sensor_rows(fixed, self.equations.size) if self._is_open else None
        return self.for_any_sensor(targets) + ([] if rows is None else self.adjoint(rows))

    def for_sensors_of(
        self, problem: Problem, targets: Sequence[Target], with_slopes: bool = False
    ) -> list[Space]:
        """The narrowest spaces that hold the answers about `targets` with these sensors."""
        sensors = sensor_rows(problem.sensors.values(), self.equations.size, with_slopes)
        rows = joined([sensors, target_rows(problem, targets)], self.equations.size)
        sources = np.inf if self._is_open else sum(map(count_of, self._sources[:2]))
        return self.adjoint(rows) if count_of(rows) <= sources else self.for_any_sensor(targets)


def _time_scales(problem: Problem) -> tuple[float, float]:
    """The horizon, and a step between it and the usual gap between readings."""
    system, sensors = problem.system, problem.sensors.values()
    horizon = float(as_numpy(system.t1, "t1") - as_numpy(system.t0, "t0"))
    gaps = [np.diff(np.unique(as_numpy(x.ts, "ts"))) for x in sensors if hasattr(x, "ts")]  # pyright: ignore
    gap = min((np.median(x) for x in gaps if x.size), default=horizon / 100)
    return horizon, float(np.sqrt(np.clip(gap / horizon, 1e-3, 0.1)) * horizon / 5)
