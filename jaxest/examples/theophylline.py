"""The dose that becomes available and the exposure, for twelve subjects given theophylline.

The data are from R. Upton's study, as reported by Boeckmann, Sheiner and Beal (1994). The states
are the drug in the gut and in the plasma. Unknown are the dose, and how absorption and elimination
depart from first order. The sizes of the sets are illustrative.
"""

from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

import jaxest as je

HORIZON = 25.0


def subjects() -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Each subject's times in hours and plasma levels in mg/L."""
    with (files("jaxest.examples") / "data" / "theoph.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    return {int(s): tuple(table[table[:, 0] == s, 3:].T) for s in np.unique(table[:, 0])}


def problem_at(ts: np.ndarray | Array) -> je.Problem:
    """The problem for samples at `ts`, with errors of 0.5 mg/L that may share a bias."""
    A, B = [[-1.5, 0], [1.5, -0.08]], [[-1, 0], [1, -1]]
    system = je.LinearSystem(A, B, t1=HORIZON, C=[[1], [0]])
    prior = je.Ellipsoid(Q0=1 / 16, Q1=[1 / 9, 2], x0=10)
    blood = je.Points(ts, [0, 1], je.Correlated(D=4, eps=len(ts)))
    return je.Problem(system, prior, {"blood": blood})


def trapezoid_weights(ts: np.ndarray, end: float) -> np.ndarray:
    """The weights that integrate the line through the samples from the first of them to `end`."""
    knots = np.append(ts[ts < end], end)
    return np.array([np.trapezoid(np.interp(knots, ts, unit), knots) for unit in np.eye(len(ts))])


def _slopes(ts: np.ndarray, area: je.StateIntegral, sigma: float) -> np.ndarray:
    """The derivative of the area's `sigma` in each sample's time."""
    return np.asarray(jax.grad(lambda ts: je.minimax_cost(problem_at(ts), area))(ts)) / (2 * sigma)


def run(folder: Path) -> None:
    """Print each subject's estimates and guaranteed errors, and save theophylline.png."""
    from matplotlib.figure import Figure

    from jaxest import plot

    area, dose = je.StateIntegral([0, 1], 0, 24), je.Functional(a=1)
    figure = Figure(figsize=(12, 7))
    figure.subplots_adjust(0.06, 0.08, 0.99, 0.95, wspace=0.06, hspace=0.2)
    axes = figure.subplots(3, 4, sharex=True, sharey=True)
    print("Theophylline: the available dose (mg/L of plasma) and the area under the curve over 24")
    print("hours (mg h/L). Each ± is the worst root-mean-square error over the stated sets.\n")
    print(f"{'subject':>7}{'dose':>15}{'area':>16}{'trapezoid rule':>17}{'misfit':>8}  best move")
    for ax, (subject, (ts, ys)) in zip(axes.flat, subjects().items(), strict=True):
        problem, weights = problem_at(ts), trapezoid_weights(ts, 24)
        found = je.recover(problem, {"blood": ys})
        values, sigmas = (
            np.asarray(found.estimate([dose, area])),
            np.asarray(found.sigma([dose, area])),
        )
        worst = je.worst_case_error(problem, area, {"blood": weights}, offset=0)
        slopes = _slopes(ts, area, sigmas[1])
        i = np.argmax(np.abs(slopes))
        row = f"{subject:7}{values[0]:8.2f} ± {sigmas[0]:.2f}{values[1]:9.1f} ± {sigmas[1]:.1f}"
        row += f"{weights @ ys:10.1f} ± {worst:.1f}{found.misfit:7.2f}"
        move = f"{ts[i]:.2f} h {'earlier' if slopes[i] > 0 else 'later'}"
        print(f"{row}{' ' if found.compatible else '*'}  {move}: {-abs(slopes[i]):.2f} per h")
        plot.recovered_state(found, 1, label="plasma level", ax=ax)
        ax.set(title=f"Subject {subject}: area {values[1]:.0f} ± {sigmas[1]:.0f}", xlabel="")
        if subject > 1 and (legend := ax.get_legend()):
            legend.remove()
    print(f"\n* A misfit above {found.misfit_limit:g}: these readings need wider sets than stated.")
    print("The best move is that of the sample whose time matters most to the area's error.")
    figure.supxlabel("hours after the dose")
    figure.supylabel("theophylline in plasma, mg/L")
    figure.savefig(folder / "theophylline.png", dpi=100)
