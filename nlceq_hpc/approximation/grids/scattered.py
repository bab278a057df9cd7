"""Polynomials fitted by least squares at scattered nodes, which can follow any shape of domain."""

import functools
import heapq
from typing import Any

import numpy as np

from nlceq_hpc.approximation.frame import unit_cube
from nlceq_hpc.approximation.interfaces import checked_values
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis
from nlceq_hpc.approximation.series.multi_indices import from_dense
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Booleans, Floats, Integers

_RIDGE = 1e-13


class ScatteredGrid:
    """Chebyshev `terms` on the unit cube, fitted at `nodes`."""

    def __init__(self, nodes: Floats, terms: Integers) -> None:
        self.box, self.size = unit_cube(nodes.shape[1]), len(nodes)
        self.nodes, self.terms = nodes, terms
        self._basis = Basis(CHEBYSHEV, terms, self.box.centre, self.box.radius)

    def points(self, start: int, stop: int) -> Floats:
        return self.nodes[start:stop]

    def only(self, kept: Booleans) -> "ScatteredGrid":
        return ScatteredGrid(self.nodes[kept], self.terms)

    def fit(self, values: Floats) -> Series:
        from scipy.linalg import cho_solve

        design, factor = self._factored
        values = checked_values(values, self.size)
        found = cho_solve(factor, design @ values, check_finite=False)
        # The normal equations lose half the digits, and one correction wins them back.
        found += cho_solve(factor, design @ (values - design.T @ found), check_finite=False)
        return Series(self.box, self._basis, np.ascontiguousarray(found))

    @functools.cached_property
    def _factored(self) -> tuple[Floats, Any]:
        from scipy.linalg import cho_factor

        design = self._basis.expand(self.nodes, slice(None))
        gram = design @ design.T
        gram[np.diag_indices(len(gram))] += _RIDGE * np.trace(gram) / len(gram) ** 0.5
        return design, cho_factor(gram, overwrite_a=True, check_finite=False)


def cheapest_terms(costs: Floats, count: int, degree: int = 1) -> Integers:
    """List `count` terms or more: all up to `degree`, then those whose degrees cost least."""
    size = len(costs)
    found: list[tuple[int, ...]] = []
    # A term lists its dimensions in rising order, so it is reached from one parent only.
    waiting: list[tuple[bool, float, tuple[int, ...]]] = [(False, 0.0, ())]
    while waiting and (len(found) < count or not waiting[0][0]):
        _, cost, term = heapq.heappop(waiting)
        found.append(term)
        for k in range(term[-1] if term else 0, size):
            heapq.heappush(waiting, (len(term) >= degree, cost + costs[k], (*term, k)))
    dense = [np.bincount(np.array(term, dtype=int), minlength=size) for term in found]
    return from_dense(np.reshape(dense, (len(found), size)))


def spread_out(points: Floats, count: int) -> Integers:
    """Choose `count` rows, each the furthest from those before it. The first is row 0."""
    squares, nearest = np.einsum("pk,pk->p", points, points), np.full(len(points), np.inf)
    chosen = np.zeros(min(count, len(points)), dtype=int)
    for k in range(1, len(chosen)):
        last = chosen[k - 1]
        np.minimum(nearest, squares - points @ (2 * points[last]) + squares[last], out=nearest)
        chosen[k] = nearest.argmax()
    return chosen
