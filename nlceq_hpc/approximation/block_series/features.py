"""The features of a block series, as plain arrays.

Each point has a list of *sources*: one; the arguments, warped and standardised; *rows*, each a
weighted sum of earlier sources, which may be bent by asinh; and *moments*, the means over a family's
blocks of products of their coordinates. The first rows are shared directions, and the others the
blocks' own coordinates. Every row and moment lies in [-1, 1] over the nodes.

A term is a sum over its block's own features, each times a combination of the first few shared ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats, Integers


@dataclass(frozen=True, eq=False)
class Family:
    """Blocks with the same features. If `pooled`, they have the same coefficients too.

    `terms` is (blocks, outputs). `own` (blocks, decided) lists the arguments that a block decides, and
    `loadings` (blocks, decided, coordinates) are their weights in its coordinates.

    Own feature 0 is one. A row of `runs` is (parent, coordinate, first, count, spline): features from
    `first` on are the parent times the Chebyshev polynomials of degrees 1 to `count` in that
    coordinate, or times its B-splines. Only coordinate 0 has splines, and its features have no children.
    `widths` counts the shared features that multiply each own one.

    A row of `moments` is (parent, coordinate, degree), where parent 0 is one and parent k is row k - 1.
    `moment_ranges` holds each one's centre and radius. The first `additive` are also sources block by block.
    """

    terms: Integers
    own: Integers
    loadings: Floats
    runs: Integers
    widths: Integers
    moments: Integers
    moment_ranges: Floats
    pooled: bool
    additive: int

    @property
    def coordinates(self) -> int:
        return self.loadings.shape[2]

    @property
    def fits(self) -> int:
        """Count the sets of coefficients that each output has."""
        return 1 if self.pooled else len(self.terms)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.fits, self.terms.shape[1], int(self.widths.sum())


@dataclass(frozen=True, eq=False)
class Features:
    """Arguments are the rows `columns` of the data, and the first `decided` are chosen today.

    One with a positive entry in `floors` is taken in logarithms, which go on as a line below it.
    `row_starts`, `row_sources` and `row_weights` are a compressed sparse matrix. `bends` (rows, 2)
    holds the gain and offset that follow asinh, or zeros.

    The shared features are one; the `products`, as `Family.moments` has them, whose coordinates are the
    sources `factors`; and the sources `extras`.
    A term is its entry of `scales` times what is fitted, or where `logs`, times its exponential.
    """

    columns: Integers
    decided: int
    floors: Floats
    centre: Floats
    spread: Floats
    row_starts: Integers
    row_sources: Integers
    row_weights: Floats
    bends: Floats
    factors: Integers
    products: Integers
    extras: Integers
    scales: Floats
    logs: Integers
    families: tuple[Family, ...]

    @property
    def shared(self) -> int:
        return 1 + len(self.products) + len(self.extras)

    @property
    def size(self) -> int:
        """Count the coefficients."""
        return sum(int(np.prod(family.shape)) for family in self.families)

    def first_sources(self) -> Integers:
        """Return where each family's coordinates, moments and additive sources start: (3, families + 1)."""
        counts = np.array(
            [
                (len(f.terms) * f.coordinates, len(f.moments), len(f.terms) * f.additive)
                for f in self.families
            ],
            dtype=np.int64,
        ).T.reshape(3, -1)
        first = 1 + len(self.columns) + len(self.bends) - counts[0].sum()
        starts = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        return starts + first + np.cumsum([0, *counts.sum(axis=1)[:2]])[:, None]

    def own_slopes(self) -> Integers:
        """List (term, argument) for the slopes that an evaluation gives, (slopes, 2)."""
        return pairs_by_term((family.terms, family.own) for family in self.families)

    def split(self, coefficients: Floats) -> list[Floats]:
        """Return views of (groups, size) as (groups, fits, outputs, features), by family."""
        ends = np.cumsum([np.prod(family.shape) for family in self.families], dtype=int)
        parts = np.split(coefficients, ends[:-1], axis=1)
        return [part.reshape(len(part), *f.shape) for part, f in zip(parts, self.families)]

    def encode(self, terms: Floats) -> Floats:
        """Map (..., terms, points) to what is fitted."""
        ratios = terms / self.scales[:, None]
        with np.errstate(all="ignore"):
            return np.where(self.logs[:, None], np.log(ratios), ratios)

    def to_arrays(self) -> Arrays:
        arrays = {k: np.asarray(item) for k, item in vars(self).items() if k != "families"}
        for number, family in enumerate(self.families):
            arrays |= {f"family{number}/{k}": np.asarray(item) for k, item in vars(family).items()}
        return arrays

    @classmethod
    def restore(cls, arrays: Arrays) -> Self:
        count = sum(name.endswith("/terms") for name in arrays)
        families = tuple(Family(**_read(Family, arrays, f"family{k}/")) for k in range(count))
        return cls(**_read(cls, arrays, ""), families=families)


def pairs_by_term(blocks: Iterable[tuple[Integers, Integers]]) -> Integers:
    """Pair each block's terms (blocks, outputs) with its arguments (blocks, count), in the terms' order."""
    pairs = [np.broadcast_arrays(terms[:, :, None], own[:, None]) for terms, own in blocks]
    joined = np.vstack([np.stack(pair, 3).reshape(-1, 2) for pair in pairs])
    return joined[joined[:, 0].argsort(kind="stable")]


def _read(kind: Any, arrays: Arrays, prefix: str) -> dict[str, Any]:
    readers: dict[Any, Any] = {
        Floats: lambda array: np.ascontiguousarray(array, dtype=float),
        Integers: lambda array: np.ascontiguousarray(array, dtype=np.int64),
        int: lambda array: int(array.item()),
        bool: lambda array: bool(array.item()),
    }
    return {
        item.name: readers[item.type](arrays[prefix + item.name])
        for item in fields(kind)
        if item.type in readers
    }
