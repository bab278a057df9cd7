"""Record expressions as a tape: a list of operations on a few registers."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.kernels.lowering import is_real_power, lowered
from nlceq_hpc.model.calculus import walk
from nlceq_hpc.model.expressions import VARYING, Expr

# In the order of tape.c.
OPERATIONS = (
    *("input", "output", "add", "sub", "neg", "mul", "div", "exp", "log", "sqrt"),
    *("abs", "max", "min", "positive", "select", "sin", "cos", "atan", "tanh", "erfc", "pow"),
)
CODES = {name: code for code, name in enumerate(OPERATIONS)}
INPUT, OUTPUT, _ADD, _SUB = range(4)
_NOTHING = -1  # an operand that is not read; it is the first constant's place, which is kept empty
_REDUCED = frozenset(["div", "pow", "log", "expect"])


@dataclass(frozen=True)
class Tape:
    """A row of `steps` holds an operation, the register that it writes, and three operands.

    Operand -2 - k is `constants[k]`. An input cites an array and a column. An output reads its
    first operand, and cites a column.
    """

    steps: np.ndarray
    registers: int
    constants: list[Expr]


@functools.lru_cache(maxsize=64)
def taped(
    outputs: tuple[Expr, ...], inputs: tuple[tuple[Expr, ...], ...], clustered: bool = False
) -> Tape:
    """A tape does not depend on the parameters' values, so a calibration records it once.

    If `clustered`, a constant power stays one operation, which is quick on values that lie close.
    """
    recorder = _Recorder(inputs, clustered)
    for column, root in enumerate(outputs):
        recorder.steps.append((OUTPUT, recorder.value(root), column, _NOTHING))
    return Tape(*_allocate(recorder.steps), recorder.constants)


def recorded(
    outputs: Sequence[Expr], inputs: Sequence[Sequence[Expr]]
) -> tuple[list[tuple[int, int, int, int]], list[int], list[Expr]]:
    """Return steps whose operands are earlier steps, the outputs' own, and the constants."""
    recorder = _Recorder(inputs, False)
    return recorder.steps, [*map(recorder.value, outputs)], recorder.constants


class _Recorder(dict[Expr, int]):
    """Maps an expression to its step. Depth first is the order that keeps few values alive."""

    def __init__(self, inputs: Sequence[Sequence[Expr]], clustered: bool) -> None:
        self.steps: list[tuple[int, int, int, int]] = []
        self.constants: list[Expr] = []
        self._clustered = clustered
        self._places = {
            item: (INPUT, array, column, _NOTHING)
            for array, group in enumerate(inputs)
            for column, item in enumerate(group)
        }

    def value(self, root: Expr) -> int:
        try:
            return self[root]
        except RecursionError:  # from the leaves up, nothing is deep
            return [self[item] for item in walk([root], VARYING)][-1]

    def __missing__(self, item: Expr) -> int:
        op, args, steps = item.op, item.args, self.steps
        if not item.flags & VARYING:
            self.constants.append(item)
            value = self[item] = -1 - len(self.constants)
            return value
        if op == "add":
            value = self[item] = self._sum(args)
            return value
        if op in _REDUCED and not (self._clustered and is_real_power(item)):
            simpler = lowered(item)
            if simpler is not item:
                value = self[item] = self[simpler]
                return value
        if len(args) == 2:
            steps.append((CODES[op], self[args[0]], self[args[1]], _NOTHING))
        elif len(args) == 1:
            steps.append((CODES[op], self[args[0]], _NOTHING, _NOTHING))
        elif args:
            steps.append((CODES[op], self[args[0]], self[args[1]], self[args[2]]))
        elif item in self._places:
            steps.append(self._places[item])
        else:
            raise InputError(f'"{item!r}" is not known where it is used')
        value = self[item] = len(steps) - 1
        return value

    def _sum(self, terms: Sequence[Expr]) -> int:
        value, steps = self[terms[0]], self.steps
        for term in terms[1:]:
            if term.op == "neg":
                steps.append((_SUB, value, self[term.args[0]], _NOTHING))
            else:
                steps.append((_ADD, value, self[term], _NOTHING))
            value = len(steps) - 1
        return value


def _allocate(steps: list[tuple[int, int, int, int]]) -> tuple[np.ndarray, int]:
    """Going backward, a value takes a register at its last use, and frees it where it is made."""
    register = [-1] * len(steps)
    free = list(reversed(range(len(steps))))
    for index in reversed(range(len(steps))):
        code, a, b, c = steps[index]
        if code != OUTPUT:
            if register[index] < 0:  # never read
                register[index] = free.pop()
            free.append(register[index])
        if code != INPUT:
            if a >= 0 and register[a] < 0:
                register[a] = free.pop()
            if b >= 0 and register[b] < 0 and code != OUTPUT:
                register[b] = free.pop()
            if c >= 0 and register[c] < 0:
                register[c] = free.pop()
    registers = np.array(register, dtype=np.int32)
    flat = np.fromiter(itertools.chain.from_iterable(steps), np.int32, 4 * len(steps))
    codes, operands = flat[::4], flat.reshape(-1, 4)[:, 1:]
    reads = (operands >= 0) & (codes != INPUT)[:, None]
    reads[codes == OUTPUT, 1] = False
    operands[reads] = registers[operands[reads]]
    table = np.column_stack([codes, np.maximum(registers, 0), operands])
    return np.ascontiguousarray(table), int(registers.max(initial=0)) + 1
