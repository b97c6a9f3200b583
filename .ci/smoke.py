"""A short use of every dependency, to try versions other than those of the tests."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.cli import main

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("error", category=DeprecationWarning, module="jaxest")
folder = tempfile.TemporaryDirectory()
os.chdir(folder.name)
os.environ["XDG_CACHE_HOME"] = folder.name


def decay(A, t=1.0, known=None):
    sensors = {"y": je.Points([t], 1.0, je.White(1.0))}
    return je.Problem(je.LinearSystem(A, t1=2, known=known), je.Gaussian(1.0), sensors)


def cost(problem):
    return je.minimax_cost(problem, je.Functional(1.0))


# The engine, exactly and through the integrator, with a switch that a parameter moves.
assert_allclose(cost(decay(-0.5)), 1 / (1 + np.exp(-1)))
switched = lambda s: cost(decay(lambda t: -0.5 * je.Signal([0, 1], [1, 0], hold=True)(t / s)))
assert_allclose(jax.grad(switched)(0.5), jax.grad(lambda s: 1 / (1 + jnp.exp(-s)))(0.5), 1e-7)
linear = je.linearise(
    lambda t, x, p: -p * x, 1, 0.5, {"y": (lambda t, x, p: x, 2, je.White(1))}, t1=2
)
assert_allclose(cost(linear), np.exp(2) / 4, 1e-7)
hard = je.Problem(je.LinearSystem(-0.5, t1=2), je.Box(-1, 1))
assert_allclose(je.bounds(hard, {}, [1.0], at=2.0).value, np.exp(-1))

free = je.Free(lambda x: x, je.Within(0, 5))
found = je.optimise(lambda x: 1 + (x - 3) ** 2, 1.0, free, optimiser=optax.sgd(0.3), starts=1)
assert_allclose(found.best, 3, 1e-5)

# What builds on JAX's programs: a search, a jitted gradient, a nonlinear path and a control loop.
when = je.Free(lambda p: p.sensors["y"].ts, je.Within(0.5, 2))
assert_allclose(je.optimise(cost, decay(-0.5), when).cost, 1 / (1 + np.exp(-0.5)))
slope = jax.jit(jax.grad(lambda t: cost(decay(-0.5, t))))(1.0)
assert_allclose(slope, np.exp(-1) / (1 + np.exp(-1)) ** 2)
system, like = je.NonlinearSystem(lambda t, x: -0.5 * x, 1, t1=2), decay(-0.5)
found = je.recover(je.Problem(system, like.prior, like.sensors), {"y": [1.0]})
assert_allclose(found.x0, np.exp(-0.5) / (1 + np.exp(-1)), 1e-7)
sensors = {"y": je.Points([0.0, 1.0], 1.0, je.Bounded(-0.1, 0.1))}
estimator = je.PositionalEstimator(je.Problem(hard.system, hard.prior, sensors), [[1.0]])
assert_allclose(estimator.update(0.5)[1].value, 0.6)

# Files.
frame = pd.DataFrame({"a long name of a column": [1.5, None, 2], "note": ["long text " * 5] * 3})
frame.to_csv("table.csv", index=False)
frame.to_excel("table.xlsx", index=False)
for name in ("table.csv", "table.xlsx"):
    assert_allclose(je.read_table(name).iloc[:, 0], [1.5, np.nan, 2])
je.save(decay(-0.5), "problem.jaxest")
assert je.load("problem.jaxest").system.A == -0.5
je.save_results(je.run_study(lambda x: x**2, {"x": [1.0, 2.0]}, progress=False), "study.nc")
assert je.load_results("study.nc")["value"].values.tolist() == [1, 4]

assert main(["example", "theophylline"]) == 0 and Path("theophylline.png").exists()
os.chdir(os.pardir)
print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}, NumPy {np.__version__}: passed")
