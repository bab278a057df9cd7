"""Regress what a sparse grid misses, at random nodes, on own states times aggregates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.adaptive.aggregates.candidate_terms import product_terms
from nlceq_hpc.approximation.adaptive.aggregates.find import (
    Groups,
    find_aggregates,
    group_of_terms,
    likely_owners,
)
from nlceq_hpc.approximation.adaptive.aggregates.fit import Corrected, extended_basis
from nlceq_hpc.approximation.adaptive.aggregates.forward_selection import (
    forward_selection,
    least_squares,
)
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import RandomNodes
from nlceq_hpc.approximation.grids.smolyak import NestedGrid
from nlceq_hpc.approximation.interfaces import checked_values
from nlceq_hpc.approximation.series.multi_indices import dimension_of, encode, index_of, stack, tidy
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Booleans, Floats, Integers

_MOST_TERMS = 300


@dataclass(frozen=True, eq=False)
class _Design:
    """The aggregates, each output's terms, and whether it does better without the grid's terms
    that span groups. `weights` are those of the random nodes."""

    aggregates: Series
    terms: list[Integers]
    additive: Booleans
    weights: Floats


class AggregateGrid:
    """The nodes of a sparse grid, followed by random ones.

    The first fit of a given number of outputs chooses the terms. Later fits keep them, so that
    they are quick, and iterating on the values can converge.
    """

    def __init__(
        self, sparse: NestedGrid, random: RandomNodes, groups: Groups, owners: Integers | None
    ) -> None:
        self.sparse, self.random, self.groups, self.owners = sparse, random, groups, owners
        self.box, self.size = sparse.box, sparse.size + random.size
        self._designs: dict[int, _Design] = {}

    def points(self, start: int, stop: int) -> Floats:
        first, last = (max(0, edge - self.sparse.size) for edge in (start, stop))
        return np.concatenate([self.sparse.points(start, stop), self.random.points(first, last)])

    def fit(self, values: Floats) -> Corrected:
        values = checked_values(values, self.size)
        base, truth = self.sparse.fit(values[: self.sparse.size]), values[self.sparse.size :]
        points = self.random.points(0, self.random.size)
        spanning = group_of_terms(base.basis.terms, self.groups) < 0
        spanning[0] = False
        errors = [truth - base(points)]
        if spanning.any():
            within = Series(self.box, base.basis, base.coefficients * ~spanning[:, None])
            errors.append(truth - within(points))
        if base.outputs not in self._designs:
            self._designs[base.outputs] = self._design(base, points, errors)
        design = self._designs[base.outputs]
        extended = np.concatenate([points.T, design.aggregates(points).T]).T
        terms = stack([np.zeros((0, 1), dtype=np.int64), *design.terms])
        edges = np.cumsum([0, *map(len, design.terms)])
        basis, weights = extended_basis(design.aggregates, terms), np.zeros(len(terms))
        fitting, choosing = self.random.fitting, self.random.choosing
        for output, additive in enumerate(design.additive):
            run = slice(edges[output], edges[output + 1])
            features = basis.expand(extended, run) * design.weights
            target = errors[int(additive)][:, output] * design.weights
            solution = least_squares(features[:, fitting], target[fitting])
            left = target[choosing] - solution @ features[:, choosing]
            before = (errors[0][:, output] * design.weights)[choosing]
            if self._gains(left[None], before, design.weights)[0] < 1:
                weights[run] = solution
                base.coefficients[spanning & additive, output] = 0
        return Corrected(base, design.aggregates, terms, edges, weights)

    def _design(self, base: Series, points: Floats, errors: Sequence[Floats]) -> _Design:
        owners = self.owners
        if owners is None or len(owners) != base.outputs:
            owners = likely_owners(base, self.groups)
        focused, fitting, choosing = self.random.focused, self.random.fitting, self.random.choosing
        aggregates = find_aggregates(base, self.groups, owners, points[focused])
        extended = np.concatenate([points.T, aggregates(points).T]).T
        weights = _node_weights(errors[-1], focused)
        chosen: list[Integers] = [np.zeros((0, 1), dtype=np.int64)] * base.outputs
        additive = np.zeros(base.outputs, dtype=bool)
        for owner in np.unique(owners):
            own = np.array(self.groups[owner] if owner >= 0 else [], dtype=np.int64)
            terms = product_terms(len(own), aggregates.outputs)
            variables = np.append(own, self.box.dimensions + np.arange(aggregates.outputs))
            terms = tidy(encode(np.append(variables, 0)[dimension_of(terms)], index_of(terms)))
            features = extended_basis(aggregates, terms).expand(extended, slice(None)) * weights
            gram = features[:, fitting] @ features[:, fitting].T
            for output in np.flatnonzero(owners == owner):
                best, before = 1.0, (errors[0][:, output] * weights)[choosing]
                for variant, error in enumerate(errors):
                    target = error[:, output] * weights
                    order, left = forward_selection(
                        gram,
                        features[:, fitting] @ target[fitting],
                        features[:, choosing],
                        target[choosing],
                        min(_MOST_TERMS, fitting.stop // 4),
                    )
                    gains = self._gains(left, before, weights)
                    # Of fits that are nearly as good as the best, the shortest is the safest.
                    count = int(np.argmax(gains <= 1.02 * gains.min()))
                    if gains[count] < best:
                        best, chosen[output] = gains[count], terms[order[:count]]
                        additive[output] = variant
        return _Design(aggregates, chosen, additive, weights)

    def _gains(self, errors: Floats, before: Floats, weights: Floats) -> Floats:
        """Return the size of each row of held-out errors, relative to the errors `before`.

        It is infinite for a row that is worse at its worst, or worse away from the focus.
        """
        focused = self.random.focused[self.random.choosing]
        weights = weights[self.random.choosing]
        squares, old = errors**2, before**2 + 1e-300
        safe = squares[:, focused].max(axis=1) <= old[focused].max()
        # Distant nodes count here at their full size.
        full = weights[~focused] ** -2
        safe &= squares[:, ~focused] @ full <= old[~focused] @ full
        return np.where(safe, np.sqrt(squares[:, focused].sum(axis=1) / old[focused].sum()), np.inf)


def _node_weights(errors: Floats, focused: Booleans) -> Floats:
    """Weigh down the distant nodes, whose large errors would otherwise decide the fit."""
    typical = np.sqrt((errors[focused] ** 2).mean(axis=0)) + 1e-300
    size = np.sqrt((np.minimum(np.abs(errors) / typical, 1e100) ** 2).sum(axis=1) / len(typical))
    return np.where(focused, 1, 0.3 / np.maximum(size, 1))
