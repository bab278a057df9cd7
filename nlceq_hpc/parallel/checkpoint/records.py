"""The records that checkpoint files are made of.

A record is its content's length (8 bytes, little-endian), its content's CRC-32 (4 bytes), and the
content: a line of JSON, then the bytes of the arrays that the line lists.
"""

import json
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import NlceqError
from nlceq_hpc.formats.files import cause

_FRAME = struct.Struct("<QI")


def record(header: dict[str, Any], arrays: Arrays | None = None) -> bytes:
    data = []
    if arrays is not None:
        arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        if any(array.dtype.kind in "OV" for array in arrays.values()):
            raise TypeError("a checkpoint holds only arrays of numbers or text")
        header = header | {"arrays": [[name, a.dtype.str, a.shape] for name, a in arrays.items()]}
        data = [array.reshape(-1).view(np.uint8) for array in arrays.values()]
    parts: list[Any] = [json.dumps(header).encode() + b"\n", *data]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_FRAME.pack(sum(map(len, parts)), checksum), *parts])


def read_record(file: IO[bytes], size: int) -> tuple[dict[str, Any], memoryview] | None:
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


def arrays_of(header: dict[str, Any], data: memoryview) -> Arrays:
    arrays, start = {}, 0
    for name, dtype, shape in header["arrays"]:
        array = np.frombuffer(data, np.dtype(dtype), math.prod(shape), start)
        arrays[name] = array.reshape(shape).copy()
        start += array.nbytes
    return arrays


def unsaved(path: Path, error: OSError) -> NlceqError:
    return NlceqError(
        f"{path}: cannot save the checkpoint: {cause(error)}. "
        "Earlier work is kept: make room, then continue with --resume"
    )
