"""Coordinates in which a cloud of points fills the unit cube: some in logarithms, and rotated."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.arrays import Floats


def unit_cube(dimensions: int) -> Box:
    return Box(-np.ones(dimensions), np.ones(dimensions))


@dataclass(frozen=True, eq=False)
class Frame:
    """The unit coordinates are `(warp(points) - centre) @ matrix`.

    A coordinate with a positive entry in `floors` is taken in logarithms. Below its floor the
    logarithm goes on as a line, so that every point has coordinates.
    """

    floors: Floats
    centre: Floats
    matrix: Floats

    @classmethod
    def upright(cls, floors: Floats, lower: Floats, upper: Floats) -> "Frame":
        """`lower` and `upper` are warped already."""
        return cls(floors, (lower + upper) / 2, np.diag(2 / (upper - lower)))

    def to_unit(self, points: Floats) -> Floats:
        return (self.matrix.T @ (warp(points, self.floors) - self.centre).T).T

    def from_unit(self, unit: Floats) -> Floats:
        return unwarp(unit @ np.linalg.inv(self.matrix) + self.centre, self.floors)

    def slopes(self, points: Floats, column: int) -> Floats:
        """Differentiate one warped coordinate by its level."""
        floor = self.floors[column]
        return 1 / np.maximum(points[:, column], floor) if floor else np.ones(len(points))


def warp(points: Floats, floors: Floats) -> Floats:
    warped = points.copy(order="K") if floors.any() else points
    for k in np.flatnonzero(floors):
        above = np.maximum(points[:, k], floors[k])
        warped[:, k] = np.log(above) + np.minimum(points[:, k] / floors[k] - 1, 0)
    return warped


def unwarp(warped: Floats, floors: Floats) -> Floats:
    points = warped.copy()
    for k in np.flatnonzero(floors):
        above = np.maximum(warped[:, k], np.log(floors[k]))
        points[:, k] = np.exp(above) + (warped[:, k] - above) * floors[k]
    return points
