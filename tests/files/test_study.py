"""Study files against the same problems written in Python. Nothing here runs an estimator."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxest as je
from jaxest.files import limits
from jaxest.files.study.arithmetic import evaluate

SAMPLES = Path(__file__).parent / "samples"
BASE = """
format = 1
time_unit = "h"
[system]
states = ["a", "b"]
A = [[-1, 5], [0, -2]]
[prior]
kind = "gaussian"
P0 = 1
[sensors.y]
H = "b"
noise = "white"
sd = 0.5
"""
TABLE = "time,y\n0,1\n1.5,2\n3,4\n"


@pytest.fixture
def read(tmp_path):
    def read(study=BASE, table=TABLE):
        (tmp_path / "s.toml").write_bytes(study if isinstance(study, bytes) else study.encode())
        (tmp_path / "d.csv").write_text(table or "")
        return je.read_study(tmp_path / "s.toml", table and tmp_path / "d.csv")

    return read


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-14, strict=True)


def test_the_stored_study_of_format_1():
    (case,) = je.read_study(SAMPLES / "study-1.toml", SAMPLES / "study-1.csv")
    known = je.Signal([0, 1, 1, 2, 4], [[1, 0], [1, 1], [3, 1], [3, 2], [3, 4]])
    jumps = je.Jumps([2, 0.5], [[14, 0], [0, 3]])
    A = [[-0.5, 0], [0.5, -2]]
    system = je.LinearSystem(A, [[0], [1]], t1=4, C=[[1], [0]], known=known, jumps=jumps)
    prior = je.Ellipsoid([0], [1 / 16], x0=[3], f0=[0.5], Q2=[1 / 4])
    sensors = {
        "spot": je.Points([0, 2], [0, 1], je.White([[[0.01]], [[0.04]]])),
        "pair": je.Points([1, 2], [[1, 0], [1, -1]], je.Correlated([4, 1], 3)),
        "pooled": je.Averages([3], [4], [1, 0], je.White(2)),
        "trace": je.Interval(0, 4, [0, 2], je.Correlated(3, 5, budget="all")),
    }
    data = {
        "spot": np.array([[1.0], [2]]),
        "pair": np.array([[5, np.nan], [6, 7]]),
        "pooled": np.array([[8.0]]),
        "trace": je.Signal([0, 1, 2, 4], [[1], [2], [np.nan], [4]]),
    }
    targets = {
        "start": je.Functional([1]),
        "level at 1": je.StateAt([0, 1], 1),
        "level at 2": je.StateAt([0, 1], 2),
        "mean": je.StateIntegral([0.25, 0], 0, 4),
        "total [0, 1.5]": je.InputMean([1.5], 0, 1.5),
        "total [1.5, 3]": je.InputMean([1.5], 1.5, 3),
        "rate": je.InputAt([1], 4),
    }
    assert_same(case.problem, je.Problem(system, prior, sensors))
    assert_same((case.data, case.targets), (data, targets))


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ("", "Y;Time\n4;3\n1;0\n2;1,5\n;2"),
        ("time_unit = 'min'", "time,y\n0,1\n90,2\n180,4"),
        ("step = 1.5", "y\n1\n2\n4"),
        ("", "time,y\n8:00,1\n9:30,2\n11:00,4"),
        ("time = ['d', 'c']", "d,c,y\n31/01/2024,22:00,1\n31/01/2024,23:30,2\n01/02/2024,1:00,4"),
        (
            "timezone = 'Europe/Berlin'",
            "time,y\n2024-03-31 00:00,1\n2024-03-31 01:30,2\n2024-03-31 04:00,4",
        ),
        ("origin = 08:00:00\nstart = 0", "time,y\n7:00,9\n8:00,1\n9:30,2\n11:00,4"),
        ("name = 'k'\nvalue = 'v'", "time,k,v\n0,y,1\n0,door,open\n1.5,Y,2\n3,y,4"),
    ],
)
def test_forms_of_the_same_readings(read, keys, table):
    (case,), (clean,) = read(f"{BASE}[data]\n{keys}", table), read()
    assert_same((case.problem, case.data), (clean.problem, clean.data))


def test_channels_on_separate_rows_are_joined(read):
    study = BASE.replace('H = "b"', 'H = ["a", "b"]\ncolumn = ["p", "q"]')
    table = "time,k,v\n0,p,1\n1,p,3\n0,q,2\n1,p,5\n1,q,4"
    (case,) = read(f"{study}[data]\nname = 'k'\nvalue = 'v'", table)
    np.testing.assert_array_equal(case.problem.sensors["y"].ts, [0, 1, 1])
    np.testing.assert_array_equal(case.data["y"], [[1, 2], [3, 4], [5, np.nan]])


def test_subjects_of_different_length_share_one_shape(read):
    study = f"{BASE}[data]\nsubject = 'id'\n[[system.drives]]\ncolumn = 'u'\ninto = 'a'"
    cases = read(study, "id,time,y,u\nB,0,1,0\nA,0,1,0\nB,1,2,1\nA,2,,1\nA,3,5,1\nA,4,6,1")
    assert [case.subject for case in cases] == ["B", "A"]
    shapes = [jax.tree.map(np.shape, jax.tree.leaves((c.problem, c.data))) for c in cases]
    assert shapes[0] == shapes[1]
    np.testing.assert_array_equal(cases[0].data["y"][:, 0], [1, 2, np.nan, np.nan])


def test_matrices_from_files_and_other_encodings(read, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"A": [[-1, 5], [0, -2]], "C": [[0, 1]]})
    study = BASE.replace("[[-1, 5], [0, -2]]", "{ file = 'm.mat', name = 'A' }")
    study = study.replace('H = "b"', "H = { file = 'm.mat', name = 'C' } # °C")
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert_same(
            read(study.replace("\n", "\r\n").encode(encoding))[0].problem, read()[0].problem
        )


def test_the_frame_of_the_manual(read):
    manual = (Path(__file__).parents[2] / "docs" / "study-file.md").read_text(encoding="utf-8")
    (case,) = read(re.findall(r"```toml\n(.*?)```", manual, re.S)[1], None)
    system, roof = case.problem.system, case.problem.sensors["roof"]
    K, M = np.array([[800, -400, 0], [-400, 800, -400], [0, -400, 400]]), np.diag([2, 2, 1])
    np.testing.assert_allclose(np.diag(-system.A[3:, :3]), scipy.linalg.eigvalsh(K, M))
    static = lambda load: -roof.H @ np.linalg.solve(system.A, load)
    assert static(system.B[:, 0]) == pytest.approx(np.linalg.inv(K)[2, 2])
    sway = np.linalg.solve(K, -M @ np.full(3, 0.3 * 9.81))[2]
    assert static(system.known.values[1]) == pytest.approx(sway)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sd =", "sdd =", "sensors.y: there is no key 'sdd' here. Did you mean 'sd'?"),
        ("[prior]", "[priors]", "Did you mean 'prior'?"),
        ("format = 1", "format = 2\nnew = 1", "Upgrade jaxest"),
        ("format = 1", "", "format = 1"),
        ('H = "b"', 'H = "B"', "sensors.y.H: there is no 'B'. Did you mean 'b'?"),
        ('H = "b"', "H = [1, 2, 3]", "needs one number for each of [a, b], not 3"),
        ('H = "b"', "", "needs the key 'H'"),
        ("[0, -2]", "[0]", "system.A: its rows must all have the same length"),
        ("[0, -2]", "[0, 'k']", "there is no parameter 'k'"),
        ("[0, -2]", "[0, '__import__(1)']", "is not arithmetic"),
        ("[0, -2]", "[0, '9^9^9']", "has no value"),
        ("[0, -2]", "[0, true]", "must hold numbers"),
        ("sd = 0.5", "sd = 0,5", "The line is: sd = 0,5"),
        ("sd = 0.5", "sd = -0.5", "sensors.y.sd: must be positive"),
        ("sd = 0.5", "sd = 0.5\nR = 1", "give sd or R, not both"),
        ("sd = 0.5", "error = 0.5", "does not go with kind = 'points' and noise = 'white'"),
        ("P0 = 1", "P0 = [[1, 2], [2, 1]]", "prior: P0 must be positive semidefinite"),
        ("A =", "t1 = 2\nA =", "must lie in the horizon"),
        ("A =", "t1 = 4\ndrives = [{ column = 'y', into = 'a' }]\nA =", "but covers [0, 3]"),
        ('"h"', '"hrs."', "is not a unit of time"),
        ("[sensors.y]", "[sensors]", "as in [sensors.NAME]"),
        ("[sensors.y]", "[sensors.z]", "has no column 'z'"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(BASE.replace(old, new))


@pytest.mark.parametrize(
    ("more", "table", "message"),
    [
        ("", "time,y\n0,1\n,2\n3,4", "line 3, column 'y': '2' has no time"),
        ("", "time,y\n23:00,1\n01:00,2", "on the next day"),
        ("", "time,y\n0,\n1,", "has no values"),
        ("", "Time (min),y\n0,1\n1,2", "counts time in 'h', but the column is called"),
        ("[data]\nstep = 1", "y\n1\n\n2", "line 3 has no reading"),
        ("[data]\nsubject = 'id'", "id,time,y\na,0,1\n,1,2", "line 3, column 'id'"),
        ("[data]\nsubject = 'id'", "id,time,y\na,0,1\nA,1,2", "may be the same subject"),
        ("[[system.doses]]\ncolumn = 'd'\ninto = 'a'", "time,y,d\n0,1,4\n1,2,4", "one dose or 2"),
    ],
)
def test_doubtful_tables_are_refused(read, more, table, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(BASE + more, table)


@pytest.mark.parametrize("limit", ["STATES", "MODEL_ENTRIES", "STUDY_BYTES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(ValueError, match="above the limit"):
        read()


@pytest.mark.parametrize("wrong", ["true", '"?"', "[]", "{}", "[[1], 2]", "-1", "nan", "08:00:00"])
def test_a_value_of_the_wrong_kind_never_crashes(read, wrong):
    lines = (SAMPLES / "study-1.toml").read_text().splitlines()
    table, refused = (SAMPLES / "study-1.csv").read_text(), 0
    keys = [i for i, line in enumerate(lines) if " = " in line]
    for i in keys:
        try:
            read(
                "\n".join([*lines[:i], f"{lines[i].split(' = ')[0]} = {wrong}", *lines[i + 1 :]]),
                table,
            )
        except ValueError as error:
            assert "s.toml" in str(error) or "d.csv" in str(error), lines[i]
            refused += 1
    assert refused > len(keys) / 2


@given(st.floats(0.1, 10), st.floats(-10, 10))
def test_arithmetic(a, b):
    found = evaluate("-lambda^2 + 1e-1 * b / sqrt(lambda) * 2^-1", {"lambda": a, "b": b})
    assert found == pytest.approx(-(a**2) + 0.05 * b / a**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "load", "middle", "deflection"),
    [
        ("kind = 'string'\nmodes = 15\ntension = 2", "uniform = 3", 0.5, 3 / 16),
        ("kind = 'beam'\nmodes = 5\ndensity = 2", "ground = 1", 0.5, -2 * 5 / 384),
        ("kind = 'membrane'\nmodes = [9, 9]", "uniform = 1", [0.5, 0.5], 0.0736713),
    ],
)
def test_loads_give_the_textbook_deflections(read, structure, load, middle, deflection):
    study = f"""
        format = 1
        prior = {{ kind = "gaussian", P0 = 1 }}
        sensors.y = {{ H = {{ at = {middle} }}, noise = "white", sd = 1, ts = [1] }}
        [structure]
        t1 = 1
        drives = [{{ into = {{ {load} }}, values = [1], ts = [0], hold = true }}]
        {structure}
    """
    problem = read(study, None)[0].problem
    rest = -np.linalg.solve(problem.system.A, problem.system.known.values[0])
    assert problem.sensors["y"].H @ rest == pytest.approx(deflection, rel=2e-3)
