"""A digest of a map's items that is the same in every process. Pickles are not."""

import dataclasses
import hashlib
from typing import Any

import numpy as np


def fingerprint(value: Any) -> bytes:
    """Return 16 bytes that depend on the content of `value` alone."""
    digest = hashlib.sha256()
    _absorb(digest, value)
    return digest.digest()[:16]


def _absorb(digest: Any, value: Any) -> None:
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        digest.update(f"{value!r};".encode())
    elif isinstance(value, np.ndarray | np.generic):
        digest.update(f"{value.dtype.str}{value.shape};".encode())
        if value.dtype.hasobject:
            _absorb(digest, value.tolist())
        else:
            digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)};".encode())
        for part in value:
            _absorb(digest, part)
    elif isinstance(value, dict):
        _absorb(digest, list(value.items()))
    elif isinstance(value, set | frozenset):
        _absorb(digest, sorted(map(fingerprint, value)))
    elif isinstance(value, slice):
        _absorb(digest, ("slice", value.start, value.stop, value.step))
    elif hasattr(value, "__qualname__"):  # a class or a function
        _absorb(digest, value.__qualname__)
    elif dataclasses.is_dataclass(value):
        _absorb(digest, [getattr(value, field.name) for field in dataclasses.fields(value)])
    else:  # what pickle would store
        _absorb(digest, value.__reduce_ex__(4)[:3])
