"""The joint covariance of the candidates' readings and the targets, given the other sensors.

A backward information filter takes in the other sensors. Given their readings the state is still
a Markov chain, with another F and G, and one forward pass along that chain gives every covariance.
The model and its letters are those of engine/kalman/model.py.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...engine import Diagnostics, discretise
from ...model.checks import Checks
from ...model.problem import Problem, mean_square_prior, sampled_sensors
from ...model.request import Request
from ...model.sensor_base import channels
from ...model.targets import Target
from ...numerics.tolerances import rank_tolerance
from ...runtime.compile import compiled
from ...runtime.results import RESULTS
from ...runtime.route import Route

Matrix: TypeAlias = Float[np.ndarray, "rows columns"]


class Readings(NamedTuple):
    """m channels read N times, and K targets. Each reading is scaled so that its noise is 1.

    With the readings of a set, the targets' error matrix is prior - cross' (cov + I)^-1 cross.
    """

    cov: Float[np.ndarray, "m N m N"]  # of the readings without that noise
    cross: Float[np.ndarray, "m N K"]  # of the readings with the targets
    prior: Float[np.ndarray, "K K"]  # of the targets, with none of the candidates

    def among(self, members: Int[np.ndarray, " k"]) -> "Readings":
        """The same for these channels alone."""
        cov = self.cov[members].take(members, axis=2)
        return Readings(cov, self.cross[members], self.prior)


class _Model(NamedTuple):
    """A discretised problem with its S steps first. Step k ends with reading k, at node k + 1."""

    prior: Float[np.ndarray, "n n"]
    F: Float[np.ndarray, "S n n"]
    G: Float[np.ndarray, "S n n"]
    J: Float[np.ndarray, "S n n"] | None
    H: Float[np.ndarray, "S m n"]
    R: Float[np.ndarray, "S m #m"]
    effort: Float[np.ndarray, " S"]
    b: Float[np.ndarray, "S+1 n K"]
    r: Float[np.ndarray, "S+1 n K"]
    constant: Float[np.ndarray, "K K"]


@compiled
def _discretised(
    problem: Problem, request: Request, invalid: Bool[Array, ""], route: Route
) -> tuple[tuple[Array | None, ...], dict[str, Int[Array, " N"]], RESULTS]:
    """The fields of `_Model`, and the steps at which each sampled sensor reads."""
    found = discretise(problem, request, route)
    model, (b, r, _) = found.model, found.sources
    stacks = model.F, model.G, model.J, model.H, model.R, model.effort, b, r
    stacks = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), stacks)
    steps = {name: found.timeline.nodes_of(("reading", name)) for name in found.samples}
    result = found.result(invalid, Diagnostics(jnp.array(False), jnp.array(False)))
    return (model.prior, *stacks, found.constant), steps, result


def _least_eigenvalue(matrix: Matrix) -> float:
    """That of a symmetric matrix scaled to a unit diagonal; 0 if the diagonal has a 0."""
    variances = np.diagonal(matrix)
    if not np.all(variances > 0):
        return 0.0
    return np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variances, variances)))[0]


def is_singular(matrix: Matrix) -> bool:
    """Whether a positive semidefinite matrix is singular to rounding, whatever its units."""
    return not _least_eigenvalue(matrix) > rank_tolerance()


def _whitened(model: _Model, step: int, m: int, name: str) -> tuple[Matrix, Matrix | None]:
    """A reading's rows, scaled so that its noise is I + shared, and that semidefinite `shared`.

    Counting the shared part as signal leaves independent noise, which a set of channels can take
    its part of (Liu et al. 2016). It is None if the channels are independent already.
    """
    R = model.R[step, :m, :m] / model.effort[step]
    variances = R[:, 0] if R.shape[1] == 1 else np.diagonal(R)
    is_diagonal = np.count_nonzero(R) == np.count_nonzero(variances)
    own = float(np.all(variances > 0)) if is_diagonal else _least_eigenvalue(R)
    if not own > rank_tolerance():
        raise ValueError(
            f"sensor {name!r} has a channel, or a combination of channels, with no noise. "
            "select_sensors needs a positive definite noise: give each channel a small variance."
        )
    scale = 1 / np.sqrt(own * variances)
    shared = None if is_diagonal else scale[:, None] * R * scale - np.eye(m)
    return scale[:, None] * model.H[step, :m], shared


def _step_back(
    model: _Model, k: int, information: Matrix, pull: Matrix
) -> tuple[tuple[Matrix, Matrix, Matrix], Matrix, Matrix]:
    """Step k's F, G and shift given later readings, and the information and pull at its start."""
    F, G, n = model.F[k], model.G[k], len(information)
    shift = G @ pull + model.b[k + 1]
    if information.any():
        solved = np.linalg.solve(np.eye(n) + G @ information, np.hstack([F, G, shift]))
        F, G, shift = np.split(solved, [n, 2 * n], axis=1)
        pull, information = pull - information @ shift, model.F[k].T @ information @ F
    information = information if model.J is None else information + model.J[k]
    return (F, G, shift), information, model.F[k].T @ pull + model.r[k]


def _given_the_others(
    model: _Model, others: dict[int, Matrix], prior_is_information: bool
) -> tuple[list[tuple[Matrix, Matrix]], Matrix, list[Matrix], Matrix]:
    """Each step's (F, G), the covariance of x0, each node's with the targets, and the targets' own.

    All are conditional on the whitened rows in `others` and on the continuous sensors. The adjoint
    at a node is z = pull - information x.
    """
    eye, chain, backward = np.eye(len(model.prior)), [], []
    information, pull = 0 * eye, model.r[-1]
    for k in reversed(range(len(model.F))):
        if k in others:
            information = information + others[k].T @ others[k]
        backward.append((information, pull))
        step, information, pull = _step_back(model, k, information, pull)
        chain.append(step)

    if not prior_is_information:
        start = np.linalg.solve(eye + model.prior @ information, model.prior)
    elif is_singular(model.prior + information):
        raise ValueError(
            "The prior is diffuse: neither it nor the other sensors bound every direction of the "
            "start, so many sets have no finite cost. select_sensors needs a finite spread, which "
            "may be wide: give a positive definite Q0 (and Q1 beside Q2), or use best_subset."
        )
    else:
        start = np.linalg.inv(model.prior + information)

    x = [start @ pull]
    errors = model.constant + model.r[0].T @ x[0]
    for k, (F, _, shift) in enumerate(reversed(chain)):
        x.append(F @ x[-1] + shift)
        information, pull = backward[-1 - k]
        errors = errors + model.r[k + 1].T @ x[-1] + model.b[k + 1].T @ (pull - information @ x[-1])
    return [(F, G) for F, G, _ in reversed(chain)], start, x, (errors + errors.T) / 2


def _covariance(
    chain: list[tuple[Matrix, Matrix]], P: Matrix, rows: dict[int, tuple[Matrix, Matrix | None]]
) -> Float[np.ndarray, "m N m N"]:
    """The covariance of the readings in `rows`, by step, along a chain that starts from P."""
    m, N = len(next(iter(rows.values()))[0]), len(rows)
    cov, earlier = np.empty((m, N, m, N)), np.empty((0, len(P)))  # earlier readings with the state
    since, i = None, 0  # the transition since the last reading
    for k, (F, G) in enumerate(chain[: max(rows) + 1]):
        P, since = F @ P @ F.T + G, F if since is None else F @ since
        if k in rows:
            (H, shared), P = rows[k], (P + P.T) / 2
            earlier = np.vstack([earlier @ since.T, H @ P])
            blocks = (earlier @ H.T).reshape(i + 1, m, m)
            blocks[i] = (blocks[i] + blocks[i].T) / 2 + (0 if shared is None else shared)
            cov[:, : i + 1, :, i] = blocks.transpose(1, 0, 2)
            cov[:, i, :, : i + 1] = blocks.transpose(2, 1, 0)
            since, i = None, i + 1
    return cov


def readings_of(
    problem: Problem, targets: tuple[Target, ...], name: str, checks: Checks, route: Route
) -> Readings:
    """The `Readings` of the channels of the sensor `name`, in a checked problem."""
    request = Request(targets=targets, missing={})
    arrays, steps, result = _discretised(problem, request, checks.failed, route)
    arrays = checks.finish(arrays, result, throw=True)
    try:
        model = _Model(*jax.tree.map(lambda x: np.asarray(x, float), arrays))
    except jax.errors.TracerArrayConversionError:
        raise ValueError("Call select_sensors directly, and not under jit, vmap or grad.") from None

    rows, others = {}, {}
    for key, sensor in sampled_sensors(problem).items():
        for k in sorted(k for k in np.asarray(steps[key]).tolist() if model.effort[k] > 0):
            H, shared = _whitened(model, k, channels(sensor), key)
            if key == name:
                rows[k] = H, shared
            elif shared is None:
                others[k] = H
            else:
                others[k] = np.linalg.solve(np.linalg.cholesky(shared + np.eye(len(H))), H)
    if not rows:
        raise ValueError(
            f"sensor {name!r} takes no reading: give it a time with an effort above 0."
        )
    chain, start, x, errors = _given_the_others(model, others, mean_square_prior(problem)._is_set)
    cross = np.stack([H @ x[k + 1] for k, (H, _) in rows.items()], axis=1)
    return Readings(_covariance(chain, start, rows), cross, errors)
