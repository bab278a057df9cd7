"""Lay a recorded tape out for newton.c: fuse its products into sums, and give each value a place.

The memory holds tiles of the data, of what is given, of the registers and of the constants.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Integers
from nlceq_hpc.kernels.tape.recording import CODES, INPUT, recorded
from nlceq_hpc.model.expressions import Expr

_WINDOW = 384  # steps that may be reordered; more would keep too many values alive
_ADD, _SUB, _MUL = CODES["add"], CODES["sub"], CODES["mul"]
_MUL_ADD, _MUL_SUB, _SUB_MUL = range(len(CODES), len(CODES) + 3)


@dataclass(frozen=True)
class TiledTape:
    """Operands count tiles. `results` hold the outputs, and `read` the rows of data that are used.

    The table of constants is a spare entry, then the values of `constants`, then the settings.
    """

    steps: np.ndarray
    results: Integers
    read: Integers
    registers: int
    constants: list[Expr]


def tiled(outputs: Sequence[Expr], inputs: Sequence[Sequence[Expr]]) -> TiledTape:
    """`inputs` are the data, what is given, and the settings, which all points share."""
    plain, results, constants = recorded(outputs, inputs)
    steps = _fused(plain, results)
    first = len(inputs[0]) + len(inputs[1])
    order = _interleaved(steps)
    registers, count = _registers(steps, order, results)
    table = np.array([step or (INPUT, 0, 0, 0) for step in steps], dtype=np.int64).reshape(-1, 4)
    code, group, column = table.T[:3]
    shared = first + count
    places = np.where(
        code == INPUT,
        np.array([0, len(inputs[0]), shared + 1 + len(constants)])[group * (code == INPUT)]
        + column,
        first + registers,
    )
    # A constant's operand is negative, and so counts from the end.
    operands = np.r_[places, shared + np.arange(len(constants), -1, -1)]
    laid = np.column_stack([code[order], places[order], operands[table[order, 1:]]])
    read = [step[2] for step in steps if step and step[:2] == (INPUT, 0)]
    return TiledTape(laid, operands[results], np.array(read, np.int64), count, constants)


Step = tuple[int, int, int, int]


def _fused(steps: Sequence[Step], results: list[int]) -> list[Step | None]:
    uses = Counter(value for step in steps if step[0] != INPUT for value in step[1:])
    uses.update(results)
    found: list[Step | None] = list(steps)
    for index, (code, a, b, _) in enumerate(steps):
        if code in (_ADD, _SUB):
            for product, other, fused in ((b, a, _SUB_MUL), (a, b, _MUL_SUB)):
                if product >= 0 and steps[product][0] == _MUL and uses[product] == 1:
                    found[index] = (
                        _MUL_ADD if code == _ADD else fused,
                        *steps[product][1:3],
                        other,
                    )
                    found[product] = None
                    break
    return found


def _interleaved(steps: Sequence[Step | None]) -> list[int]:
    """Order the steps so that few wait for the one before, and like operations come together."""
    stages, keys = [0] * (len(steps) + 1), list[tuple[int, int, int, int]]()
    for index, step in enumerate(steps):
        if step and step[0] != INPUT:
            first = len(keys) // _WINDOW * _WINDOW
            stages[index] = 1 + max(first, *(stages[max(value, -1)] for value in step[1:]))
            keys.append((first, stages[index], step[0], index))
    return [key[3] for key in sorted(keys)]


def _registers(
    steps: Sequence[Step | None], order: list[int], results: list[int]
) -> tuple[Integers, int]:
    """Going backward, a value takes a register at its last use, and frees it where it is made."""
    register, free, count, computed = [-1] * len(steps), list[int](), 0, set(order)

    def hold(values: Sequence[int]) -> None:
        nonlocal count
        for value in values:
            if value in computed and register[value] < 0:
                register[value], count = (free.pop(), count) if free else (count, count + 1)

    hold(results)
    for index in reversed(order):
        hold([index])
        free.append(register[index])
        hold((steps[index] or ())[1:])
    return np.array(register, dtype=np.int64), count
