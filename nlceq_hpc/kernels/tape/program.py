"""Evaluate any expressions at many points. They become a tape, so nothing is compiled for them."""

import ctypes
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.kernels.compiler import c_source, library
from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import VARYING, Expr

_NAMES = (
    "input constant output add sub neg mul div exp log sqrt abs max min positive "
    "select sin cos atan tanh erfc scale offset"
)
CODES = {name: code for code, name in enumerate(_NAMES.split())}

# An operation, the values that it reads, and a column or constant that it cites.
Step = tuple[str, tuple[int, ...], int]


class Program:
    """`outputs` as a function of arrays whose columns are the symbols in `inputs`."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        inputs: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
    ) -> None:
        self.width = len(outputs)
        self._columns = [len(group) for group in inputs]
        self._tape, self._registers, cited = taped(tuple(outputs), tuple(map(tuple, inputs)))
        self._constants = np.array(evaluate(cited, constants), dtype=float)
        self._library = library(c_source("kernels/tape/tape.c"))

    def __call__(
        self, *arrays: Floats, out: Floats | None = None, in_order: bool = False
    ) -> Floats:
        """Map arrays (..., columns) to (..., outputs), broadcasting up to two leading axes.

        It is fastest when the last leading axis is long and contiguous, as it is in the result.
        With `in_order`, a row of the first axis may read what the rows before it wrote.
        """
        arrays = tuple(np.asarray(array, dtype=float) for array in arrays)
        if [array.shape[-1] for array in arrays] != self._columns:
            raise ValueError("the arrays do not have the program's columns")
        shapes = {array.shape[:-1] for array in arrays}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        if out is None:
            out = np.empty((self.width, *shape)).transpose(*range(1, len(shape) + 1), 0)
        elif out.shape != (*shape, self.width) or out.dtype != float:
            raise ValueError("the output has the wrong shape")
        outer, inner = (1, 1, *shape)[-2:] if len(shape) < 3 else shape
        swap = inner < min(outer, 8) and not in_order
        views = []
        for array in (*arrays, out):
            steps = [0 if n == 1 else s // 8 for n, s in zip(array.shape, array.strides)]
            first, second, column = [0, 0, *steps][-3:]
            views += [array.ctypes.data, *((second, first) if swap else (first, second)), column]
        if out.size and not self._library.functions.run(
            ctypes.c_void_p(self._tape.ctypes.data),
            ctypes.c_long(len(self._tape)),
            ctypes.c_long(self._registers),
            ctypes.c_void_p(self._constants.ctypes.data),
            (ctypes.c_long * len(views))(*views),
            ctypes.c_long(len(arrays)),
            ctypes.c_long(outer if not swap else inner),
            ctypes.c_long(inner if not swap else outer),
        ):
            raise MemoryError
        return out


@functools.lru_cache(maxsize=64)
def taped(
    outputs: tuple[Expr, ...], inputs: tuple[tuple[Expr, ...], ...]
) -> tuple[np.ndarray, int, list[Expr]]:
    """A tape does not depend on the parameters' values, so a calibration records it once."""
    recorder = _Recorder(inputs)
    for column, root in enumerate(lower(outputs)):
        recorder.emit("output", (recorder.record(root),), column)
    return *_allocate(recorder.steps), list(recorder.constants)


class _Recorder:
    """Orders the operations depth first, which keeps few values alive at once."""

    def __init__(self, inputs: Sequence[Sequence[Expr]]) -> None:
        self.steps: list[Step] = []
        self.constants: dict[Expr, int] = {}
        self._values: dict[Expr, int] = {}
        self._places = {
            item: column * len(inputs) + array
            for array, group in enumerate(inputs)
            for column, item in enumerate(group)
        }

    def emit(self, op: str, reads: tuple[int, ...] = (), cites: int = 0) -> int:
        self.steps.append((op, reads, cites))
        return len(self.steps) - 1

    def record(self, root: Expr) -> int:
        values = self._values
        # A frame holds a node, its next argument, and for a sum the total so far.
        frames = [(root, 0, -1)]
        while frames:
            item, position, running = frames.pop()
            args = item.args
            if item in values:
                continue
            if not item.flags & VARYING:
                values[item] = self.emit("constant", (), self._constant(item))
            elif not args:
                if item not in self._places:
                    raise InputError(f'"{item!r}" is not known where it is used')
                values[item] = self.emit("input", (), self._places[item])
            elif item.op == "add":
                while position < len(args):
                    term, op = args[position], "add"
                    if running >= 0 and not term.flags & VARYING:
                        running = self.emit("offset", (running,), self._constant(term))
                        position += 1
                        continue
                    if running >= 0 and term.op == "neg":
                        term, op = term.args[0], "sub"
                    if term not in values:
                        frames += [(item, position, running), (term, 0, -1)]
                        break
                    running = (
                        values[term] if running < 0 else self.emit(op, (running, values[term]))
                    )
                    position += 1
                else:
                    values[item] = running
            else:
                op, cites = item.op, 0
                if op == "mul" and not args[0].flags & VARYING:
                    op, cites, args = "scale", self._constant(args[0]), args[1:]
                elif op == "mul" and not args[1].flags & VARYING:
                    op, cites, args = "scale", self._constant(args[1]), args[:1]
                if missing := [(a, 0, -1) for a in reversed(args) if a not in values]:
                    frames += [(item, 0, -1), *missing]
                else:
                    values[item] = self.emit(op, tuple([values[a] for a in args]), cites)
        return values[root]

    def _constant(self, item: Expr) -> int:
        return self.constants.setdefault(item, len(self.constants))


def _allocate(steps: list[Step]) -> tuple[np.ndarray, int]:
    """Give each value a register, reusing those whose value is no longer needed."""
    last_use = {value: index for index, (_, reads, _) in enumerate(steps) for value in reads}
    register = [0] * len(steps)
    free: list[int] = []
    count = 0
    tape: list[int] = []
    for index, (op, reads, cites) in enumerate(steps):
        a, b, c = [*[register[value] for value in reads], 0, 0, cites][:3]
        free += [register[value] for value in dict.fromkeys(reads) if last_use[value] == index]
        if op != "output":
            if not free:
                free.append(count)
                count += 1
            register[index] = free.pop()
        tape += (CODES[op], register[index], a, b, c if op == "select" else cites)
    return np.array(tape, dtype=np.int32).reshape(-1, 5), count
