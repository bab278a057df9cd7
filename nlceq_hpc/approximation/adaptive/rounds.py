"""What the adaptive grids share: their result, and the calls that solve their nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Approximant, Grid, check_size, checked_values
from nlceq_hpc.approximation.series.basis import chunks
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError

Solve = Callable[[Floats], Floats]
"""Maps `(n, dimensions)` points to `(n, outputs)` values."""

MAX_NUMBERS_A_CALL = 2**23


@dataclass(frozen=True, eq=False)
class Refined:
    """A grid, the `(size, outputs)` values at its nodes, and their fit.

    `estimate` is the largest scaled error to expect in the focus; `converged` says that it met
    the tolerance.
    """

    grid: Grid
    values: Floats
    approximant: Approximant
    converged: bool
    estimate: float


class Rounds:
    """Calls `solve` on batches of bounded size, and counts the nodes against a budget."""

    def __init__(self, solve: Solve, dimensions: int, budget: int) -> None:
        self._solve, self.left = solve, budget
        self._most = max(1, MAX_NUMBERS_A_CALL // max(dimensions, 1))

    def __call__(self, points: Callable[[int, int], Floats], start: int, stop: int) -> Floats:
        self.left -= stop - start
        return np.concatenate(
            [
                checked_values(self._solve(points(part.start, part.stop)), part.stop - part.start)
                for part in chunks(start, stop, self._most)
            ]
        )


def checked_focus(box: Box, focus: Box | None, tolerance: float, max_nodes: int) -> Box:
    """Check the settings of a refinement, and return the part of `focus` inside the box."""
    if not tolerance >= 0:
        raise InputError(f"the tolerance of an adaptive grid must be 0 or more, not {tolerance}")
    check_size(int(max_nodes), "the budget of an adaptive grid")
    if max_nodes < 2 * box.dimensions + 1:
        raise InputError(
            f"an adaptive grid in {box.dimensions} dimensions needs at least "
            f"{2 * box.dimensions + 1} nodes, not {max_nodes}"
        )
    if focus is None:
        return box
    if focus.dimensions == box.dimensions:
        lower, upper = np.maximum(box.lower, focus.lower), np.minimum(box.upper, focus.upper)
        if (lower < upper).all():
            return Box(lower, upper)
    raise InputError("the focus of an adaptive grid must overlap its domain in every dimension")


def output_scales(scales: Floats | None, values: Floats) -> Floats:
    """Return what each output's error is divided by: `scales`, or its largest magnitude."""
    if scales is None:
        largest = np.maximum(values.max(axis=0), -values.min(axis=0))
        # An output that is zero but for rounding must not draw the refinement to its noise.
        return np.where(largest > 1e-9 * largest.max(initial=0), largest, largest.max(initial=1))
    scales = np.asarray(scales, dtype=float)
    if scales.shape != values.shape[1:] or not (scales > 0).all():
        raise InputError(f"an adaptive grid needs {values.shape[1]} positive scales, one an output")
    return scales
