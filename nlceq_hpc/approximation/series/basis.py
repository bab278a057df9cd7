"""A list of products of one-dimensional functions, laid out for the compiled code."""

import ctypes
import functools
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
_RUN = 128  # the most points that `expand` takes together
_AT_ONCE = 2**22  # numbers that NumPy holds, where it stands in for the compiled code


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

    def expand(self, points: Floats, part: slice) -> Floats:
        """Return some terms at `(n, dimensions)` points, as `(terms, n)`."""
        if not self.run:
            return self._expand_in_numpy(points, part)
        start, stop, _ = part.indices(self.size)
        count = len(points)
        # An odd number of vectors in a row keeps the rows from competing for one cache set.
        out = np.empty((stop - start, 1 if count == 1 else (-(-count // _PADDING) | 1) * _PADDING))
        place = points, count, *steps(points)
        self.run("expand", self.address, start, stop, *place, None, out, out.shape[1])
        return out[:, :count]

    def changes(self, points: Floats, part: slice, reference: Floats, spare: int) -> NDArray[Any]:
        """Return the terms' differences from `reference` in single precision, `(terms, n)`.

        `spare` empty rows follow them, and the rows are padded as `combine` needs.
        """
        out = single_rows(part.stop - part.start + spare, len(points))
        place = points, len(points), *steps(points)
        self.run(
            "expand", self.address, part.start, part.stop, *place, reference, out, out.shape[1]
        )
        return out

    def evaluate(
        self,
        points: Floats,
        shared: Floats,
        out: Floats,
        owned: Floats | None = None,
        rows: Integers | None = None,
    ) -> None:
        """Sum the series in one fused loop, which needs the compiled code. See `evaluate.c`."""
        arrays = [
            a if a is None else ctypes.py_object(a) for a in (points, owned, shared, rows, out)
        ]
        self.run.exactly("evaluate", ctypes.c_void_p(self.address), self.size, *arrays)

    def collapse(
        self, points: Floats, edges: Integers, coefficients: Floats, rows: Integers | None = None
    ) -> Floats:
        """Sum each run of terms between two `edges`, into `(n, runs, outputs)`.

        The coefficients are `(terms, outputs)`, or else `rows` says which row is each term's.
        """
        runs, outputs = len(edges) - 1, coefficients.shape[1]
        out = np.empty((len(points), runs, outputs))
        if self.run:
            place = points, len(points), *steps(points)
            weights = coefficients, rows, steps(coefficients)[0], outputs
            self.run("collapse", self.address, edges, runs, *place, *weights, out)
            return out
        for some in chunks(0, len(points), max(1, _AT_ONCE // max(self.size, 1))):
            values = self.expand(points[some], slice(None))
            for run, part in enumerate(map(slice, edges, edges[1:])):
                out[some, run] = values[part].T @ coefficients[part if rows is None else rows[part]]
        return out

    def _expand_in_numpy(self, points: Floats, part: slice) -> Floats:
        with np.errstate(all="ignore"):
            unit = ((points - self.centre) * self.slope).T
            dimension = np.repeat(np.arange(self.dimensions), np.diff(self._first))
            u, table = unit[dimension], np.empty((len(self._degree), len(points)))
            table[0] = 1 + (unit - unit).sum(axis=0)  # a NaN spoils the constant
            if self._hats is not None:
                centre, slope, lowest, highest = self._hats[1:].T[:, :, None]
                offset = np.abs(np.clip((u - centre) * slope, lowest, highest))
                table[1:] = np.where(slope < 0, offset, 1 - offset)
            else:
                before, now = np.ones_like(u), u
                for degree in range(1, self._degree.max() + 1):
                    np.copyto(table[1:], now, where=(self._degree[1:] == degree)[:, None])
                    before, now = now, 2 * u * now - before
            return functools.reduce(np.multiply, (table[f] for f in self._products[part].T))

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


def single_rows(rows: int, points: int) -> NDArray[Any]:
    """Return room in single precision, with whole runs of points in rows of an odd length."""
    room = np.empty((rows, -(-points // _RUN) * _RUN + 16), dtype=np.float32)
    room[:, points:] = 0  # rubbish there could be slow to multiply
    return room


def chunks(start: int, stop: int, most: int) -> Iterator[slice]:
    """Cut a range into nearly equal parts, none longer than `most`."""
    count = -(-(stop - start) // most)
    for part in range(count):
        yield slice(*(start + (stop - start) * edge // count for edge in (part, part + 1)))
