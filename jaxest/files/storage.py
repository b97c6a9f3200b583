"""Saving problems and results without pickle: a zip of one JSON document and NumPy arrays."""

import io
import json
import os
import warnings
import zipfile
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

import jaxest as je

from .._compat.enumerations import code_of
from ..batch.literals import Json
from ..model.arrays import warn_if_single
from ..model.matrices import Sparse, as_matrix
from ..runtime.atomic import write_files
from ..runtime.results import NAMES, RESULTS, result_with
from . import limits
from .kinds import CALLS, OPTIONS, RECORDS, Saved, attribute_of, built, call_of, kind_of
from .matrices import read_npy

FORMAT = 1
_INDEX = "jaxest.json"
_INTEGRATORS = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Kvaerno3", "Kvaerno4", "Kvaerno5")


def save(value: object, path: str | os.PathLike[str]) -> None:
    """Write a problem, a target, a result, or dicts and lists of these and of arrays.

    An earlier file is replaced only once the new one is complete. Functions of t are code and are
    refused: sample them as a `Signal`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the value and then the path, not a {type(path).__name__}.")
    arrays: dict[str, bytes] = {}
    document = {"format": FORMAT, "value": _encode(value, arrays, "value")}
    members = {_INDEX: json.dumps(document, indent=1, allow_nan=False), **arrays}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            # A member without a date makes the file the same on every run.
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
        limits.check_archive(Path(path), archive)
    limits.at_most(f"{path}: size in bytes", content.tell(), limits.FILE_BYTES)
    write_files({Path(path).expanduser(): content.getvalue()})


def load(path: str | os.PathLike[str]) -> Saved:
    """What `save` wrote, in this release or an earlier one. Nothing in the file is executed.

    The results of `recover`, `guarantee` and `kalman_bucy` are solved again from their stored
    arguments, so that all their methods work. A warning tells if the numbers have changed.
    """
    path = Path(path).expanduser()
    content = limits.read_bytes(path)
    warn_if_single()
    damaged = ValueError(f"{path} was not written by jaxest.save, or is damaged.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except Exception as error:  # zipfile raises many kinds
        raise damaged from error
    limits.check_archive(path, archive)
    try:
        members = {name: archive.read(name) for name in set(archive.namelist())}
        document = json.loads(members.pop(_INDEX))
    except MemoryError:
        raise
    except Exception as error:
        raise damaged from error
    try:
        if document["format"] > FORMAT:
            raise ValueError(f"it has format {document['format']}. Upgrade jaxest.")
        return _decode(document["value"], members)
    except (EOFError, LookupError, TypeError, AttributeError) as error:
        raise damaged from error
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from None


def _encode(value: Saved, arrays: dict[str, bytes], where: str) -> Json:
    def parts(named: dict[str, Saved], pattern: str = "{}.{}") -> dict[str, Json]:
        return {key: _encode(v, arrays, pattern.format(where, key)) for key, v in named.items()}

    def fields(names: str) -> dict[str, Saved]:
        return {name: getattr(value, attribute_of(kind, name)) for name in names.split()}

    if value is None or type(value) in (bool, int) or isinstance(value, str):
        return value
    if type(value) is float:
        return {"kind": "float", "value": repr(value)}
    if type(value) in (list, tuple):
        items = [_encode(item, arrays, f"{where}[{i}]") for i, item in enumerate(value)]
        return {"kind": type(value).__name__, "items": items}
    if isinstance(value, dict):
        for key in (key for key in value if not isinstance(key, str)):
            raise ValueError(f"{where} has the key {key!r}, but only text keys are saved.")
        return {"kind": "dict", "items": parts(value, "{}[{!r}]")}
    if eqx.is_array(value):
        return _encode_array(value, arrays, where)
    if isinstance(value, Sparse):
        matrix = value.matrix
        stored = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        return {"kind": "sparse", "shape": list(value.shape), "fields": parts(stored)}
    if isinstance(value, RESULTS):
        return {"kind": "RESULTS", "names": np.take(NAMES, np.asarray(code_of(value))).tolist()}
    if (name := type(value).__name__) in _INTEGRATORS and value == getattr(diffrax, name)():
        return {"kind": "integrator", "name": name}
    kind = kind_of(value) or ""
    if kind in RECORDS:
        options = fields(OPTIONS.get(kind, "")).items()
        added = {name: x for name, x in options if eqx.is_array(x) or x}
        return {"kind": kind, "fields": parts(fields(RECORDS[kind]) | added)}
    if kind in CALLS:
        call, numbers = call_of(kind, value), fields(CALLS[kind][1])
        return {"kind": kind, "call": parts(call), "fields": parts(numbers)}
    if isinstance(value, je.NonlinearSystem):
        raise ValueError(
            f"{where} holds a function, and code is never saved. Save the results' arrays."
        )
    if callable(value):
        raise ValueError(f"{where} is a function, and code is never saved. Sample it as a Signal.")
    raise ValueError(f"{where} is a {name}, which cannot be saved. Save its arrays, in a dict.")


def _encode_array(value: np.ndarray | jax.Array, arrays: dict[str, bytes], where: str) -> Json:
    dtype = value.dtype
    if not (isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype.isbuiltin != 2):
        raise ValueError(
            f"{where} is an array of {dtype}, but only NumPy's numbers are saved. Convert "
            "it to floats, or to a list of text."
        )
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise ValueError(f"{where} is traced. Save it outside jit, vmap and grad.") from None
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmask(value), np.nan, array)
    np.save(member := io.BytesIO(), array, allow_pickle=False)
    arrays[name := f"{len(arrays)}.npy"] = member.getvalue()
    stored: Json = {"kind": "jax" if isinstance(value, jax.Array) else "numpy", "file": name}
    return stored | {"scalar": True} if isinstance(value, np.generic) else stored


def _decode(stored: Saved, arrays: dict[str, bytes]) -> Saved:
    def parts(key: str) -> dict[str, Saved]:
        return {name: _decode(part, arrays) for name, part in stored[key].items()}

    if not isinstance(stored, dict):
        return stored
    match kind := stored["kind"]:
        case "float":
            return float(stored["value"])
        case "list" | "tuple":
            items = [_decode(item, arrays) for item in stored["items"]]
            return items if kind == "list" else tuple(items)
        case "dict":
            return parts("items")
        case "numpy" | "jax":
            # Each is taken once at most, so the limit on the unpacked size bounds the memory.
            array = read_npy(arrays.pop(stored["file"]))
            array = array[()] if stored.get("scalar") else array
            return array if kind == "numpy" else jnp.asarray(array)
        case "sparse":
            rows = parts("fields")
            matrix = csr_array(
                (rows["data"], rows["indices"], rows["indptr"]), tuple(stored["shape"])
            )
            matrix.check_format()
            return as_matrix(matrix, "a sparse matrix")
        case "RESULTS":
            codes = {name: code for code, name in enumerate(NAMES)}
            return jax.device_put(result_with(np.vectorize(codes.__getitem__)(stored["names"])))
        case "integrator" if stored["name"] in _INTEGRATORS:
            return getattr(diffrax, stored["name"])()
    if kind in RECORDS:
        return built(kind, parts("fields"))
    if kind not in CALLS:
        raise ValueError(f"it holds a {kind!r}, which this release does not know. Upgrade jaxest.")
    result = getattr(je, CALLS[kind][0])(**parts("call"))
    for name, before in parts("fields").items():
        now, before = np.asarray(getattr(result, name)), np.asarray(before)
        size = np.abs(before[np.isfinite(before)]).max(initial=0)
        if not np.allclose(now, before, rtol=0, atol=1e-6 * size, equal_nan=True):
            message = f"The {name} of a saved {kind} was {before}, and is now found to be {now}."
            warnings.warn(message, stacklevel=2)
    return result
