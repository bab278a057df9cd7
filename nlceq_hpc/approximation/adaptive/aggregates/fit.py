"""A series, plus for each output a few products of states and aggregates."""

import numpy as np

from nlceq_hpc.approximation.interfaces import (
    Columns,
    Slice,
    checked_points,
    column_numbers,
    whole_points,
)
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis, chunks
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of, ranges
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Floats, Integers


def extended_basis(aggregates: Series, terms: Integers) -> Basis:
    """Return Chebyshev terms in which the aggregates count as dimensions after the states."""
    centre = np.append(aggregates.basis.centre, np.zeros(aggregates.outputs))
    slope = np.append(aggregates.basis.slope, np.ones(aggregates.outputs))
    return Basis(CHEBYSHEV, terms, centre, slope)


class Corrected:
    """Output j adds to `base` the `terms` from `edges[j]` up to `edges[j + 1]`, with `weights`."""

    kind = "aggregates"

    def __init__(
        self, base: Series, aggregates: Series, terms: Integers, edges: Integers, weights: Floats
    ) -> None:
        self.base, self.aggregates, self.edges = base, aggregates, edges
        self.box, self.outputs = base.box, base.outputs
        self.basis, self.weights = extended_basis(aggregates, terms), np.array(weights)

    def __call__(self, points: Floats) -> Floats:
        points = checked_points(points, None, self.box.dimensions)
        values = self.base(points)
        for some in chunks(0, len(points), 1024):
            extended = np.concatenate([points[some].T, self.aggregates(points[some]).T]).T
            values[some] += self._correction(extended)
        return values

    def select(self, columns: Columns) -> "Corrected":
        chosen = column_numbers(columns, self.outputs)
        counts = np.diff(self.edges)[chosen]
        rows, edges = ranges(self.edges[chosen], counts)[1], np.append(0, np.cumsum(counts))
        terms, weights = self.basis.terms[rows], self.weights[rows]
        return Corrected(self.base.select(columns), self.aggregates, terms, edges, weights)

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        fixed = checked_points(fixed, None, None).copy()
        base, aggregates = self.base.given(fixed, single), self.aggregates.given(fixed)

        def evaluate(rows: slice, varying: Floats) -> Floats:
            values = base(rows, varying)
            extended = whole_points(fixed[rows], varying, aggregates(rows, varying))
            values += self._correction(extended).reshape(values.shape)
            return values

        return evaluate

    def to_arrays(self) -> Arrays:
        sums = self.aggregates.to_arrays()
        return {
            **self.base.to_arrays(),
            **{f"aggregate_{name}": sums[name] for name in sums.keys() - {"lower", "upper"}},
            "correction_term_dimensions": dimension_of(self.basis.terms).astype(np.int32),
            "correction_term_indices": index_of(self.basis.terms).astype(np.int32),
            "correction_counts": np.diff(self.edges),
            "correction_weights": self.weights,
        }

    def _correction(self, extended: Floats) -> Floats:
        return self.basis.collapse(extended, self.edges, self.weights[:, None])[:, :, 0]
