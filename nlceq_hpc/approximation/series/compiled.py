"""Call the functions of `evaluate.c`."""

import ctypes
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.compiler import c_source, library, optional_library

_SOURCE = "approximation/series/evaluate.c"


class Compiled:
    """The compiled functions. An object that holds this carries them along when it is pickled.

    With no compiler it is false, and whoever evaluates uses NumPy instead.
    """

    def __init__(self) -> None:
        self.library = optional_library(c_source(_SOURCE))

    def __bool__(self) -> bool:
        return self.library is not None

    def __call__(self, name: str, *arguments: Any) -> None:
        """Call a function with the addresses of arrays, whole numbers, and None for no address."""
        words = [
            ctypes.c_void_p(item.ctypes.data if isinstance(item, np.ndarray) else item)
            for item in arguments
        ]
        self.exactly(name, *words)

    def exactly(self, name: str, *words: Any) -> None:
        """Call a function with arguments that are in the types of `ctypes` already."""
        if getattr((self.library or library(c_source(_SOURCE))).functions, name)(*words):
            raise MemoryError("no memory is left to evaluate or fit an approximation")


def steps(array: Floats) -> list[int]:
    """Return the strides in doubles."""
    return [stride // 8 for stride in array.strides]


def with_adjacent_columns(matrix: Floats) -> Floats:
    usable = matrix.flags.aligned and (matrix.shape[1] < 2 or matrix.strides[1] == 8)
    return matrix if usable else np.array(matrix, order="C")
