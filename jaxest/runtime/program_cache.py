"""Traced programs on disk, beside JAX's persistent compilation cache when that is turned on.

JAX's cache holds machine code, but finds it by the traced program, so a new process would still
trace everything. Here a program is found by what was traced: the function, the structure and shapes
of its arguments, the source and JAX's settings. An entry is a checksum, a line of JSON that
describes the results, and the program as `jax.export` serialises it.
"""

import contextlib
import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.sharding import SingleDeviceSharding

from .description import Indescribable, describe, restore
from .source_hash import source_hash

SUBFOLDER = "jaxest-programs"

# Whoever turns these on to look for compilations must not thereby cause one.
_LOGGING = "jax_log_compiles", "jax_explain_cache_misses", "jax_logging_level"

_loaded: dict[tuple[Any, ...], Callable[..., Any] | None] = {}


def _folder() -> Path | None:
    """Where programs are kept, if JAX's cache is on and is a local folder."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(folder) / SUBFOLDER


def cached_program(
    function: Callable[..., Any], arguments: tuple[Any, ...], options: tuple[Any, ...]
) -> Callable[..., Any] | None:
    """`function` compiled for arguments like these, or None if the cache is off or cannot hold it.

    It cannot hold a call that involves a user's code, or a program that can raise.
    """
    if (folder := _folder()) is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    settings = _settings()
    # This is far quicker to make than the entry's name, which only a first call needs.
    signature = function, structure, tuple(map(_signature, leaves)), settings, options
    if signature not in _loaded:
        try:
            path = folder / _entry_name(function, arguments, settings)
        except Indescribable:
            return None
        content = _read(path) or _export(function, arguments, path)
        _loaded[signature] = None if content is None else _program(content, options)
    return _loaded[signature]


def _settings() -> str:
    """The settings of JAX and Equinox that may change what is traced."""
    switches = {name: os.environ[name] for name in os.environ if name.startswith("EQX_")}
    return repr(sorted(x for x in (jax.config.values | switches).items() if x[0] not in _LOGGING))


def _signature(leaf: Any) -> tuple[Any, ...]:
    """All that tracing can learn from a leaf."""
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf), leaf


def _entry_name(function: Callable[..., Any], arguments: tuple[Any, ...], settings: str) -> str:
    call = describe((inspect.unwrap(function), _canonical(arguments)), arrays := [])
    shapes = repr(list(map(_signature, arrays)))
    key = json.dumps([source_hash(), call, shapes, settings, jax.devices()[0].device_kind])
    return hashlib.sha256(key.encode()).hexdigest()


def _canonical(tree: Any) -> Any:
    """`tree` with its dicts sorted, as jit would pass them on."""
    return jax.tree.map(lambda leaf: leaf, tree)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _export(function: Callable[..., Any], arguments: tuple[Any, ...], path: Path) -> bytes | None:
    """Trace `function`, and write its entry."""
    import jax.export

    (leaves, structure), results = jax.tree.flatten(arguments), []

    def on_arrays(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        filled = structure.unflatten([next(given) if eqx.is_array(x) else x for x in leaves])
        results.append(describe(_canonical(function(*filled)), found := []))
        return found

    on_arrays.__name__ = function.__name__
    try:
        program = jax.export.export(jax.jit(on_arrays))(*_arrays(arguments)).serialize()
        restore(results[-1], itertools.repeat(None))
    except (Indescribable, NotImplementedError, ValueError):
        # Either the program cannot be stored, or the input is bad, which the plain call will say.
        return None
    content = json.dumps(results[-1]).encode() + b"\n" + program
    with contextlib.suppress(OSError):  # a full disk only costs the next run some time
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_checksum(path, content) + content)
    return content


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """An entry, unless it is absent, partly written or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            return stored[32:]
    return None


def _program(content: bytes, options: tuple[Any, ...]) -> Callable[..., Any]:
    import jax.export

    description, _, serialised = content.partition(b"\n")
    results, exported = json.loads(description), jax.export.deserialize(bytearray(serialised))
    # JAX commits these results to their device, and would compile again for such an argument.
    devices = jax.devices()
    placed: Any = {"in_shardings": SingleDeviceSharding(devices[0])} if len(devices) == 1 else {}
    run = jax.jit(exported.call, compiler_options=dict(options), **placed)
    return lambda *arguments: restore(results, iter(run(*_arrays(arguments))))
