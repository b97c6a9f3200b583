"""A basis that grows from several spaces, with the full model's matrices projected on it."""

import copy
from typing import TypeAlias

from ..numerics.krylov import Columns, Congruence, Krylov, OrthonormalBasis
from .model import Space, SparseModel

Depths: TypeAlias = dict[Space, int]  # how many blocks of each


class Subspace:
    """A basis that grows, with the projections on it that are worth keeping."""

    def __init__(self, model: SparseModel) -> None:
        self.model, mass, A = model, model.equations.mass, model.equations.A
        self._basis, self._taken = OrthonormalBasis(model.equations.inner), {}
        self.projections = {
            "A": Congruence(A.dot, A.T.dot),
            "mass": Congruence(mass.dot, mass.T.dot),
            "x0": Congruence(lambda x: mass @ model.initial_state(model.initial_shapes(x))),
            "input": Congruence(lambda x: model.B @ model.input_shapes(x)),  # pyright: ignore
        }

    @property
    def vectors(self) -> Columns:
        """V."""
        return self._basis.vectors

    def copy(self) -> "Subspace":
        """One that grows apart from this one."""
        other = copy.copy(self)
        other._basis, other._taken = (
            OrthonormalBasis(self._basis.inner, self.vectors),
            {**self._taken},
        )
        other.projections = {name: copy.copy(x) for name, x in self.projections.items()}
        return other

    def grow(self, depths: Depths) -> None:
        """Take in the first blocks of each space."""
        for space, depth in depths.items():
            vectors, taken = space.vectors(depth), self._taken.get(space, 0)
            self._taken[space] = max(taken, vectors.shape[1])
            if isinstance(space, Krylov) and len(self._taken) == 1 and vectors.shape[1] >= taken:
                self._basis = OrthonormalBasis(self._basis.inner, vectors)  # which it is already
            else:
                self._basis.add(vectors[:, taken:])
