"""One blood-sampling schedule for patients who absorb and clear theophylline at different rates.

The rates are fitted to the 12 subjects of R. Upton's study (Boeckmann, Sheiner and Beal, 1994).
The cost is the guaranteed squared error of the area under the curve over 24 hours. The design
is saved as schedule.csv and schedule.png.
"""

import argparse
from importlib.resources import files
from pathlib import Path


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--samples", type=int, default=6, help="how many to draw")
    parser.add_argument(
        "--risk", choices=("mean", "worst", "cvar"), default="cvar", help="cvar: the worst quarter"
    )
    parser.add_argument(
        "--night",
        type=float,
        nargs=2,
        default=(14.0, 22.0),
        metavar=("START", "END"),
        help="hours after the dose with no sampling",
    )
    parser.add_argument("--step", type=float, default=0.25, help="grid and least gap, in hours")
    parser.add_argument("--seed", type=int, default=0, help="for the random starts")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    return parser.parse_args()


def fitted_rates():
    """(12, 2) each subject's rates of absorption and elimination, per hour."""
    import numpy as np
    import pandas as pd
    from scipy.optimize import curve_fit

    def level(t, ka, ke, dose):
        return dose * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    with (files("jaxest.examples") / "data" / "theoph.csv").open() as file:
        subjects = pd.read_csv(file).groupby("Subject")
    return np.array([curve_fit(level, s.Time, s.conc, (1.5, 0.08, 10))[0][:2] for _, s in subjects])


def main(options):
    import jax
    import jax.numpy as jnp
    import numpy as np
    from matplotlib.figure import Figure

    import jaxest as je

    jax.config.update("jax_enable_x64", True)

    def cost(ts, rates):
        ka, ke = rates
        A = jnp.array([[-ka, 0], [ka, -ke]])
        system = je.LinearSystem(A, [[-1, 0], [1, -1]], t1=24, C=[[1], [0]])
        prior = je.Ellipsoid(Q0=1 / 16, Q1=[1 / 9, 2], x0=10)
        problem = je.Problem(system, prior, {"blood": je.Points(ts, [0, 1], je.White(0.25))})
        return je.minimax_cost(problem, je.StateIntegral([0, 1], 0, 24))

    objective = je.robust(cost, fitted_rates(), risk=options.risk, level=0.75)
    domain = je.Spaced(0, 24, options.step, forbidden=[options.night])
    times = je.Free(lambda ts: ts, domain, name="hours")
    usual = np.geomspace(0.5, 24, options.samples)
    found = je.optimise(objective, usual, times, key=options.seed)
    rounded = je.round_design(objective, found.best, times, step=options.step)
    windows = je.sampling_windows(objective, rounded.best, times, efficiency=0.95)
    table = rounded.table().assign(earliest=windows[:, 0], latest=windows[:, 1])
    print(table.to_string(float_format="{:.2f}".format))
    print(f"cost {rounded.cost:.2f}, from {found.history[0]:.2f} with geometric spacing")
    print(f"Rounding cost {rounded.loss:.2%}. Any times in the windows keep 95% efficiency.")

    figure = Figure(figsize=(7, 5), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=(1, 2))
    top.axvspan(*options.night, color="0.9")
    costs = jax.jit(lambda ts: objective.costs(ts))
    for row, (name, ts) in enumerate([("geometric", usual), ("designed", rounded.best)]):
        top.plot(ts, np.full(len(ts), row), "o", mec="k", color=f"C{row}")
        errors = np.sqrt(costs(jnp.asarray(ts)))
        bottom.bar(np.arange(len(errors)) + 0.8 + 0.4 * row, errors, 0.4, label=name)
    top.hlines(np.ones(len(windows)), *windows.T, color="C1", lw=10, alpha=0.4)
    top.set_yticks([0, 1], ["geometric", "designed"])
    top.set(xlabel="hours after the dose", ylim=(-0.6, 1.6), title="Samples, windows and the night")
    bottom.set(xlabel="subject", ylabel="error of the area, mg h/L", xticks=range(1, 13))
    bottom.margins(y=0.2)
    bottom.legend(ncols=2)
    options.folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.folder / "schedule.csv")
    figure.savefig(options.folder / "schedule.png", dpi=130)


if __name__ == "__main__":
    main(arguments())
