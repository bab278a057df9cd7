"""Call newton.c on a system whose step is written in formulas."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.compiler import Library, c_source, library
from nlceq_hpc.kernels.tiles.layout import tiled
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import Expr


def tile_library(name: str = "kernels/tiles/newton.c") -> Library:
    """Compile a file that works on tiles."""
    return library(c_source("kernels/tiles/tile.h") + c_source(name))


class TiledNewton:
    """`steps` are subtracted from the data's `rows`. `inputs` are as for `tiled`.

    Below `least`, an unknown's size is not its own. One with an entry in `signs` keeps that sign.
    `also_read` lists the rows of data that what is given depends on.
    """

    def __init__(
        self,
        steps: Sequence[Expr],
        inputs: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
        rows: Integers,
        least: Floats,
        signs: Floats,
        also_read: Integers,
    ) -> None:
        tape, self._library = tiled(steps, inputs), tile_library()
        self._constants = np.array([0.0, *evaluate(tape.constants, constants)])
        self._rows, self._settings = len(inputs[0]), len(inputs[2])
        read = np.unique(np.r_[tape.read, rows, also_read]).astype(np.int64)
        self._counts = [len(tape.steps), self._rows, len(inputs[1]), tape.registers]
        self._counts += [len(self._constants) + self._settings, len(rows), len(read)]
        self._tape = tape.steps, tape.results
        self._arrays = [
            np.array(rows, np.int64),
            read,
            np.array(least, float),
            np.array(signs, float),
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_in_bytes"}

    @functools.cached_property
    def _in_bytes(self) -> tuple[np.ndarray, np.ndarray]:
        """Another rank may have other vectors, and so tiles of another size."""
        (steps, results), size = self._tape, self._library.functions.tile_bytes()
        return np.ascontiguousarray(steps * [1, size, size, size, size], np.uint32), results * size

    @property
    def operations(self) -> int:
        return self._counts[0]

    def __call__(
        self,
        data: Floats,
        given: Sequence[int] | None,
        settings: Floats,
        tolerance: float,
        most: int,
    ) -> Floats:
        """Solve (rows, points) in place. Return the steps that each point took, or zero where it failed.

        `given` holds the words of a `Given`, whose arrays the caller keeps alive.
        """
        if data.shape[0] != self._rows or len(settings) != self._settings or data.dtype != float:
            raise ValueError("the data do not fit the system")
        if data.shape[1] > 1 and data.strides[1] != 8:
            raise ValueError("each row of the data must be contiguous")
        system = np.array(
            [*self._counts, *(a.ctypes.data for a in (*self._in_bytes, *self._arrays))]
        )
        words = None if given is None else np.array(given)
        constants, taken = np.concatenate([self._constants, settings]), np.empty(data.shape[1])
        points = data, data.strides[0] // 8, len(taken)
        self._library.call(
            "solve", system, words, constants, *points, np.array(tolerance), most, taken
        )
        return taken
