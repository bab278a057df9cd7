"""Continue a fit beyond its box in a way that does not respond to the fit itself."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Approximant, Columns, Slice, whole_points
from nlceq_hpc.arrays import Arrays, Floats


def rise(edge: Floats, middle: Floats, far: Floats, steps: Floats | float = 1.0) -> Floats:
    """Follow the parabola through three evenly spaced values for `steps` beyond the edge."""
    return steps * (edge - middle) + steps * (steps + 1) / 2 * (edge - 2 * middle + far)


@dataclass(frozen=True)
class Held:
    """`current` inside the box. Outside, its value at the edge, plus the way `guide` was heading.

    A polynomial's extrapolation magnifies every change in it, which makes iterations diverge.
    """

    current: Approximant
    guide: Approximant
    kind = "held"

    @property
    def box(self) -> Box:
        return self.current.box

    @property
    def outputs(self) -> int:
        return self.current.outputs

    def __call__(self, points: Floats) -> Floats:
        unit = self.box.to_unit(points)
        outside = np.flatnonzero((np.abs(unit) > 1).any(axis=1))
        edge = np.clip(unit[outside], -1, 1)
        beyond = np.clip(unit[outside] - edge, -1, 1)
        held = points.copy(order="K")
        held[outside] = self.box.from_unit(edge)
        values = self.current(held)
        if len(outside):
            values[outside] += rise(
                *(self.guide(self.box.from_unit(edge - k * beyond)) for k in range(3))
            )
        return values

    def select(self, columns: Columns) -> "Held":
        return Held(self.current.select(columns), self.guide.select(columns))

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        def evaluate(rows: slice, varying: Floats) -> Floats:
            return self(whole_points(fixed[rows], varying)).reshape(*varying.shape[:2], -1)

        return evaluate

    def to_arrays(self) -> Arrays:
        raise TypeError("a held fit serves an iteration, and is not stored")
