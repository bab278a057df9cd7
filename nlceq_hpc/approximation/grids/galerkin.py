"""Chebyshev polynomials with the nodes and weights of an inner product, for projection methods."""

import math
from collections.abc import Callable

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.extrapolation import extended
from nlceq_hpc.approximation.grids.tensor import tensor_points
from nlceq_hpc.approximation.interfaces import Approximant, checked_values
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis
from nlceq_hpc.approximation.series.multi_indices import from_dense
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.approximation.slanted import SlantedBox, SlantedFit
from nlceq_hpc.arrays import Floats

_TAME_DEGREE = 10  # above it, a polynomial is of no use outside its box


def weighted_sizes(dimensions: int, degree: int, rule: str) -> tuple[int, int]:
    """Count the nodes and the terms, without building them."""
    nodes = _nodes_a_side(degree, rule) ** dimensions
    return nodes, nodes if rule == "square" else math.comb(degree + dimensions, degree)


def _nodes_a_side(degree: int, rule: str) -> int:
    return degree + 1 if rule == "square" else degree + 2 + degree // 2


class WeightedGrid:
    """The rule "square" has a tensor basis, and as many Chebyshev nodes as terms. The rules
    "chebyshev" and "uniform" have complete polynomials, and Gauss's nodes for that weight.

    `design` (nodes, terms) evaluates coefficients, and `projector` (terms, nodes) fits values.
    """

    def __init__(self, box: Box, degree: int, rule: str) -> None:
        count, dimensions = _nodes_a_side(degree, rule), box.dimensions
        if rule == "uniform":
            roots, weights = np.polynomial.legendre.leggauss(count)
        else:
            roots, weights = np.polynomial.chebyshev.chebgauss(count)
        self.box, self.degree, self.size = box, degree, count**dimensions
        self._points = box.from_unit(tensor_points([roots] * dimensions, 0, self.size))
        self.weights = tensor_points([weights / weights.sum()] * dimensions, 0, self.size).prod(1)
        powers = np.indices([degree + 1] * dimensions).reshape(dimensions, -1).T
        if rule != "square":
            powers = powers[powers.sum(axis=1) <= degree]
        terms = from_dense(powers)
        self._upright = box.upright()
        self._basis = Basis(CHEBYSHEV, terms, self._upright.centre, 1 / self._upright.radius)
        self.design = self.terms_at(self._points)
        weighted = self.design.T * self.weights
        self.projector = np.linalg.solve(weighted @ self.design, weighted)

    def points(self, start: int, stop: int) -> Floats:
        return self._points[start:stop]

    def fit(self, values: Floats) -> Approximant:
        fit = Series(self._upright, self._basis, self.projector @ checked_values(values, self.size))
        return SlantedFit(self.box, fit) if isinstance(self.box, SlantedBox) else fit

    def terms_at(self, points: Floats) -> Floats:
        """Map (points, dimensions) to (points, terms)."""
        return self._extended(lambda inside: self._basis.expand(inside, slice(None)).T, points)

    def values_at(self, coefficients: Floats, points: Floats) -> Floats:
        return self._extended(Series(self._upright, self._basis, coefficients), points)

    def _extended(self, function: Callable[[Floats], Floats], points: Floats) -> Floats:
        """Outside the box, follow the parabola through the nearest point and two further in."""
        box = self._upright
        if isinstance(self.box, SlantedBox):
            points = self.box.to_unit(points)
        if self.degree <= _TAME_DEGREE:
            return function(points)
        return extended(lambda unit: function(box.from_unit(unit)), box.to_unit(points), bent=True)
