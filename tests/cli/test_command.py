import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxest as je
from jaxest.cli import main
from jaxest.cli.arguments import EXAMPLES, build_parser
from jaxest.cli.job import deviation
from jaxest.cli.runtime import cache_folder

SAMPLES, DOCS = Path(__file__).parent / "samples", Path(__file__).parents[2] / "docs"
THEOPHYLLINE = "recover theophylline.toml theophylline.csv"


@pytest.fixture
def jaxest(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and gives its output or, if `fails`, its errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(line, *more, fails=False):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert status == fails, err
        assert not (fails and out)
        return err if fails else out

    return run


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def report(jaxest, line, *more):
    jaxest(f"{line} --json report.json", *more)
    document = json.loads(Path("report.json").read_text())
    return pd.DataFrame(document["results"]), document["summary"][0]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxest", "recover", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert "--figure" in done.stdout and "argparse" in imported
    assert not imported & {"jax", "pandas", "numpy", "matplotlib"}


def test_the_flags_stay():
    (commands,) = build_parser()._subparsers._group_actions
    flags = {
        name: " ".join((a.option_strings or [a.dest])[-1] for a in parser._actions[1:])
        for name, parser in commands.choices.items()
    }
    common = "study data --subject --csv --json --figure"
    assert flags == {
        "example": "name --folder",
        "init": "name --folder",
        "recover": f"{common} --curves --points --weights",
        "filter": f"{common} --curves --points --alpha",
        "bounds": f"{common} --curves --points",
        "design": common,
        "fit": f"{common} --pool",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux does")
def test_a_cache_folder_that_cannot_be_made(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder().is_relative_to(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache_folder() is None


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux does")
def test_a_cache_folder_that_others_may_write_is_not_used(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache_folder()
    for place in (folder, folder.parent):
        place.chmod(0o777)
        assert cache_folder() is None and "Other users" in capsys.readouterr().err
        place.chmod(0o700)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux does")
def test_a_truncated_program_is_replaced(tmp_path):
    code = "from jaxest.cli.runtime import *; start_jax(); import jax; jax.jit(abs)(1.0)"
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    run = lambda: (
        subprocess.run(
            [sys.executable, "-c", code], env=settings, capture_output=True, text=True, check=True
        ).stderr
    )
    run()
    (entry,) = tmp_path.rglob("jit_abs-*cache")
    entry.write_bytes(entry.read_bytes()[:50])
    assert "damaged" in run() and entry.stat().st_size > 50 and "damaged" not in run()


FITTED = """format = 1
[data]
time = "t"
subject = "id"
[parameters]
Vm = { start = 1, lower = 0 }
Km = { start = 10, lower = 0 }
lag = { start = 0.1, lower = 0, upper = 0.4 }
half = "Vm / 2"
[system]
t0 = 0
states = ["c"]
rates.c = "-2 * half * c / (Km + c)"
[[system.doses]]
ts = [0]
lag = "lag"
amount = 20
into = "c"
[prior]
kind = "gaussian"
P0 = 0
[sensors.y]
reads = "log(c)"
noise = "white"
sd = 0.01
"""


@pytest.mark.slow
def test_a_nonlinear_study_is_fitted(jaxest):
    # Michaelis and Menten's equation gives the time at which each level is reached.
    levels = np.array([19, 17, 14, 10, 6, 3, 1, 0.3])
    rows = [
        (i, 0.25 + (20 - c + 4 * np.log(20 / c)) / Vm, np.log(c))
        for i, Vm in enumerate([2, 1.5])
        for c in levels
    ]
    pd.DataFrame(rows, columns=["id", "t", "y"]).to_csv("data.csv", index=False)
    Path("fit.toml").write_text(FITTED)
    results, summary = report(jaxest, "fit fit.toml data.csv --figure fit.png")
    np.testing.assert_allclose(results["estimate"], [2, 4, 0.25, 1.5, 4, 0.25], rtol=1e-6)
    assert summary["readings"] == 8 and Path("fit.png").stat().st_size
    edit("fit.toml", "log(c)", "__import__(c)")
    assert "not arithmetic" in jaxest("fit fit.toml data.csv", fails=True)


@pytest.mark.slow
def test_a_linear_study_is_fitted_with_its_targets(jaxest):
    jaxest("init theophylline")
    assert "marks nothing to fit" in jaxest("fit theophylline.toml theophylline.csv", fails=True)
    plain, _ = report(jaxest, f"{THEOPHYLLINE} --subject 1")
    edit("theophylline.toml", 'plasma = "-ke"', 'plasma = "-ke * (1 + 0 * t)"')
    varying, _ = report(jaxest, f"{THEOPHYLLINE} --subject 1")
    np.testing.assert_allclose(varying["sigma"], plain["sigma"], rtol=1e-7)
    edit("theophylline.toml", " * (1 + 0 * t)", "")
    edit("theophylline.toml", "ka = 1.5 ", "ka = { start = 1.5, lower = 0 } ")
    pooled, _ = report(
        jaxest, "fit theophylline.toml theophylline.csv --subject 1 --subject 2 --pool"
    )
    assert pooled["quantity"].tolist() == ["ka", "AUC", "dose"] * 2
    assert (
        pooled["estimate"][0] == pooled["estimate"][3]
        and pooled["estimate"][1] != pooled["estimate"][4]
    )


def test_theophylline_and_the_stored_outputs(jaxest):
    jaxest("init theophylline")
    out = jaxest(f"{THEOPHYLLINE} --subject 1 --csv r.csv --json r.json --curves c.csv --points 3")
    assert out == re.search(r"```text\n(.*?)```", (DOCS / "command.md").read_text(), re.S)[1]
    for name, sample in (("r.csv", "results-1.csv"), ("c.csv", "curves-1.csv")):
        pd.testing.assert_frame_equal(pd.read_csv(name), pd.read_csv(SAMPLES / sample), rtol=1e-7)
    rounded = lambda path: json.loads(path.read_text(), parse_float=lambda x: f"{float(x):.6g}")
    assert rounded(Path("r.json")) == rounded(SAMPLES / "report-1.json")
    results, _ = report(jaxest, THEOPHYLLINE)
    expected = [134.257218, 11.7480416, 95.9681434, 9.87490558]
    np.testing.assert_allclose(results["estimate"][:4], expected, rtol=1e-7)
    expected = [19.0232258, 1.56354374, 19.0811844, 1.56276803]
    np.testing.assert_allclose(results["sigma"][:4], expected, rtol=1e-7)


def test_a_short_subject_is_not_changed_by_its_padding(jaxest):
    jaxest("init theophylline")
    table = pd.read_csv("theophylline.csv")
    table[table["Subject"] <= 2].drop([14, 21]).to_csv("theophylline.csv", index=False)
    together, _ = report(jaxest, THEOPHYLLINE)
    alone, _ = report(jaxest, f"{THEOPHYLLINE} --subject 2")
    pd.testing.assert_frame_equal(together[2:].reset_index(drop=True), alone, rtol=1e-10)


def test_users_text_stays_text(jaxest):
    jaxest("init theophylline")
    edit("theophylline.toml", "targets.AUC", 'targets."=1+1\\u001b"')
    edit("theophylline.toml", "Theophylline after", "$\\\\nonsense{$ <svg>")
    line = f"{THEOPHYLLINE} --subject 1 --csv r.csv --figure f.svg --points 3"
    assert "\x1b" not in jaxest(line)
    assert pd.read_csv("r.csv")["quantity"][0].startswith("'=")
    first = Path("f.svg").read_bytes()
    jaxest(line)
    assert Path("f.svg").read_bytes() == first


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("recover gone.toml theophylline.csv", "gone.toml: No such file"),
        ("recover theophylline.csv theophylline.toml", "is not a TOML study file"),
        (f"{THEOPHYLLINE} --subject 13", "has no subject '13'"),
        (f"{THEOPHYLLINE} --csv theophylline.csv", "is an input"),
        (f"{THEOPHYLLINE} --csv a --json a", "also given to --csv"),
        (f"{THEOPHYLLINE} --figure no/f.png", "folder does not exist"),
        (f"{THEOPHYLLINE} --figure f.doc", "must end in .png"),
        ("bounds theophylline.toml theophylline.csv --csv old.csv", "run `jaxest recover`"),
        ("design theophylline.toml", "needs the times of its readings"),
        ("init theophylline", "exists and differs"),
    ],
)
def test_a_mistake_gets_one_message_and_spoils_nothing(jaxest, line, message):
    jaxest("init theophylline")
    edit("theophylline.toml", "# How much", "# Mine. How much")
    Path("old.csv").write_text("old")
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    (error,) = jaxest(line, fails=True).splitlines()
    assert message in error
    assert before == {name: Path(name).read_bytes() for name in os.listdir()}


@pytest.mark.slow
def test_two_masses(jaxest):
    jaxest("init two-masses")
    line = "bounds two-masses.toml two-masses.csv"
    results, _ = report(jaxest, line)
    assert [results["lower"][1], results["upper"][1]] == pytest.approx([0.49794585, 0.63327743])
    assert "0.497945  0.633278" in jaxest(line)


@pytest.mark.slow
def test_the_string_stays_near_its_truth(jaxest):
    jaxest("init string")
    jaxest("filter string.toml string.csv --curves c.csv")
    middle = pd.read_csv("c.csv").query("quantity == 'u(0.5)'").reset_index()
    error = middle["estimate"] - pd.read_csv("string.csv")["middle"]
    assert 0.3 < np.sqrt(np.mean((error / middle["sigma"]) ** 2)) < 1.5


@pytest.mark.slow
@pytest.mark.longest
def test_contradictory_readings_and_bounds_over_time(jaxest):
    jaxest("init two-masses")
    line = "bounds two-masses.toml two-masses.csv --curves c.csv --points 2 --figure f.png"
    for outputs in ("", "[outputs]\nx2 = 'x2'\ngap = { x1 = 1, x2 = -1 }\n"):
        edit("two-masses.toml", "[bounds]\n", f"{outputs}[bounds]\n")
        jaxest(line)
        end = pd.read_csv("c.csv").query("quantity == 'x2'").iloc[-1]
        assert [end["lower"], end["upper"]] == pytest.approx([-0.47932465, -0.36214046])
    edit("two-masses.toml", "error = 0.25", "error = 0.1")
    assert "contradict" in jaxest(line, fails=True)


@pytest.mark.slow
def test_the_sigma_of_a_combination_of_states(jaxest):
    jaxest("init theophylline")
    edit("theophylline.toml", "\n[prior]", "\n[outputs]\nall = [1, 2]\n[prior]")
    jaxest(f"{THEOPHYLLINE} --subject 1 --curves c.csv --points 3")
    case = je.read_study("theophylline.toml", "theophylline.csv")[0]
    found, targets = (
        je.recover(case.problem, case.data),
        [je.StateAt([1, 2], t) for t in (0, 12.5, 25)],
    )
    curve = pd.read_csv("c.csv")[:3]
    np.testing.assert_allclose(curve["estimate"], found.estimate(targets), rtol=1e-8)
    np.testing.assert_allclose(curve["sigma"], found.sigma(targets), rtol=1e-8)


def test_an_unknown_state_spoils_only_the_outputs_that_hold_it():
    cov, rows = np.diag([9, 16, np.inf])[None], np.array([[1, 1, 0], [1, 0, -1]])
    assert deviation(cov, rows).tolist() == [[5, np.inf]]


@pytest.mark.slow
def test_the_building_of_the_manual(jaxest, outside_data):
    manual = (DOCS / "study-file.md").read_text(encoding="utf-8")
    Path("s.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.S)[1])
    results, _ = report(jaxest, "recover s.toml", outside_data / "armadillo_data_H2.csv")
    expected = [
        [522.6614, 738.6033],
        [2137.284, 293.1381],
        [1545.136, 291.9763],
        [-191.663, 291.9765],
    ]
    np.testing.assert_allclose(results[["estimate", "sigma"]], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_best_times(jaxest):
    jaxest("init design")
    _, summary = report(jaxest, "design design.toml --figure f.pdf")
    assert [summary["start_cost"], summary["best_cost"]] == pytest.approx(
        [239.645627, 82.287997], 1e-5
    )


@pytest.mark.slow
def test_the_best_efforts_with_their_proof(jaxest):
    jaxest("init design")
    text = (
        Path("design.toml")
        .read_text()
        .replace("sd = 0.5", "sd = 1")
        .replace("# certify", "certify")
    )
    text = re.sub(r"\nts = .*", "\nts = { start = 0, end = 24, count = 49 }", text)
    Path("design.toml").write_text(text.split("what =")[0] + "what = 'efforts'\ntotal = 1")
    _, summary = report(jaxest, "design design.toml --figure f.png")
    costs = [summary[key] for key in ("start_cost", "best_cost", "least_possible_cost")]
    assert costs == pytest.approx([459.021980, 427.406747, 427.406747], 1e-5)


@pytest.mark.slow
def test_the_best_positions(jaxest):
    jaxest("init string")
    text = Path("string.toml").read_text().replace("modes = 4", "modes = 8")
    for key, power in (("U0", 4), ("U1", 2), ("V", 2)):
        text = re.sub(f"\n{key} = .*", f"\n{key} = {[j**-power for j in range(1, 9)]}", text)
    text = text.replace("alpha = 2e-4", "").replace("[0.01, 0]", "0.01")
    Path("string.toml").write_text(text.replace("[0.23, 0.61]", "['1/3', '2/3']"))
    _, summary = report(jaxest, "design string.toml")
    assert [summary["start_cost"], summary["best_cost"]] == pytest.approx([0.03858308, 0.02853977])


WINDOW = """
format = 1
system = { A = -1, t1 = 4 }
prior = { kind = "gaussian", P0 = 1 }
sensors.y = { kind = "interval", start = 2, end = 3, H = 1, noise = "white", R = 1 }
targets.x0 = { kind = "initial", of = 1 }
design.free = [{ sensor = "y", what = "window", lower = 0.5 }]
"""
WIDTH = """
format = 1
system = { A = -1, t1 = 4 }
prior = { kind = "box" }
sensors.y = { ts = [2], H = 1, noise = "bounded", error = 1 }
design.free = [{ sensor = "y", what = "times", lower = 0.5 }]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "cost"), [(WINDOW, 1 / (1 + (np.exp(-1) - np.exp(-3)) / 2)), (WIDTH, 2 * np.exp(0.5))]
)
def test_a_decay_is_best_read_early(jaxest, study, cost):
    Path("s.toml").write_text(study)
    results, summary = report(jaxest, "design s.toml")
    assert [results["best"][0], summary["best_cost"]] == pytest.approx([0.5, cost])


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_given_its_folder(jaxest, monkeypatch, name):
    module, folders = importlib.import_module(f"jaxest.examples.{name.replace('-', '_')}"), []
    monkeypatch.setattr(module, "run", folders.append)
    jaxest(f"example {name} --folder new/place")
    assert folders == [Path("new/place")] and folders[0].is_dir()
