"""Matrices from MATLAB, NumPy, Matrix Market and plain tables."""

import contextlib
import io
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from . import limits
from .layout import is_value
from .reading import open_table
from .table import Options
from .text import decode, suggest

STORAGE = ("general", "symmetric")


def read_matrix(
    path: str | os.PathLike[str], name: str | None = None, *, coordinates: str | None = None
) -> np.ndarray | scipy.sparse.csr_array:
    """An array of floats from a .mat, .npy, .npz, Matrix Market, text or xlsx file.

    What the file stores as sparse comes back as a SciPy sparse array.

    Args:
        path: the file.
        name: the variable of a .mat or .npz file that has several, or the sheet of a workbook.
        coordinates: for Matrix Market text that lacks its first line: "general", or "symmetric"
            if it lists one triangle.
    """
    path = Path(path)
    content, suffix = limits.read_bytes(path), path.suffix.lower()
    if coordinates not in (None, *STORAGE):
        raise ValueError(f'coordinates must be "general" or "symmetric", not {coordinates!r}.')
    if suffix == ".mat":
        matrix = _matlab(content, path, name)
    elif content.startswith(b"\x93NUMPY"):
        with _damaged(path):
            matrix = read_npy(content)
    elif suffix == ".npz":
        matrix = _archive(content, path, name)
    elif coordinates or b"%%matrixmarket" in content[:200].replace(b"\0", b"").lower():
        matrix = _market(decode(content, path)[0], path, coordinates)
    else:
        matrix = _plain(path, name)
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold real numbers, but holds {matrix.dtype}.")
    if scipy.sparse.issparse(matrix):
        limits.at_most(f"{path}: rows or columns", max(matrix.shape), limits.MATRIX_ROWS)
        return scipy.sparse.csr_array(matrix, dtype=float)
    return np.asarray(matrix, float)


def read_series(path: Path, options: Options = Options()) -> np.ndarray:
    """All the numbers of a table in reading order, as ground-motion records are written."""
    table = open_table(path, options, ragged=True)
    values = np.column_stack([table.numbers(i) for i in range(len(table.names))]).ravel()
    count = len(values) - int((table.cells[-1, ::-1] != "").argmax())
    if np.isnan(values[:count]).any():
        row, column = divmod(int(np.isnan(values).argmax()), len(table.names))
        raise table.fault(row, column, "needs a number.")
    return values[:count]


def read_npy(content: bytes) -> np.ndarray:
    """An array in NumPy's format, never unpickled, and checked against the size it claims."""
    file, form = io.BytesIO(content), np.lib.format
    first = form.read_magic(file) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if first else form.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled")
    if math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError(f"it is too short for its shape {shape}")
    return np.load(io.BytesIO(content), allow_pickle=False)


@contextlib.contextmanager
def _damaged(path: Path) -> Iterator[None]:
    """The libraries raise all kinds of errors on a damaged file."""
    try:
        yield
    except NotImplementedError:
        raise ValueError(f"{path} is in MATLAB's v7.3 format. Save it with '-v7'.") from None
    except Exception as error:
        raise ValueError(f"{path} cannot be read: {str(error).rstrip('.')}.") from None


def _choose(path: Path, name: str | None, names: list[str]) -> str:
    if name is None and len(names) != 1:
        raise ValueError(f"{path}: give the `name` of the matrix. {suggest('', names)}")
    if name is not None and name not in names:
        raise ValueError(f"{path} has no matrix {name!r}. {suggest(name, names)}")
    return name or names[0]


def _matlab(content: bytes, path: Path, name: str | None) -> Any:
    with _damaged(path):
        listed = {entry[0]: entry[1:] for entry in scipy.io.whosmat(io.BytesIO(content))}
    name = _choose(path, name, list(listed))
    if listed[name][1] != "sparse":
        limits.at_most(f"{path}: entries", math.prod(listed[name][0]), limits.CELLS)
    with _damaged(path):
        return scipy.io.loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name]


def _archive(content: bytes, path: Path, name: str | None) -> Any:
    with _damaged(path):
        archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_archive(path, archive)
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    sparse = {"format", "shape", "data"} <= set(names)
    name = None if sparse else _choose(path, name, names)
    with _damaged(path):
        if sparse:
            return scipy.sparse.load_npz(io.BytesIO(content))
        return read_npy(archive.read(f"{name}.npy"))


def _market(text: str, path: Path, coordinates: str | None) -> Any:
    text = text.strip() + "\n"
    if not text.lower().startswith("%%matrixmarket"):
        text = f"%%MatrixMarket matrix coordinate real {coordinates}\n{text}"
    # SciPy would read 1,5 as 1.
    if any("," in line for line in text.splitlines() if not line.startswith("%")):
        raise ValueError(f"{path}: Matrix Market files take no commas. Use decimal points.")
    with _damaged(path):
        rows, columns, entries, _, _, symmetry = scipy.io.mminfo(io.BytesIO(text.encode()))
    limits.at_most(f"{path}: rows or columns", max(rows, columns), limits.MATRIX_ROWS)
    limits.at_most(f"{path}: entries", entries, limits.CELLS)
    with _damaged(path):
        matrix: Any = scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
    if symmetry != "general" and scipy.sparse.issparse(matrix) and matrix.tocsr().nnz < matrix.nnz:
        raise ValueError(f"{path} is read as {symmetry}, but lists an entry or its mirror twice.")
    return matrix


def _plain(path: Path, sheet: str | None) -> np.ndarray:
    table = open_table(path, Options(sheet=sheet))
    numeric = [is_value(name) for i, name in enumerate(table.names) if name != str(i + 1)]
    if any(numeric):
        raise ValueError(f"{path}: its first row must be all names or all numbers: {table.names}.")
    columns = [i for i in range(len(table.names)) if len(table.present(i))]
    if not columns:
        raise ValueError(f"{path} holds no numbers.")
    matrix = np.column_stack([table.numbers(i) for i in columns])
    for row, column in np.argwhere(np.isnan(matrix))[:1]:
        raise table.fault(row, columns[column], "needs a number.")
    if matrix.shape[1] == 3 and len(matrix) > 3 and matrix[0, 2] == len(matrix) - 1:
        places = matrix[1:, :2]
        if (places % 1 == 0).all() and (places >= 1).all() and (places <= matrix[0, :2]).all():
            raise ValueError(
                f"{path} looks like Matrix Market entries without their first line. Set "
                'coordinates = "symmetric" if it lists one triangle, else "general".'
            )
    return matrix
