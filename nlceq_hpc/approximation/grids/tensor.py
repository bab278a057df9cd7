"""Tensor grids: complete Chebyshev polynomials, and multilinear interpolation."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.smolyak import terms_within
from nlceq_hpc.approximation.interfaces import (
    Columns,
    Slice,
    check_size,
    checked_points,
    checked_values,
    take_columns,
    whole_points,
)
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis
from nlceq_hpc.approximation.series.compiled import Compiled, steps, with_adjacent_columns
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError

MAX_DEGREE = 2048


def tensor_points(axes: Sequence[Floats], start: int, stop: int) -> Floats:
    """Return a range of the product of `axes`, `(n, len(axes))`. The last axis runs fastest."""
    number = np.arange(*slice(start, stop).indices(math.prod(map(len, axes))))
    points = np.empty((len(number), len(axes)))
    for dimension in reversed(range(len(axes))):
        number, place = np.divmod(number, len(axes[dimension]))
        points[:, dimension] = axes[dimension][place]
    return points


@functools.lru_cache(maxsize=2)
def _complete_terms(dimensions: int, degree: int) -> Integers:
    return terms_within(np.ones(dimensions, dtype=np.int64), degree, range(degree + 2))


class ChebyshevGrid:
    """Complete polynomials of a degree, by least squares on degree + 1 Chebyshev nodes a dimension.

    `stretch` widens the polynomials' interval until the outermost nodes lie on the box's faces.
    """

    def __init__(self, box: Box, degree: int, stretch: bool = True) -> None:
        if not 0 <= degree <= MAX_DEGREE:
            raise InputError(f"the degree must be from 0 to {MAX_DEGREE}, not {degree}")
        dimensions, count = box.dimensions, int(degree) + 1
        self.box, self.degree, self.size = box, degree, count**dimensions
        check_size(self.size, f"a Chebyshev grid of degree {degree} in {dimensions} dimensions")
        self._roots = np.sin(np.pi * np.arange(-degree, count, 2) / (2 * count))
        self._reach = self._roots[-1] if stretch and degree else 1.0
        terms = _complete_terms(dimensions, degree)
        self._basis = Basis(CHEBYSHEV, terms, box.centre, self._reach / box.radius)
        places = index_of(terms) * count ** np.maximum(dimensions - 1 - dimension_of(terms), 0)
        self._kept = places.sum(axis=1)

    def points(self, start: int, stop: int) -> Floats:
        axes = [self._roots / self._reach] * self.box.dimensions
        return self.box.from_unit(tensor_points(axes, start, stop))

    def fit(self, values: Floats) -> Series:
        values = checked_values(values, self.size)
        count, outputs = self.degree + 1, values.shape[1]
        # The polynomials are orthogonal on these nodes, so regression truncates the interpolant.
        project = chebvander(self._roots, self.degree).T * (2 / count)
        project[0] /= 2
        for dimension in range(self.box.dimensions):
            later = self.size // count ** (dimension + 1) * outputs
            values = project @ values.reshape(count**dimension, count, later)
        return Series(self.box, self._basis, values.reshape(self.size, outputs)[self._kept])


class MultilinearGrid:
    """Evenly spaced nodes: `points` in every dimension, or a count for each."""

    def __init__(self, box: Box, points: int | Sequence[int]) -> None:
        counts = [int(count) for count in np.ravel(np.array(points, dtype=object))]
        counts *= box.dimensions if np.ndim(points) == 0 else 1
        if len(counts) != box.dimensions or min(counts, default=2) < 2:
            raise InputError(
                f"a multilinear grid needs at least 2 points in each of {box.dimensions} dimensions"
            )
        self.box, self.size = box, math.prod(counts)
        check_size(self.size, f"a multilinear grid in {box.dimensions} dimensions")
        self.counts = np.array(counts, dtype=np.int64)

    def points(self, start: int, stop: int) -> Floats:
        axes = [np.linspace(*axis) for axis in zip(self.box.lower, self.box.upper, self.counts)]
        return tensor_points(axes, start, stop)

    def fit(self, values: Floats) -> "Multilinear":
        return Multilinear(self.box, self.counts, checked_values(values, self.size))


class Multilinear:
    """Interpolation of `(nodes, outputs)` values. The outermost cells extend beyond the box."""

    kind = "multilinear"

    def __init__(self, box: Box, counts: Integers, values: Floats) -> None:
        self.box, self.counts, self.values = box, counts, with_adjacent_columns(values)
        self.outputs = values.shape[1]
        self._slope = (counts - 1) / (box.upper - box.lower)
        self._run = Compiled()

    def __reduce__(self) -> tuple[object, ...]:
        # Unpickled in this order, the machine code arrives before the constructor asks for it.
        return _rebuild, (self._run, self.box, self.counts, self.values)

    def __call__(self, points: Floats) -> Floats:
        points = checked_points(points, None, len(self.counts))
        if not self._run:
            return self._in_numpy(points)
        out = np.empty((self.outputs, len(points)))
        grid = len(self.counts), self.counts, self.box.lower, self._slope
        table = self.values, steps(self.values)[0], self.outputs
        self._run("multilinear", *grid, *table, points, len(points), *steps(points), out)
        return out.T

    def _in_numpy(self, points: Floats) -> Floats:
        place = (points - self.box.lower) * self._slope
        cell = np.clip(np.nan_to_num(place), 0, self.counts - 2).astype(int)
        out = np.zeros((len(points), self.outputs))
        for corner in np.ndindex(*[2] * len(self.counts)):
            weight = np.where(corner, place - cell, 1 - (place - cell)).prod(axis=1, keepdims=True)
            out += weight * self.values[np.ravel_multi_index((cell + corner).T, self.counts)]
        return out

    def select(self, columns: Columns) -> "Multilinear":
        return Multilinear(self.box, self.counts, take_columns(self.values, columns))

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        fixed = checked_points(fixed, None, None).copy()

        def evaluate(rows: slice, varying: Floats) -> Floats:
            varying = checked_points(varying, len(fixed[rows]), None, None)
            return self(whole_points(fixed[rows], varying)).reshape(
                *varying.shape[:2], self.outputs
            )

        return evaluate

    def to_arrays(self) -> Arrays:
        bounds = {"lower": self.box.lower, "upper": self.box.upper}
        return {**bounds, "counts": self.counts, "coefficients": self.values}


def _rebuild(_: Compiled, box: Box, counts: Integers, values: Floats) -> Multilinear:
    return Multilinear(box, counts, values)
