"""A digest of the running code. While it is unchanged, a function is traced the same way."""

import functools
import hashlib
import importlib.metadata
import sys
from pathlib import Path

LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "numpy", "scipy")


@functools.cache
def source_hash() -> str:
    """A digest of this package's source, and of the versions of Python and the libraries."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    versions = [sys.version, *map(importlib.metadata.version, LIBRARIES)]
    return hashlib.sha256(b"\0".join([repr(versions).encode(), *sources])).hexdigest()
