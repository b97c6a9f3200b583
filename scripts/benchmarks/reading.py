"""Reading a table takes time and memory in proportion to its size, and so does the command."""

import contextlib
import io
import os
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import jaxest as je


def table(rows):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2024-01-13", periods=rows, freq="s")
    return pd.DataFrame({"time": dates, **{name: rng.normal(size=rows).round(5) for name in "abc"}})


STUDY = """
format = 1
[data]
time = "t"
[system]
states = ["position", "speed"]
inputs = ["force"]
A = [[0, 1], [-1, -0.2]]
B = [[0], [1]]
[prior]
kind = "gaussian"
P0 = 1
V = 1
[sensors.y]
H = "position"
noise = "white"
sd = 1
"""


def recover_curves(rows):
    """Print the seconds that `jaxest recover --curves` takes on a table of so many rows."""
    from jaxest.cli import main

    rng = np.random.default_rng(0)
    readings = {"t": rng.uniform(0.05, 0.15, rows).cumsum(), "y": rng.normal(size=rows)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["XDG_CACHE_HOME"] = folder
        pd.DataFrame(readings).round(5).to_csv("data.csv", index=False)
        Path("study.toml").write_text(STUDY)
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            assert not main(["recover", "study.toml", "data.csv", "--curves", "curves.csv"])
        seconds = time.perf_counter() - start
        assert len(pd.read_csv("curves.csv")) == 3 * rows
    print(seconds)


def run(quick):
    """Time and peak memory of read_table on dates and numbers, and of a whole command."""
    for rows in (1_000,) if quick else (100_000, 1_000_000):
        seconds, peak = harness.in_new_process(__file__, "curves", rows)
        yield harness.Figure(
            f"`jaxest recover --curves` on {rows:,} rows of 2 states, first run",
            f"{seconds:.0f} s, {peak:.1f} GB",
        )
    styles = {
        "plain CSV": {},
        "semicolons, decimal commas, day-first dates": {
            "sep": ";",
            "decimal": ",",
            "date_format": "%d/%m/%Y %H:%M:%S",
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for style, options in styles.items():
            for rows in (1_000, 10_000) if quick else (10_000, 100_000, 1_000_000):
                written = table(rows)
                written.to_csv(path, index=False, **options)
                timing = harness.measure(je.read_table, path, budget=0, least=1)
                pd.testing.assert_frame_equal(
                    timing.value, written, check_dtype=False, check_exact=True
                )
                tracemalloc.start()
                je.read_table(path)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                yield harness.Figure(
                    f"Reading {rows:,} rows ({style})",
                    f"{1e6 * timing.seconds / rows:.1f} us and {peak / rows:.0f} bytes a row",
                    (f"reading a table: {style}", rows, timing.seconds),
                )
        for columns in (100, 400) if quick else (1_000, 4_000, 16_000):
            values = np.random.default_rng(0).normal(size=(20, columns)).round(5)
            pd.DataFrame(values).add_prefix("c").to_csv(path, index=False)
            timing = harness.measure(je.read_table, path, budget=0, least=1)
            np.testing.assert_array_equal(timing.value, values)
            yield harness.Figure(
                f"Reading {columns:,} columns of 20 rows",
                f"{1e6 * timing.seconds / columns:.0f} us a column",
            )


if __name__ == "__main__":
    recover_curves(int(sys.argv[2])) if sys.argv[1:2] == ["curves"] else harness.main(run)
