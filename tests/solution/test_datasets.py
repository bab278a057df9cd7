import h5py
import numpy as np
import pytest

from nlceq_hpc.solution.datasets import write_array

RNG = np.random.default_rng(0)
ARRAYS = {
    "zeros": np.zeros((5, 3)),
    "a multiple of the modulus": np.full(8, 255, np.uint8),
    "an odd number of bytes": RNG.integers(0, 256, 4093, dtype=np.uint8),
    "no room left in a row": RNG.integers(0, 256, 4096, dtype=np.uint8),
    "booleans": RNG.random((7, 3)) > 0.5,
    "text": np.array([b"cubic", b"hats"]),
    "by columns": RNG.integers(-9, 9, (40, 30, 2), dtype=np.int32).T,
    "a part of a last chunk": RNG.standard_normal((2200, 1001))[:, :-1],
}


@pytest.mark.parametrize("name", ARRAYS)
def test_chunks_are_byte_for_byte_those_of_the_library(name, tmp_path):
    array = ARRAYS[name]
    with h5py.File(tmp_path / "both.h5", "w") as file:
        write_array(file, "ours", array)
        file.create_dataset("theirs", data=array, chunks=file["ours"].chunks, fletcher32=True)
    with h5py.File(tmp_path / "both.h5") as file:
        assert np.array_equal(file["ours"][()], array)
        for first in range(0, len(array), file["ours"].chunks[0]):
            corner = (first, *[0] * (array.ndim - 1))
            ours, theirs = (file[k].id.read_direct_chunk(corner) for k in ("ours", "theirs"))
            assert ours == theirs
