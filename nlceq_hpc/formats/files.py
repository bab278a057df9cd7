"""Replace a file all at once, or not at all."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from nlceq_hpc.exceptions import NlceqError


def cause(error: OSError) -> str:
    # HDF5 puts a paragraph in strerror, so the number is the better guide.
    return os.strerror(error.errno) if error.errno else str(error)


@contextlib.contextmanager
def write_atomically(path: Path | str) -> Iterator[Path]:
    """Yield a temporary path beside `path`; once it is written, sync it and rename it."""
    path = Path(path)
    writer = f"{os.getpid()}-{threading.get_native_id()}"
    temporary = path.with_name(f".{path.stem}.{writer}.partial{path.suffix}")
    try:
        yield temporary
        _sync(temporary)
        temporary.replace(path)
    except OSError as error:
        raise NlceqError(f"{path}: cannot write the file: {cause(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


def remove_partial_files(folder: Path) -> None:
    """Delete what killed writers left in a folder that this process has locked."""
    for path in folder.glob(".*.[0-9]*.partial*"):
        with contextlib.suppress(OSError):
            path.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
