"""Choose monitoring wells for a plume from a list, refine their places, and verify the error.

The wells are to tell what reaches a water intake. The design is saved as wells.csv and wells.png.
"""

import argparse
from pathlib import Path


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=320, help="along each side of the mesh")
    parser.add_argument("--wells", type=int, default=5, help="how many to drill")
    parser.add_argument(
        "--candidates",
        type=Path,
        help="a table with the columns x and y, in the unit square. By default, a grid of 40",
    )
    parser.add_argument("--reach", type=float, default=0.08, help="how far a well may be moved")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    return parser.parse_args()


def main(options):
    import jax
    import numpy as np
    from matplotlib.figure import Figure
    from plume import HORIZON, assemble

    import jaxest as je
    from jaxest import plot

    jax.config.update("jax_enable_x64", True)
    sites = np.array([[(i + 0.5) / 8, (j + 0.5) / 5] for i in range(8) for j in range(5)])
    if options.candidates:
        table = je.read_table(options.candidates)
        sites = np.column_stack([table["x"], table["y"]])
    plume = assemble(options.cells)
    problem, target = plume.problem(sites, [0.5, 1, 1.5, 2])

    small = je.reduce_model(problem, target)
    print(small)
    chosen = je.select_sensors(small.problem, small.target, "wells", count=options.wells)
    print(chosen)
    start = sites[chosen.indices]
    near = je.Within(np.maximum(start - options.reach, 0), np.minimum(start + options.reach, 1))
    places = je.Free(lambda p: p.sensors["wells"].H.at, near, name="place")
    cost = lambda p: je.minimax_cost(p, small.target)
    design = je.optimise(cost, chosen.problem, places, starts=1, tolerance=1e-3)
    print(design)
    lower, upper = np.sqrt(small.verify(design.best))
    print(f"On all {plume.basis.N:,} unknowns, sigma lies between {lower:.7f} and {upper:.7f}.")

    found = je.recover(design.best, je.simulate(design.best, jax.random.key(0), [HORIZON]).data)
    field, sigma = small.lift(found.state(HORIZON)), small.lift_sigma(found.state_cov(HORIZON))
    figure, wells = Figure(figsize=(9, 4), layout="constrained"), design.values["place"]
    marks = {"sensors": wells, "candidates": sites}
    plot.mesh_field(plume.basis, field, sigma, **marks, ax=figure.subplots(1, 2))
    options.folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.folder / "wells.png", dpi=150)
    np.savetxt(options.folder / "wells.csv", wells, "%.5f", ",", header="x,y", comments="")


if __name__ == "__main__":
    main(arguments())
