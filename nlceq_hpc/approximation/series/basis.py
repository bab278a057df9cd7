"""A list of products of one-dimensional functions, laid out for the compiled code."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.approximation.series import hats
from nlceq_hpc.approximation.series.compiled import Compiled, steps
from nlceq_hpc.approximation.series.multi_indices import (
    dimension_of,
    encode,
    index_of,
    keep,
    labels,
)
from nlceq_hpc.arrays import Floats, Integers

CHEBYSHEV, HATS = "chebyshev", "hats"
_PADDING = 8  # the most lanes in a vector


class Basis:
    """Terms of Chebyshev polynomials or of hats, in the variables `(x - centre) * slope`."""

    def __init__(self, family: str, terms: Integers, centre: Floats, slope: Floats) -> None:
        self.family, self.terms = family, terms
        self.centre, self.slope = np.array(centre), np.array(slope)
        self.size, self.dimensions = len(terms), len(centre)
        self.run = Compiled()
        factors = np.union1d(terms, [0])
        self._products = np.searchsorted(factors, terms).astype(np.int32, order="C")
        self._first = 1 + np.searchsorted(dimension_of(factors[1:]), np.arange(len(centre) + 1))
        self._degree = index_of(factors)
        self._hats = hats.shapes(self._degree) if family == HATS else None
        self._splits: dict[int, Split] = {}
        self._point()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._point()

    def _point(self) -> None:
        """Fill the C structure, whose addresses hold only in this process."""
        arrays = self._first, self._degree, self._hats, self.centre, self.slope, self._products
        addresses = [0 if array is None else array.ctypes.data for array in arrays]
        sizes = [self.dimensions, len(self._degree), self.terms.shape[1]]
        self._structure = np.array(sizes + addresses, dtype=np.uint64)
        self.address = self._structure.ctypes.data

    def expand(self, points: Floats, part: slice, reference: Floats | None = None) -> NDArray[Any]:
        """Return some terms at `(n, dimensions)` points, as `(terms, n)`.

        With a `reference` for each of these terms, return single-precision differences from it.
        """
        start, stop, _ = part.indices(self.size)
        count = len(points)
        # An odd number of vectors in a row keeps the rows from competing for one cache set.
        padded = (-(-count // _PADDING) | 1) * _PADDING
        if reference is None:
            out = np.empty((stop - start, 1 if count == 1 else padded))
        else:
            out = np.empty((stop - start, padded), dtype=np.float32)
        place = points, count, *steps(points)
        self.run("expand", self.address, start, stop, *place, reference, out, out.shape[1])
        return out[:, :count]

    def split(self, leading: int) -> "Split":
        if leading not in self._splits:
            self._splits[leading] = Split(self, leading)
        return self._splits[leading]


class Split:
    """A basis regrouped by its trailing dimensions, for when the leading ones are fixed.

    The first `own` terms of `trailing` have coefficients that depend on the fixed point: each
    sums the run of `leading` between two `edges`. The others keep their old coefficients.
    `leading_rows` and `trailing_rows` give the old term behind each new one.
    """

    def __init__(self, basis: Basis, leading: int) -> None:
        is_leading = dimension_of(basis.terms) < leading
        head = keep(basis.terms, is_leading)
        tail = keep(basis.terms, ~is_leading)
        tail = encode(dimension_of(tail) - leading, index_of(tail))
        group = labels(tail)
        varies = np.bincount(group, head.any(axis=1) | ~tail.any(axis=1))[group] > 0
        mixed, shared = np.flatnonzero(varies), np.flatnonzero(~varies)
        self.leading_rows = mixed[np.argsort(group[mixed], kind="stable")]
        starts = np.flatnonzero(np.diff(group[self.leading_rows], prepend=-1))
        self.edges = np.append(starts, len(mixed))
        self.own = len(starts)
        self.trailing_rows = np.concatenate([self.leading_rows[starts], shared])
        self.leading = Basis(
            basis.family, head[self.leading_rows], basis.centre[:leading], basis.slope[:leading]
        )
        self.trailing = Basis(
            basis.family,
            tail[self.trailing_rows],
            basis.centre[leading:],
            basis.slope[leading:],
        )


def chunks(start: int, stop: int, most: int) -> Iterator[slice]:
    """Cut a range into nearly equal parts, none longer than `most`."""
    count = -(-(stop - start) // most)
    for part in range(count):
        yield slice(*(start + (stop - start) * edge // count for edge in (part, part + 1)))
