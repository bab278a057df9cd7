"""Write MATLAB's files of version 5.

SciPy writes text as UTF-8 but counts it in letters, and Octave then cuts any name with an accent.
MATLAB itself writes UTF-16, which all three read.
"""

import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15
_UTF8, _UTF16, _UTF32 = 16, 17, 18
_CELLS, _STRUCTURE, _TEXT, _NUMBERS = 1, 2, 4, 6
LONGEST_NAME = 63


def mat_file(variables: Mapping[str, Any]) -> bytes:
    """A mapping is a structure, an array of objects a cell array, and a flat array a column."""
    parts = [b"MATLAB 5.0 MAT-file, written by nlceq-hpc".ljust(116), bytes(8), b"\x00\x01IM"]
    for name, value in variables.items():
        packed = zlib.compress(_matrix(value, name))
        parts += [struct.pack("<II", _COMPRESSED, len(packed)), packed]
    return b"".join(parts)


def _element(kind: int, data: bytes) -> bytes:
    if 0 < len(data) <= 4:
        return struct.pack("<HH", kind, len(data)) + data.ljust(4, b"\0")
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _matrix(value: Any, name: str = "") -> bytes:
    kind, shape, body = _content(value)
    flags = _element(_UINT32, struct.pack("<II", kind, 0))
    sizes = _element(_INT32, np.array(shape, "<i4").tobytes())
    return _element(_MATRIX, flags + sizes + _element(_INT8, name.encode()) + body)


def _content(value: Any) -> tuple[int, tuple[int, ...], bytes]:
    if isinstance(value, Mapping):
        width = _element(_INT32, struct.pack("<i", LONGEST_NAME + 1))
        names = _element(_INT8, b"".join(k.encode().ljust(LONGEST_NAME + 1, b"\0") for k in value))
        return _STRUCTURE, (1, 1), width + names + b"".join(map(_matrix, value.values()))
    if isinstance(value, str):
        code, codec = (_UTF8, "utf-8") if value.isascii() else (_UTF16, "utf-16-le")
        if max(value, default="") > "\uffff":  # readers disagree on how long two halves are
            code, codec = _UTF32, "utf-32-le"
        return _TEXT, (int(bool(value)), len(value)), _element(code, value.encode(codec, "replace"))
    array = np.asarray(value)
    shape = array.shape if array.ndim > 1 else (array.size, min(array.size, 1))
    if array.dtype == object:
        return _CELLS, shape, b"".join(map(_matrix, array.ravel("F")))
    return _NUMBERS, shape, _element(_DOUBLE, array.astype("<f8").tobytes("F"))
