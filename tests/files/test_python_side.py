"""Frames, StateSpace, saving and displays, on a constant that is read three times."""

import dataclasses
import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxest as je
from jaxest.files.kinds import OPTIONS, RECORDS, attribute_of, class_of

SAMPLE = Path(__file__).parent / "samples" / "saved-1.jaxest"
TS, YS = np.array([0.0, 1, 2]), np.array([1, np.nan, 5])
NAME = "<b>$y$</b>"


def constant():
    """With unit variances, the estimate from 1 and 5 is 2, and its variance 1/3."""
    sensors = {NAME: je.Points(TS, [1], je.White(1))}
    return je.Problem(je.LinearSystem([[0]], t1=2), je.Gaussian(1), sensors)


def descriptions():
    signal = je.Signal([0, 2], [[1, 2], [3, 4]], hold=True)
    A, jumps = [[-1, 5], [0, -2]], je.Jumps([1], [1, 0])
    system = je.LinearSystem(A, [0, 1], t1=2, C=[1, 0], known=signal, jumps=jumps)
    sensors = {
        "a": je.Averages([0], [1], [1, 0], je.White(2)),
        "i": je.Interval(0, 1, signal, je.Correlated(3, 4, budget="one"), 2),
    }
    hard = {"p": je.Points([1], [1, 0], je.Bounded(-1, 2))}
    return {
        "soft": je.Problem(system, je.Ellipsoid(0, 1, 2, 3, 4, Q2=5), sensors),
        "box": je.Problem(system, je.Box(-np.inf, 1, input=(0, 1)), hard),
        "polytope": je.Polytope([[1, 2]], upper=3),
        "targets": [je.Functional(1, 2), je.InputMean(1, 0, 1), je.InputAt(1, 1)],
        "more": (je.StateAt([1, 0], 1), je.StateIntegral([1, 0], 0, 1), je.Sweep(tree=True)),
        "plain": [None, True, 1, float("inf"), "é", np.arange(3), je.RESULTS.lost_precision],
    }


@pytest.fixture(scope="module")
def results():
    problem, data = constant(), {NAME: pd.Series(YS)}
    sensors = {NAME: je.Points(TS, [1], je.Bounded(-3, 3))}
    hard = je.Problem(problem.system, je.Box(-9, 9), sensors)
    return {
        "found": je.recover(problem, data),
        "guarantee": je.guarantee(problem, je.Functional(1), missing=data),
        "filtered": je.kalman_bucy(problem, data, TS),
        "bounds": je.bounds(hard, data, [[1], [-1]]),
    }


def check_results(loaded):
    assert loaded["found"].x0 == pytest.approx(2)
    assert loaded["found"].state(TS)[1] == pytest.approx(2)
    assert loaded["guarantee"].apply({NAME: YS}) == pytest.approx(2)
    np.testing.assert_allclose(loaded["filtered"].mean[:, 0], [0.5, 0.5, 2])
    np.testing.assert_allclose(loaded["bounds"].value, [4, -2])
    assert loaded["bounds"].result == je.RESULTS.successful


@pytest.mark.filterwarnings("error")
def test_the_stored_file_of_format_1():
    loaded = je.load(SAMPLE)
    assert eqx.tree_equal(loaded["descriptions"], descriptions())
    check_results(loaded["results"])


def richer_descriptions():
    felt = {"feedthrough": [1.0], "known": 0.5}
    sensors = {
        "p": je.Points([0.5, 1], [1], je.White(2), **felt),
        "r": je.Points([0.5, 1], [1], je.White(2, relative=0.1)),
        "a": je.Averages([0], [1], [1], je.White(2), **felt),
    }
    prior = je.Gaussian(1, je.Matern(2, 3, nu=1.5, frequency=4))
    gauges = {"g": je.Gauge(0.3, je.White(1), reads="acceleration", ts=[0.5])}
    return [
        je.Problem(je.LinearSystem([[-1]], [1], t1=2, breaks=[1]), prior, sensors),
        je.DiscreteSystem([[0, 1], [0, 0]], [0, 1], dt=0.5, t1=2, known=[1, 0]),
        je.Vibration(je.String(2), gauges, t1=1, U0=1, U1=1, V=je.Matern(1, 1), ground=1),
        je.Sweep(always_integrate=True),
    ]


@pytest.mark.filterwarnings("error")
def test_the_stored_file_with_discrete_systems_inputs_and_information():
    loaded = je.load(SAMPLE.with_name("saved-1-inputs.jaxest"))
    assert eqx.tree_equal(loaded["descriptions"], richer_descriptions())
    # Of a constant that was read three times with unit variance.
    assert loaded["information"].standard_errors["level"] == pytest.approx(3**-0.5)


def test_saving_and_loading(results, tmp_path):
    je.save([descriptions(), results], tmp_path / "f")
    described, loaded = je.load(tmp_path / "f")
    assert eqx.tree_equal(described, descriptions())
    check_results(loaded)


def test_no_field_of_a_class_is_left_out_of_the_format():
    for kind, names in RECORDS.items():
        stored = {attribute_of(kind, name) for name in f"{names} {OPTIONS.get(kind, '')}".split()}
        derived = {"strain_order", "basis"} if kind in ("String", "Beam", "Membrane") else set()
        if kind == "PositionalEstimator":  # its position is stored as `state`, and its plan rebuilt
            stored, derived = stored - {"state"}, {"_position", "_plan"}
        assert stored == {x.name for x in dataclasses.fields(class_of(kind))} - derived - {
            "_memo",
            "_past",  # only a filter that holds a user's function has one
            "_source",
            "_start",  # a stationary one is found again
            "_steps",
        }, kind


def test_what_cannot_be_saved_is_named_and_spoils_nothing(tmp_path):
    je.save(1, tmp_path / "f")
    with pytest.raises(ValueError, match=r"value\['s'\]\.A is a function"):
        je.save({"s": je.LinearSystem(jnp.sin, t1=1)}, tmp_path / "f")
    assert je.load(tmp_path / "f") == 1
    with pytest.raises(TypeError, match="the value and then the path"):
        je.save(tmp_path / "f", {"s": 1})


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"format": 2, "value": 1}, "Upgrade"),
        ({"format": 1, "value": {"kind": "run_study", "fields": {}}}, "does not know"),
        ({"format": 1, "value": {"kind": "numpy", "file": "gone"}}, "damaged"),
        ([], "damaged"),
    ],
)
def test_files_that_cannot_be_loaded(tmp_path, document, message):
    with zipfile.ZipFile(tmp_path / "f", "w") as archive:
        archive.writestr("jaxest.json", json.dumps(document))
    with pytest.raises(ValueError, match=message):
        je.load(tmp_path / "f")
    (tmp_path / "f").write_bytes(SAMPLE.read_bytes()[:1000])
    with pytest.raises(ValueError, match="damaged"):
        je.load(tmp_path / "f")


def test_a_changed_answer_is_reported(results, tmp_path):
    je.save(eqx.tree_at(lambda r: r.x0, results["found"], jnp.array([7.0])), tmp_path / "f")
    with pytest.warns(UserWarning, match="x0 of a saved Recovery"):
        je.load(tmp_path / "f")


def test_a_clock():
    dates = pd.DatetimeIndex(["2024-03-31 00:00", "2024-03-31 04:00"], tz="Europe/Berlin")
    clock, series = je.Clock(dates[0], "hours"), pd.Series([1, 2], dates)
    for given in (dates, series, series.to_frame(), pd.Series(dates), dates - dates[0]):
        assert clock.times(given).tolist() == [0, 3]
    assert list(clock.dates([0, 3])) == list(dates) and clock.times(dates[1]) == 3
    assert clock.signal(series[::-1])(1.5) == 1.5
    for wrong, message in ((["01/02/2024"], "several"), ([1], "numbers"), ("2024-01-01", "zone")):
        with pytest.raises(ValueError, match=message):
            clock.times(wrong)


def test_tidy_frames(results):
    clock, dates = je.Clock("2024-01-01", "day"), pd.date_range("2024-01-01", periods=3)
    frame = je.to_frame(results["found"], dates, clock=clock, states=["c"])
    expected = {"time": TS, "date": dates, "quantity": "c", "estimate": 2.0, "sigma": 3**-0.5}
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected), check_dtype=False)
    target = je.to_frame(results["found"], targets={"twice": je.Functional(2)})
    assert target.iloc[0].tolist() == ["twice", pytest.approx(4), pytest.approx(2 * 3**-0.5)]
    np.testing.assert_allclose(je.to_frame(results["filtered"])["sigma"] ** -2, [2, 2, 3])
    np.testing.assert_allclose(je.to_frame(results["bounds"])["value"], [4, -2])
    with pytest.raises(ValueError, match="1 quantities"):
        je.to_frame(results["filtered"], states=["a", "b"])


def test_displays_are_short_and_keep_text_as_text(results):
    for value in (constant(), results["guarantee"]):
        shown = value._repr_html_()
        assert "&lt;b&gt;" in shown and "$y$" not in shown
    assert "0.57735" in results["found"]._repr_html_()
    assert "0.57735" in results["filtered"]._repr_html_()
    assert "<td>-2</td>" in results["bounds"]._repr_html_()
    many = {str(i): constant().sensors[NAME] for i in range(20)}
    assert "8 more" in je.Problem(constant().system, je.Gaussian(1), many)._repr_html_()
    for value in (constant(), results["found"]):
        assert jax.tree.map(lambda x: jnp.stack([x, x]), value)._repr_html_() is None


def test_statespace():
    control = pytest.importorskip("control")
    matrices = [[-1, 5], [0, -2]], [[1, 2], [3, 4]], [[1, 0]], [[0, 0]]
    for model in (scipy.signal.StateSpace(*matrices), control.ss(*matrices)):
        system, H = je.from_statespace(model, t1=2)
        assert (system.A.tolist(), system.B.tolist(), H.tolist()) == matrices[:3]
    model = control.ss(*matrices, inputs=["wind", "motor"])
    for u in (0.5, je.Signal([0, 2], [0, 1]), lambda t: t / 2):
        system, _ = je.from_statespace(model, t1=2, known="motor", u=u)
        known = system.known(1.0) if callable(system.known) else system.known
        assert known.tolist() == [1, 2] and system.B.tolist() == [[1], [3]]
    wrong = scipy.signal.TransferFunction([1], [1, 1])
    with pytest.raises(ValueError, match="to_ss"):
        je.from_statespace(wrong, t1=1)
