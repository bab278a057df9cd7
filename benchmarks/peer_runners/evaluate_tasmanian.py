"""Evaluate the same interpolant with Tasmanian."""

import economies
from protocol import read_request, report, timed

from nlceq_hpc.approximation.tasmanian import load_tasmanian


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
    report(
        version=load_tasmanian().__version__,
        settings=f"acceleration {grid.getAccelerationType()}",
        setup=setup,
        seconds=seconds / len(points),
        answers=values,
    )
