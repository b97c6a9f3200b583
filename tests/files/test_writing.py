import errno
import json
import os

import numpy as np
import pandas as pd
import pytest

from jaxest.files.writing import as_csv, as_json, write_files


def test_a_full_disk_leaves_all_earlier_results_whole(tmp_path, monkeypatch):
    old = {tmp_path / "a.csv": b"old a", tmp_path / "b.csv": b"old b"}
    write_files(old)
    calls = []

    def second_fails(_):
        calls.append(1)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", second_fails)
    with pytest.raises(OSError, match=r"b\.csv"):
        write_files(dict.fromkeys(old, b"new"))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == old


def test_links_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_bytes(b"old")
    real.chmod(0o600)
    link.symlink_to(real)
    write_files({link: b"new"})
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert real.stat().st_mode & 0o777 == 0o600


def test_text_never_becomes_a_formula():
    frame = pd.DataFrame({"=name": ["=1+1", "@a", " -b", "é"], "x": [-1.5, 0, 1, 2]})
    lines = as_csv(frame).decode("utf-8-sig").splitlines()
    assert lines == ["'=name,x", "'=1+1,-1.5", "'@a,0.0", "' -b,1.0", "é,2.0"]


def test_json_is_strict():
    document = {"rows": pd.DataFrame({"x": [np.inf, np.nan, 0.1]})}
    assert json.loads(as_json(document)) == {"rows": [{"x": "inf"}, {"x": None}, {"x": 0.1}]}
