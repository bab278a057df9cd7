"""Grow a Smolyak grid by the combinations of levels that promise most for their nodes."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from nlceq_hpc.approximation.adaptive.rounds import Rounds, output_scales
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids import nested_rules
from nlceq_hpc.approximation.grids.smolyak import NestedGrid
from nlceq_hpc.approximation.series.multi_indices import dimension_of, encode, index_of, stack
from nlceq_hpc.arrays import Floats, Integers

Subspace = tuple[tuple[int, int], ...]
"""Pairs of a dimension and its level, by dimension. Other dimensions are at level 0."""

_DEEPEST = 8
_SURPRISE = 10


class Subspaces:
    """A grid in the making, with its values. Only linked dimensions share a subspace."""

    def __init__(
        self, box: Box, rule: str, focus: Box, rounds: Rounds, scales: Floats | None
    ) -> None:
        self.box, self.rule, self.focus, self.rounds = box, rule, focus, rounds
        self._edges = nested_rules.level_edges(rule, _DEEPEST)
        self._given_scales = scales
        self._links: list[set[int]] = [set() for _ in range(box.dimensions)]
        self._starts: dict[Subspace, int] = {}
        self._effects: dict[Subspace, float] = {}
        self._terms: list[Integers] = []
        self._values: list[Floats] = []
        self._size = 0
        self._add([(), *(((dimension, 1),) for dimension in range(box.dimensions))])

    def link(self, pairs: Iterable[tuple[int, int]]) -> None:
        for first, second in pairs:
            if first != second:
                self._links[first].add(second)
                self._links[second].add(first)

    def grow(self, threshold: float) -> bool:
        """Refine where effects pass `threshold` and the budget lasts. Say if the grid grew."""
        before = self._size
        while True:
            promise: dict[Subspace, float] = {}
            for space, size in itertools.chain(self._candidates(), self._after_surprises()):
                if size > promise.get(space, threshold):
                    promise[space] = size
            ranked = sorted(promise, key=lambda space: -promise[space] / self._cost(space) ** 0.5)
            chosen, left = [], self.rounds.left
            stop = left - max(self._size // 2, 64)
            for space in ranked:
                if self._cost(space) <= left and left > stop:
                    chosen.append(space)
                    left -= self._cost(space)
            if not chosen:
                return self._size > before
            self._add(chosen)

    def _cost(self, space: Subspace) -> int:
        return math.prod(self._edges[level + 1] - self._edges[level] for _, level in space)

    def _candidates(self) -> Iterator[tuple[Subspace, float]]:
        """Yield each subspace whose predecessors are all in, with the least of their effects."""
        effects, seen = self._effects, set(self._effects)
        for space in effects:
            own = [dimension for dimension, level in space if level < _DEEPEST]
            linked = set.intersection(*(self._links[k] for k, _ in space)) if space else set()
            for dimension in [*own, *sorted(linked)]:
                candidate = _step(space, dimension, 1)
                if candidate in seen:
                    continue
                seen.add(candidate)
                least = min(effects.get(_step(candidate, k, -1), -1.0) for k, _ in candidate)
                # A product such as xy has no effect on either axis, so level 2 is always tried.
                if least >= 0 and sum(level for _, level in candidate) == 2:
                    yield candidate, 1 + least
                elif least >= 0:
                    yield candidate, least

    def _after_surprises(self) -> Iterator[tuple[Subspace, float]]:
        """Yield the way deeper from subspaces that far outdid one of their predecessors."""
        for space, effect in self._effects.items():
            if any(effect > _SURPRISE * self._effects[_step(space, k, -1)] for k, _ in space):
                for dimension in (k for k, level in space if level < _DEEPEST):
                    yield from ((step, effect) for step in self._way_to(_step(space, dimension, 1)))

    def _way_to(self, space: Subspace) -> list[Subspace]:
        """Return the subspaces that lead to `space`, or are it, and that can be added now."""
        if space in self._effects:
            return []
        return [step for k, _ in space for step in self._way_to(_step(space, k, -1))] or [space]

    def _add(self, spaces: list[Subspace]) -> None:
        start = self._size
        for space in spaces:
            self._starts[space] = self._size
            self._size += self._cost(space)
        self._terms = [stack([*self._terms, *self._nodes(spaces)])]
        self.grid = NestedGrid(self.box, self.rule, self._terms[0])
        self._values.append(self.rounds(self.grid.points, start, self._size))
        self.values = np.concatenate(self._values)
        self._values = [self.values]
        self.scales = output_scales(self._given_scales, self.values)
        surpluses = self.grid.surpluses(self.values / self.scales)
        effect = np.abs(surpluses, out=surpluses).max(axis=1, initial=0) * self._reach()
        largest = np.maximum.reduceat(effect, list(self._starts.values()))
        self._effects = dict(zip(self._starts, largest.tolist()))

    def _nodes(self, spaces: list[Subspace]) -> Iterator[Integers]:
        for levels, alike in itertools.groupby(spaces, key=lambda space: [*dict(space).values()]):
            pairs = list(alike)
            axes = [range(self._edges[level], self._edges[level + 1]) for level in levels]
            index = np.array(list(itertools.product(*axes)), dtype=np.int64)
            dimension = np.array([[k for k, _ in space] for space in pairs], dtype=np.int64)
            yield encode(dimension[:, None], index).reshape(len(pairs) * len(index), len(axes))

    def _reach(self) -> Floats:
        """Return, for each node, how large its polynomial gets inside the focus."""
        terms, box, focus = self.grid.terms, self.box, self.focus
        if not box.dimensions:
            return np.ones(1)
        to_coefficients = nested_rules.transforms(self.rule, self.grid.level)[1]
        ends = np.column_stack([focus.lower - box.centre, focus.upper - box.centre])
        intervals, which = np.unique(ends / box.radius[:, None], axis=0, return_inverse=True)
        degree = len(to_coefficients) - 1
        largest = [
            np.abs(
                chebvander(np.linspace(low, high, 2 * degree + 9), degree) @ to_coefficients
            ).max(0)
            for low, high in intervals
        ]
        return np.array(largest)[which.ravel()[dimension_of(terms)], index_of(terms)].prod(axis=1)


def _step(space: Subspace, dimension: int, change: int) -> Subspace:
    levels = dict(space)
    levels[dimension] = levels.get(dimension, 0) + change
    return tuple(sorted(item for item in levels.items() if item[1]))
