"""Write the simulated tables that `jaxest init` hands out."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

FOLDER = Path(__file__).parents[1] / "jaxest" / "cli" / "studies"


def two_masses():
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [0.1, -1.01, 0, 0]])
    ts = np.arange(1001) / 200
    error = 0.25 * np.sin(np.where(ts < 4, ts, 2 * ts))
    return pd.DataFrame({"time": ts, "position": [0.5 * expm(A * t)[0, 3] for t in ts] + error})


def string(step=0.005):
    rng, j, ts = np.random.default_rng(0), np.arange(1, 17), np.arange(801) * step
    rate, modes = np.pi * j, []
    phasor = rng.normal(size=16) / j**2 + 1j * rng.normal(size=16) / j / rate
    for _ in ts:
        modes.append(phasor.real)
        for _ in range(10):
            kick = rng.normal(size=16) * np.sqrt(step / 10) / j
            phasor = phasor * np.exp(-1j * rate * step / 10) + 1j * kick / rate
    left, right, middle = np.sqrt(2) * np.sin(np.outer([0.23, 0.61, 0.5], rate)) @ np.array(modes).T
    left = left + rng.normal(size=len(ts)) * np.sqrt(0.01 / step)
    return pd.DataFrame({"time": ts, "left": left, "right": right, "middle": middle}).round(5)


if __name__ == "__main__":
    two_masses().to_csv(FOLDER / "two-masses.csv", index=False, float_format="%.10g")
    string().to_csv(FOLDER / "string.csv", index=False)
