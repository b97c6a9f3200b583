"""M dx/dt = A x with sparse matrices, and the spaces in which its solutions lie.

They are block Krylov spaces of (M - h A)^-1 M, so one factorisation serves all times and both
directions (van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix
exponential", 2006). Projection keeps a system stable if it loses energy in the inner product of M.
"""

import functools

import numpy as np
import scipy.sparse as sp

from ..numerics.krylov import Columns, Congruence, Krylov
from ..numerics.sparse import Solve, definite_solver, factorised, is_symmetric

_BAD_MASS = (
    "The mass of a model that is reduced must be positive definite. Take out the unknowns that "
    "have no mass, such as those that a boundary condition fixes, and tell a Probe by fixed=."
)
_MODES_IN_A_BLOCK = 8


class Equations:
    """The matrices, and their factors once they are needed.

    A structure, whose state is (u, du/dt), is rewritten so that M is its energy. That changes no
    solution as long as no force acts on the first half of the equations.

    Args:
        mass: M.
        A: A.
        forced: which equations have a force.
        horizon: the length of time for which solutions are wanted.
        step: h, about the shortest time over which they are.
    """

    def __init__(
        self, mass: sp.csr_array, A: sp.csr_array, forced: np.ndarray, horizon: float, step: float
    ) -> None:
        self.size, self.horizon, self._step = len(forced), horizon, step
        self._structure = _second_order(mass, A, forced)
        if self._structure is not None:
            half, (inertia, stiffness) = self.size // 2, self._structure
            energy = _made_definite(stiffness, inertia / horizon**2)
            mass = sp.csr_array(sp.block_diag([energy, inertia]))
            A = sp.csr_array(sp.vstack([sp.hstack([A[:half, :half], energy]), A[half:]]))
        self.mass, self.A, self.is_symmetric = mass, A, is_symmetric(mass)
        self.inner = mass if self.is_symmetric else sp.csr_array((mass + mass.T) / 2)
        self._divide = [definite_solver(self.inner, _BAD_MASS)] * 2
        if not self.is_symmetric:  # as after upwinding
            solve = factorised(mass, _BAD_MASS).solve
            self._divide = [solve, functools.partial(solve, trans="T")]

    @functools.cached_property
    def _shifted(self) -> Solve:
        message = f"A has the eigenvalue 1 / {self._step:g}, at which this model cannot be reduced."
        return factorised(self.mass - self._step * self.A, message).solve

    def rates(self, forces: Columns) -> Columns:
        """M^-1 forces."""
        return self._divide[0](forces)

    def forward(self, states: Columns) -> Krylov:
        """The space of the solutions that start from these states."""
        return Krylov(self.inner, states, lambda x: self._shifted(self.mass @ x))

    def adjoint(self, rows: Columns) -> Krylov:
        """The space of the adjoint's solutions for these rows, which are given as columns."""
        step = lambda z: self._shifted(self.mass.T @ z, trans="T")  # pyright: ignore
        return Krylov(self.inner, self._divide[1](rows), step)

    @functools.cached_property
    def slow_modes(self) -> "SlowModes":
        """The slowest modes of A's symmetric part, or a structure's lowest."""
        if self._structure is not None:
            return SlowModes(*self._structure, self.horizon**-2, halves=2)
        return SlowModes(self.inner, -(self.A + self.A.T) / 2, 0.1 / self.horizon, halves=1)


class SlowModes:
    """Ritz vectors of K v = value M v for the lowest values, by block Lanczos with a shift.

    With two `halves`, each serves once as a displacement and once as a velocity.
    """

    width = _MODES_IN_A_BLOCK

    def __init__(
        self, mass: sp.csr_array, stiffness: sp.csr_array, shift: float, halves: int
    ) -> None:
        solve = factorised(stiffness + shift * mass, "The slowest modes cannot be found.").solve
        self._random, self._halves = np.random.default_rng(0), halves
        self._modes = np.zeros((len(mass.diagonal()), 0))
        step = lambda x: solve(mass @ x)
        self._pool = Krylov(mass, step(self._noise(self.width)), step)
        self._stiffness = Congruence(stiffness.dot)

    def _noise(self, count: int) -> Columns:
        return self._random.standard_normal((len(self._modes), count))

    def ends_by(self, depth: int) -> bool:
        """There are always more."""
        return False

    def vectors(self, depth: int) -> Columns:
        """So many blocks of them. Those that an earlier call gave stay as they were."""
        known, count = self._modes.shape[1], depth * self.width // self._halves
        if count > known:
            pool = self._pool.vectors(5 * count // (2 * self.width) + 4)
            new = pool @ np.linalg.eigh(self._stiffness.on(pool))[1][:, known:count]
            # Where many modes are equally slow, the pool runs dry and any vector is as good.
            self._modes = np.hstack([self._modes, new, self._noise(count - known - new.shape[1])])
        modes = self._modes[:, :count]
        if self._halves == 1:
            return modes
        return np.kron(np.eye(2), modes)[:, np.arange(2 * count).reshape(2, -1).T.ravel()]


def _second_order(
    mass: sp.csr_array, A: sp.csr_array, forced: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array] | None:
    """The mass and the stiffness, if the second half of the state is the rate of the first."""
    half, odd = divmod(len(forced), 2)
    if odd or forced[:half].any() or A[:half, :half].count_nonzero():
        return None
    others = mass[:half, half:], mass[half:, :half], mass[:half, :half] - A[:half, half:]
    pair = sp.csr_array(mass[half:, half:]), sp.csr_array(-A[half:, :half])
    is_structure = not any(x.count_nonzero() for x in others) and all(map(is_symmetric, pair))
    return pair if is_structure and _is_definite(pair[1] + _rounding(pair[1])) else None


def _rounding(stiffness: sp.csr_array) -> sp.csr_array:
    diagonal = stiffness.diagonal()
    return sp.csr_array(sp.diags_array(np.where(diagonal > 0, 1e-14 * diagonal, 1e-300)))


def _made_definite(stiffness: sp.csr_array, more: sp.csr_array) -> sp.csr_array:
    """A rigid motion has no energy, so a structure that is free to move needs `more`."""
    is_held = _is_definite(stiffness - _rounding(stiffness))
    return stiffness if is_held else stiffness + more + _rounding(stiffness)


def _is_definite(matrix: sp.csr_array) -> bool:
    try:
        definite_solver(matrix, "")
    except ValueError:
        return False
    return True
