"""Replace a file all at once, or not at all."""

import contextlib
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from nlceq_hpc.exceptions import NlceqError


def cause(error: OSError) -> str:
    # HDF5 puts a paragraph in strerror, so the number is the better guide.
    return os.strerror(error.errno) if error.errno else str(error)


@contextlib.contextmanager
def write_atomically(path: Path | str) -> Iterator[Path]:
    """Yield a temporary path beside `path`; once it is written, sync it and rename it.

    A device or a pipe, such as /dev/stdout, is written to instead, since renaming would replace it.
    """
    path = Path(path)
    if _is_stream(path):
        yield from _copied_to(path)
        return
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


def _is_stream(path: Path) -> bool:
    special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return special or os.path.dirname(os.path.abspath(path)) in ("/dev", "/dev/fd", "/proc/self/fd")


def _copied_to(path: Path) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="nlceq-") as folder:
            yield (temporary := Path(folder, path.name))
            with open(temporary, "rb") as source, open(path, "wb") as target:
                shutil.copyfileobj(source, target)
    except OSError as error:
        raise NlceqError(f"{path}: cannot write the file: {cause(error)}") from None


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
