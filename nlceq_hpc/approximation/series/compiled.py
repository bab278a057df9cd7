"""Call the functions of `evaluate.c`."""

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
        (self.library or library(c_source(_SOURCE))).call(name, *arguments)

    def exactly(self, name: str, *words: Any) -> None:
        (self.library or library(c_source(_SOURCE))).call_exactly(name, *words)


def steps(array: Floats) -> list[int]:
    """Return the strides in doubles."""
    return [stride // 8 for stride in array.strides]


def with_adjacent_columns(matrix: Floats) -> Floats:
    usable = matrix.flags.aligned and (matrix.shape[1] < 2 or matrix.strides[1] == 8)
    return matrix if usable else np.array(matrix, order="C")
