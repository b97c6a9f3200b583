"""Traced programs kept on disk, so that the command's next run need not trace them again.

JAX's own cache keeps machine code, but finds it only by the traced program. Here a program is found
by what was traced: the function, all of its arguments but their numbers, the code and the settings.
A call that involves anyone else's code, or a function with no name to import, is never kept.
"""

import contextlib
import hashlib
import io
import os
import pickle
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.export

from ..model.edition import LIBRARIES, edition

_KNOWN_CODE = {"builtins", "copyreg", "jaxest", *LIBRARIES}


class _Describer(pickle.Pickler):
    """A pickle names functions and classes, which describes only those whose code is in the key."""

    def reducer_override(self, obj: Any) -> Any:
        named = isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType)
        if named and str(obj.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{obj!r} may change between runs")
        return NotImplemented


def _name(call: Any) -> str | None:
    """The file name for a call, or None if it cannot be described."""
    switches = {key: value for key, value in os.environ.items() if key.startswith("EQX_")}
    settings = sorted((key, repr(value)) for key, value in (jax.config.values | switches).items())
    describer = _Describer(described := io.BytesIO())
    describer.fast = True  # equal calls then give equal bytes, whichever objects they share
    try:
        describer.dump((edition(), call, settings, jax.devices()[0].device_kind))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"{hashlib.sha256(described.getvalue()).hexdigest()}-traced-cache"


def _apart(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a tree, and the tree with `...` in their places."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
    return arrays, jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _joined(arrays: list[Any], rest: Any) -> Any:
    waiting = iter(arrays)
    return jax.tree.map(lambda leaf: next(waiting) if leaf is ... else leaf, rest)


def _trace(function: Callable[..., Any], arrays: list[Any], rest: Any) -> bytes:
    shapes = []

    def flat(*arrays: Any) -> list[Any]:
        found, shape = _apart(function(*_joined(list(arrays), rest)))
        shapes.append(shape)
        return found

    flat.__name__ = function.__name__
    program = jax.export.export(jax.jit(flat))(*arrays).serialize()
    return pickle.dumps((program, shapes[-1]))


def _read(path: Path) -> bytes | None:
    """What was written, unless it is absent, partly written or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(path.name.encode() + stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(path.name.encode() + content).digest() + content)


class Programs:
    """Runs calls through the programs in `folder`, which only the user may be able to write."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._loaded = folder, {}

    def __call__(
        self, function: Callable[..., Any], arguments: Any, options: Mapping[str, Any]
    ) -> Any:
        """`function(*arguments)`, or NotImplemented for a call that cannot be kept."""
        arrays, rest = _apart(arguments)
        shapes = tuple((x.shape, str(x.dtype), getattr(x, "weak_type", False)) for x in arrays)
        others, structure = jax.tree.flatten(rest)
        call = function.__module__, function.__qualname__, structure, tuple(others), shapes
        key = call, tuple(map(type, others)), tuple(options.items())
        if key not in self._loaded:
            self._loaded[key] = self._load(call, lambda: _trace(function, arrays, rest), options)
        if self._loaded[key] is None:
            return NotImplemented
        run, shape = self._loaded[key]
        return _joined(run(*arrays), shape)

    def _load(self, call: Any, trace: Callable[[], bytes], options: Mapping[str, Any]) -> Any:
        if (name := _name(call)) is None:
            return None
        if (content := _read(self._folder / name)) is None:
            try:
                content = trace()
            except (NotImplementedError, ValueError, pickle.PicklingError):
                # JAX cannot store this program, or the input is bad, which the plain call will say.
                return None
            _write(self._folder / name, content)
        program, shape = pickle.loads(content)
        exported: Any = jax.export.deserialize(program)
        return jax.jit(exported.call, compiler_options=dict(options)), shape
