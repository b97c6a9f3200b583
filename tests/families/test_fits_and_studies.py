"""Families that come from a fit, and from the ranges of a study file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxest as je
from jaxest.cli import main
from tests.families.models import HOURS, LEVELS

slow = pytest.mark.slow
STUDY = """
format = 1
[data]
time = "t"
[parameters]
k = { range = [0.05, 0.2] }
[system]
states = ["gut", "blood"]
A = [[-1.5, 0], [1.5, "-k"]]
B = [[0], [1]]
C = [[1], [0]]
t0 = 0
t1 = 24
[prior]
kind = "gaussian"
P0 = 4
V = 0.01
x0 = 10
[sensors.y]
H = "blood"
noise = "white"
sd = 0.5
[targets.area]
kind = "integral"
state = "blood"
[design]
starts = 1
[[design.free]]
sensor = "y"
what = "times"
fixed = [1, 2, 3, 4, 6]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    pd.DataFrame({"t": HOURS, **LEVELS}).to_csv("d.csv", index=False)

    def run(command, *more, study=STUDY):
        Path("s.toml").write_text(study)
        if main([command, "s.toml", "d.csv", "--json", "r.json", *more]):
            return None
        return json.loads(Path("r.json").read_text())

    return run


@slow
@pytest.mark.longest
def test_recovery_over_a_range(run):
    found = run("recover")
    (area,), (summary,) = found["results"], found["summary"]
    assert_allclose([area["estimate"], area["sigma"]], [102.57, 5.7221], rtol=2e-4)
    assert summary["compatible"]


@slow
@pytest.mark.longest
def test_curves_filters_and_designs_over_a_range(run):
    run("recover", "--curves", "c.csv", "--figure", "c.png")
    (case,), curves = je.read_study("s.toml", "d.csv"), pd.read_csv("c.csv")
    found = je.recover(case.family, case.data, tuned_for=case.targets["area"])
    assert_allclose(
        curves["sigma"][curves["quantity"] == "blood"], found.state_sigma(HOURS)[:, 1], 1e-5
    )
    ends = [je.StateAt(row, 24) for row in np.eye(2)]
    right = je.kalman_bucy(case.family, case.data, [24], tuned_for=ends).sigma[0, 1]
    assert_allclose(run("filter")["results"][1]["sigma"], right, rtol=1e-6)
    (summary,) = run("design")["summary"]
    assert_allclose(summary["start_cost"], 5.7221**2, rtol=1e-3)
    assert summary["best_cost"] < 0.99 * summary["start_cost"]


@pytest.mark.parametrize(
    ("command", "written", "message"),
    [
        ("recover", "range = [0.2, 0.05]", "the lower one first"),
        ("recover", "range = 0.1", "two finite numbers"),
        ("recover", "range = [0.05, 0.2], start = 0.1", "not both"),
        ("fit", "range = [0.05, 0.2]", "takes no range"),
    ],
)
def test_ranges_that_are_refused(run, capsys, command, written, message):
    assert run(command, study=STUDY.replace("range = [0.05, 0.2]", written)) is None
    assert message in capsys.readouterr().err


@slow
@pytest.mark.longest
def test_the_family_of_a_fit_is_its_confidence_ellipsoid():
    def model(p):
        system = je.LinearSystem([[-1.5, 0], [1.5, -p["k"]]], t1=24)
        sensors = {"y": je.Points(HOURS, [0, 1], je.White(0.25))}
        return je.Problem(system, je.Gaussian(0, x0=[p["dose"], 0]), sensors)

    fit = je.fit(model, {"k": 0.1, "dose": 10.0}, LEVELS, {"k": je.Positive()})
    family, (k, dose) = fit.family(0.9), fit.parameters.values()
    moves = np.array([[k * np.log(p["k"] / k), p["dose"] - dose] for p in family.grid()])
    distances = np.sum(moves @ np.linalg.inv(fit.cov) * moves, axis=1)
    assert_allclose(distances.max(), scipy.stats.chi2.ppf(0.9, 2))
    # The fitted model takes its dose as known, so its error is the dose's largest change.
    risk = je.true_cost(fit.problem, family, je.Functional([1, 0]))
    assert_allclose(risk, scipy.stats.chi2.ppf(0.9, 2) * fit.cov[1, 1], rtol=1e-5)
    assert je.minimax_cost(family, je.Functional([1, 0])) < risk / 3
