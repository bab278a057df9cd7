"""The hierarchy of hat functions on [-1, 1], numbered as in Tasmanian's `localp` rule.

Index 0 is the constant, at 0. Indices 1 and 2 sit at -1 and 1. Then each level halves the spacing.
"""

import numpy as np

from nlceq_hpc.arrays import Floats, Integers

DEEPEST = 24


def half_widths(index: Integers) -> Floats:
    return 0.5 ** (np.frexp(np.maximum(index - 1, 1))[1] - 1.0)


def centres(index: Integers) -> Floats:
    inner = (2 * index - 1) * half_widths(index) - 3
    return np.select([index == 0, index == 1, index == 2], [0.0, -1.0, 1.0], inner)


def indices(centre: Floats) -> Integers:
    """Invert `centres`."""
    ticks = np.rint((centre + 3) * 2**DEEPEST).astype(np.int64)
    inner = (ticks // (ticks & -ticks) + 1) // 2
    return np.select([centre == 0, centre == -1, centre == 1], [0, 1, 2], inner)


def parents(index: Integers) -> Integers:
    return np.select([index <= 2, index <= 4], [0, index - 2], (index + 1) // 2)


def children(index: Integers) -> tuple[Integers, Integers]:
    """Return the lower and upper child. A hat on an edge has one child, given twice."""
    cases = [index == 0, index <= 2]
    return np.select(cases, [1, index + 2], 2 * index - 1), np.select(
        cases, [2, index + 2], 2 * index
    )


def shapes(index: Integers) -> Floats:
    """Return `(n, 4)`: centre, slope, and the limits of the offset u in the hat 1 - |u|.

    The outermost hats have no limit on their outer side, so a series extrapolates linearly.
    The two on the edges are ramps, |u| about 0, and are marked by a negative slope.
    """
    centre, width = centres(index), half_widths(index)
    lowest = np.where(centre - width == -1, -np.inf, -1.0)
    highest = np.where(centre + width == 1, np.inf, 1.0)
    shape = np.column_stack([centre, 1 / width, lowest, highest])
    shape[index == 1] = 0, -1, 0, np.inf
    shape[index == 2] = 0, -1, -np.inf, 0
    return shape
