"""What choosing each visit's samples from the readings so far gains on an optimised fixed one.

Simulated patients take one dose at each of three visits, and give four samples after it. Their
rates vary widely. All are fitted, and their next samples chosen, side by side under `vmap`.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je

jax.config.update("jax_enable_x64", True)

VISITS, SAMPLES, NOISE = 3, 4, 0.3
TYPICAL = {"ka": 1.5, "ke": 0.1, "dose": 10.0}
SPREAD = {"ka": 0.7, "ke": 0.5, "dose": 0.2}  # of the logarithms
LIMITS = {name: je.Positive(x / 20, x * 20) for name, x in TYPICAL.items()}
HOURS = je.Free(lambda ts: ts, je.Within(0.05, 48))


def model(p, ts, effort=None):
    """Each visit starts with no drug in the body, so its times count from its own dose."""
    system = je.LinearSystem([[-p["ka"], 0], [p["ka"], -p["ke"]]], C=[1, 0], t1=48)
    blood = je.Points(ts, [0, 1], je.White(NOISE**2), effort)
    return je.Problem(system, je.Gaussian(0.0, x0=p["dose"]), {"blood": blood})


def patients(rng, count):
    return {k: x * np.exp(SPREAD[k] * rng.normal(size=count)) for k, x in TYPICAL.items()}


def levels(p, ts):
    ka, ke, dose = (p[name][:, None] for name in TYPICAL)
    return dose * ka / (ka - ke) * (np.exp(-ke * ts) - np.exp(-ka * ts))


def log_error(p, ts, effort=None):
    """The logarithm of the D-criterion, in relative errors."""
    information = je.fisher_information(partial(model, ts=ts, effort=effort), p)
    return jnp.log(je.criterion(information, "D", relative=True))


def estimate(ts, ys):
    """The fit to the readings so far. Those still to come are NaN."""
    return je.fit(partial(model, ts=ts), TYPICAL, {"blood": ys}, LIMITS, throw=False).parameters


def next_times(p, ts, ys):
    """The samples that add most to those taken. After a failed fit, they suit a typical patient."""
    p = {name: jnp.where(jnp.isnan(x), TYPICAL[name], x) for name, x in p.items()}
    effort = jnp.append(~jnp.isnan(ys), jnp.ones(SAMPLES))
    cost = lambda new: log_error(p, jnp.append(ts, new), effort)
    start = jnp.array([0.3, 1.5, 5.0, 20.0])
    found = je.optimise(cost, start, HOURS, starts=1, tolerance=1e-10, throw=False)
    # With equal rates the information is singular, whatever the times.
    return found.best, found.result != je.RESULTS.successful, abs(p["ka"] / p["ke"] - 1) < 1e-3


def fixed_schedule(rng):
    """The times that are best on average over the population, dealt out to the visits."""
    sample = patients(rng, 32)
    cost = lambda ts: jnp.mean(jax.vmap(log_error, (0, None))(sample, ts))
    start = np.geomspace(0.2, 24, VISITS * SAMPLES)
    best = je.optimise(cost, start, HOURS, starts=1, tolerance=1e-10).best
    return np.sort(best).reshape(SAMPLES, VISITS).T.ravel()


def simulate(count):
    """The true parameters, and by arm the sample times, relative errors and log D-criteria."""
    rng = np.random.default_rng(0)
    fixed = np.tile(fixed_schedule(rng), (count, 1))
    print(f"Fixed schedule, in hours: {np.sort(fixed[0]).round(2)}", flush=True)
    truth, noise = patients(rng, count), NOISE * rng.normal(size=fixed.shape)
    fit_all, redesign_all = jax.jit(jax.vmap(estimate)), jax.jit(jax.vmap(next_times))

    ts, ys, found = fixed.copy(), np.full(fixed.shape, np.nan), None
    for visit in np.arange(VISITS * SAMPLES).reshape(VISITS, SAMPLES):
        if found is not None:
            ts[:, visit], failed, equal = redesign_all(found, ts, ys)
            print(f"Redesigned a visit. {failed.sum()} searches found no minimum,", end=" ")
            print(f"{(failed & equal).sum()} of them after a fit with ka = ke.", flush=True)
        ys[:, visit] = (levels(truth, ts) + noise)[:, visit]
        found = fit_all(ts, ys)

    criteria = jax.jit(jax.vmap(log_error))

    def outcome(times, p):
        errors = {name: np.abs(np.asarray(p[name]) / truth[name] - 1) for name in TYPICAL}
        # A failed fit counts as the largest error.
        errors = {name: np.where(np.isnan(x), np.inf, x) for name, x in errors.items()}
        return times, errors, np.asarray(criteria(truth, times))

    usual = outcome(fixed, fit_all(fixed, levels(truth, fixed) + noise))
    return truth, {"fixed": usual, "redesigned": outcome(ts, found)}


def gains(arms):
    """The fixed schedule's D-criterion over the redesigned one's, at each patient's true values."""
    return np.exp(arms["fixed"][2] - arms["redesigned"][2])


def report(arms):
    count = len(gains(arms))
    resampled = np.random.default_rng(0).integers(count, size=(2000, count))
    print(
        f"Errors of the estimates of {count:,} patients, with 95% bootstrap intervals of the fall"
    )
    for name in TYPICAL:
        for label, q in ("median", 0.5), ("90th percentile", 0.9):
            errors = np.array([errors[name] for _, errors, _ in arms.values()])
            quantile = lambda x, q=q: np.quantile(x, q, axis=-1, method="nearest")
            (before, after), draws = quantile(errors), quantile(errors[:, resampled])
            low, high = np.quantile(1 - draws[1] / draws[0], [0.025, 0.975])
            fall = f"{1 - after / before:.0%} less ({low:.0%} to {high:.0%})"
            print(f"{name:>5} {label:>15}: fixed {before:.2%}, redesigned {after:.2%}, {fall}")
    print("Failed fits:", {arm: int(np.isinf(x["ka"]).sum()) for arm, (_, x, _) in arms.items()})
    low, median, high = np.quantile(gains(arms), [0.1, 0.5, 0.9])
    print("The fixed schedule's D-criterion over the redesigned one's, at the true values:")
    print(f"median {median:.2f}, and {low:.2f} to {high:.2f} for the middle 80% of patients")
    print(f"Redesign is the better for {np.mean(gains(arms) > 1):.0%} of them.")


def draw(truth, arms):
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    times, gain = figure.subplots(1, 2, sharex=True)
    for i, t in enumerate(arms["fixed"][0][0]):
        times.axhline(t, color="0.6", linewidth=0.8, label=None if i else "fixed")
    last = arms["redesigned"][0][:, -SAMPLES:]
    times.scatter(np.repeat(truth["ka"], SAMPLES), last, s=2, label="redesigned, last visit")
    times.set(xscale="log", yscale="log", ylabel="sample time (h)")
    figure.legend(loc="outside upper left", ncols=2, markerscale=3, frameon=False)
    gain.axhline(1, color="0.6", linewidth=0.8)
    gain.scatter(truth["ka"], gains(arms), s=2)
    gain.set(yscale="log", ylabel="D-criterion, fixed / redesigned")
    for axis in times.xaxis, times.yaxis, gain.yaxis:
        axis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    gain.set_yticks([1, 2, 5, 10])
    figure.supxlabel("the patient's absorption rate ka (1/h)", fontsize="medium")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", nargs="?", type=int, default=1000)
    parser.add_argument("--figure", type=Path, help="where to save a picture of the result")
    options = parser.parse_args()
    truth, arms = simulate(options.patients)
    report(arms)
    if options.figure:
        draw(truth, arms).savefig(options.figure, dpi=130)
