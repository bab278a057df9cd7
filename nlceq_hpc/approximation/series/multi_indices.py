"""Sparse multi-indices, which name both the nodes of a grid and the terms of a series.

A set of them is an integer array `(size, width)`. Each row lists its nonzero entries as codes,
`dimension << 32 | index`, in falling order, and is padded with zeros.
"""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats, Integers


def encode(dimension: Integers, index: Integers) -> Integers:
    return np.where(index > 0, dimension.astype(np.int64) << 32 | index, 0)


def dimension_of(codes: Integers) -> Integers:
    return codes >> 32


def index_of(codes: Integers) -> Integers:
    return codes & 0xFFFFFFFF


def tidy(terms: Integers) -> Integers:
    """Order each row, and drop all columns of padding but the first."""
    terms = -np.sort(-widen(terms, 1), axis=1)
    return np.ascontiguousarray(terms[:, : max(1, np.count_nonzero(terms.any(axis=0)))])


def widen(terms: Integers, width: int) -> Integers:
    return np.pad(terms, ((0, 0), (0, max(0, width - terms.shape[1]))))


def stack(parts: Sequence[Integers]) -> Integers:
    width = max(part.shape[1] for part in parts)
    return tidy(np.concatenate([widen(part, width) for part in parts]))


def from_dense(indices: Integers) -> Integers:
    """Convert `(size, dimensions)` indices."""
    return tidy(encode(np.arange(indices.shape[1]), indices))


def keep(terms: Integers, chosen: Booleans) -> Integers:
    return tidy(np.where(chosen, terms, 0))


def entries(terms: Integers) -> tuple[Integers, Integers, Integers]:
    """List the nonzero entries: the row of each, its code, and its term without it."""
    row, slot = np.nonzero(terms)
    others = terms[row]
    others[np.arange(len(row)), slot] = 0
    return row, terms[row, slot], others


def with_entry(terms: Integers, dimension: Integers, index: Integers) -> Integers:
    """Set one dimension of each term."""
    others = np.where(dimension_of(terms) == dimension[:, None], 0, terms)
    return tidy(np.column_stack([others, encode(dimension, index)]))


def labels(terms: Integers) -> Integers:
    """Number the distinct rows from 0, in lexical order, so that the constant comes first."""
    label = np.zeros(len(terms), dtype=np.int64)
    for column in terms.T:
        values, rank = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + rank, return_inverse=True)[1]
    return label


def find(wanted: Integers, terms: Integers) -> Integers:
    """Return the row of `terms` that equals each row of `wanted`, or -1."""
    label = labels(stack([terms, wanted]))
    row = np.full(len(label), -1)
    row[label[: len(terms)]] = np.arange(len(terms))
    return row[label[len(terms) :]]


def ranges(starts: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """Concatenate ranges. Return, for each member, the range that it came from and its value."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) + (starts - np.cumsum(counts) + counts)[source]


def unit_points(terms: Integers, coordinates: Floats, dimensions: int) -> Floats:
    """Scatter the `(n, width)` coordinates of the entries into `(n, dimensions)` zeros."""
    unit = np.zeros((len(terms), dimensions))
    row, slot = np.nonzero(terms)
    unit[row, dimension_of(terms[row, slot])] = coordinates[row, slot]
    return unit
