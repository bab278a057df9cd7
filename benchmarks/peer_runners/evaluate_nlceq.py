"""Evaluate our level-1 Smolyak interpolant."""

from importlib.metadata import version

import economies
from protocol import read_request, report, timed

from nlceq_hpc.approximation import Box, SmolyakGrid


def prepare(dimensions, function, points):
    grid = SmolyakGrid(Box([-1] * dimensions, [1] * dimensions), 1, "fejer2")
    fitted = grid.fit(function(grid.points(0, grid.size)))
    fitted(points[:64])  # compiles
    return fitted


if __name__ == "__main__":
    request = read_request()
    function, points = economies.smooth_policy(request)
    fitted, setup = timed(lambda: prepare(request["dimensions"], function, points))
    values, seconds = timed(lambda: fitted(points), 20)
    report(version=version("nlceq-hpc"), setup=setup, seconds=seconds / len(points), answers=values)
