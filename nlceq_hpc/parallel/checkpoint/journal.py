"""The checkpoint file: finished results, appended as they come.

Version 1 is the line "nlceq-hpc checkpoint 1", then records. A record is its content's length
(8 bytes, little-endian), its content's CRC-32 (4 bytes), and the content: a line of JSON, then
the bytes of the arrays that the line lists. The first record holds the run's identity.
"""

import contextlib
import io
import json
import math
import os
import struct
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import InputError, NlceqError, NlceqWarning
from nlceq_hpc.files import cause
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint

FILE_NAME = "checkpoint.journal"
_FORMAT = b"nlceq-hpc checkpoint "
_FIRST_LINE = _FORMAT + b"1\n"
_FRAME = struct.Struct("<QI")
_SYNC_SECONDS = 30.0  # only a machine's crash loses what is written but not synced
_START_AGAIN = "start again with --overwrite"


def has_checkpoint(folder: Path) -> bool:
    return (Path(folder) / FILE_NAME).exists()


def discard_checkpoint(folder: Path) -> None:
    try:
        (Path(folder) / FILE_NAME).unlink(missing_ok=True)
    except OSError as error:
        raise NlceqError(f"{folder}: cannot delete the checkpoint: {cause(error)}") from None


def saved_identity(folder: Path) -> dict[str, str] | None:
    """Return the identity that a checkpoint begins with. `Journal` reports any damage."""
    with (
        contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError),
        open(Path(folder) / FILE_NAME, "rb") as file,
    ):
        file.readline(len(_FIRST_LINE) + 8)
        if record := _read_record(file, os.fstat(file.fileno()).st_size):
            return {str(part): str(digest) for part, digest in dict(record[0]["identity"]).items()}
    return None


class Journal:
    """The checkpoint of a locked folder. The file is made when there is a first result."""

    def __init__(self, folder: Path, identity: dict[str, str], *, resume: bool) -> None:
        self.path = folder / FILE_NAME
        self.appended = 0
        self._identity = identity
        self._offsets: dict[bytes, dict[int, int]] = {}
        self._key = b""
        self._end = 0  # of the last whole record
        self._file: io.FileIO | None = None
        self._synced = time.monotonic()
        if not has_checkpoint(folder):
            return
        if not resume:
            raise InputError(
                f"{folder} holds an unfinished run; continue it with --resume, or {_START_AGAIN}"
            )
        with self._reading() as file:
            self._scan(file)

    def next_key(self, label: str, items: Sequence[Any]) -> bytes:
        """Name the next map. Each key covers the last, as a task may depend on earlier maps."""
        self._key = fingerprint((self._key, label, list(items)))
        return self._key

    def saved(self, key: bytes) -> set[int]:
        return set(self._offsets.get(key, ()))

    def replay(self, key: bytes) -> Iterator[tuple[int, Arrays]]:
        with self._reading() as file:
            for index, offset in self._offsets.pop(key).items():
                file.seek(offset)
                record = _read_record(file, self._end)
                if record is None:
                    raise ValueError("it changed while this run was reading it")
                yield index, _arrays(*record)

    def append(self, key: bytes, index: int, result: Arrays) -> None:
        arrays = {name: np.asarray(array, order="C") for name, array in result.items()}
        if any(array.dtype.kind in "OV" for array in arrays.values()):
            raise TypeError("a checkpoint holds only arrays of numbers or text")
        listing = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
        data = _record({"map": key.hex(), "index": index, "arrays": listing}, arrays)
        if not self._end:
            data = _FIRST_LINE + _record({"identity": self._identity}, {}) + data
        try:
            self._write(data)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.truncate(self.path, self._end)
            raise NlceqError(
                f"{self.path}: cannot save the checkpoint: {cause(error)}. "
                "Earlier work is kept: make room, then continue with --resume"
            ) from None
        self._end += len(data)
        self.appended += 1

    def close(self) -> None:
        if self._file is not None:
            # If this fails, the next reader finds the damage by the checksums.
            with contextlib.suppress(OSError), self._file:
                os.fsync(self._file.fileno())
            self._file = None

    def _write(self, data: bytes) -> None:
        if self._file is None:
            self._file = io.FileIO(self.path, "a")
            self._file.truncate(self._end)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        try:
            with open(self.path, "rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"{self.path}: cannot read the checkpoint: {cause(error)}") from None
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{self.path}: cannot use the checkpoint: {error}; {_START_AGAIN}"
            ) from None

    def _scan(self, file: IO[bytes]) -> None:
        size = os.fstat(file.fileno()).st_size
        line = file.readline(len(_FIRST_LINE) + 8)
        if not _FIRST_LINE.startswith(line):
            newer = line.startswith(_FORMAT)
            raise ValueError("a newer release wrote it" if newer else "its format is unknown")
        while record := _read_record(file, size):
            header = record[0]
            if not self._end:
                self._check_identity(header["identity"])
            else:
                offsets = self._offsets.setdefault(bytes.fromhex(header["map"]), {})
                offsets[header["index"]] = self._end
            self._end = file.tell()
        if self._end < size:
            kept = sum(map(len, self._offsets.values()))
            message = (
                f"{self.path} is cut short or damaged after byte {self._end:,}; "
                f"the {kept:,} batches before that are kept, and the rest are computed again"
            )
            warnings.warn(message, NlceqWarning, stacklevel=2)

    def _check_identity(self, saved: dict[str, str]) -> None:
        parts = [p for p in self._identity | saved if saved.get(p) != self._identity.get(p)]
        if parts:
            raise InputError(
                f"{self.path.parent}: cannot resume, because this job differs from the "
                f"checkpoint's in its {' and '.join(parts)}; restore the job, or {_START_AGAIN}"
            )


def _record(header: dict[str, Any], arrays: Arrays) -> bytes:
    parts: list[Any] = [json.dumps(header).encode() + b"\n"]
    parts += [array.reshape(-1).view(np.uint8) for array in arrays.values()]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_FRAME.pack(sum(map(len, parts)), checksum), *parts])


def _read_record(file: IO[bytes], size: int) -> tuple[dict[str, Any], memoryview] | None:
    """Return the next record's header and data, or None if it is not whole."""
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(frame)
    if not 0 < length <= size - file.tell():
        return None
    content = file.read(length)
    if zlib.crc32(content) != checksum:
        return None
    start = content.index(b"\n") + 1
    return json.loads(content[:start]), memoryview(content)[start:]


def _arrays(header: dict[str, Any], data: memoryview) -> Arrays:
    arrays, start = {}, 0
    for name, dtype, shape in header["arrays"]:
        array = np.frombuffer(data, np.dtype(dtype), math.prod(shape), start)
        arrays[name] = array.reshape(shape).copy()
        start += array.nbytes
    return arrays
