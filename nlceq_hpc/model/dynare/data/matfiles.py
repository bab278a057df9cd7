"""Read MATLAB's and Octave's data files as a table of dotted names, such as "M_.params".

A value is a matrix of real numbers, or a list of texts. Anything else is left out.
"""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.text import MEBIBYTE, read_text
from nlceq_hpc.runtime.turns import collected

MAX_BYTES = 1024 * MEBIBYTE
MAX_ENTRIES = 10_000_000
_DEEPEST = 3
_OCTAVE_ENTRY = re.compile(
    r"# name: (\w+)\n# type: (?:global )?(?:scalar|matrix)\n(?:# (?:rows|columns).*\n)*([^#]*)"
)

Contents = dict[str, Floats | list[str]]


def read_data(path: Path, wanted: Collection[str] = ()) -> Contents:
    """Return all that a file holds, or the `wanted` names. A bare matrix has the name ""."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: the file passes the limit of {MAX_BYTES // MEBIBYTE} MiB")
        with open(path, "rb") as file:
            start = file.read(520)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    try:
        if b"\x89HDF" in (start[:4], start[512:516]):
            return _read_hdf5(path, wanted)
        if start.startswith(b"MATLAB") or (b"\0" in start[:4] and path.suffix.lower() == ".mat"):
            return _read_classic(path, wanted)
        return _read_plain(read_text(path))
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise InputError(f"{path}: this is no readable MATLAB data file ({error!s:.80})") from None


def _is_wanted(name: str, wanted: Collection[str]) -> bool:
    related = (f"{name}.".startswith(f"{w}.") or w.startswith(f"{name}.") for w in wanted)
    return name.count(".") < _DEEPEST and (not wanted or any(related))


def _read_classic(path: Path, wanted: Collection[str]) -> Contents:
    from scipy.io import loadmat, whosmat

    def entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if not isinstance(value, np.ndarray) or not _is_wanted(name, wanted):
            return
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from entries(f"{name}.{field}", value[field].flat[0])
        elif value.dtype.kind in "fiub" and value.ndim == 2:
            yield name, value.astype(float)
        elif value.dtype.kind == "U":
            yield name, [str(row).strip() for row in value.flat]
        elif value.dtype == object and all(np.asarray(x).dtype.kind == "U" for x in value.flat):
            yield name, ["".join(np.ravel(text)) for text in value.flat]

    with collected():
        listed = [(name, math.prod(shape)) for name, shape, _ in whosmat(path, appendmat=False)]
        names = [name for name, size in listed if size <= MAX_ENTRIES and _is_wanted(name, wanted)]
        stored = loadmat(path, variable_names=names, appendmat=False)
    return {key: x for name in names for key, x in entries(name, stored.get(name))}


def _read_hdf5(path: Path, wanted: Collection[str]) -> Contents:
    """Version 7.3 stores matrices transposed, text as numbers, and a cell as references."""
    import h5py

    def texts(item: Any) -> list[str]:
        rows = np.atleast_2d(item[()]).T
        return ["".join(map(chr, row)).strip(" \0") for row in rows]

    def is_text(item: Any) -> bool:
        return is_small(item) and item.attrs.get("MATLAB_class") in (b"char", "char")

    def is_small(item: Any) -> bool:
        inside = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        return inside and item.size <= MAX_ENTRIES and not item.attrs.get("MATLAB_empty")

    def entries(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in group:
            name, linked = prefix + key, not isinstance(group.get(key, getlink=True), h5py.HardLink)
            if key.startswith("#") or linked or not _is_wanted(name, wanted):
                continue
            item = group[key]
            if isinstance(item, h5py.Group):
                yield from entries(item, f"{name}.")
            elif is_text(item):
                yield name, texts(item)
            elif is_small(item) and item.dtype.kind in "fiub" and item.ndim <= 2:
                yield name, np.atleast_2d(item[()]).T.astype(float)
            elif is_small(item) and h5py.check_ref_dtype(item.dtype):
                cells = [group.file[reference] for reference in np.ravel(item[()])]
                if all(map(is_text, cells)):
                    yield name, [texts(cell)[0] for cell in cells]

    with h5py.File(path, "r") as file:
        return dict(entries(file, ""))


def _read_plain(text: str) -> Contents:
    if "# type: " not in text:
        return {"": _rows(re.sub(r"[%#].*", "", text))}
    if "struct\n" in text or "# type: cell" in text:
        raise ValueError("Octave's text format is read only for matrices; save it with -v7")
    return {name: _rows(body) for name, body in _OCTAVE_ENTRY.findall(text) if body.strip()}


def _rows(text: str) -> Floats:
    rows = [words for line in text.splitlines() if (words := re.findall(r"[^\s,;]+", line))]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("its rows differ in length, or it has none")
    return np.array(rows, dtype=float)
