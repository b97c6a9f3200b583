"""The iterated update of the extended filter, by damped Gauss-Newton steps.

It seeks the most plausible path from the last reading to this one. So the reading is linearised
about the updated state, and the prediction about the smoothed state at the last reading
(Wishner, Tabaczynski and Athans, 1969). The first step is the textbook's update.

With m and P the moments at the last reading, a trial path starts at m + P mu, and the process noise
adds G nu at its end. Its cost is mu' P mu + nu' G nu + r' R^-1 r, for the reading's residual r.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..engine import FilterState, update
from ..numerics.batched import decorrelate, eye, matmul, matvec, solve, symmetrise
from ..numerics.loops import scan_short, tree_where
from ..numerics.tolerances import half_precision
from .moment_equations import Flow

MOST_TRIALS = 48
_STALLED = 1e-4  # of a sigma: a step so short that does not help is at a kink, or in the noise


class Reading(NamedTuple):
    """A reading, linearised about one state."""

    predicted: Float[Array, " m"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    residual: Float[Array, " m"]  # 0 where it is off
    off: Bool[Array, " m"]


class Prediction(NamedTuple):
    """What the filter expected of a reading before it took it, by the last linearisation."""

    mean: Float[Array, "... m"]
    cov: Float[Array, "... m m"]
    gain: Float[Array, "... n m"]


class Updated(NamedTuple):
    """The moments after a reading, and what the filter records of it."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    misfit: Float[Array, ""]  # the squared innovation, in standard deviations
    log_density: Float[Array, ""]
    shrinkage: Float[Array, ""]  # the largest ratio of a predicted variance to that of the noise
    channels: Int[Array, ""]  # how many were read
    prediction: Prediction

    @property
    def is_read(self) -> Bool[Array, "..."]:
        """Whether any was."""
        return self.channels > 0


class Trial(NamedTuple):
    """A path that was tried, and the Gauss-Newton step from it."""

    point: Float[Array, "2 n"]  # mu and nu
    step: Float[Array, "2 n"]
    length: Float[Array, ""]  # of the step, in standard deviations
    prior_cost: Float[Array, ""]
    residual: Float[Array, " m"]
    weight: Float[Array, "m m"]  # R^-1, which for relative noise depends on the path
    updated: Updated

    def cost(self, weight: Array) -> Float[Array, ""]:
        """The cost, under this inverse of R."""
        return self.prior_cost + jnp.sum(self.residual * matvec(weight, self.residual))


def _one_channel(state: FilterState, channel: tuple[Array, ...]) -> tuple[FilterState, None]:
    h, d, e = (x[None] for x in channel)
    return update(state, h, d, e, jnp.ones(()), joseph=True)[0], None


def try_path(
    point: Array, flow: Flow, before: Array, read: Callable[[Array], Reading], tolerance: float
) -> Trial:
    """The trial at `point`, whose path has this `flow`. `before` is P at the last reading.

    If its step is longer than `tolerance`, the update stays on the trial path.
    """
    (mu, nu), P = point, flow.covariance(before)
    start, noise = matvec(before, mu), matvec(flow.G, nu)
    x, moved = flow.x + noise, matvec(flow.F, start) + noise
    predicted, H, R, residual, off = read(x)
    PH = matmul(P, H.T)
    S = symmetrise(matmul(H, PH)) + R
    S_read, R_read = (jnp.where(off[:, None] | off, eye(M), M) for M in (S, R))
    h = jnp.where(off[:, None], 0.0, H)
    innovation = residual + matvec(h, moved)

    # The engine's update acts on the distance from the predicted mean.
    E, d = decorrelate(R_read)
    state = FilterState(P, jnp.zeros((len(x), 1)), jnp.zeros((1, 1)), jnp.zeros(()))
    channels = matmul(E, h), d, matmul(E, innovation[:, None])
    (cov, change, quadratic, logdet), _ = scan_short(_one_channel, state, channels)
    solved = solve(S_read, jnp.hstack([innovation[:, None], jnp.where(off[:, None], 0.0, PH.T)]))[0]
    pull = matvec(h.T, solved[:, 0])
    step, change = jnp.stack([matvec(flow.F.T, pull), pull]) - point, change[:, 0] - moved

    # A state that a reading fixes is known as well as the integration allows.
    sigma = jnp.sqrt(jnp.abs(jnp.diag(cov))) + 1e-3 * (jnp.abs(x) + jnp.sqrt(jnp.abs(jnp.diag(P))))
    at_end = jnp.max(jnp.where(change == 0, 0.0, jnp.abs(change) / sigma))
    at_start = jnp.sqrt(jnp.abs(jnp.sum(step[0] * matvec(before, step[0]))))
    length = lax.stop_gradient(jnp.maximum(at_end, at_start))
    weight = solve(R_read + half_precision() * (R_read == 0) * eye(R) * S_read, eye(R))[0]
    prior_cost, converged = jnp.sum(mu * start + nu * noise), length <= tolerance
    cost = prior_cost + jnp.sum(residual * matvec(weight, residual))
    misfit = jnp.where(converged, -quadratic[0, 0], cost)
    updated = Updated(
        mean=x + jnp.where(converged, change, 0.0),
        cov=cov,
        misfit=misfit,
        log_density=-(misfit + logdet + np.log(2 * np.pi) * jnp.sum(~off)) / 2,
        shrinkage=jnp.max(jnp.where(~off & (jnp.diag(R) > 0), jnp.diag(S) / jnp.diag(R), 0.0)),
        channels=jnp.sum(~off),
        prediction=Prediction(predicted - matvec(H, moved), S, solved[:, 1:].T),
    )
    return Trial(point, step, length, prior_cost, residual, weight, updated)


class Descent(NamedTuple):
    """The best trial so far, and the fraction of its step that is tried next."""

    best: Trial
    fraction: Float[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]

    @property
    def point(self) -> Float[Array, "2 n"]:
        """The next to try."""
        return self.best.point + self.fraction * self.best.step

    def after(self, trial: Trial, failed: Array, tolerance: float) -> "Descent":
        """The descent after a trial, whose integration may have `failed`."""
        best, is_first = self.best, self.count == 0
        # Far from the answer the cost must fall. Near it, its change is lost in the tolerances.
        rise = trial.cost(best.weight) - best.cost(best.weight)
        helps = (rise < -1e-3 * self.fraction * best.length**2) | (
            (trial.length < (1 - self.fraction / 4) * best.length) & (rise < 0.01)
        )
        converged = trial.length <= tolerance
        is_sound = ~failed & jnp.isfinite(trial.length)
        accepted = is_first | (is_sound & (helps | (converged & (rise < 0.01))))
        stalled = ~accepted & (self.fraction * best.length <= _STALLED)
        # Where the first step is 0, a second still gives the derivative of the linearisation.
        settled = jnp.where(is_first, ~trial.updated.is_read | ~is_sound, accepted & converged)
        done = settled | stalled | (self.count + 1 >= MOST_TRIALS)
        fraction = jnp.where(accepted, jnp.minimum(1.5 * self.fraction, 1.0), self.fraction / 2)
        return Descent(tree_where(accepted, trial, best), fraction, self.count + 1, done)
