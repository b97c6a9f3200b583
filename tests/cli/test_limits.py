"""Limits and outliers in a study file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from tests.cli.test_command import edit, jaxest  # noqa: F401
from tests.constrained.models import tank

STUDY = """
format = 1

[data]
time = "step"

[system]
states = ["upper", "lower"]
inputs = ["spill"]
F = [[0.9, 0], [0.1, 0.95]]
G = [1, 0]
dt = 1

[prior]
kind = "gaussian"
x0_sd = 1
V = 1

[constraints]
lower = 0
input_lower = { spill = 0 }

[sensors.level]
H = "lower"
noise = "huber"
sd = 0.05
threshold = 2
"""


@pytest.fixture
def command(jaxest):  # noqa: F811
    level = tank()[1]["level"] + 3 * (np.arange(41) == 12)
    pd.DataFrame({"step": np.arange(41), "level": level}).to_csv("tank.csv", index=False)
    Path("tank.toml").write_text(STUDY)
    return jaxest


@pytest.mark.slow
@pytest.mark.longest
def test_recover_honours_both_and_reports_the_weights(command):
    printed = command("recover tank.toml tank.csv --weights weights.csv --json all.json")
    table, document = pd.read_csv("weights.csv"), json.loads(Path("all.json").read_text())
    found = je.recover(tank(noise=je.Huber(0.05**2, 2))[0], {"level": table["reading"]})
    assert_allclose(document["summary"][0]["misfit"], found.misfit)
    assert_allclose(table["weight"], found.weights["level"])
    assert table["time"][table["weight"].argmin()] == 12 and len(document["weights"]) == 41
    assert "have a weight below 1" in printed and "keep the constraints" in printed


def test_the_keys(command):
    edit("tank.toml", "lower = 0\n", "G = [{ upper = 1, lower = 1 }]\nupper = 9\n")
    edit("tank.toml", 'noise = "huber"\nsd = 0.05\nthreshold = 2', 'noise = "student_t"\nR = 2')
    (case,) = je.read_study("tank.toml", "tank.csv")
    limits, noise = case.problem.constraints, case.problem.sensors["level"].noise
    assert_allclose(np.hstack([*limits.G, limits.lower, limits.upper]), [1, 1, -np.inf, 9])
    assert_allclose(np.hstack(limits.input), [0, np.inf])
    assert isinstance(noise, je.StudentT) and (noise.R, noise.dof) == (2, 4)


def test_faults_and_commands_that_cannot_honour_them(command):
    assert "constraints: `jaxest filter` cannot" in command("filter tank.toml tank.csv", fails=True)
    edit("tank.toml", "lower = 0\n", "lower = 2\nupper = 1\n")
    assert "lower must not exceed upper" in command("recover tank.toml tank.csv", fails=True)
    edit("tank.toml", "[constraints]\nlower = 2\nupper = 1\ninput_lower = { spill = 0 }", "")
    assert "cannot allow for outliers" in command("filter tank.toml tank.csv", fails=True)
