"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
from pathlib import Path

DRAFTS = ".jaxest-*.part"


def write_whole(path: Path, content: bytes | memoryview, *, overwrite: bool = False) -> None:
    """Write beside `path`, flush to the disk, and only then give the file its name."""
    draft = path.with_name(DRAFTS.replace("*", secrets.token_hex(8)))
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _claim(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    # The name itself must outlast a power cut. Not every system lets a folder be flushed.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _claim(draft: Path, path: Path) -> None:
    """A link, unlike a rename, fails if the name is taken; some file systems have no links."""
    try:
        os.link(draft, path)
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        draft.rename(path)
