"""Hard bounds against HiGHS, afterwards and in real time. Our times include building the rows."""

import time

import harness
import highspy
import jax
import numpy as np
from harness import Figure, compare, measure

import jaxest as je
from jaxest.examples import two_masses

A, LIMIT, HORIZON = two_masses.A, 0.25, 20.0


def record(count, errors):
    """The two masses with all four states unknown: the problem, readings and rows."""
    ts, rng = np.linspace(0, HORIZON, count), np.random.default_rng(0)
    rates, modes = np.linalg.eig(A)
    rows = ((modes[0] * np.exp(ts[:, None] * rates)) @ np.linalg.inv(modes)).real
    error = rng.uniform(-1, 1, count) if errors == "rough" else 0.96 * np.sin(3 * ts)
    sensor = je.Points(ts, [1, 0, 0, 0], je.Bounded(-LIMIT, LIMIT))
    problem = je.Problem(je.LinearSystem(A, t1=HORIZON), je.Box(-1, 1), {"y": sensor})
    return problem, rows @ [0.1, 0.2, 0.0, 0.5] + LIMIT * error, rows


def new_model():
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("presolve", "off")  # it costs more than it saves on these problems
    model.addVars(4, -np.ones(4), np.ones(4))
    return model


def maximum(model):
    model.run()
    assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -model.getObjectiveValue()


def highs_afterwards(rows, y, directions):
    """One model, warm-started from one direction to the next. It is given its rows."""
    model, count, columns = new_model(), len(y), np.arange(4, dtype=np.int32)
    starts = 4 * np.arange(count, dtype=np.int32)
    model.addRows(
        count, y - LIMIT, y + LIMIT, 4 * count, starts, np.tile(columns, count), rows.ravel()
    )
    values = []
    for p in directions:
        model.changeColsCost(4, columns, -p)
        values.append(maximum(model))
    return np.array(values)


def highs_live(rows, y, p):
    """Add a row and solve again from the last basis."""
    model, columns, values = new_model(), np.arange(4, dtype=np.int32), []
    model.changeColsCost(4, columns, -p)
    for row, reading in zip(rows, y, strict=True):
        model.addRow(reading - LIMIT, reading + LIMIT, 4, columns, row)
        values.append(maximum(model))
    return np.array(values)


def afterwards(problem, y, directions, method="dual"):
    return je.bounds(problem, {"y": y}, directions, method=method).value


@jax.jit
def live(problem, y, p):
    estimator = je.PositionalEstimator(problem, p)
    return jax.lax.scan(je.PositionalEstimator.update, estimator, y)[1].value


def latencies(problem, y, p, own_times):
    """Seconds for each update from a Python loop, once it is compiled."""
    ts = np.asarray(problem.sensors["y"].ts).tolist() if own_times else [None] * len(y)
    estimator, seconds = je.PositionalEstimator(problem, p), []
    estimator.update(y[0], ts[0])[0].update(y[1], ts[1])
    for t, reading in zip(ts, y, strict=True):
        start = time.perf_counter()
        estimator, found = estimator.update(reading, t)
        float(found.value)
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def run(quick):
    """Hard bounds from bounded errors."""
    directions = np.random.default_rng(1).normal(size=(32, 4))
    timed = lambda *args: measure(*args, **({"budget": 0, "least": 1} if quick else {}))
    # HiGHS lets a row be missed by 1e-7, which the potentials magnify.
    tolerance = 1e-5
    for count in (2_000,) if quick else (20_000, 100_000):
        for errors in ("rough", "smooth"):
            problem, y, rows = record(count, errors)
            ours = timed(afterwards, problem, y, directions)
            theirs = timed(highs_afterwards, rows, y, directions)
            work = f"bounds, {count:,} readings with {errors} errors, 32 directions"
            yield compare(work, "highspy, warm", ours, theirs, tolerance)

    count = 200 if quick else 5_000
    for errors in ("rough", "smooth"):
        problem, y, rows = record(count, errors)
        ours = timed(live, problem, y, two_masses.UP)
        theirs = timed(highs_live, rows, y, two_masses.UP)
        work = f"positional estimator, {count:,} readings with {errors} errors"
        yield compare(work, "highspy, warm", ours, theirs, tolerance)
    for own_times, kind in ((False, "scheduled"), (True, "unforeseen")):
        ms = 1e3 * latencies(problem, y, two_masses.UP, own_times)
        yield Figure(
            f"one update from a Python loop at {kind} times (the paper's period is 4 ms)",
            f"median {np.median(ms):.2f} ms, slowest {ms.max():.2f} ms",
        )

    problem, data = two_masses.posterior_case()
    both = np.stack([two_masses.UP, -two_masses.UP])
    for method in ("dual", "direct", "tracking"):
        timing = timed(lambda method=method: je.bounds(problem, data, both, method=method))
        up, down = timing.value.labour
        yield Figure(
            f"the paper's example, {method} method (the paper's labour is 2.241 and 2.294)",
            f"{1e3 * timing.seconds:.2f} ms, labour {up:.3f} and {down:.3f}",
        )

    for count in (2_000,) if quick else (10_000, 100_000, 1_000_000):
        problem, y, _ = record(count, "rough")
        compiled = jax.jit(afterwards).lower(problem, y, directions).compile()
        seconds = timed(compiled, problem, y, directions).seconds
        memory = compiled.memory_analysis().temp_size_in_bytes
        yield Figure(
            f"bounds, {count:,} readings, 32 directions",
            f"{seconds:.3g} s and {memory / 1e6:.1f} MB "
            f"({1e6 * seconds / count:.2f} µs and {memory / count:.0f} bytes a reading)",
        )


if __name__ == "__main__":
    harness.main(run)
