"""Time direct searches with whichever jaxest is on the path, and print the results as JSON.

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


def serve(samples, matrices):
    """For each number of starts that is read, print the time of one search and all the costs."""
    print(json.dumps(je.__file__), flush=True)
    for line in sys.stdin:
        loop = lambda starts: [float(best_cost(A, samples, starts)) for A in matrices]
        timing = harness.measure_once(loop, int(line))
        print(json.dumps([timing.seconds / len(matrices), timing.value]), flush=True)


if __name__ == "__main__":
    serve(int(sys.argv[1]), np.array(json.loads(sys.argv[2])))
