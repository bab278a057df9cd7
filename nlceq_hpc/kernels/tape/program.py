"""Evaluate any expressions at many points. They become a tape, so nothing is compiled for them."""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.compiler import Library, c_source, library, optional_library
from nlceq_hpc.kernels.tape.in_numpy import run_in_numpy
from nlceq_hpc.kernels.tape.recording import taped
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import Expr

Shape = tuple[int, ...]


class Program:
    """`outputs` as a function of arrays whose columns are the symbols in `inputs`.

    Say `clustered` if the points along the last leading axis lie close together, as the draws
    from one state do. Powers are then quicker, and a point's last digit depends on its neighbours.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        inputs: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
        clustered: bool = False,
    ) -> None:
        self.width = len(outputs)
        self._columns = tuple(len(group) for group in inputs)
        tape = taped(tuple(outputs), tuple(map(tuple, inputs)), clustered)
        self._steps, self._registers = tape.steps, tape.registers
        self._constants = np.array(evaluate(tape.constants, constants), dtype=float)
        self._library = optional_library(c_source("kernels/tape/tape.c"))

    def compiled(self) -> tuple[Library, np.ndarray, int, Floats]:
        """Return what C code needs to call `run` in tape.c: its steps, registers and constants."""
        code = self._library or library(c_source("kernels/tape/tape.c"))
        return code, self._steps, self._registers, self._constants

    def __call__(
        self, *arrays: Floats, out: Floats | None = None, in_order: bool = False
    ) -> Floats:
        """Map arrays (..., columns) to (..., outputs), broadcasting up to two leading axes.

        It is fastest when the last leading axis is long and contiguous, as it is in the result.
        With `in_order`, a row of the first axis may read what the rows before it wrote.
        """
        given = [np.asarray(array, float) for array in arrays]
        shape, axes = _layout(self._columns, *[array.shape for array in given])
        if out is None:
            out = np.empty((self.width, *shape)).transpose(axes)
        elif out.shape != (*shape, self.width) or out.dtype != float or not out.flags.writeable:
            raise ValueError("the output has the wrong shape")
        elif not in_order:
            given = [a.copy(order="K") if np.may_share_memory(a, out) else a for a in given]
        if not out.size:
            return out
        if self._library is None:
            run_in_numpy(self._steps, self._registers, self._constants, given, out, in_order)
            return out
        items: list[Any] = [self._steps, self._constants, *given, out]
        objects = (ctypes.py_object * len(items))(*items)
        if not self._library.functions.run_on(objects, len(given), self._registers, in_order):
            raise MemoryError
        return out


@functools.lru_cache(maxsize=1024)
def _layout(columns: Shape, *shapes: Shape) -> tuple[Shape, Shape]:
    """Return the leading axes of the result, and the order that puts its columns last."""
    if tuple(shape[-1] if shape else -1 for shape in shapes) != columns:
        raise ValueError("the arrays do not have the program's columns")
    leading = np.broadcast_shapes(*(shape[:-1] for shape in shapes))
    if len(leading) > 2:
        raise ValueError("the arrays have more than two leading axes")
    return leading, (*range(1, len(leading) + 1), 0)
