"""Regress what a sparse grid misses, at random nodes, on own states times aggregates."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nlceq_hpc.approximation.adaptive.aggregates.candidate_terms import product_terms
from nlceq_hpc.approximation.adaptive.aggregates.find import (
    Groups,
    find_aggregates,
    group_of_terms,
    likely_owners,
    with_neighbourhoods,
)
from nlceq_hpc.approximation.adaptive.aggregates.fit import Corrected, extended_basis
from nlceq_hpc.approximation.adaptive.aggregates.forward_selection import (
    forward_selection,
    least_squares,
)
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import RandomNodes
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.grids.smolyak import NestedGrid
from nlceq_hpc.approximation.interfaces import checked_values
from nlceq_hpc.approximation.series.basis import Basis
from nlceq_hpc.approximation.series.multi_indices import dimension_of, encode, index_of, stack, tidy
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers
from nlceq_hpc.parallel import Work

_MOST_TERMS = 300
_OUTPUTS_A_BATCH = 8
_NO_TERMS: Integers = np.zeros((0, 1), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class _Design:
    """The aggregates, each output's terms, and whether it does better without the grid's terms
    that span groups. `weights` are those of the random nodes."""

    aggregates: Series
    terms: list[Integers]
    additive: Booleans
    weights: Floats


@dataclass(frozen=True, eq=False)
class AggregateGrid:
    """The nodes of a sparse grid, followed by random ones.

    The first fit of a given number of outputs chooses the terms, of `degree` at most, and finds the
    `aggregates` if none are given. Later fits keep both, so that they are quick. If `linear`,
    any single state may be a term too.
    """

    sparse: NestedGrid
    random: RandomNodes
    groups: Groups
    owners: Integers | None
    work: Work | None = None
    aggregates: Series | None = None
    degree: float = np.inf
    linear: bool = False
    _designs: dict[int, _Design] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"work": None}

    @property
    def box(self) -> Box:
        return self.sparse.box

    @property
    def size(self) -> int:
        return self.sparse.size + self.random.size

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
        terms = stack([_NO_TERMS, *design.terms])
        edges = np.cumsum([0, *map(len, design.terms)])
        regression = self._regression(design.aggregates, points, errors, design.weights)
        basis = extended_basis(design.aggregates, terms)
        task = functools.partial(regression.solve, basis, edges, design.additive)
        work = self.work or Work()
        found = work.gather("regression", task, base.outputs, _OUTPUTS_A_BATCH, quiet=True)
        base.coefficients[np.ix_(spanning, found["kept"] & design.additive)] = 0
        weights = found["weights"][np.arange(_MOST_TERMS) < np.diff(edges)[:, None]]
        return Corrected(base, design.aggregates, terms, edges, weights)

    def _regression(
        self, aggregates: Series, points: Floats, errors: Sequence[Floats], weights: Floats
    ) -> "_Regression":
        extended = np.concatenate([points.T, aggregates(points).T]).T
        roles = self.random.fitting, self.random.choosing, self.random.focused
        return _Regression(extended, errors, weights, *roles)

    def _design(self, base: Series, points: Floats, errors: Sequence[Floats]) -> _Design:
        owners, focused = self.owners, self.random.focused
        if owners is None or len(owners) != base.outputs:
            owners = likely_owners(base, self.groups)
        aggregates = self.aggregates or find_aggregates(base, self.groups, owners, points[focused])
        local: dict[int, int] = {}
        if not self.aggregates:
            aggregates, local = with_neighbourhoods(
                aggregates, base, self.groups, owners, points[focused]
            )
        weights = _node_weights(errors[-1], focused)
        candidates = _Candidates(aggregates, local, self.groups, self.degree, self.linear)
        regression = self._regression(aggregates, points, errors, weights)
        batches = [
            (owner, outputs[first : first + _OUTPUTS_A_BATCH])
            for owner in np.unique(owners).tolist()
            for outputs in [np.flatnonzero(owners == owner).tolist()]
            for first in range(0, len(outputs), _OUTPUTS_A_BATCH)
        ]
        chosen, additive = [_NO_TERMS] * base.outputs, np.zeros(base.outputs, dtype=bool)
        task = functools.partial(regression.choose, candidates)
        for index, found in (self.work or Work()).map("choice of terms", task, batches, quiet=True):
            outputs = batches[index][1]
            additive[outputs] = found["additive"]
            for output in outputs:
                chosen[output] = found[f"terms {output}"]
        return _Design(aggregates, chosen, additive, weights)


@dataclass(frozen=True, eq=False)
class _Candidates:
    aggregates: Series
    local: dict[int, int]
    groups: Groups
    degree: float
    linear: bool

    def __call__(self, owner: int) -> Basis:
        own = np.array(self.groups[owner] if owner >= 0 else [], dtype=np.int64)
        terms, first = self._products(own), self.aggregates.box.dimensions
        if owner in self.local:  # its neighbourhood counts as one more state of its own
            more = self._products(np.append(own, first + self.local[owner]))
            terms = stack(
                [terms, more[(dimension_of(more) == first + self.local[owner]).any(axis=1)]]
            )
        if self.linear:
            others = np.setdiff1d(np.arange(self.aggregates.box.dimensions), own)[:, None]
            terms = stack([terms, encode(others, np.ones_like(others))])
        return extended_basis(self.aggregates, terms)

    def _products(self, own: Integers) -> Integers:
        count = self.aggregates.outputs - len(self.local)
        terms = product_terms(len(own), count)
        terms = terms[index_of(terms).sum(axis=1) <= self.degree]
        variables = np.r_[own, self.aggregates.box.dimensions + np.arange(count), 0]
        return tidy(encode(variables[dimension_of(terms)], index_of(terms)))


@dataclass(frozen=True, eq=False)
class _Regression:
    """The tasks of the ranks. `extended` is (nodes, states and aggregates).

    `errors` (nodes, outputs) are the sparse grid's, and then those without its spanning terms.
    """

    extended: Floats
    errors: Sequence[Floats]
    weights: Floats
    fitting: slice
    choosing: slice
    focused: Booleans

    def choose(self, candidates: _Candidates, batch: tuple[int, list[int]]) -> Arrays:
        """Choose the terms of some outputs that have one owner."""
        basis, fitting, choosing = candidates(batch[0]), self.fitting, self.choosing
        features = basis.expand(self.extended, slice(None)) * self.weights
        gram = features[:, fitting] @ features[:, fitting].T
        found: Arrays = {"additive": np.zeros(len(batch[1]), dtype=bool)}
        for place, output in enumerate(batch[1]):
            best, found[f"terms {output}"] = 1.0, _NO_TERMS
            for variant, error in enumerate(self.errors):
                target = error[:, output] * self.weights
                order, left = forward_selection(
                    gram,
                    features[:, fitting] @ target[fitting],
                    features[:, choosing],
                    target[choosing],
                    min(_MOST_TERMS, fitting.stop // 4),
                )
                gains = self._gains(left, output)
                # Of fits that are nearly as good as the best, the shortest is the safest.
                count = int(np.argmax(gains <= 1.02 * gains.min()))
                if gains[count] < best:
                    best, found[f"terms {output}"] = gains[count], basis.terms[order[:count]]
                    found["additive"][place] = variant
        return found

    def solve(
        self, basis: Basis, edges: Integers, additive: Booleans, span: tuple[int, int]
    ) -> Arrays:
        """Fit a range of outputs on their chosen terms. A fit that gains nothing is not `kept`."""
        count = span[1] - span[0]
        weights, kept = np.zeros((count, _MOST_TERMS)), np.zeros(count, dtype=bool)
        for place, output in enumerate(range(*span)):
            features = basis.expand(self.extended, slice(*edges[output : output + 2]))
            features = features * self.weights
            target = self.errors[int(additive[output])][:, output] * self.weights
            solution = least_squares(features[:, self.fitting], target[self.fitting])
            left = target[self.choosing] - solution @ features[:, self.choosing]
            if self._gains(left[None], output)[0] < 1:
                weights[place, : len(solution)], kept[place] = solution, True
        return {"weights": weights, "kept": kept}

    def _gains(self, errors: Floats, output: int) -> Floats:
        """Return the size of each row of held-out errors, relative to the sparse grid's.

        It is infinite for a row that is worse at its worst, or worse away from the focus.
        """
        focused, weights = self.focused[self.choosing], self.weights[self.choosing]
        squares, old = errors**2, (self.errors[0][self.choosing, output] * weights) ** 2 + 1e-300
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
