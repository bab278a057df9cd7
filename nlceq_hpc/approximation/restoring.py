"""Rebuild a fitted function from stored arrays, trusting none of them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.approximation.adaptive.aggregates.fit import Corrected
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.cubic import MAX_DIMENSIONS, Cubic
from nlceq_hpc.approximation.grids.tensor import MAX_DEGREE, Multilinear
from nlceq_hpc.approximation.interfaces import Approximant
from nlceq_hpc.approximation.series import hats
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, HATS, Basis
from nlceq_hpc.approximation.series.multi_indices import encode, labels, tidy
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.approximation.slanted import SlantedBox, SlantedFit
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError


def restore(kind: str, arrays: Arrays) -> Approximant:
    """Invert `to_arrays`. Coefficients are not copied, so they may sit in shared memory."""
    if kind.startswith("slanted "):
        inner = restore(kind.replace("slanted ", ""), arrays)
        size = inner.box.dimensions
        frame = _floats(arrays, "slant_centre", size), _floats(arrays, "slant_axes", size, size)
        return SlantedFit(SlantedBox(*frame), inner)
    box = Box(_floats(arrays, "lower", None), _floats(arrays, "upper", None))
    if kind in (CHEBYSHEV, HATS):
        return _series(kind, box, arrays)
    if kind == Corrected.kind:
        return _corrected(box, arrays)
    if kind == Multilinear.kind:
        counts = _integers(arrays, "counts", 2, 2**31, box.dimensions)
        values = _floats(arrays, "coefficients", math.prod(counts.tolist()), None)
        if not values.size and len(values) > 2**31:
            raise _damaged("counts", "is out of range")
        return Multilinear(box, counts, values)
    if kind == Cubic.kind and 0 < box.dimensions <= MAX_DIMENSIONS:
        counts = _integers(arrays, "counts", 4, 2**24, box.dimensions)
        flat = _floats(arrays, "knots", int((counts + 4).sum()))
        knots = np.split(flat, np.cumsum(counts + 4)[:-1])
        return Cubic(box, knots, _floats(arrays, "coefficients", math.prod(counts.tolist()), None))
    raise InputError(f'unknown kind of approximation "{kind}"; a newer version may have stored it')


def _series(family: str, box: Box, arrays: Arrays, prefix: str = "") -> Series:
    terms = _terms(family, box.dimensions, arrays, prefix)
    if not len(terms) or terms[0].any() or labels(terms).max() + 1 != len(terms):
        raise _damaged(f"{prefix}term_indices", "lacks the constant or repeats a term")
    basis = Basis(family, terms, box.centre, _floats(arrays, f"{prefix}slope", box.dimensions))
    return Series(box, basis, _floats(arrays, f"{prefix}coefficients", len(terms), None))


def _corrected(box: Box, arrays: Arrays) -> Corrected:
    base, sums = _series(CHEBYSHEV, box, arrays), _series(CHEBYSHEV, box, arrays, "aggregate_")
    terms = _terms(CHEBYSHEV, box.dimensions + sums.outputs, arrays, "correction_")
    counts = _integers(arrays, "correction_counts", 0, len(terms), base.outputs)
    if counts.sum() != len(terms):
        raise _damaged("correction_counts", "does not add up to the number of terms")
    weights = _floats(arrays, "correction_weights", len(terms))
    return Corrected(base, sums, terms, np.append(0, np.cumsum(counts)), weights)


def _terms(family: str, dimensions: int, arrays: Arrays, prefix: str) -> Integers:
    highest = MAX_DEGREE if family == CHEBYSHEV else 2**hats.DEEPEST
    index = _integers(arrays, f"{prefix}term_indices", 0, highest if dimensions else 0, None, None)
    if not index.shape[1]:
        raise _damaged(f"{prefix}term_indices", "has no columns")
    last = max(dimensions - 1, 0)
    return tidy(encode(_integers(arrays, f"{prefix}term_dimensions", 0, last, *index.shape), index))


def _floats(arrays: Arrays, name: str, *shape: int | None) -> Floats:
    array = _array(arrays, name, "f", shape).astype(np.float64, copy=False)
    if not np.isfinite([array.min(initial=0), array.max(initial=0)]).all():
        raise _damaged(name, "holds a number that is not finite")
    return array


def _integers(arrays: Arrays, name: str, lowest: int, highest: int, *shape: int | None) -> Integers:
    array = _array(arrays, name, "iu", shape)
    if array.size and not lowest <= int(array.min()) <= int(array.max()) <= highest:
        raise _damaged(name, f"holds a number outside {lowest} to {highest}")
    return array.astype(np.int64, order="C")


def _array(arrays: Arrays, name: str, kinds: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
    if name not in arrays:
        raise _damaged(name, "is missing")
    array = np.asarray(arrays[name])
    if array.dtype.kind not in kinds:
        raise _damaged(name, f"has the wrong type, {array.dtype}")
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape)):
        raise _damaged(name, f"has the wrong shape, {array.shape}")
    return array


def _damaged(name: str, fault: str) -> InputError:
    return InputError(f'the stored approximation is damaged: "{name}" {fault}')
