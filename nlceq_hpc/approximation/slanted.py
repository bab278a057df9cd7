"""A domain that leans with the correlation of its coordinates, and grids and fits on it.

States that move together never visit most of a box, and a model may have no solution in its
corners (Judd, Maliar, Maliar and Valero 2014).
"""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Approximant, Columns, Grid, Slice, whole_points
from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.exceptions import InputError


class SlantedBox(Box):
    """The points `centre + axes @ u` for u in [-1, 1], with `axes` lower triangular.

    `lower` and `upper` give each coordinate's own reach, the length of its row of `axes`.
    """

    axes: Floats
    inverse: Floats

    def __init__(self, centre: Floats, axes: Floats) -> None:
        if axes.shape != (len(centre),) * 2 or np.triu(axes, 1).any() or not np.diag(axes).all():
            raise InputError("the axes of a slanted domain must be lower triangular and regular")
        reach = np.linalg.norm(axes, axis=1)
        super().__init__(centre - reach, centre + reach)
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "inverse", np.tril(np.linalg.inv(axes)))

    def to_unit(self, points: Floats) -> Floats:
        """Map the leading coordinates of `(..., leading)` points."""
        size = points.shape[-1]
        return (points - self.centre[:size]) @ self.inverse[:size, :size].T

    def from_unit(self, unit: Floats) -> Floats:
        return self.centre + unit @ self.axes.T

    def contains(self, points: Floats) -> Booleans:
        return np.asarray((np.abs(self.to_unit(points)) <= 1 + 1e-9).all(axis=-1))

    def contains_draws(self, fixed: Floats, varying: Floats) -> Booleans:
        return self.contains(whole_points(fixed, varying)).reshape(varying.shape[:2])

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.from_unit(rng.uniform(-1, 1, (count, self.dimensions)))

    def upright(self, share: float = 1.0) -> Box:
        return Box(np.full(self.dimensions, -share), np.full(self.dimensions, share))

    def stretched(self, ends: Floats) -> Box:
        return SlantedBox(self.from_unit(ends.mean(axis=0)), self.axes * (ends[1] - ends[0]) / 2)


def placed(box: Box, grid: Grid) -> Grid:
    """Put a grid that was built on `upright(box)` into the box."""
    return SlantedGrid(box, grid) if isinstance(box, SlantedBox) else grid


@dataclass(frozen=True)
class SlantedGrid:
    box: SlantedBox
    inner: Grid

    @property
    def size(self) -> int:
        return self.inner.size

    def points(self, start: int, stop: int) -> Floats:
        return self.box.from_unit(self.inner.points(start, stop))

    def fit(self, values: Floats) -> "SlantedFit":
        return SlantedFit(self.box, self.inner.fit(values))


@dataclass(frozen=True)
class SlantedFit:
    box: SlantedBox
    inner: Approximant

    @property
    def kind(self) -> str:
        return f"slanted {self.inner.kind}"

    @property
    def outputs(self) -> int:
        return self.inner.outputs

    def __call__(self, points: Floats) -> Floats:
        return self.inner(self.box.to_unit(points))

    def select(self, columns: Columns) -> "SlantedFit":
        return SlantedFit(self.box, self.inner.select(columns))

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        # The axes are triangular, so the leading unit coordinates are fixed too.
        size, centre = fixed.shape[1], self.box.centre
        inner = self.inner.given(self.box.to_unit(fixed), single)
        offsets = (fixed - centre[:size]) @ self.box.inverse[size:, :size].T
        rest = self.box.inverse[size:, size:].T
        return lambda rows, varying: inner(
            rows, offsets[rows, None] + (varying - centre[size:]) @ rest
        )

    def to_arrays(self) -> Arrays:
        return self.inner.to_arrays() | {
            "slant_centre": self.box.centre,
            "slant_axes": self.box.axes,
        }
