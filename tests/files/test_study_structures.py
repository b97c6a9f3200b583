"""A study's stationary start, and the vectors that its loads add to the modes."""

import jax
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from skfem.io.meshio import to_meshio

import jaxest as je
from jaxest.cli import main

DRIFTS = np.eye(20) - np.eye(20, k=-1)
K = 400 * DRIFTS.T @ DRIFTS
TOWER = f"""
format = 1
parameters.top = {{ start = 2 }}
targets.u = {{ kind = "value", state = {{ at = 10 }}, t = 0.5 }}
targets.first = {{ kind = "value", state = [1, 0, 0, 0], t = 0.5 }}

[structure]
kind = "matrices"
mass = {[2] * 19 + ["top"]}
stiffness = {K.tolist()}
modes = 2
damping_ratio = [0.02, 0.03]
t1 = 1
loads.wind = {{ at = 10 }}
depth = 3

[prior]
kind = "gaussian"
U0 = [1e-4, 1e-5]
U1 = 0
V = {{ sd = 1, time_scale = 0.3 }}

[sensors.y]
H = {{ at = 20 }}
noise = "white"
sd = 1e-2
"""
STATIONARY = TOWER.replace("U0 = [1e-4, 1e-5]\nU1 = 0", 'U0 = "stationary"')


@pytest.fixture
def files(tmp_path):
    def written(text):
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml", tmp_path / "data.csv"

    (tmp_path / "data.csv").write_text("time,y\n0,0.001\n0.5,0.003\n1,-0.002\n")
    return written


def static_deflection(case):
    system = case.problem.system
    return np.asarray(case.targets["u"].c) @ np.linalg.solve(-system.A, system.B)[:, 0]


def test_the_loads_add_their_vectors_unless_depth_is_zero(files):
    (case,) = je.read_study(*files(TOWER.replace("depth = 3", "")))
    assert (case.problem.system.state_size, case.problem.system.initial_size) == (28, 4)
    assert_allclose(static_deflection(case), 10 / 400, rtol=1e-10)
    assert_allclose(case.targets["first"].c, np.eye(28)[0])
    (case,) = je.read_study(*files(TOWER.replace("depth = 3", "depth = 0")))
    assert case.problem.system.state_size == 4 and static_deflection(case) < 0.95 * 10 / 400


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(
    ("text", "start"),
    [
        (TOWER, {"U0": [1e-4, 1e-5, 0, 0, 0], "U1": 0}),
        (STATIONARY, dict.fromkeys(["U0", "U1"], "stationary")),
    ],
    ids=["given", "stationary"],
)
def test_it_is_the_problem_that_python_builds(files, text, start):
    (case,) = je.read_study(*files(text))
    push, gauge = {"at": 9}, je.Gauge(19, je.White(1e-4), ts=[0, 0.5, 1])
    tower = je.FiniteElements(np.full(20, 2), K, 2, damping_ratio=[0.02, 0.03], loads=push, depth=3)
    model = je.Vibration(tower, {"y": gauge}, t1=1, V=je.Matern(1, 0.3), loads=push, **start)
    wanted = je.minimax_cost(model.problem(), je.StateAt(tower.rows(9), 0.5))
    assert_allclose(je.minimax_cost(case.problem, case.targets["u"]), wanted, rtol=1e-8)
    assert not main(["recover", *map(str, files(text))])


@pytest.mark.slow
def test_the_vectors_follow_a_fitted_entry(files):
    (case,) = je.read_study(*files(TOWER))
    A = jax.jit(lambda top: case.study.with_fitted(case, {"top": top}).problem.system.A)(2.0)
    assert_allclose(A, case.problem.system.A, rtol=1e-8, atol=1e-9)
    assert_allclose(static_deflection(case._at({"top": 2.5})), 10 / 400, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_a_force_on_a_mesh(files, tmp_path):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 4, 5), [0, 1.0])
    to_meshio(mesh).write(tmp_path / "bar.vtu")
    text = """
        format = 1
        targets.u = { kind = "value", state = { at = [4, 1], direction = [0, 1] } }
        prior = { kind = "gaussian", P0 = "stationary", V = { sd = 1, time_scale = 1 } }
        sensors.y = { H = { at = [3, 1], direction = [0, 1] }, noise = "white", sd = 0.1 }

        [structure]
        kind = "mesh"
        file = "bar.vtu"
        plane = "stress"
        young = 1e4
        poisson = 0.3
        density = 2
        modes = 1
        damping_ratio = [0.02]
        fixed = { upper = [0, inf] }
        t1 = 1
        loads.tip = { at = [4, 1], direction = [0, 1] }
    """
    every_mode = text.replace("modes = 1", "modes = 48").replace("[0.02]", "0.02")
    found, wanted = (static_deflection(*je.read_study(*files(x))) for x in (text, every_mode))
    assert_allclose(found, wanted, rtol=1e-8)


def test_a_stationary_system(files):
    text = """
        format = 1
        system = { A = [[-2]], B = [[1]], t1 = 1 }
        prior = { kind = "gaussian", P0 = "stationary", V = 3 }
        sensors.y = { H = [1], noise = "white", sd = 0.1 }
    """
    (case,) = je.read_study(*files(text))
    assert case.problem.prior.P0 == "stationary" and case.problem.prior.V == 3
