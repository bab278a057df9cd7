"""Lay a fit out for `fit.c`, and call that file and `period.c`."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Approximant
from nlceq_hpc.approximation.grids.cubic import Cubic
from nlceq_hpc.approximation.grids.tensor import Multilinear
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.compiler import Library, c_source, optional_library

_MOST_LINEAR_DIMENSIONS = 10


@functools.cache
def _source() -> str:
    own = (f"policies/iterated/{name}.c" for name in ("fit", "period"))
    return "".join(map(c_source, ("kernels/eliminate.c", *own)))


def period_library() -> Library | None:
    return optional_library(_source())


class Structure:
    """A C structure of whole numbers and arrays, whose addresses hold only in this process."""

    def __init__(self, *fields: int | np.ndarray) -> None:
        self._held = fields
        words = [item if isinstance(item, int) else id(item) for item in fields]
        self._as_parameter_ = (ctypes.c_size_t * len(words))(*words)


def floats(*arrays: Any) -> list[Floats]:
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]


def whole(*arrays: Any) -> list[Integers]:
    return [np.ascontiguousarray(array, dtype=np.int64) for array in arrays]


def call(library: Library, name: str, *arguments: Any) -> int:
    """Arrays are passed as objects, which is quick, and may have any strides."""
    words = [ctypes.py_object(a) if isinstance(a, np.ndarray) else a for a in arguments]
    if (result := getattr(library.functions, name)(*words)) < 0:
        raise MemoryError("no memory is left for compiled code")
    return result


def fit_structure(frame: Sequence[Floats], approximants: Sequence[Approximant]) -> Structure | None:
    """`frame` lists the arrays of a `Fit`. Return None for a kind of fit that fit.c lacks."""
    fields: list[Any] = []
    room = 0
    for item in approximants:
        if isinstance(item, Series) and item.kind == CHEBYSHEV:
            *arrays, needed = _chebyshev(item.basis)
            fields += 0, item.coefficients, *arrays
        elif isinstance(item, Cubic):
            steps = item.outputs * np.cumprod([1, *(len(axis) - 4 for axis in item.knots[:-1])])
            *arrays, needed = _spline(3, item.knots, steps)
            fields += 3, item.coefficients, *arrays
        elif isinstance(item, Multilinear) and len(item.counts) <= _MOST_LINEAR_DIMENSIONS:
            ends = zip(item.box.lower, item.box.upper, item.counts)
            knots = [np.r_[low, np.linspace(low, high, count), high] for low, high, count in ends]
            steps = item.outputs * np.cumprod([1, *item.counts[:0:-1]])[::-1]
            *arrays, needed = _spline(1, knots, steps)
            fields += 1, *floats(item.values), *arrays
        else:
            return None
        room = max(room, needed)
    return Structure(len(frame[0]), approximants[0].outputs, room, *floats(*frame), *fields)


def coefficients_of(item: Any) -> Floats:
    return item.values if isinstance(item, Multilinear) else item.coefficients


def _spline(degree: int, knots: Sequence[Floats], steps: Integers) -> tuple[Any, ...]:
    """`axes` has each dimension's splines and stride, and `edges` the offsets within a cell."""
    offsets = np.zeros(1, dtype=np.int64)
    for step in steps:
        offsets = (step * np.arange(degree + 1)[:, None] + offsets).ravel()
    (axes,) = whole([(len(axis) - degree - 1, step) for axis, step in zip(knots, steps)])
    room = 8 * len(knots) + (len(knots) + 1) * len(offsets)
    return axes, np.concatenate(knots, dtype=float), offsets, offsets, room


@functools.lru_cache(maxsize=16)
def _chebyshev(basis: Basis) -> tuple[Any, ...]:
    """`axes` has each dimension's first factor; the factors' slopes follow them all.

    A row of `products` is a term and its factors. Between `edges` lie the terms themselves, and
    then those of each dimension's slope.
    """
    dimensions, degrees = dimension_of(basis.terms), index_of(basis.terms)
    terms, places = np.nonzero(degrees)
    used = dimensions[terms, places]
    highest = np.zeros(basis.dimensions, dtype=np.int64)
    np.maximum.at(highest, used, degrees[terms, places])
    first = np.cumsum([1, *highest])
    products = np.c_[np.arange(basis.size), np.zeros_like(degrees)]
    products[terms, places + 1] = first[used] + degrees[terms, places] - 1
    slopes = products[terms]
    slopes[np.arange(len(terms)), places + 1] += first[-1]
    edges = np.cumsum([0, basis.size, *np.bincount(used, minlength=basis.dimensions)])
    listed = np.vstack([products, slopes[np.argsort(used, kind="stable")]])
    numbers = floats(np.c_[basis.centre, basis.slope])
    return *whole(first), *numbers, *whole(edges, listed), 2 * int(first[-1])
