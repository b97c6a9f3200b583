"""Check the guarantee by Monte Carlo, over sampling designs and kinds of noise.

The target is the area under a drug's plasma curve. Every kind of noise has the same variance. The
estimator built for `Correlated` noise must keep its root-mean-square error within sigma for all
of them; the one built for `White` noise, only for the independent kinds. The results are saved as
guarantee.nc and guarantee.png, and the exit status is 1 if a guarantee is broken.
"""

import argparse
import sys
from pathlib import Path

DEVIATION = 0.5
INDEPENDENT = ["normal", "uniform", "Laplace"]
KINDS = [*INDEPENDENT, "drift", "bias", "worst"]
SCHEDULES = {
    "4 optimised": [2.773, 7.516, 13.139, 18.797],
    "6 even": [4, 8, 12, 16, 20, 24],
    "11 clinical": [0, 0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24],
    "24 hourly": list(range(1, 25)),
}


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--truths", type=int, default=200, help="truths drawn for each case")
    parser.add_argument("--draws", type=int, default=100, help="noise records for each truth")
    parser.add_argument("--seed", type=int, default=0, help="for all draws")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the results go")
    parser.add_argument("--checkpoints", type=Path, help="a folder from which a run can resume")
    options = parser.parse_args()
    if options.truths < 10 or options.draws < 1:
        parser.error("a standard error needs at least 10 truths and 1 draw")
    return options


def simulate(options):
    import jax
    import jax.numpy as jnp
    import jax.random as jr

    import jaxest as je

    jax.config.update("jax_enable_x64", True)
    # The states are the drug in the gut, that in the plasma, and the area so far.
    A, B = [[-1.5, 0, 0], [1.5, -0.08, 0], [0, 1, 0]], [[-1, 0], [1, -1], [0, 0]]
    system = je.LinearSystem(A, B, t1=24.0, C=[1, 0, 0])
    prior = je.Ellipsoid(Q0=1 / 16, Q1=[1 / 9, 2], x0=[10])
    area = je.StateAt([0, 0, 1], 24.0)

    def noises(key, ts, weights):
        """One record of each kind, with unit variance on average over the real samples."""
        normal = jr.normal(key, ts.shape)
        memory = jnp.exp(-jnp.abs(ts[:, None] - ts) / 6)
        drift = memory @ normal / jnp.linalg.norm(memory, axis=1)
        uniform = 3**0.5 * jr.uniform(key, ts.shape, minval=-1)
        laplace = 0.5**0.5 * jr.laplace(key, ts.shape)
        sign = jnp.sign(normal[0])
        return jnp.stack([normal, uniform, laplace, drift, sign + 0 * ts, sign * weights])

    def errors(blood, key):
        problem, ts = je.Problem(system, prior, {"blood": blood}), jnp.append(blood.ts, 24.0)
        best = je.guarantee(problem, area, throw=False)
        truth_key, noise_key = jr.split(key)
        drawn = je.simulate(problem, truth_key, ts, throw=False)
        weights = best.weights["blood"]
        pattern = weights * jnp.sqrt(blood.effort.sum() / (weights @ weights))

        def mean_square(state):
            def error(noise):
                return best.apply({"blood": state[:-1, 1] + DEVIATION * noise}) - state[-1, 2]

            one = lambda key: jax.vmap(error)(noises(key, blood.ts, pattern))
            return jnp.mean(jax.vmap(one)(jr.split(noise_key, options.draws)) ** 2, axis=0)

        states = jnp.stack([drawn.state, best.worst_case().state(ts)])
        found = {"sigma": best.sigma, "mean_square": jax.vmap(mean_square)(states)}
        return found | {"results": (best.result, drawn.result)}

    assumptions = {
        "Correlated": lambda count: je.Correlated(D=DEVIATION**-2, eps=count),
        "White": lambda count: je.White(DEVIATION**2),
    }
    for name, noise in assumptions.items():
        designs = {k: je.Points(ts, [0, 1, 0], noise(len(ts))) for k, ts in SCHEDULES.items()}
        found = je.run_study(
            errors,
            {"blood": designs, "key": jr.split(jr.key(options.seed), options.truths)},
            dims={"mean_square": ["truth", "noise"]},
            folder=options.checkpoints and options.checkpoints / name,
        )
        yield found.assign_coords(truth=["drawn", "worst"], noise=KINDS).expand_dims(assumed=[name])


def draw(ratio, error, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for ax, assumed in zip(figure.subplots(1, 2, sharey=True), ratio.assumed.values, strict=True):
        for i, design in enumerate(SCHEDULES):
            x = [k + 0.16 * (i - 1.5) for k in range(len(KINDS))]
            for truth, fill, label in (("worst", None, design), ("drawn", "white", None)):
                at = {"assumed": assumed, "blood": design, "truth": truth}
                style = {"fmt": "o", "color": f"C{i}", "mfc": fill, "ms": 5, "label": label}
                ax.errorbar(x, ratio.sel(at), 2 * error.sel(at), **style)
        ax.axhline(1, color="k", lw=0.8)
        ax.set_xticks(range(len(KINDS)), KINDS)
        ax.set(title=f"Estimator built for {assumed} noise", xlabel="actual noise")
    figure.axes[0].set(ylabel="root-mean-square error / sigma", ylim=(0, None))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", title="samples")
    figure.suptitle("Filled: the worst truth. Hollow: truths drawn on the prior's boundary.")
    figure.savefig(path, dpi=130)


def main(options):
    import xarray as xr

    import jaxest as je

    options.folder.mkdir(parents=True, exist_ok=True)
    found = xr.concat(list(simulate(options)), "assumed")
    je.save_results(found, options.folder / "guarantee.nc", overwrite=True)
    if failed := int((found.status != "successful").sum()):
        sys.exit(f"{failed} members failed: see `status` in guarantee.nc.")
    squares = found.mean_square / found.sigma**2
    ratio = squares.mean("key") ** 0.5
    error = squares.std("key", ddof=1) / options.truths**0.5 / (2 * ratio)
    draw(ratio, error, options.folder / "guarantee.png")
    print("Root-mean-square error / sigma, for the worst truth:")
    print(ratio.sel(truth="worst").to_series().unstack(sort=False).round(3).to_string())
    covered = (found.assumed == "Correlated") | found.noise.isin(INDEPENDENT)
    broken = int((covered & (ratio > 1 + 4 * error)).sum())
    print(f"Guarantees exceeded by more than four standard errors: {broken}")
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(arguments()))
