"""The command's arguments and help."""

import argparse
from pathlib import Path

EXAMPLES = ("theophylline", "string", "two-masses", "design")


def build_parser() -> argparse.ArgumentParser:
    """The parser. `command` names the module of this package whose `run` takes the result."""
    parser = argparse.ArgumentParser(
        prog="jaxest",
        description="Guaranteed estimation and experiment design for linear ODE systems.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    example = commands.add_parser("example", help="run a worked example and save its picture")
    example.add_argument("name", choices=EXAMPLES)
    example.add_argument("--folder", type=Path, default=Path(), help="where the picture goes")
    return parser
