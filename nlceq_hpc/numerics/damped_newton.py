"""Newton's method with a backtracking line search, for systems too small to be worth compiling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nlceq_hpc.arrays import Floats


@dataclass(frozen=True)
class Step:
    """A full step, which is halved until it `improves` on its start. It stops at `floor`."""

    change: Floats
    improves: Callable[[Floats], bool | np.bool_] = lambda _: True
    floor: Floats | float = -np.inf


def damped_newton(
    point: Floats, propose: Callable[[Floats], Step | None], iterations: int, halvings: int = 24
) -> tuple[Floats, Literal["settled", "stalled", "exhausted"]]:
    """Take the proposed steps until there is none. Return the last point, and how it ended."""
    for _ in range(iterations):
        if (step := propose(point)) is None:
            return point, "settled"
        trials = (np.maximum(point + step.change / 2**k, step.floor) for k in range(halvings + 1))
        if (better := next(filter(step.improves, trials), None)) is None:
            return point, "stalled"
        point = better
    return point, "exhausted"
