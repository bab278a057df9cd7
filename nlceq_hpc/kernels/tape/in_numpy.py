"""Run a tape where there is no compiler."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.recording import INPUT, OPERATIONS, OUTPUT
from nlceq_hpc.model.expressions import ARITY, NUMERIC

# A NaN passes through a choice, and a real power needs a positive base, as in the compiled code.
_OWN: dict[str, tuple[Callable[..., Any], int]] = {
    "add": (np.add, 2),
    "sub": (np.subtract, 2),
    "select": (lambda flag, a, b: np.where(flag > 0, a, np.where(flag <= 0, b, flag)), 3),
    "pow": (lambda base, exponent: np.exp(exponent * np.log(base)), 2),
}
_FUNCTIONS = {
    code: _OWN.get(name) or (NUMERIC[name], ARITY[name])
    for code, name in enumerate(OPERATIONS)
    if code not in (INPUT, OUTPUT)
}


def run_in_numpy(
    steps: np.ndarray,
    registers: int,
    constants: Floats,
    arrays: Sequence[Floats],
    out: Floats,
    in_order: bool,
) -> None:
    """The arguments are those of `Program`."""
    if in_order and out.ndim > 1:
        whole = [np.broadcast_to(array, (*out.shape[:-1], array.shape[-1])) for array in arrays]
        for row in range(len(out)):
            run_in_numpy(steps, registers, constants, [a[row] for a in whole], out[row], False)
        return
    # Negative operands count from the end, where the constants are.
    values: list[Any] = [*[None] * registers, *constants[::-1], None]
    with np.errstate(all="ignore"):
        for code, to, *operands in steps.tolist():
            if code == INPUT:
                values[to] = arrays[operands[0]][..., operands[1]]
            elif code == OUTPUT:
                out[..., operands[1]] = values[operands[0]]
            else:
                function, count = _FUNCTIONS[code]
                values[to] = function(*[values[k] for k in operands[:count]])
