"""Map a filter's true error over alpha, its number of modes and the place of a noise-free sensor.

The string has 16 modes and a second, noisy sensor at 0.23. The error is the expected integral of
the squared error of the displacement at t = 4. The results go to true_error.nc and true_error.png.
"""

import argparse
from pathlib import Path


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument(
        "--modes", type=int, nargs="+", default=[2, 4, 8], help="the filter's modes"
    )
    parser.add_argument("--alphas", type=int, default=13, help="how many, from 1e-7 to 1e-1")
    parser.add_argument("--places", type=int, default=31, help="how many, from 0.05 to 0.95")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    parser.add_argument("--checkpoints", type=Path, help="a folder from which a run can resume")
    return parser.parse_args()


def main(options):
    import jax
    import jax.numpy as jnp
    import numpy as np
    import xarray as xr
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    import jaxest as je

    jax.config.update("jax_enable_x64", True)

    def string(modes, place):
        j = np.arange(1, modes + 1)
        gauges = {"u": je.Gauge(jnp.array([0.23, place]), je.White([0.01, 0.0]))}
        return je.Vibration(je.String(modes), gauges, t1=4.0, U0=1 / j**4, U1=1 / j**2, V=1 / j**2)

    def study(modes):
        def error(alpha, place):
            model, truth = string(modes, place), string(16, place)
            embedding = model.structure.embedding(truth.structure)
            P = je.true_error(
                model.problem(), truth.problem(), 4.0, alpha, embedding=embedding, throw=False
            )
            return {"error": jnp.sum(truth.structure.weight() * P)}

        grid = {
            "alpha": np.geomspace(1e-7, 0.1, options.alphas),
            "place": np.linspace(0.05, 0.95, options.places),
        }
        found = je.run_study(
            error, grid, folder=options.checkpoints and options.checkpoints / str(modes)
        )
        return found.expand_dims(modes=[modes])

    found = xr.concat([study(modes) for modes in options.modes], "modes")
    options.folder.mkdir(parents=True, exist_ok=True)
    je.save_results(found, options.folder / "true_error.nc", overwrite=True)

    figure = Figure(figsize=(1.5 + 3.3 * len(options.modes), 3.8), layout="constrained")
    axes = figure.subplots(1, len(options.modes), sharey=True, squeeze=False)[0]
    scale = LogNorm(float(found.error.min()), float(found.error.max()))
    print(f"{'modes':>5}{'best alpha':>12}{'best place':>12}{'true error':>12}{'failed':>8}")
    for ax, error in zip(axes, found.error, strict=True):
        best = error[error.argmin(...)]
        failed = int(error.isnull().sum())
        print(
            f"{int(best.modes):5}{float(best.alpha):12.1e}{float(best.place):12.2f}{float(best):12.5f}{failed:8}"
        )
        colours = ax.pcolormesh(error.place, np.log10(error.alpha), error, norm=scale)
        ax.plot(best.place, np.log10(best.alpha), "w*", ms=12)
        ax.set(title=f"{int(best.modes)} modes", xlabel="place of the noise-free sensor")
    axes[0].set_ylabel("log10 alpha")
    figure.colorbar(colours, ax=axes, label="true error")
    figure.savefig(options.folder / "true_error.png", dpi=130)


if __name__ == "__main__":
    main(arguments())
