"""Fit the expected terms at the nodes, for each group of regimes."""

import numpy as np

from nlceq_hpc.approximation import Approximant, Grid
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid
from nlceq_hpc.arrays import Booleans, Floats, Integers, finite
from nlceq_hpc.policies.iterated.expected_fit import Coding, ExpectedFit


class Fits:
    """`values` (groups, nodes, terms) is what is fitted, where `usable` (groups, nodes)."""

    def __init__(self, frame: Frame, grid: Grid, coding: Coding, terms: Floats) -> None:
        self.grid, self.coding, self.values = grid, coding, coding.encode(terms)
        self.usable = finite(self.values)
        self._fitters: dict[bytes, tuple[Grid, Integers]] = {}
        self.current = ExpectedFit(
            frame, coding, [self.fitted(*pair) for pair in zip(self.values, self.usable)]
        )

    def replacing(self, groups: Integers, values: Floats, usable: Booleans) -> ExpectedFit:
        """Return the current fit, with other values for some groups."""
        fits = list(self.current.approximants)
        for group, own, kept in zip(groups, values, usable):
            fits[group] = self.fitted(own, kept)
        return ExpectedFit(self.current.frame, self.coding, fits)

    def keep(self, groups: Integers, values: Floats, usable: Booleans) -> None:
        self.values[groups], self.usable[groups] = values, usable
        self.current = self.replacing(groups, values, usable)

    def fitted(self, values: Floats, usable: Booleans) -> Approximant:
        """A node that failed is left out, or where the grid needs it, copies its neighbour."""
        if usable.all():
            return self.grid.fit(values.copy())
        if (key := usable.tobytes()) not in self._fitters:
            if len(self._fitters) > 2 * len(self.values):
                self._fitters.clear()
            grid, rows = self.grid, np.flatnonzero(usable)
            if isinstance(grid, ScatteredGrid):
                self._fitters[key] = grid.only(usable), rows
            else:
                from scipy.spatial import KDTree

                unit = grid.points(0, grid.size)
                self._fitters[key] = grid, rows[KDTree(unit[rows]).query(unit)[1]]
        fitter, kept = self._fitters[key]
        return fitter.fit(values[kept])


def coding_for(unit: Floats, terms: Floats) -> Coding:
    """Take logarithms of a term that keeps its sign, unless that makes it far less linear."""
    flat = terms[finite(terms)]
    signed = np.asarray((flat > 0).all(axis=0) | (flat < 0).all(axis=0))
    typical = np.where(signed, np.median(flat, axis=0), np.sqrt((flat**2).mean(axis=0)))
    scales, misses = np.where(typical != 0, typical, 1.0), np.zeros((2, len(signed)))
    for values in terms[:: -(-len(terms) // 8)]:
        rows = np.isfinite(values).all(axis=1)
        design = np.column_stack([np.ones(rows.sum()), unit[rows]])
        sizes = np.where(signed, values[rows] / scales, 1.0)
        for k, (target, size) in enumerate(((np.log(sizes), 1), (sizes, sizes))):
            misses[k] += (((design @ np.linalg.lstsq(design, target)[0] - target) / size) ** 2).sum(
                axis=0
            )
    return Coding(scales, signed & (misses[0] <= 100 * misses[1] + 1e-4))
