"""Write arrays to HDF5 with its checksum, which the library itself takes longer over than the disk."""

import h5py
import numpy as np
from numpy.typing import NDArray

_SLAB, _ROW, _MODULUS = 2**24, 2**11, 2**16 - 1  # bytes to a chunk, and words to a row of its sums


def write_array(file: h5py.File, name: str, array: np.ndarray) -> None:
    if not (array.ndim and array.size):
        file.create_dataset(name, data=array)
        return
    shape = max(1, min(len(array), _SLAB // array[:1].nbytes)), *array.shape[1:]
    dataset = file.create_dataset(name, array.shape, array.dtype, chunks=shape, fletcher32=True)
    size = shape[0] * array[:1].nbytes
    buffer = np.zeros(-(-(size + 4) // (2 * _ROW)) * 2 * _ROW, np.uint8)
    chunk = buffer[:size].view(array.dtype).reshape(shape)
    for first in range(0, len(array), len(chunk)):
        rows = array[first : first + len(chunk)]
        chunk[: len(rows)], buffer[rows.nbytes :] = rows, 0
        checksum = _fletcher(buffer.view("<u2").reshape(-1, _ROW), -(-size // 2))
        buffer[size : size + 4] = np.frombuffer(checksum, np.uint8)
        dataset.id.write_direct_chunk((first, *[0] * (array.ndim - 1)), buffer[: size + 4].data)


def _fletcher(words: NDArray[np.uint16], count: int) -> bytes:
    """Return HDF5's Fletcher checksum of `count` words, which only zeros follow."""
    by_row, by_column = words.sum(axis=1, dtype=np.uint32), words.sum(axis=0, dtype=np.uint64)
    total = int(by_row.sum(dtype=np.uint64))
    placed = _ROW * _moment(by_row) + _moment(by_column)
    # HDF5 reads words with their bytes swapped, and writes a multiple of the modulus as all ones.
    sums = [(256 * part - 1) % _MODULUS + 1 for part in (total, count * total - placed)]
    return np.array(sums if total else [0, 0], "<u2").tobytes()


def _moment(sums: np.ndarray) -> int:
    return int((sums % _MODULUS).astype(np.int64) @ (np.arange(len(sums)) % _MODULUS))
