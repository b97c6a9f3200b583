"""Results as a labelled Dataset, and as a NetCDF-4 file with a format version."""

import errno
import json
import os
import re
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .atomic import write_whole
from .members import Members
from .program import STATUS, Program, storable_dtype

FORMAT, VERSION = "jaxest study results", 1
_NAMES = "true_names"


def label(
    members: Members, program: Program, results: Mapping[str, np.ndarray], dims: Any
) -> xr.Dataset:
    """A Dataset whose variables are views of `results`, which have one row per member."""
    coordinates, axes, dims = members.coordinates(), tuple(members.axes), dims or {}
    if not isinstance(dims, Mapping) or not set(dims) <= set(results):
        raise ValueError(f"dims must be a dict by output, but is {dims}. They are {list(results)}.")
    variables = {}
    for name, array in results.items():
        inner = dims.get(name, [f"{name}_axis{i}" for i in range(array.ndim - 1)])
        inner = [inner] if isinstance(inner, str) else list(inner)
        if len(inner) != array.ndim - 1 or len({*axes, *inner}) != len(axes) + len(inner):
            raise ValueError(
                f"dims gives {inner} for {name!r}, which needs a new name for each axis of its "
                f"shape {array.shape[1:]}."
            )
        if name in coordinates:
            raise ValueError(f"{name!r} names both a parameter and an output. Rename one.")
        variables[name] = ((*axes, *inner), array.reshape(members.shape + array.shape[1:]))
    for name in (*variables, *coordinates):
        if "/" in name or not name:
            raise ValueError(f"{name!r} cannot name a variable in a file. Rename it, with no '/'.")
    dataset = xr.Dataset(variables, coordinates, {"format": FORMAT, "format_version": VERSION})
    dataset[STATUS].attrs = _flags(program.statuses)
    return dataset


def spell_status(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with the codes of its status replaced by their names."""
    if STATUS not in dataset or "flag_meanings" not in dataset[STATUS].attrs:
        return dataset
    codes = dataset[STATUS]
    names = np.array(codes.attrs["flag_meanings"].split(), dtype=object)
    return dataset.assign({STATUS: (codes.dims, names[codes.values])})


def save_results(
    results: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a study's Dataset, or one derived from it, to a NetCDF-4 file: whole or not at all."""
    if not isinstance(results, xr.Dataset):
        raise ValueError(f"results must be an xarray Dataset, not {type(results).__name__}.")
    path = Path(path).expanduser()
    if path.exists() and not (overwrite and path.is_file()):
        cure = "pass overwrite=True to replace it" if path.is_file() else "it is not a plain file"
        raise FileExistsError(errno.EEXIST, f"This exists already; {cure}", str(path))
    stored = results.drop_encoding().assign_attrs(format=FORMAT, format_version=VERSION)
    if STATUS in stored and stored[STATUS].dtype.kind not in "biufc":
        # Selecting with `where` leaves NaN in place of a name.
        spelt = stored[STATUS].fillna("missing").values
        names = list(dict.fromkeys(["successful", *spelt.flat]))
        codes = np.zeros(spelt.shape, np.int8)
        for code, name in enumerate(names):
            codes[spelt == name] = code
        stored[STATUS] = (stored[STATUS].dims, codes, _flags(names))
    stored = _storable(stored)
    checksums = {
        name: {"fletcher32": True}
        for name, variable in stored.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind in "biuf"
    }
    # HDF5 does not recover from a full disk, so it writes to memory.
    content = stored.to_netcdf(engine="h5netcdf", encoding=checksums)
    write_whole(path.resolve(), content, overwrite=overwrite)


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """The Dataset that `save_results` wrote, read into memory."""
    with Path(path).expanduser().open("rb") as file:
        try:
            dataset = xr.load_dataset(file, engine="h5netcdf")
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged, or is not a NetCDF-4 file: {error}") from None
    if dataset.attrs.get("format") != FORMAT:
        raise ValueError(f"{path} holds no results of a study. Open it with xarray.open_dataset.")
    if (version := dataset.attrs.get("format_version")) != VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this jaxest reads version {VERSION}. "
            "Upgrade jaxest."
        )
    return spell_status(dataset.rename(json.loads(dataset.attrs.pop(_NAMES, "{}"))))


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with names and types that NetCDF can hold. An attribute keeps the true names."""
    names = {}
    for name in {*dataset.dims, *dataset.variables}:
        # The coordinates that are not dimensions are listed with spaces between them.
        is_listed = name in dataset.coords and name not in dataset.dims
        if isinstance(name, str) and re.search(r"[/\s]" if is_listed else r"/|^\.$", name):
            names[name] = urllib.parse.quote(name, safe="").replace(".", "%2E")
    if names:
        true_names = json.dumps({stored: name for name, stored in sorted(names.items())})
        dataset = dataset.rename(names).assign_attrs({_NAMES: true_names})
    for name, variable in dict(dataset.variables).items():
        if (wider := storable_dtype(variable.dtype)) != variable.dtype:
            dataset[name] = variable.astype(wider)
    return dataset


def _flags(names: list[str]) -> dict[str, Any]:
    """The CF convention for a variable of codes."""
    return {"flag_values": np.arange(len(names), dtype=np.int8), "flag_meanings": " ".join(names)}
