"""Run every benchmark in turn, and write the tables and the chart of docs/performance.md."""

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import report

HERE = Path(__file__).resolve().parent
PAGE, MARK = HERE.parents[1] / "docs" / "performance.md", "<!-- written by run_all.py -->\n"
JOBS = {
    "The first call": ["first_call", "examples"],
    "Smoothing": ["recovery", "growth", "many_states", "families", "limits"],
    "Filtering": ["riccati", "streaming", "horizon"],
    "Hard bounds": ["bounds"],
    "Fitting": ["fitting"],
    "Design": ["design", "information", "selection"],
    "Large models": ["large"],
    "Batches": ["batches", "study_memory"],
    "Growth": ["dimensions", "reading"],
}
PACKAGES = [
    "jax",
    "scipy",
    "statsmodels",
    "filterpy",
    "highspy",
]


def machine():
    ask = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.run(
        [sys.executable, "-c", ask], capture_output=True, text=True, check=True
    ).stdout.strip()
    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [
            x.split(":")[1].strip() for x in listing.read_text().splitlines() if "model name" in x
        ]
        processor = names[0] if names else processor
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    hardware = f"Device: {device}; {os.cpu_count()} cores of {processor}."
    return f"{hardware} Python {platform.python_version()}, {packages}."


def rows_of(script, folder):
    kept = folder and folder / f"{script}.jsonl"
    if kept and kept.exists():
        printed = kept.read_text()
    else:
        command = [sys.executable, HERE / f"{script}.py", "--json"]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    if kept:
        folder.mkdir(parents=True, exist_ok=True)
        kept.write_text(printed)
    rows = [json.loads(row) for row in printed.splitlines()]
    print(report.tables(rows), flush=True)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--results",
        type=Path,
        help="a folder that keeps each script's rows; those there are reused",
    )
    folder = parser.parse_args().results
    jobs = {
        job: [x for name in names for x in rows_of(name, folder)] for job, names in JOBS.items()
    }
    before, _, after = PAGE.read_text(encoding="utf-8").split(MARK)
    text = f"{before}{MARK}\n{machine()}\n\n{report.page(jobs)}\n\n{MARK}{after}"
    PAGE.write_text(text, encoding="utf-8")
