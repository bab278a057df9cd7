"""Locally adaptive sparse grids of hat functions, for policies with kinks."""

import functools

import numpy as np

from nlceq_hpc.approximation.adaptive.rounds import (
    Refined,
    Rounds,
    Solve,
    checked_focus,
    output_scales,
)
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.smolyak import smolyak_size
from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
from nlceq_hpc.approximation.interfaces import checked_values
from nlceq_hpc.approximation.series import hats
from nlceq_hpc.approximation.series.basis import HATS, Basis
from nlceq_hpc.approximation.series.multi_indices import (
    dimension_of,
    entries,
    find,
    from_dense,
    index_of,
    labels,
    stack,
    unit_points,
    with_entry,
)
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Floats, Integers

_OUTSIDE_FOCUS = 0.05  # the weight of an error there
_GROWTH = 0.25  # of the grid, in one round
_MOST_CANDIDATES = 1_000_000
_CAUTION = 6  # along a kink, the surpluses that are left out add up to several of the last one


class LocalGrid:
    """Any set of hats that holds the parents of its members."""

    def __init__(self, box: Box, terms: Integers) -> None:
        self.box, self.terms, self.size = box, terms, len(terms)
        self.basis = Basis(HATS, terms, box.centre, 1 / box.radius)

    def points(self, start: int, stop: int) -> Floats:
        terms = self.terms[start:stop]
        unit = unit_points(terms, hats.centres(index_of(terms)), self.box.dimensions)
        return self.box.from_unit(unit)

    def fit(self, values: Floats) -> Series:
        """In each dimension in turn, subtract from a node the mean at the ends of its hat."""
        values = checked_values(values, self.size)
        for rows, left, right in self._neighbours:
            values[rows] -= (values[left] + values[right]) / 2
        return Series(self.box, self.basis, values)

    @functools.cached_property
    def _neighbours(self) -> list[Integers]:
        row, entry, others = entries(self.terms)
        dimension, index = dimension_of(entry), index_of(entry)
        ends = [
            np.where(index > 2, hats.centres(index) + side * hats.half_widths(index), 0)
            for side in (-1, 1)
        ]
        rows = [find(with_entry(others, dimension, hats.indices(end)), self.terms) for end in ends]
        order = np.argsort(dimension, kind="stable")
        cuts = np.flatnonzero(np.diff(dimension[order])) + 1
        return np.split(np.array([row, *rows])[:, order], cuts, axis=1)


def refine_locally(
    box: Box,
    solve: Solve,
    tolerance: float,
    max_nodes: int,
    scales: Floats | None = None,
    focus: Box | None = None,
) -> Refined:
    """Add children to the nodes with the largest scaled surpluses, round by round."""
    focus = checked_focus(box, focus, tolerance, max_nodes)
    rounds = Rounds(solve, box.dimensions, max_nodes)
    grid = LocalGrid(box, _first_terms(box.dimensions, max_nodes))
    values = rounds(grid.points, 0, grid.size)
    while True:
        fitted = grid.fit(values.copy())
        surplus = (np.abs(fitted.coefficients) / output_scales(scales, values)).max(1, initial=0)
        candidates, error = _candidates(grid, surplus, focus, tolerance)
        most = min(rounds.left, max(int(_GROWTH * grid.size), 32))
        useful = (error > tolerance) & (index_of(candidates) <= 2**hats.DEEPEST).all(axis=1)
        new = _affordable(grid.terms, candidates[useful][:most], rounds.left)
        if not len(new):
            estimate = float(_candidates(grid, surplus, focus, 0)[1].max(initial=0))
            return Refined(grid, values, fitted, estimate <= tolerance, estimate)
        grid = LocalGrid(box, stack([grid.terms, new]))
        values = np.concatenate([values, rounds(grid.points, len(values), grid.size)])


def _first_terms(dimensions: int, max_nodes: int) -> Integers:
    """Start from a regular grid, deep enough that a feature can hardly hide between its nodes."""
    if not dimensions:
        return np.zeros((1, 1), dtype=np.int64)
    allowed = min(max_nodes // 8, 300)
    level = max([1, *(k for k in range(1, 7) if smolyak_size(dimensions, k) <= allowed)])
    regular = load_tasmanian().makeLocalPolynomialGrid(dimensions, 0, level, 1, "localp")
    terms = from_dense(hats.indices(regular.getPoints()))
    return terms[np.argsort(labels(terms))]


def _candidates(
    grid: LocalGrid, surplus: Floats, focus: Box, tolerance: float
) -> tuple[Integers, Floats]:
    """Return the children that the grid lacks, best first, and the error that each may mend."""
    dimensions = grid.box.dimensions
    largest = np.argsort(-surplus, kind="stable")[: _MOST_CANDIDATES // max(dimensions, 1)]
    largest = largest[_CAUTION * surplus[largest] > tolerance]
    parent, dimension = largest.repeat(dimensions), np.tile(np.arange(dimensions), len(largest))
    terms = grid.terms[parent]
    index = np.where(dimension_of(terms) == dimension[:, None], index_of(terms), 0).sum(axis=1)
    children = stack([with_entry(terms, dimension, child) for child in hats.children(index)])
    lacking = find(children, grid.terms) < 0
    children, inherited = children[lacking], np.tile(surplus[parent], 2)[lacking]
    _, first, label = np.unique(labels(children), return_index=True, return_inverse=True)
    children, most = children[first], np.zeros(len(first))
    np.maximum.at(most, label, inherited)
    # A child with one large parent is seldom large itself, so those with no small one go first.
    row, parents = _parents(children)
    least = most.copy()
    np.minimum.at(least, row, np.append(surplus, 0)[find(parents, grid.terms)])
    weights = _weights(children, grid.box, focus)
    order = np.argsort(-np.maximum(least, most / 10) * weights, kind="stable")
    return children[order], (_CAUTION * most * weights)[order]


def _parents(terms: Integers) -> tuple[Integers, Integers]:
    """Return every parent of every term, after the row of its child."""
    row, entry, others = entries(terms)
    return row, with_entry(others, dimension_of(entry), hats.parents(index_of(entry)))


def _weights(terms: Integers, box: Box, focus: Box) -> Floats:
    if not box.dimensions:
        return np.ones(len(terms))
    dimension, index = dimension_of(terms), index_of(terms)
    offset = hats.centres(index) - ((focus.centre - box.centre) / box.radius)[dimension]
    reach = hats.half_widths(index) + (focus.radius / box.radius)[dimension]
    return np.where((np.abs(offset) < reach).all(axis=1), 1, _OUTSIDE_FOCUS)


def _affordable(terms: Integers, wanted: Integers, budget: int) -> Integers:
    """Return the longest run of `wanted` that fits the budget, with the ancestors that it needs."""
    needed, ranks = [wanted], list[Integers]([np.arange(len(wanted))])
    while len(needed[-1]):
        row, parents = _parents(needed[-1])
        lacking = find(parents, terms) < 0
        parents, rank = _earliest(parents[lacking], ranks[-1][row][lacking])
        needed.append(parents)
        ranks.append(rank)
    new, rank = _earliest(stack(needed), np.concatenate(ranks))
    return new if len(new) <= budget else new[rank < rank[budget]]


def _earliest(terms: Integers, rank: Integers) -> tuple[Integers, Integers]:
    """Keep one of each term, with its lowest rank, in order of rank."""
    order = np.argsort(rank, kind="stable")
    kept = order[np.sort(np.unique(labels(terms[order]), return_index=True)[1])]
    return terms[kept], rank[kept]
