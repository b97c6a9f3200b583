"""Place displacement sensors on a rectangular membrane, outside a round forbidden region.

The cost is the expected integral of the squared error of the filtered field at the end of the
record. The design is saved as membrane.csv and membrane.png.
"""

import argparse
from pathlib import Path

SIDES = (1.4, 1.0)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--sensors", type=int, default=4, help="how many to place")
    parser.add_argument("--modes", type=int, default=3, help="modes along each side")
    parser.add_argument("--distance", type=float, default=0.15, help="least distance between two")
    parser.add_argument(
        "--forbidden",
        type=float,
        nargs=3,
        default=(0.5, 0.45, 0.3),
        metavar=("X", "Y", "RADIUS"),
        help=f"the region, on a membrane of sides {SIDES}",
    )
    parser.add_argument("--noise", type=float, default=1e-3, help="intensity of a sensor's noise")
    parser.add_argument("--seed", type=int, default=0, help="for the random starts")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    return parser.parse_args()


def main(options):
    import jax
    import jax.numpy as jnp
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    import jaxest as je

    jax.config.update("jax_enable_x64", True)
    membrane = je.Membrane((options.modes, options.modes), sides=SIDES, damping_ratio=0.02)
    angles = 2 * np.pi * (np.arange(options.sensors) + 0.5) / options.sensors
    ring = (0.5 + 0.35 * np.stack([np.cos(angles), np.sin(angles)], axis=1)) * SIDES
    gauges = {"u": je.Gauge(ring, je.White(options.noise))}
    start = je.Vibration(membrane, gauges, t1=4.0, U0=0.0, U1=0.0, V=1.0)

    @jax.jit
    def covariance(model):
        return je.riccati(model.problem(), model.t1[None])[0]

    def error(model):
        return jnp.trace(model.structure.weight() @ covariance(model))

    *centre, radius = options.forbidden
    domain = je.Within(0, SIDES, distance=options.distance, forbidden=[je.Disc(centre, radius)])
    places = je.Free(lambda model: model.sensors["u"].at, domain, name="place")
    found = je.optimise(error, start, places, key=options.seed)
    print(found)

    x, y = np.meshgrid(np.linspace(0, SIDES[0], 71), np.linspace(0, SIDES[1], 51))
    cov = covariance(found.best)
    std = membrane.field(np.stack([x, y], axis=-1), np.zeros(len(cov)), cov).std
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax = figure.subplots()
    figure.colorbar(ax.contourf(x, y, std, 12), label="standard deviation of the error")
    ax.add_patch(Circle(centre, radius, fill=False, hatch="//", color="0.3", label="forbidden"))
    ax.plot(*found.values["place"].T, "o", color="white", mec="k", ms=9, label="sensors")
    ax.set(xlabel="x", ylabel="y", aspect="equal", title="Sensors on a membrane")
    figure.legend(loc="outside lower center", ncols=2)
    options.folder.mkdir(parents=True, exist_ok=True)
    found.table().set_axis(["x", "y"], axis=1).to_csv(options.folder / "membrane.csv")
    figure.savefig(options.folder / "membrane.png", dpi=130)


if __name__ == "__main__":
    main(arguments())
