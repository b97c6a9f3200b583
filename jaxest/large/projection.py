"""Galerkin's projection of a large problem on a basis V: a small dense problem in x = V a."""

import functools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array, Float

from ..model.arrays import as_float
from ..model.mass import times
from ..model.matrices import Implicit, Sparse
from ..model.prior_base import MeanSquarePrior
from ..model.problem import Problem, mean_square_prior
from ..model.sensor_base import Sensor
from ..model.sensors import Points
from ..model.signals import Coefficient, Signal, sum_of, value_at
from ..model.system import Jumps, LinearSystem
from ..model.targets import Functional, StateAt, StateIntegral, Target
from ..operators.probe import Probe
from .choice import NeedsDenseMatrices
from .priors import (
    as_numpy,
    has_initial_field,
    principal_axes,
    projected_covariance,
    with_parts,
)
from .subspace import Subspace


class Projection:
    """The model on the first `size` vectors of a subspace.

    Its state is filled up to `padded` with states that stay at 0, so that several sizes share one
    compiled program. `targets` are the full model's, and `self.targets` their projections. With
    the states listed `backwards` the problem is the same, but is rounded differently.
    """

    def __init__(
        self,
        subspace: Subspace,
        targets: Sequence[Target],
        size: int,
        padded: int,
        *,
        backwards: bool = False,
    ) -> None:
        self._model, self._on = subspace.model, subspace.projections
        self.vectors = subspace.vectors[:, :size]
        self._pad = np.eye(padded, size)[:: -1 if backwards else 1]
        self.size, self.padded = size, padded
        self._divide = self._pad  # from V' times a force to the rate of the small state
        if not self._model.equations.is_symmetric:
            self._divide = self._pad @ np.linalg.inv(self._on["mass"].on(self.vectors))
        self._on_input = [w for w in map(_input_weight, targets) if w is not None]
        self.targets = tuple(map(self._target, targets))
        self._system, self._prior = self._system_and_prior()

    def problem(self, sensors: dict[str, Sensor], basis: Array | None = None) -> Problem:
        """The small problem with these sensors. Given the `basis`, probes stay probes."""
        small = {}
        for name, sensor in sensors.items():
            if sensor.feedthrough is not None and self._model.input_field is not None:
                raise NeedsDenseMatrices(f"sensor {name!r}: a feedthrough needs fewer inputs.")
            H, is_sampled = sensor.H, isinstance(sensor, Points)
            if not isinstance(H, Probe):
                H = self.rows(H)
            elif basis is not None:
                H = H._on(basis)
            elif callable(H.at) and not is_sampled:
                H = H._on(self.basis())
            else:
                H = H._times(self.vectors, self._pad.T, next(iter(sensor._times().values())))
            small[name] = eqx.tree_at(lambda s: s.H, sensor, H)
        return Problem(self._system, self._prior, small)

    def basis(self) -> Float[Array, "n padded"]:
        """The full model's state for each of the small one's."""
        return as_float(self.vectors @ self._pad.T, "the basis")

    def rows(self, H: Coefficient | Implicit) -> Coefficient:
        """H V."""
        return self._along(self._pad, H, -1)

    def lift(self, states: Float[Array, "... padded"]) -> Float[np.ndarray, "... n"]:
        """V a."""
        return np.asarray(states) @ self._pad @ self.vectors.T

    def lift_sigma(self, cov: Float[np.ndarray, "padded padded"]) -> Float[np.ndarray, " n"]:
        """The root of the diagonal of V cov V'."""
        if not np.isfinite(cov).all():
            return np.full(len(self.vectors), cov.diagonal().sum())
        weighted = self.vectors @ (self._pad.T @ cov @ self._pad)
        return np.sqrt(abs(np.einsum("nk,nk->n", weighted, self.vectors)))

    def lift_x0(self, x0: Float[Array, " _"]) -> Float[np.ndarray, " k"]:
        """The full model's estimate of x0: the least that has this projection."""
        model, prior = self._model, self._prior
        if not has_initial_field(model.problem):
            return np.asarray(x0)
        if prior._is_stationary:
            return self.lift(x0)
        centre = mean_square_prior(model.problem).x0
        centre = np.zeros(model.problem.system.initial_size) + (
            0 if centre is None else np.asarray(centre)
        )
        if model.initial_covariance is None:
            return centre
        inverse = principal_axes(self._initial_covariance)[1]
        moved = np.asarray(x0) - (0 if prior.x0 is None else np.asarray(prior.x0))
        adjoint = self.vectors @ (self._divide.T @ (inverse @ (inverse.T @ moved)))
        return centre + model.initial_shapes(adjoint[:, None])[:, 0]

    def lift_input(self, inputs: Float[Array, "N _"], ts: Float[Array, " N"]) -> np.ndarray:
        """The full model's estimate of the input at `ts`, likewise."""
        if self._model.input_field is None:
            return np.asarray(inputs)
        adjoint = self._divide.T @ (self._input_axes[1] @ np.asarray(inputs).T)[: self.padded]
        f0 = mean_square_prior(self._model.problem).f0
        centres = 0 if f0 is None else np.array([np.atleast_1d(value_at(f0, t)) for t in ts])
        return self._model.input_shapes(self.vectors @ adjoint).T + centres

    def _along(
        self, small: np.ndarray, coefficient: Coefficient | Implicit | np.ndarray, axis: int
    ) -> Coefficient:
        """`small` V' applied along the first or the last axis of a coefficient's value."""
        V = self.vectors
        if isinstance(coefficient, Sparse):
            rows = coefficient.matrix if axis else coefficient.matrix.T.tocsr()
            used = np.unique(rows.indices)
            found = rows[:, used] @ V[used] @ small.T
            return as_float(found if axis else found.T, "a projection")
        if isinstance(coefficient, Signal):
            axis = axis if axis else 1
            values = self._along(
                small, np.moveaxis(as_numpy(coefficient.values, "a Signal"), axis, -1), -1
            )
            return Signal(
                coefficient.ts, np.moveaxis(np.asarray(values), -1, axis), coefficient.hold
            )
        if callable(coefficient):
            return times(as_float(small @ V.T, "the basis"), coefficient, axis)
        values = np.moveaxis(as_numpy(coefficient, "A vector over all states"), axis, -1)
        return as_float(np.moveaxis(values @ V @ small.T, -1, axis), "a projection")

    def _state(self, states: np.ndarray) -> Coefficient:
        """The projection of states, which are columns."""
        return self._along(self._divide, self._model.equations.mass @ states, 0)

    @functools.cached_property
    def _initial_covariance(self) -> Float[np.ndarray, "padded padded"]:
        name = next(iter(mean_square_prior(self._model.problem)._weights()))
        covariance = projected_covariance(self._on["x0"].on(self.vectors), name)
        return self._divide @ covariance @ self._divide.T

    @functools.cached_property
    def _input_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """`principal_axes` of a field of inputs, as the small state and the targets feel it."""
        model, B = self._model, self._model.B
        assert model.input_field is not None and B is not None
        covariance = self._divide @ self._on["input"].on(self.vectors) @ self._divide.T
        if self._on_input:
            if mean_square_prior(model.problem).f0 is not None or any(
                map(callable, self._on_input)
            ):
                raise NeedsDenseMatrices(
                    "With many inputs, a target's weight on them must be constant, and f0 None."
                )
            weights = np.column_stack([as_numpy(w, "A target's weight") for w in self._on_input])
            spread = model.input_field.covariance(weights)
            cross = np.asarray(self._along(self._divide, B @ spread, 0))
            covariance = np.block([[covariance, cross], [cross.T, weights.T @ spread]])
        return principal_axes(projected_covariance(covariance, "The input's covariance"))

    def _target(self, target: Target) -> Target:
        if isinstance(target, StateAt | StateIntegral):
            return eqx.tree_at(lambda x: x.c, target, self.rows(target.c))
        problem, weight = self._model.problem, _input_weight(target)
        if weight is not None and self._model.input_field is not None:
            row = self.padded + next(i for i, w in enumerate(self._on_input) if w is weight)
            target = eqx.tree_at(_input_weight, target, as_float(self._input_axes[0][row], "w"))
        if isinstance(target, Functional) and target.a is not None and has_initial_field(problem):
            if problem.system.C is not None:
                raise NeedsDenseMatrices("With so many columns in C, ask for StateAt(c, t0).")
            target = eqx.tree_at(lambda x: x.a, target, self.rows(target.a))
        return target

    def _system_and_prior(self) -> tuple[LinearSystem, MeanSquarePrior]:
        model, V, pad = self._model, self.vectors, self._pad
        system, prior = model.problem.system, mean_square_prior(model.problem)
        changes: dict[str, object] = {}
        idle = np.eye(len(pad)) - pad @ pad.T
        A = self._divide @ self._on["A"].on(V) @ pad.T - idle / model.equations.horizon
        force = lambda x: None if x is None else self._along(self._divide, x, 0)
        known, jumps, C = force(system.known), system.jumps, None
        if model.input_field is None:
            B = force(system.B)
        else:
            if prior.f0 is not None:
                assert model.B is not None
                known = sum_of(known, self._along(self._divide, _driven(model.B, prior.f0), 0))
            B, prior, changes["f0"] = self._input_axes[0][: len(pad)], model.input_field.prior, None
        if jumps is not None:
            jumps = Jumps(jumps.ts, np.asarray(self._state(np.asarray(jumps.sizes).T)).T)
        if not has_initial_field(model.problem):
            C = self._state(model.initial_state(np.eye(system.initial_size)))
        else:
            if (centre := model.initial_centre) is not None:
                changes["x0"] = self._state(centre)
            if prior._is_set:
                spread = self._initial_covariance + idle * self._initial_covariance.max()
                inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(spread), np.eye(len(pad)))
                changes["Q0"] = (inverse + inverse.T) / 2
            elif not prior._is_stationary:
                changes["P0"] = (
                    0.0 if model.initial_covariance is None else self._initial_covariance
                )
        times = {"t0": system.t0, "t1": system.t1, "breaks": system.breaks}
        small = LinearSystem(A, B, C=C, known=known, jumps=jumps, **times)
        return small, with_parts(prior, **changes)


def _input_weight(target: Target) -> Coefficient | None:
    return target.l0 if isinstance(target, Functional) else getattr(target, "w", None)


def _driven(B: sp.csr_array, f0: Coefficient) -> Coefficient:
    """B f0, for a field of inputs."""
    ones = np.ones(B.shape[1])  # pyright: ignore[reportOptionalSubscript]
    if isinstance(f0, Signal):
        values = np.asarray(f0.values).reshape(len(f0.ts), -1) * ones
        return Signal(f0.ts, (B @ values.T).T, f0.hold)
    if callable(f0):
        raise NeedsDenseMatrices("With many inputs, f0 must be constant or a Signal.")
    return B @ (as_numpy(f0, "f0") * ones)
