"""Draw Figures 2 to 6 of Gabasov, Dmitruk and Kirillova's paper, and report the labour E."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

jax.config.update("jax_enable_x64", True)

import jaxest as je
from jaxest import plot
from jaxest.examples import two_masses
from jaxest.examples.two_masses import UP


def new_axes(title, xlabel, ylabel):
    ax = Figure(figsize=(6, 4.5), layout="constrained").subplots()
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return ax


def distributions(problem, data):
    """The exact sets, and the extremal states in the paper's 36 directions."""
    ax = new_axes("Fig. 2. Prior and posterior distributions", "x3(0)", "x4(0)")
    angles = np.arange(36) * np.pi / 18
    directions = np.c_[np.zeros((36, 2)), np.cos(angles), np.sin(angles)]
    for count, label in ((0, "prior"), (601, "readings on [0, 3]"), (1001, "readings on [0, 5]")):
        seen = two_masses.first_readings(data, count)
        plot.posterior_set(je.polygon(problem, seen, (2, 3)), label=label, ax=ax)
        states = je.bounds(problem, seen, directions).state
        ax.plot(states[:, 2], states[:, 3], ".", color=ax.lines[-1].get_color())
    ax.plot(*two_masses.TRUE_X0[2:], "k+", label="true state")
    ax.set(aspect="equal", xticks=np.linspace(-1, 1, 5), yticks=np.linspace(-1, 1, 5))
    ax.legend(loc="lower center")
    return ax


def output_signal(title, ts, y, state, support_times):
    """The errors that the extremal state implies. They touch their limits at the support."""
    ax = new_axes(title, "t", "output signal z(t)")
    z = y - expm(two_masses.A * ts[:, None, None])[:, 0] @ np.asarray(state)
    ax.plot(ts, z)
    ax.plot(support_times, np.interp(support_times, ts, z), "ko", label="support")
    ax.hlines([-0.25, 0.25], ts[0], ts[-1], "k", ":", label="limits of the error")
    ax.legend(loc="lower left", bbox_to_anchor=(0.02, 0.08))
    return ax


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where the pictures go")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    problem, data = two_masses.posterior_case()
    figures = {2: distributions(problem, data)}
    found = je.bounds(problem, data, [UP, -UP], method="tracking")
    ts = np.asarray(problem.sensors["position"].ts)
    for i, (sign, printed) in enumerate((("1", 2.241), ("-1", 2.294))):
        title = f"Fig. {3 + i}. The solution for p = (0, 0, 0, {sign})"
        support = found.state[i], found.support_times[i, :2]
        figures[3 + i] = output_signal(title, ts, data["position"], *support)
        print(f"p = (0, 0, 0, {sign}): E = {found.labour[i]:.3f}; the paper has {printed}")

    live = two_masses.watch(*two_masses.positional_case(), UP)
    figures[5] = new_axes("Fig. 5. The positional estimate", "time", "largest possible x4(0)")
    figures[5].plot(live.time, live.value)
    figures[6] = new_axes("Fig. 6. The work of each correction", "time", "changes of the support")
    figures[6].step(live.time, live.steps, where="mid")
    figures[6].yaxis.get_major_locator().set_params(integer=True)
    for number, ax in figures.items():
        ax.figure.savefig(folder / f"two_masses_figure_{number}.png", dpi=130)


if __name__ == "__main__":
    main()
