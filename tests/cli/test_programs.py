"""Programs kept from one run of the command to the next are those that tracing would give."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxest as je
from jaxest.cli import programs
from jaxest.model import keeping

X = np.arange(3.0)


def scaled(x, factor):
    return {"x": x * factor, "result": je.RESULTS.lost_precision, "kind": type(factor).__name__}


def applied(x, function):
    return function(x)


def test_a_program_is_found_again_only_for_the_same_call(tmp_path, monkeypatch):
    traced, trace = [], programs._trace
    monkeypatch.setattr(programs, "_trace", lambda *call: traced.append(1) or trace(*call))

    def traces(x, factor):
        traced.clear()
        found = programs.Programs(tmp_path)(scaled, (x, factor), {})
        np.testing.assert_array_equal(found["x"], x * factor)
        assert found["result"] == je.RESULTS.lost_precision
        assert found["kind"] == type(factor).__name__
        return bool(traced)

    assert traces(X, 2) and not traces(X + 1, 2)
    assert traces(X, 3) and traces(X, 2.0) and traces(X[:2], 2) and traces(X.astype(int), 2)
    with jax.default_matmul_precision("float32"):
        assert traces(X, 2)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert traces(X, 2) and not traces(X, 2)
    monkeypatch.setattr(programs, "edition", lambda: "a later release")
    assert traces(X, 2)


def test_what_cannot_be_kept_runs_as_usual(tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_keeper", programs.Programs(tmp_path))
    np.testing.assert_array_equal(keeping.kept(applied)(X, lambda x: 2 * x), 2 * X)
    np.testing.assert_array_equal(keeping.kept(applied)(X, doubled), 2 * X)
    np.testing.assert_array_equal(keeping.kept(called_back)(X), 2 * X)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(keeping, "_keeper", programs.Programs(tmp_path / "removed"))
    np.testing.assert_array_equal(keeping.kept(scaled)(X, 2)["x"], 2 * X)


def doubled(x):
    return 2 * x


def called_back(x):
    return jax.pure_callback(doubled, x, x)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux does")
def test_a_second_run_prints_the_same_and_adds_nothing(tmp_path):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run():
        command = [sys.executable, "-m", "jaxest", "example", "theophylline"]
        env = settings | {"XDG_CACHE_HOME": str(tmp_path)}
        printed = subprocess.check_output(command, cwd=tmp_path, env=env)
        return printed, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-traced-cache")}

    first = run()
    assert first[1] and run() == first
