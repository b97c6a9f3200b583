"""Run the Python blocks of the manual's pages, and the notebooks, each in an empty folder."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOK = (
    "import nbclient, nbformat, sys; "
    "nbclient.execute(nbformat.read(sys.argv[1], as_version=4), timeout=1800)"
)


def run(path):
    """Whether the document runs."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".ipynb":
            arguments, environment = ["-c", NOTEBOOK, path], os.environ
        else:
            blocks = re.findall(
                r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE
            )
            (Path(folder) / "page.py").write_text("\n".join(blocks))
            arguments, environment = ["page.py"], os.environ | {"MPLBACKEND": "Agg"}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
    outcome = f"FAILED\n{done.stderr[-3000:]}" if done.returncode else "ran"
    print(f"{path.name}, {time.perf_counter() - start:.0f} s: {outcome}", flush=True)
    return not done.returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="all of them if none is given")
    everything = sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")])
    paths = [path.resolve() for path in parser.parse_args().paths] or everything
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(run, paths))))
