"""Lay features out for `evaluate.c`, and call it. Arrays are (rows, points), with contiguous rows."""

import ctypes
from typing import Any

import numpy as np

from nlceq_hpc.approximation.block_series.features import Family, Features
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.compiler import Library
from nlceq_hpc.kernels.tiles.newton import tile_library


def block_library() -> Library:
    return tile_library("approximation/block_series/evaluate.c")


class CompiledFeatures:
    """Holds addresses, so it is made anew in each process that it is sent to."""

    def __init__(self, features: Features, code: Library | None = None) -> None:
        self.features, self._library = features, code or block_library()
        self._held: list[np.ndarray] = []
        firsts, families = features.first_sources(), features.families
        self._sources, self._size = int(firsts[2, -1]), features.size
        self.own_slopes = features.own_slopes()
        self.width = 2 * len(features.scales) + features.decided + len(self.own_slopes)
        laid = [self._family(f, *firsts[:, k]) for k, f in enumerate(families)]
        degrees = np.zeros(len(features.factors), dtype=int)
        np.maximum.at(degrees, features.products[:, 1], features.products[:, 2])
        largest = 1 + max([degrees.sum(), *map(_room, families)])
        counts = [len(features.columns), features.decided, len(features.bends), self._sources]
        counts += [len(features.scales), len(features.products), features.shared, len(degrees)]
        whole = [features.columns, features.row_starts, features.row_sources, features.factors]
        whole += [np.cumsum([0, *degrees]), features.extras, features.logs, features.products]
        real = [features.floors, features.centre, features.spread, features.row_weights]
        real += [_with_ends(features.bends), features.scales]
        words = [*counts, len(families), largest, *self._at(np.int64, *whole)]
        self._structure = np.array([*words, *self._at(float, *real), *self._at(np.int64, laid)])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.features, self._library)

    def _at(self, kind: Any, *arrays: Any) -> list[int]:
        self._held += (held := [np.ascontiguousarray(array, dtype=kind) for array in arrays])
        return [array.ctypes.data for array in held]

    def _family(self, family: Family, *firsts: int) -> list[int]:
        counts = [len(family.terms), family.coordinates, family.terms.shape[1], family.own.shape[1]]
        counts += [len(family.widths), len(family.runs), len(family.moments), *_orders(family)]
        whole = family.runs, family.moments, np.cumsum([0, *family.widths]), family.terms
        arrays = self._at(np.int64, *whole, self.own_slopes[:, 0].searchsorted(family.terms))
        arrays += self._at(float, family.loadings, family.moment_ranges)
        return [*counts, family.pooled, family.additive, *firsts, *arrays]

    def evaluate(
        self,
        coefficients: Floats,
        corrections: Floats,
        data: Floats,
        shifts: Floats | None = None,
        coded: bool = False,
    ) -> Floats:
        """Return (width, points), whose rows `evaluate.c` lists. `coefficients` are one group's."""
        data, count = self._checked(data), data.shape[1]
        if coefficients.shape != (self._size,) or corrections.shape != (len(self.own_slopes), 2):
            raise ValueError("the coefficients do not fit the features")
        if shifts is not None:
            shifts = np.ascontiguousarray(shifts).reshape(len(self.features.scales), count)
        numbers = map(np.ascontiguousarray, (coefficients, corrections))
        out, given = np.empty((self.width, count)), (data, data.strides[0] // 8, shifts)
        self._library.call("evaluate", self._structure, *numbers, *given, out, count, count, coded)
        return out

    def as_given(
        self, coefficients: Floats, corrections: Floats, shifts: Floats | None
    ) -> list[int]:
        """Return the words by which `TiledNewton` calls `evaluate`. The arrays must be contiguous."""
        if coefficients.shape != (self._size,) or not (
            coefficients.flags.c_contiguous and corrections.flags.c_contiguous
        ):
            raise ValueError("the coefficients do not fit the features")
        call = ctypes.cast(self._library.functions.evaluate, ctypes.c_void_p).value or 0
        arrays = (array.ctypes.data for array in (self._structure, coefficients, corrections))
        return [call, *arrays, *((0, 0) if shifts is None else (shifts.ctypes.data, len(shifts)))]

    def sources(self, data: Floats) -> Floats:
        return self._expanded(data, self._sources, False)

    def design(self, data: Floats) -> tuple[Floats, list[Floats]]:
        """Return the shared features (shared, points), and each family's (blocks, features, points)."""
        shapes = [(len(family.terms), len(family.widths)) for family in self.features.families]
        ends = np.cumsum([self.features.shared, *(a * b for a, b in shapes)])
        shared, *own = np.split(self._expanded(data, ends[-1], True), ends[:-1])
        return shared, [part.reshape(*shape, data.shape[1]) for part, shape in zip(own, shapes)]

    def _expanded(self, data: Floats, rows: int, design: bool) -> Floats:
        data, out = self._checked(data), np.empty((rows, count := data.shape[1]))
        self._library.call(
            "expand", self._structure, data, data.strides[0] // 8, out, count, design
        )
        return out

    def _checked(self, data: Floats) -> Floats:
        if len(data) <= self.features.columns.max(initial=-1):
            raise ValueError("the data lack some arguments")
        return (
            data
            if data.strides[1] == 8 and data.dtype == float
            else np.array(data, float, order="C")
        )


def _with_ends(bends: Floats) -> Floats:
    """Add the two sums that each row bends to -1 and 1."""
    gains, offsets = bends[:, :1], bends[:, 1:]
    return np.hstack([bends, np.sinh(([-1, 1] - offsets) / np.where(gains > 0, gains, np.inf))])


def _orders(family: Family) -> tuple[int, int]:
    """Return the highest degree, and the intervals between knots."""
    counts: Integers = family.runs[:, 3]
    spline = family.runs[:, 4] > 0
    return int(counts[~spline].max(initial=1)), int(counts[spline].max(initial=3)) - 3


def _room(family: Family) -> int:
    degree, intervals = _orders(family)
    degree = max(degree, family.moments[:, 2].max(initial=0))
    weights = len(family.widths) * (family.terms.shape[1] if family.pooled else 1)
    return int(max(family.coordinates * degree + intervals + 3, weights, len(family.moments)))
