"""Tensor cubic splines on uneven knots, which can crowd around a kink."""

import math
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.tensor import tensor_points
from nlceq_hpc.approximation.interfaces import (
    Columns,
    Slice,
    checked_points,
    checked_values,
    take_columns,
    whole_points,
)
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.kernels.compiler import c_source, optional_library

MAX_DIMENSIONS = 4


class CubicGrid:
    """The product of `axes`, each of four or more rising nodes. The first axis runs fastest."""

    def __init__(self, axes: Sequence[Floats]) -> None:
        self.axes, self.size = list(axes), math.prod(map(len, axes))
        self.box = Box([axis[0] for axis in axes], [axis[-1] for axis in axes])
        self._knots = [np.r_[[axis[0]] * 4, axis[2:-2], [axis[-1]] * 4] for axis in axes]
        self._bands = [_band(knots, axis) for knots, axis in zip(self._knots, axes)]
        self._library = optional_library(c_source("approximation/grids/cubic.c"))
        for band in self._bands if self._library else ():
            assert self._library
            self._library.call("factor_band", band, band.shape[1])

    def points(self, start: int, stop: int) -> Floats:
        return tensor_points(self.axes[::-1], start, stop)[:, ::-1]

    def fit(self, values: Floats) -> "Cubic":
        values = checked_values(values, self.size)
        if self._library:
            inner = values.shape[1]
            for band in self._bands:
                count = band.shape[1]
                across = values.size // max(count * inner, 1)
                self._library.call("solve_band", band, count, values, across, inner)
                inner *= count
            return Cubic(self.box, self._knots, values)
        from scipy.linalg import solve_banded

        table = self.shaped(values)
        for axis, band in enumerate(self._bands[::-1]):
            lines = table.swapaxes(0, axis)
            solved = solve_banded((3, 3), band, lines.reshape(len(lines), -1), check_finite=False)
            table = solved.reshape(lines.shape).swapaxes(0, axis)
        return Cubic(self.box, self._knots, table.reshape(self.size, -1))

    def shaped(self, values: Floats) -> Floats:
        """Give `(size, outputs)` an axis for each dimension, the last dimension first."""
        return values.reshape(*map(len, self.axes[::-1]), -1)

    def roughness(self, values: Floats, dimension: int) -> Floats:
        """Return, at each node, how far its value is from the cubic through its neighbours."""
        x, axis = self.axes[dimension], len(self.axes) - 1 - dimension
        lines = self.shaped(values).swapaxes(0, axis)
        window = np.clip(np.arange(len(x)) - 2, 0, len(x) - 5)[:, None] + np.arange(5)
        gaps = x[window][:, :, None] - x[window][:, None] + np.eye(5)
        weights = 1 / gaps.prod(axis=2)  # of the fourth divided difference
        weights /= np.abs(weights).max(axis=1, keepdims=True)
        misses = np.abs(np.einsum("kw,kw...->k...", weights, lines[window]))
        return misses.max(axis=-1).swapaxes(0, axis).ravel()


def _band(knots: Floats, nodes: Floats) -> Floats:
    """Return the splines' values at the nodes, as `solve_banded` takes them."""
    box, count = Box(nodes[:1], nodes[-1:]), len(nodes)
    # Splines that are seven apart never overlap, so seven sums give every entry.
    sums = Cubic(box, [knots], (np.arange(count)[:, None] % 7 == np.arange(7)) * 1.0)(
        nodes[:, None]
    )
    rows = np.arange(count) + np.arange(-3, 4)[:, None]
    band = np.where((rows >= 0) & (rows < count), sums[rows % count, np.arange(count) % 7], 0.0)
    return np.ascontiguousarray(band)


class Cubic:
    """B-spline `coefficients` `(terms, outputs)`, on each dimension's `knots`."""

    kind = "cubic"

    def __init__(self, box: Box, knots: Sequence[Floats], coefficients: Floats) -> None:
        self.box, self.knots, self.outputs = box, list(knots), coefficients.shape[1]
        self.coefficients = np.ascontiguousarray(coefficients)
        self._counts = np.array([len(axis) - 4 for axis in knots], dtype=np.int64)
        self._flat = np.concatenate(self.knots)
        self._library = optional_library(c_source("approximation/grids/cubic.c"))

    def __call__(self, points: Floats) -> Floats:
        points = checked_points(points, None, len(self.knots))
        if self._library is None:
            from scipy.interpolate import NdBSpline

            table = self.coefficients.reshape(*self._counts[::-1], -1)
            return NdBSpline(tuple(self.knots[::-1]), table, 3)(points[:, ::-1])
        out = np.empty((self.outputs, len(points)))
        grid = len(self.knots), self._counts, self._flat, self.coefficients, self.outputs
        self._library.call(
            "cubic", *grid, points, len(points), *(s // 8 for s in points.strides), out
        )
        return out.T

    def select(self, columns: Columns) -> "Cubic":
        return Cubic(self.box, self.knots, take_columns(self.coefficients, columns))

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        return lambda rows, varying: self(whole_points(fixed[rows], varying)).reshape(
            *varying.shape[:2], -1
        )

    def to_arrays(self) -> Arrays:
        bounds = {"lower": self.box.lower, "upper": self.box.upper, "counts": self._counts}
        return {**bounds, "knots": self._flat, "coefficients": self.coefficients}
