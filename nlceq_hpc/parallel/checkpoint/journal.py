"""The checkpoint file: finished results, appended as they come.

It is the line "nlceq-hpc checkpoint 2", then records. The first holds the run's identity. Each of the
rest holds a result, or its place in a machine's own file. Version 1 had no such places.
"""

import contextlib
import io
import os
import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import InputError, NlceqError, NlceqWarning
from nlceq_hpc.formats.files import cause
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint
from nlceq_hpc.parallel.checkpoint.parts import PATTERN, Parts, Place
from nlceq_hpc.parallel.checkpoint.records import arrays_of, read_record, record, unsaved

FILE_NAME = "checkpoint.journal"
_FORMAT = b"nlceq-hpc checkpoint "
_FIRST_LINE, _OLDER_LINE = _FORMAT + b"2\n", _FORMAT + b"1\n"
_SYNC_SECONDS = 30.0  # only a machine's crash loses what is written but not synced
_START_AGAIN = "start again with --overwrite"


def has_checkpoint(folder: Path) -> bool:
    return (Path(folder) / FILE_NAME).exists()


def discard_checkpoint(folder: Path) -> None:
    try:
        for path in (Path(folder) / FILE_NAME, *Path(folder).glob(PATTERN)):
            path.unlink(missing_ok=True)
    except OSError as error:
        raise NlceqError(f"{folder}: cannot delete the checkpoint: {cause(error)}") from None


def saved_identity(folder: Path) -> dict[str, str] | None:
    """Return the identity that a checkpoint begins with. `Journal` reports any damage."""
    with (
        contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError),
        open(Path(folder) / FILE_NAME, "rb") as file,
    ):
        file.readline(len(_FIRST_LINE) + 8)
        if first := read_record(file, os.fstat(file.fileno()).st_size):
            return {str(part): str(digest) for part, digest in dict(first[0]["identity"]).items()}
    return None


class Journal:
    """The checkpoint of a locked folder. The file is made when there is a first result."""

    def __init__(self, folder: Path, identity: dict[str, str], *, resume: bool) -> None:
        self.path = folder / FILE_NAME
        self.appended = 0
        self._identity = identity
        self._offsets: dict[bytes, dict[int, int]] = {}
        self._places: dict[bytes, dict[int, Place]] = {}
        self._run = secrets.token_hex(4)  # an earlier run's parts may end in the middle of a record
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

    @contextlib.contextmanager
    def branch(self) -> Iterator[None]:
        """Let the maps inside leave no mark on the keys of later ones."""
        key, self._key = self._key, fingerprint((self._key, "branch"))
        try:
            yield
        finally:
            self._key = key

    def saved(self, key: bytes) -> int:
        """Count the results that `replay` expects to yield."""
        return len(self._offsets.get(key, {}).keys() | self._places.get(key, {}).keys())

    def parts(self, key: bytes) -> Parts:
        return Parts(self.path.parent, self._run, key)

    def take_places(self, key: bytes) -> dict[int, Place]:
        """Return where machines saved results. They are then the caller's to read, not `replay`'s."""
        return self._places.pop(key, {})

    def replay(self, key: bytes) -> Iterator[tuple[int, Arrays]]:
        if offsets := self._offsets.pop(key, {}):
            with self._reading() as file:
                for index, offset in offsets.items():
                    file.seek(offset)
                    found = read_record(file, self._end)
                    if found is None:
                        raise ValueError("it changed while this run was reading it")
                    yield index, arrays_of(*found)
        for index, place in self.take_places(key).items():
            if (arrays := self.parts(key).read(place, index)) is not None:
                yield index, arrays

    def append(self, key: bytes, index: int, result: Arrays) -> None:
        self._add(record({"map": key.hex(), "index": index}, result))

    def append_place(self, key: bytes, index: int, place: Place) -> None:
        self._add(record({"map": key.hex(), "index": index, "place": place}))

    def _add(self, data: bytes) -> None:
        if not self._end:
            data = _FIRST_LINE + record({"identity": self._identity}) + data
        try:
            self._write(data)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.truncate(self.path, self._end)
            raise unsaved(self.path, error) from None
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
            if self._end:
                with open(self.path, "r+b") as file:  # version 2 only adds to version 1
                    file.write(_FIRST_LINE)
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
        if not (_FIRST_LINE.startswith(line) or line == _OLDER_LINE):
            newer = line.startswith(_FORMAT)
            raise ValueError("a newer release wrote it" if newer else "its format is unknown")
        while found := read_record(file, size):
            header = found[0]
            if not self._end:
                self._check_identity(header["identity"])
            else:
                self._index(header)
            self._end = file.tell()
        if self._end < size:
            kept = sum(map(self.saved, self._offsets.keys() | self._places.keys()))
            message = (
                f"{self.path} is cut short or damaged after byte {self._end:,}; "
                f"the {kept:,} batches before that are kept, and the rest are computed again"
            )
            warnings.warn(message, NlceqWarning, stacklevel=2)

    def _index(self, header: dict[str, Any]) -> None:
        """Note where a result is. It is saved a second time only if the first was lost."""
        key, index = bytes.fromhex(header["map"]), header["index"]
        places = self._places.setdefault(key, {})
        if "place" in header:
            name, offset = header["place"]
            places[index] = str(name), int(offset)
        else:
            places.pop(index, None)
            self._offsets.setdefault(key, {})[index] = self._end

    def _check_identity(self, saved: dict[str, str]) -> None:
        parts = [p for p in self._identity | saved if saved.get(p) != self._identity.get(p)]
        if parts:
            raise InputError(
                f"{self.path.parent}: cannot resume, because this job differs from the "
                f"checkpoint's in its {' and '.join(parts)}; restore the job, or {_START_AGAIN}"
            )
