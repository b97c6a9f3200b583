"""Recovery with limits and Huber's loss, against Clarabel on the same quadratic programme."""

import json
import sys
import time

import cvxpy as cp
import jax
import numpy as np
from harness import Figure, Timing, compare, in_new_process, main, measure

import jaxest as je

TANK, SD, THRESHOLD = np.array([[0.9, 0], [0.1, 0.95]]), 0.05, 1.345
AGREEMENT = 1e-5  # where a limit is barely active, Clarabel keeps half the digits of its gap
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def readings(steps, records, outliers):
    """(records, steps + 1): the level of a tank into which something spills now and then."""
    rng = np.random.default_rng(0)
    spills = rng.exponential(2, (steps + 1, records)) * (rng.random((steps + 1, records)) < 0.08)
    x, levels = np.zeros((2, records)), []
    for spill in spills:
        levels.append(x[1])
        x = TANK @ x + np.outer([1, 0], spill)
    sizes = np.where(rng.random((records, steps + 1)) < outliers, 30 * SD, SD)
    return np.transpose(levels) + sizes * rng.normal(size=sizes.shape)


def ours(steps, huber):
    """A function from one record to its states."""
    ts, noise = np.arange(steps + 1.0), je.Huber(SD**2, THRESHOLD) if huber else je.White(SD**2)
    problem = je.Problem(
        je.DiscreteSystem(TANK, [1.0, 0.0], dt=1, t1=steps),
        je.Gaussian(1.0, 1.0),
        {"level": je.Points(ts, [0.0, 1.0], noise)},
        constraints=je.Box(0, np.inf, input=(0, np.inf)),
    )
    return lambda y: je.recover(problem, {"level": y}).state(ts)


def clarabel(records, huber, repeats):
    """The states, and the time that Clarabel itself reports, without that of CVXPY.

    The time is at its default tolerances, which give four digits of a state. The states are not.
    """
    count = records.shape[1]
    x, f, y = cp.Variable((count, 2)), cp.Variable(count - 1), cp.Parameter(count)
    errors = (y - x[:, 1]) / SD
    loss = cp.sum(cp.huber(errors, THRESHOLD)) if huber else cp.sum_squares(errors)
    moves = [x[1:, 0] == x[:-1] @ TANK[0] + f, x[1:, 1] == x[:-1] @ TANK[1]]
    misfit = cp.sum_squares(x[0]) + cp.sum_squares(f) + loss
    program, states, seconds = cp.Problem(cp.Minimize(misfit), [*moves, x >= 0, f >= 0]), [], 0.0
    for y.value in records:
        times = []
        for _ in range(repeats):
            program.solve(cp.CLARABEL, ignore_dpp=len(records) == 1, warm_start=False)
            times.append(program.solver_stats.solve_time)
        program.solve(cp.CLARABEL, ignore_dpp=len(records) == 1, warm_start=False, **TIGHT)
        states.append(x.value)
        seconds += np.median(times)
    return Timing(seconds, 0.0, np.squeeze(states))


def one_long_record(steps):
    """Run in a process of its own, whose peak memory is then measured."""
    recover, y = ours(steps, huber=True), readings(steps, 1, 0.03)[0]
    jax.block_until_ready(recover(y))
    start = time.perf_counter()
    least = float(recover(y).min())
    print(json.dumps({"seconds": time.perf_counter() - start, "least": least}))


def run(quick):
    """Limits and Huber's loss on a long record, and limits on many short ones."""
    steps, budget = (60, 0) if quick else (2000, 2.0)
    y = readings(steps, 1, 0.03)
    timing = measure(ours(steps, huber=True), y[0], budget=budget)
    work = f"Limits and Huber's loss, {steps:,} steps"
    yield compare(work, "Clarabel", timing, clarabel(y, True, 1 if quick else 5), AGREEMENT)

    count, steps = (4, 10) if quick else (1000, 60)
    ys = readings(steps, count, 0.0)
    timing = measure(jax.jit(jax.vmap(ours(steps, huber=False))), ys, budget=budget)
    work = f"Limits, {count:,} records of {steps} steps under vmap"
    yield compare(work, "a loop of Clarabel", timing, clarabel(ys, False, 1), AGREEMENT)

    for steps in () if quick else (10_000, 100_000):
        found, peak = in_new_process(__file__, "--one", steps)
        assert found["least"] > -1e-9
        each = f"{1e6 * found['seconds'] / steps:.0f} microseconds a step"
        value = f"{found['seconds']:.2f} s, which is {each}; peak memory {peak:.2f} GB"
        yield Figure(f"Limits and Huber's loss, {steps:,} steps", value)


if __name__ == "__main__":
    one_long_record(int(sys.argv[2])) if sys.argv[1:2] == ["--one"] else main(run)
