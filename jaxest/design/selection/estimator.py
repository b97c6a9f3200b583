"""The best estimator from weighted channels, and what the loss of some of them does to it.

A weight multiplies a channel's effort: 1 chooses it, and 0 leaves it out. Each reading is scaled by
the root of its weight, so that its noise stays 1. A loss is a low-rank update, with no new solve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .limits import Indices
from .readings import Readings


class Estimator(NamedTuple):
    """The estimator of K targets from k channels of N scaled readings each."""

    errors: Float[np.ndarray, "K K"]
    gains: Float[np.ndarray, "k N K"]  # what it multiplies the readings by
    inverse: Float[np.ndarray, "k N k N"]  # of the readings' covariance, with their noise

    def errors_without(self, lost: Int[np.ndarray, "losses f"]) -> Float[np.ndarray, "losses K K"]:
        """The error matrix after each loss, which is a row of places among the k channels."""
        size = lost.shape[1] * self.gains.shape[1]
        gains = self.gains[lost].reshape(len(lost), size, len(self.errors))
        return self.errors + gains.mT @ np.linalg.solve(blocks_of(self.inverse, lost), gains)

    def without(self, lost: Indices) -> "Estimator":
        """The estimator after one loss. The lost channels keep their places, with gains of 0."""
        if not len(lost):
            return self
        k, N, K = self.gains.shape
        rows, gains = self.inverse[lost].reshape(-1, k * N), self.gains[lost].reshape(-1, K)
        change = np.linalg.solve(blocks_of(self.inverse, lost[None])[0], rows).T
        left = self.gains - (change @ gains).reshape(k, N, K)
        left[lost] = 0
        inverse = self.inverse - (change @ rows).reshape(k, N, k, N)
        return Estimator(self.errors_without(lost[None])[0], left, inverse)


def blocks_of(
    matrix: Float[np.ndarray, "m N m N"], sets: Int[np.ndarray, "sets k"]
) -> Float[np.ndarray, "sets kN kN"]:
    """The rows and columns of each set's readings."""
    size = sets.shape[1] * matrix.shape[1]
    blocks = matrix[sets[:, :, None], :, sets[:, None, :], :]
    return blocks.swapaxes(2, 3).reshape(len(sets), size, size)


def estimator_of(readings: Readings, weights: Float[np.ndarray, " k"]) -> Estimator:
    """The estimator that has these weights on all channels of `readings`."""
    k, N, K = readings.cross.shape
    root, eye = np.repeat(np.sqrt(weights), N)[:, None], np.eye(k * N)
    cross = root * readings.cross.reshape(k * N, K)
    cov = root * readings.cov.reshape(eye.shape) * root.T + eye
    gains, inverse = np.hsplit(np.linalg.solve(cov, np.hstack([cross, eye])), [K])
    errors = readings.prior - cross.T @ gains
    return Estimator(errors, gains.reshape(k, N, K), inverse.reshape(k, N, k, N))
