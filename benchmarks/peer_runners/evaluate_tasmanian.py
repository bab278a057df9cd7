"""Evaluate the same interpolant with Tasmanian."""

import economies
import numpy as np
from protocol import read_request, report, timed

from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian


def prepare(dimensions, function):
    grid = load_tasmanian().makeGlobalGrid(dimensions, 3 * dimensions // 2, 1, "level", "fejer2")
    grid.loadNeededPoints(function(grid.getNeededPoints()))
    grid.enableAcceleration("cpu-blas")
    return grid


if __name__ == "__main__":
    request = read_request()
    function, points = economies.smooth_policy(request)
    grid, setup = timed(lambda: prepare(request["dimensions"], function))
    values, seconds = timed(lambda: grid.evaluateBatch(points), 3, budget=4)
    # pip builds Tasmanian without BLAS. This is the same sum, with NumPy's BLAS for the product.
    coefficients = grid.getHierarchicalCoefficients()
    again, with_blas = timed(lambda: grid.evaluateHierarchicalFunctions(points) @ coefficients, 3)
    np.testing.assert_allclose(again, values, rtol=0, atol=1e-10)
    report(
        with_blas=with_blas / len(points),
        version=f"{load_tasmanian().__version__}, acceleration {grid.getAccelerationType()}",
        setup=setup,
        seconds=seconds / len(points),
        answers=values,
    )
