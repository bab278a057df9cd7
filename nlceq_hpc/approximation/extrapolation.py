"""Continue a fit beyond its box without magnifying its errors."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.arrays import Floats


def extended(function: Callable[[Floats], Floats], unit: Floats, bent: bool = False) -> Floats:
    """Evaluate a function of the unit cube at any `(points, dimensions)`.

    Outside, it follows the line through the nearest point and one as far inside, or if `bent` the
    parabola through one more. A polynomial's own extrapolation makes iterations diverge.
    """
    gap = np.abs(unit).max(axis=1, initial=0) - 1
    outside = np.flatnonzero(gap > 0)
    if not len(outside):
        return function(unit)
    edge = np.clip(unit, -1, 1)
    steps = np.maximum(gap[outside, None], 1.0)
    inward = (edge[outside] - unit[outside]) / steps
    values = function(edge)
    near, middle = values[outside], function(edge[outside] + inward)
    values[outside] += steps * (near - middle)
    if bent:
        far = function(edge[outside] + 2 * inward)
        values[outside] += steps * (steps + 1) / 2 * (near - 2 * middle + far)
    return values
