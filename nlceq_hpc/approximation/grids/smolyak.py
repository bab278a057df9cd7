"""Smolyak grids, fitted with Chebyshev polynomials one dimension at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids import nested_rules
from nlceq_hpc.approximation.interfaces import check_size, checked_values
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis
from nlceq_hpc.approximation.series.compiled import Compiled
from nlceq_hpc.approximation.series.multi_indices import (
    dimension_of,
    encode,
    entries,
    find,
    index_of,
    ranges,
    stack,
    unit_points,
)
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError

Weights = Sequence[float] | Floats | None
_UNIT = 2520  # divisible by every level, so that whole weights compare exactly


class NestedGrid:
    """Any downward-closed set of whole levels of a nested rule.

    Row i of `terms` names node i by its one-dimensional nodes, and term i by its degrees.
    """

    def __init__(self, box: Box, rule: str, terms: Integers) -> None:
        self.box, self.rule, self.terms, self.size = box, rule, terms, len(terms)
        edges = nested_rules.level_edges(rule, nested_rules.MAX_LEVEL)
        self.level = int(np.searchsorted(edges, index_of(terms).max(), side="right")) - 1
        self._nodes = nested_rules.nodes(rule, self.level)
        self._run = Compiled()

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key not in ("basis", "_lines")}

    def points(self, start: int, stop: int) -> Floats:
        terms = self.terms[start:stop]
        unit = unit_points(terms, self._nodes[index_of(terms)], self.box.dimensions)
        return self.box.from_unit(unit)

    def fit(self, values: Floats) -> Series:
        values = self.surpluses(values)
        self._transform(nested_rules.transforms(self.rule, self.level)[1], values)
        return Series(self.box, self.basis, values)

    def surpluses(self, values: Floats) -> Floats:
        """Turn `(size, outputs)` values, in place, into what each node adds to coarser ones."""
        values = checked_values(values, self.size)
        self._transform(nested_rules.transforms(self.rule, self.level)[0], values)
        return values

    @functools.cached_property
    def basis(self) -> Basis:
        return Basis(CHEBYSHEV, self.terms, self.box.centre, 1 / self.box.radius)

    def _transform(self, matrix: Floats, values: Floats) -> None:
        edges, nodes = self._lines
        shape = values.shape[1]
        self._run("transform", edges, len(edges) - 1, nodes, matrix, len(matrix), values, shape)

    @functools.cached_property
    def _lines(self) -> tuple[Integers, Integers]:
        """Return the edges and members of the runs of nodes that differ in one dimension only."""
        row, entry, others = entries(self.terms)
        root = find(others, self.terms)
        order = np.lexsort((entry, root, dimension_of(entry)))
        starts = np.flatnonzero(index_of(entry[order]) == 1)
        nodes = np.insert(row[order], starts, root[order][starts])
        return np.append(starts + np.arange(len(starts)), len(nodes)), nodes


class SmolyakGrid(NestedGrid):
    """The nodes whose levels l satisfy `sum(weights * l) <= level * min(weights)`."""

    def __init__(
        self, box: Box, level: int, rule: str = "clenshaw-curtis", weights: Weights = None
    ) -> None:
        name = f"a Smolyak grid of level {level} in {box.dimensions} dimensions"
        check_size(smolyak_size(box.dimensions, level, rule, weights), name)
        costs, budget = _costs(box.dimensions, level, weights)
        super().__init__(
            box, rule, terms_within(costs, budget, nested_rules.level_edges(rule, level))
        )


def smolyak_size(
    dimensions: int, level: int, rule: str = "clenshaw-curtis", weights: Weights = None
) -> int:
    """Count the nodes without listing them."""
    new_nodes = np.diff(nested_rules.level_edges(rule, level)).tolist()
    costs, budget = _costs(dimensions, level, weights)
    # Nodes by the budget that they spend. Doubles are quicker, and exact up to 9e15.
    counts = np.zeros(budget + 1, dtype=object if budget <= nested_rules.MAX_LEVEL else float)
    counts[0] = 1
    for cost in costs.tolist():
        before = counts.copy()
        for step in range(1, budget // cost + 1):
            counts[step * cost :] += new_nodes[step] * before[: -step * cost]
    return int(counts.sum())


def terms_within(costs: Integers, budget: int, edges: Sequence[int]) -> Integers:
    """List the terms whose levels, times their dimensions' costs, sum to at most `budget`.

    Level l holds the indices from `edges[l]` up to `edges[l + 1]`.
    """
    order = np.argsort(costs, kind="stable")
    costs = costs[order]
    layers = [np.zeros((1, 0), dtype=np.int64)]
    left, following = np.array([budget]), np.array([0])
    # Each pass gives every term that can afford it one more dimension, later in the order.
    while len(left) and len(edges) > 2:
        grown = []
        for level in range(1, len(edges) - 1):
            affordable = np.searchsorted(costs, left // level, side="right")
            parent, place = ranges(following, np.maximum(affordable - following, 0))
            indices = np.arange(edges[level], edges[level + 1])
            codes = encode(order[place][:, None], indices).ravel()
            parent, place = parent.repeat(len(indices)), place.repeat(len(indices))
            terms = np.column_stack([layers[-1][parent], codes])
            grown.append((terms, left[parent] - level * costs[place], place + 1))
        terms, left, following = (np.concatenate(parts) for parts in zip(*grown))
        layers.append(terms)
    return stack(layers)


def _costs(dimensions: int, level: int, weights: Weights) -> tuple[Integers, int]:
    """Return whole numbers: the cost of a level in each dimension, and the budget."""
    given = np.ones(dimensions) if weights is None else np.asarray(weights, dtype=float)
    if given.shape != (dimensions,) or not (np.isfinite(given) & (given > 0)).all():
        raise InputError(f"a grid in {dimensions} dimensions needs {dimensions} positive weights")
    relative = np.minimum(given / given.min(initial=np.inf), level + 1)
    costs = np.rint(relative * _UNIT).astype(np.int64)
    common = math.gcd(_UNIT, *costs.tolist())
    return costs // common, level * _UNIT // common
