"""Features with their coefficients, and the slopes that Newton's method takes from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlceq_hpc.approximation.block_series.compiled import CompiledFeatures
from nlceq_hpc.approximation.block_series.features import Features
from nlceq_hpc.arrays import Floats, Integers

_NUDGE = 1e-6
_FLATTEST = 0.4  # as a share of the flatter slopes at the typical points


@dataclass(frozen=True, eq=False)
class BlockSeries:
    """`coefficients` is (groups, size), with a row for each group of regimes.

    The slopes by the decided arguments are about a block's own, plus `along` (groups, terms, rank) @
    `directions` (groups, rank, decided). `corrections` (groups, slopes, 2) holds what makes the own slopes
    exact at one point, and the least that each may be. Where a fit is flat or turns over, Newton's method
    would otherwise walk away from the root.
    """

    compiled: CompiledFeatures
    coefficients: Floats
    corrections: Floats
    directions: Floats
    along: Floats

    @classmethod
    def of(
        cls, compiled: CompiledFeatures, coefficients: Floats, typical: Floats, rank: int
    ) -> Self:
        """`typical` holds a few points, (rows, points)."""
        features, (terms, arguments) = compiled.features, compiled.own_slopes.T
        units, zeros = argument_units(features, typical[:, 0]), np.zeros((len(terms), 2))
        decided = features.columns[: features.decided]
        parts = []
        for own in coefficients:

            def fitted(data: Floats, own: Floats = own) -> Floats:
                return compiled.evaluate(own, zeros, data, coded=True)

            slopes = slopes_at(fitted, typical[:, 0], decided, units)[: len(features.scales)]
            whole = slopes[terms, arguments]
            slopes[terms, arguments] = 0
            directions = _leading_rows(np.nan_to_num(slopes), rank)
            along = slopes @ directions.T
            given = fitted(typical)[compiled.width - len(terms) :]
            added = whole - given[:, 0] - (along[terms] * directions.T[arguments]).sum(axis=1)
            ordered = np.sort(given, axis=1)[:, [given.shape[1] // 8, -1 - given.shape[1] // 8]]
            low, high = ordered.T + added
            least = (np.maximum(low, 0) + np.minimum(high, 0)) * _FLATTEST
            parts.append((np.column_stack([added, least]), directions, along))
        return cls(compiled, coefficients, *map(np.array, zip(*parts)))

    @property
    def features(self) -> Features:
        return self.compiled.features

    def refitted(self, coefficients: Floats) -> Self:
        return replace(self, coefficients=coefficients)

    def evaluate(self, group: int, data: Floats, shifts: Floats | None = None) -> Floats:
        """Return what `CompiledFeatures.evaluate` does."""
        return self.compiled.evaluate(
            self.coefficients[group], self.corrections[group], data, shifts
        )

    def terms(self, data: Floats) -> Floats:
        """Map (rows, points) to (groups, terms, points)."""
        count, groups = len(self.features.scales), range(len(self.coefficients))
        return np.array([self.evaluate(group, data)[:count] for group in groups])


def argument_units(features: Features, point: Floats) -> Floats:
    """Return the change in each argument's level that moves its standardised form by one."""
    levels = np.maximum(point[features.columns], features.floors)
    return features.spread * np.where(features.floors > 0, levels, 1.0)


def slopes_at(
    function: Callable[[Floats], Floats], point: Floats, columns: Integers, units: Floats
) -> Floats:
    """Differentiate a function of (rows, points) by some rows, each in its unit: (outputs, columns)."""
    count = len(columns)
    moved = np.repeat(point[:, None], count + 1, axis=1)
    moved[columns, np.arange(count)] += _NUDGE * units[:count]
    values = function(moved)
    return (values[..., :count] - values[..., count:]) / _NUDGE


def _leading_rows(matrix: Floats, rank: int) -> Floats:
    """Return orthonormal rows near the leading right singular vectors, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], rank))
    for _ in range(4 if rank else 0):
        basis = np.linalg.qr(matrix.T @ (matrix @ basis) + 1e-30 * basis)[0]
    return basis.T
