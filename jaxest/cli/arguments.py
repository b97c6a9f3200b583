"""The command's arguments and help."""

import argparse
from importlib.metadata import version
from pathlib import Path

EXAMPLES = ("theophylline", "string", "two-masses", "design")
_ESTIMATORS = {
    "fit": "estimate the marked parameters, and targets with their share of the error",
    "recover": "estimate targets, states and unknown inputs, each with its guaranteed error",
    "filter": "estimate the state at each time from the readings up to then",
    "bounds": "find limits that cannot be exceeded, from errors with hard bounds",
    "design": "choose the times, efforts or positions that leave the least error",
}
_START = """To start:
  jaxest init theophylline
  jaxest recover theophylline.toml theophylline.csv --figure answer.png"""


def _count(text: str) -> int:
    if not (text.isdecimal() and 2 <= int(text) <= 10**6):
        raise argparse.ArgumentTypeError(f"must be a whole number from 2 to 1000000, not {text!r}")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    """The parser. `command` names the module of this package whose `run` takes the result."""
    parser = argparse.ArgumentParser(
        prog="jaxest",
        description="Guaranteed estimation and experiment design for ODE systems.",
        epilog=_START,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxest {version('jaxest')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, what: str) -> argparse.ArgumentParser:
        description = f"{what[0].upper()}{what[1:]}."
        return commands.add_parser(name, help=what, description=description, allow_abbrev=False)

    for name, what in (
        ("example", "run a worked example and save its picture"),
        ("init", "write an example's study file and data, to run or to adapt"),
    ):
        add = command(name, what).add_argument
        add("name", choices=EXAMPLES)
        add("--folder", type=Path, default=Path(), help="where the files go (default: here)")
    for name, what in _ESTIMATORS.items():
        add = command(name, what).add_argument
        add("study", type=Path, metavar="STUDY", help="the study file (TOML)")
        if name == "design":
            words = "a table whose times are the schedule to start from"
            add("data", type=Path, metavar="DATA", nargs="?", help=words)
        else:
            add("data", type=Path, metavar="DATA", help="the readings: CSV, TSV, text or xlsx")
        add("--subject", action="append", metavar="NAME", help="only this one; may be repeated")
        add("--csv", type=Path, metavar="FILE", help="write the printed table")
        add("--json", type=Path, metavar="FILE", help="write the table and all that goes with it")
        add("--figure", type=Path, metavar="FILE", help="draw it, as .png, .svg or .pdf")
        if name not in ("design", "fit"):
            add("--curves", type=Path, metavar="FILE", help="write the estimates over time, as CSV")
            words = "give the curves at N even times, not at the times of the data"
            add("--points", type=_count, metavar="N", help=words)
        if name == "recover":
            words = "write each reading with its residual and its weight, as CSV"
            add("--weights", type=Path, metavar="FILE", help=words)
        if name == "fit":
            add("--pool", action="store_true", help="fit one set of parameters to all subjects")
        if name == "filter":
            add("--alpha", type=float, help="the regularisation, in place of the study's")
    return parser
