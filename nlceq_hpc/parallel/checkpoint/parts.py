"""The files in which machines save large results. The journal says where each result is.

The ranks of one machine append to one file. No file is written from two machines, since network
file systems do not keep such writes apart, or do so slowly.
"""

import contextlib
import os
import platform
import re
import weakref
from pathlib import Path
from typing import Any

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.parallel.checkpoint.folder_lock import OWNER_NAME
from nlceq_hpc.parallel.checkpoint.records import arrays_of, read_record, record, unsaved

PATTERN = "checkpoint.*.part"
_NAME = re.compile(r"checkpoint\.[\w.-]+\.part", re.ASCII)

Place = tuple[str, int]  # a file's name, and an offset in it


class Parts:
    """Reads and writes the results of the map named `key`, on any rank. `run` names the files."""

    def __init__(self, folder: Path, run: str, key: bytes) -> None:
        self._folder, self._run, self._key = folder.absolute(), run, key.hex()
        self._file: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def append(self, index: int, arrays: Arrays) -> Place | None:
        """Save a result, unless this machine does not see the run's folder."""
        machine = re.sub(r"[^\w.-]", "_", platform.node(), flags=re.ASCII)
        path = self._folder / f"checkpoint.{self._run}.{machine}.part"
        try:
            if self._file is None:
                if not os.path.exists(self._folder / OWNER_NAME):
                    return None
                self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
                weakref.finalize(self, os.close, self._file)
            data = memoryview(record({"map": self._key, "index": index}, arrays))
            # One system call, which the kernel keeps apart from those of the other ranks.
            written = os.write(self._file, data)
            offset = os.lseek(self._file, 0, os.SEEK_CUR) - written
            while written < len(data):
                written += os.write(self._file, data[written:])
        except OSError as error:
            raise unsaved(path, error) from None
        return path.name, offset

    def read(self, place: Place, index: int) -> Arrays | None:
        """Return a saved result, or None if it did not reach the disk whole."""
        name, offset = place
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError, OverflowError):
            if _NAME.fullmatch(name):
                with open(self._folder / name, "rb") as file:
                    file.seek(offset)
                    found = read_record(file, os.fstat(file.fileno()).st_size)
                if found and (found[0]["map"], found[0]["index"]) == (self._key, index):
                    return arrays_of(*found)
        return None
