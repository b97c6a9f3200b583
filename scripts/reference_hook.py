"""A MkDocs hook that lists the public names in the reference, from the stubs that export them."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def entries(package):
    stub = ast.parse(ROOT.joinpath(*package.split("."), "__init__.pyi").read_text())
    pairs = [(name.name, line.module) for line in stub.body for name in line.names]
    pairs.sort(key=lambda pair: pair[0].lower())
    return "\n\n".join(f"::: {package}.{module}.{name}" for name, module in pairs)


def on_page_markdown(markdown, **_):
    return re.sub(r"<!-- names of (\S+) -->", lambda match: entries(match[1]), markdown)
