"""Time direct searches with whichever jaxest is on the path, and print the result as JSON.

design.py runs this on this checkout and on a peer, so it keeps to the calls of the first release.
"""

import json
import sys

import equinox as eqx
import harness
import jax.numpy as jnp
import numpy as np

import jaxest as je
from jaxest.examples.design import exposure_cost, schedule

STARTS = {8: "with the default starts", 1: "from one start"}


def patients(count):
    """The matrices A of patients whose absorption rates run from 0.5 to 3 an hour."""
    rates = np.geomspace(0.5, 3, count)
    return rates[:, None, None] * np.array([[-1, 0], [1, 0]]) + np.diag([0, -0.08])


def best_cost(A, samples, starts):
    start = eqx.tree_at(lambda p: p.system.A, schedule(np.linspace(0, 24, samples)), jnp.asarray(A))
    times = je.Free(lambda p: p.sensors["blood"].ts, je.Spaced(0, 24, gap=0.25))
    return je.optimise(exposure_cost, start, times, starts=starts, progress=False, throw=False).cost


def loop(matrices, samples, starts):
    """The time of one search in a Python loop, and the cost that each reaches."""
    search = lambda A: float(best_cost(A, samples, starts))
    first = harness.measure_once(search, matrices[0]).seconds
    whole = harness.measure(lambda: [search(A) for A in matrices], budget=1.0, least=1)
    each = whole.seconds / len(matrices)
    return harness.Timing(each, max(first - each, 0.0), whole.value)


if __name__ == "__main__":
    samples, matrices = int(sys.argv[1]), np.array(json.loads(sys.argv[2]))
    timings = [vars(loop(matrices, samples, starts)) for starts in STARTS]
    print(json.dumps({"package": je.__file__, "timings": timings}))
