"""Place displacement sensors on a cantilever under a random load, to know its whole shape.

The cost is the expected integral of the squared error of the filtered shape at the end of the
record. The design is saved as beam.csv and beam.png.
"""

import argparse
from pathlib import Path


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--sensors", type=int, default=3, help="how many to place")
    parser.add_argument("--modes", type=int, default=6, help="modes of the model")
    parser.add_argument("--distance", type=float, default=0.05, help="least distance between two")
    parser.add_argument("--noise", type=float, default=1e-5, help="intensity of a sensor's noise")
    parser.add_argument("--seed", type=int, default=0, help="for the random starts")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    return parser.parse_args()


def main(options):
    import jax
    import jax.numpy as jnp
    import numpy as np
    from matplotlib.figure import Figure

    import jaxest as je

    jax.config.update("jax_enable_x64", True)
    beam = je.Beam(options.modes, ends=("clamped", "free"), damping_ratio=0.02)
    even = np.arange(1, options.sensors + 1) / options.sensors
    gauges = {"u": je.Gauge(even, je.White(options.noise))}
    start = je.Vibration(beam, gauges, t1=2.0, U0=0.0, U1=0.0, V=1.0)

    @jax.jit
    def covariance(model):
        return je.riccati(model.problem(), model.t1[None])[0]

    def error(model):
        return jnp.trace(model.structure.weight() @ covariance(model))

    domain = je.Within(0, 1, distance=options.distance)
    places = je.Free(lambda model: model.sensors["u"].at, domain, name="x")
    found = je.optimise(error, start, places, key=options.seed)
    print(found)

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax, xs = figure.subplots(), np.linspace(0, 1, 201)
    for name, model in ("evenly spaced", start), ("designed", found.best):
        std = beam.field(xs, np.zeros(2 * options.modes), covariance(model)).std
        (line,) = ax.plot(xs, std, label=name)
        at = model.sensors["u"].at
        ax.plot(at, np.interp(at, xs, std), "o", color=line.get_color(), mec="k", clip_on=False)
    ax.set(xlabel="distance from the clamp", ylabel="standard deviation of the error")
    ax.set(title="Sensors on a cantilever", xlim=(0, 1), ylim=(0, None))
    ax.legend()
    options.folder.mkdir(parents=True, exist_ok=True)
    found.table().to_csv(options.folder / "beam.csv")
    figure.savefig(options.folder / "beam.png", dpi=130)


if __name__ == "__main__":
    main(arguments())
