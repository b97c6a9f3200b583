"""The promises of the project as a whole: its README, its public surface and its layers."""

import argparse
import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxest as je
import jaxest.plot
from jaxest.cli.arguments import build_parser
from jaxest.files.events.reader import Events
from jaxest.files.study.study import Case
from jaxest.runtime.results import NAMES

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["_compat"],
    ["numerics"],
    ["runtime"],
    ["model"],
    ["engine", "operators"],
    ["calls"],
    ["constrained"],
    ["nonlinear", "families", "large"],
    ["forecasting"],
    ["minimax", "filtering", "bounded"],
    ["design", "batch"],
    ["fitting"],
    ["files"],
    ["plot"],
    ["examples"],
    ["cli"],
]


def test_the_readme_example():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(code, names)
    found, area = names["found"], names["area"]
    assert_allclose([found.estimate(area), found.sigma(area)], [134.257218, 19.0232258], rtol=1e-8)
    assert names["slopes"][-1] > 0


def parameters(name, function):
    """A line per parameter, so that adding an optional one changes no line."""
    required = []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = (
            place if p.kind in (p.POSITIONAL_OR_KEYWORD, p.POSITIONAL_ONLY) else p.kind.name.lower()
        )
        plain = isinstance(p.default, int | float | str | tuple | None)
        yield f"{name}({p.name}: {where}{f' = {p.default!r}' if plain else ''})"
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            required.append(p.name)
    yield f"{name} needs {', '.join(required) or 'nothing'}"


def members(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [
        key for base in cls.__mro__ if base.__module__.startswith("jaxest") for key in vars(base)
    ]
    if (
        "__init__" in vars(cls)
        and cls.__init__.__code__.co_filename.endswith(".py")
        and "__init__" in inspect.getsource(cls)
    ):
        yield from parameters(name, cls.__init__)
    for key in {*fields, *own} - {"check", "check_times", "line"}:
        if not key.startswith("_"):
            yield f"{name}.{key}"
            if inspect.isfunction(method := getattr(cls, key, None)):
                yield from parameters(f"{name}.{key}", method)


def surface():
    for module in (je, jaxest.plot):
        for key in module.__all__:
            thing, name = getattr(module, key), f"{module.__name__}.{key}"
            yield name
            if thing is je.RESULTS:
                yield from (f"{name}.{key} = {code}" for code, key in enumerate(NAMES))
            else:
                yield from (members if inspect.isclass(thing) else parameters)(name, thing)
    for cls in (Case, Events):  # the manual shows these, which readers return
        yield from members(cls.__name__, cls)
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for place, action in enumerate(parser._actions):
            for flag in action.option_strings or [f"<{action.dest}> at {place}"]:
                yield f"$ jaxest {command} {flag}"
                yield from (
                    f"$ jaxest {command} {flag} {choice}" for choice in action.choices or ()
                )


def test_the_public_surface_is_kept_and_pinned():
    pinned, now = set((ROOT / "tests" / "public_api.txt").read_text().splitlines()), set(surface())
    assert not pinned - now, "programs may rely on these"
    assert not now - pinned, "add these lines to tests/public_api.txt"


def imports():
    """Each module of the package, with those of its modules that it imports, at any depth."""
    paths = {
        path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.glob("jaxest/**/*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = module[: -node.level] if node.level else ()
                base += tuple(node.module.split(".")) if node.module else ()
                for alias in node.names:
                    choices = [
                        (*base, alias.name),
                        base,
                        (*base, "__init__"),
                    ]
                    graph[module].update([choice for choice in choices if choice in paths][:1])
    return graph


def test_imports_point_one_way():
    level = {package: i for i, layer in enumerate(LAYERS) for package in layer}
    for module, imported in imports().items():
        for other in imported:
            if len(module) > 2 and len(other) > 2 and other[1] != module[1]:
                assert level[other[1]] < level[module[1]], (module, other)


def test_no_import_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_the_engine_is_used_through_its_interface_alone():
    used = {x for module, each in imports().items() if module[1] != "engine" for x in each}
    assert {module for module in used if module[1] == "engine"} == {
        ("jaxest", "engine", "__init__")
    }


def test_importing_is_light():
    code = (
        "import sys, jaxest; assert 'jax' not in sys.modules; jaxest.recover, jaxest.kalman_bucy; "
        "assert not {'matplotlib', 'pandas', 'xarray', 'diffrax', 'optax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_reference_lists_each_public_name_once():
    pages = "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.md"))
    names = [f"{module.__name__}.{key}" for module in (je, jaxest.plot) for key in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(names)


@pytest.mark.parametrize("modules", ["jax, jaxest", "jaxest, equinox, jax"])
def test_a_first_use_under_jit_is_traced_once(modules):
    code = (
        f"import {modules}; traces = []; "
        "f = jax.jit(lambda: traces.append((jaxest.recover, jaxest.fisher_information))); "
        "f(); f(); assert len(traces) == 1"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def files_that_import(module):
    return {"/".join(x[1:]) for x, each in imports().items() if ("jaxest", *module) in each}


def test_few_files_ask_how_they_are_run():
    tracing = {x[7:-3] for x, text in sources("_compat").items() if "is_tracing" in text}
    asking = files_that_import(("runtime", "host")) | tracing
    pure = [
        x for x in files_that_import(("runtime", "host")) if x.startswith(("engine", "numerics"))
    ]
    assert not pure
    outside = {x for x in asking if not x.startswith(("runtime", "engine", "numerics"))}
    assert len(outside) <= 46, sorted(outside)


def sources(*left_out):
    paths = (path for path in ROOT.glob("jaxest/**/*.py") if not set(left_out) & set(path.parts))
    return {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def test_only_the_runtime_looks_for_tracers():
    found = [
        x for x, text in sources("_compat", "runtime").items() if re.search(r"\bTracer\b", text)
    ]
    engine = [x for x, text in sources().items() if "/engine/" in x and "is_tracing" in text]
    assert not found and not engine


def test_names_that_other_libraries_may_change_are_in_one_place():
    unstable = re.compile(
        r"jax\.(core|extend|interpreters|_src)|(equinox|eqx|diffrax)\.(internal|_[a-z])"
        r"|\._(name_to_item|index_to_message)|result\._value|__version(_info)?__"
    )
    assert not [name for name, text in sources("_compat").items() if unstable.search(text)]


def test_public_signatures_have_real_types():
    def functions(thing):
        if not inspect.isclass(thing):
            return [thing]
        methods = inspect.getmembers(thing, inspect.isfunction)
        return [f for name, f in methods if name == "__init__" or not name.startswith("_")]

    things = [getattr(module, key) for module in (je, jaxest.plot) for key in module.__all__]
    vague = {
        f"{function.__qualname__}({name})"
        for thing in things
        for function in functions(thing)
        if function.__module__.startswith("jaxest")
        for name, annotation in inspect.unwrap(function).__annotations__.items()
        if annotation is typing.Any
    }
    assert vague == {"load(return)"}  # it returns whatever the file holds
