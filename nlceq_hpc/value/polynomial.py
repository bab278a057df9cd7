"""A value function that is a polynomial in the states, with coefficients for each Markov regime."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nlceq_hpc.approximation import Approximant, restore
from nlceq_hpc.approximation.grids.scattered import cheapest_terms
from nlceq_hpc.approximation.series.multi_indices import encode, stack
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.model.definition import Model, stem
from nlceq_hpc.steady_state.processes import processes_of

MOST_TERMS = 1100
_DEGREES = (2, 3, 4, 6, 8, 11, 15, 20, 26)
_MOST_LISTED = 2000  # regimes
_MOST_SETS = 12  # of indexed states, whose means are coordinates too


def regime_count(model: Model) -> int:
    """Count the regimes with coefficients of their own. Chains with too many are coordinates."""
    count = math.prod(len(chain.values) for chain in model.chains.values())
    return count if count <= _MOST_LISTED else 1


def own_regimes(model: Model, states: Floats) -> Integers:
    if regime_count(model) == 1:
        return np.zeros(len(states), dtype=int)
    return processes_of(model).regimes(states)


@dataclass(frozen=True)
class Coordinates:
    """Maps states to about [-1, 1]. A state with a `bend` goes in logarithms, well above that size.

    Where there are too many for all their products, the mean of each indexed state is added.
    """

    model: Model
    bends: Floats
    centre: Floats
    radius: Floats

    @classmethod
    def around(cls, model: Model, states: Floats, logs: bool) -> Self:
        size = len(model.continuous_states if regime_count(model) > 1 else model.states)
        least = states[:, :size].min(axis=0)
        bent = logs & (least > 0) & (np.arange(size) < len(model.continuous_states))
        bends = np.where(bent, least / 100, 0)
        values = _bent(states, bends)
        low, high = values.min(axis=0), values.max(axis=0)
        return cls(model, bends, (low + high) / 2, np.where(high > low, (high - low) / 2, 1))

    def __call__(self, states: Floats) -> Floats:
        unit = (_bent(states, self.bends) - self.centre) / self.radius
        means = [unit[:, places].sum(axis=1) / np.sqrt(3 * len(places)) for places in self._sets()]
        # A model with no continuous state still needs a coordinate for its constant.
        return np.column_stack([unit, *means]) if unit.shape[1] else np.zeros((len(states), 1))

    def term_sets(self, most: int) -> Iterator[Integers]:
        """Yield ever more Chebyshev terms, up to about `most`."""
        size = len(self.centre)
        if not self._is_wide():
            yield cheapest_terms(np.ones(max(size, 1)), 1, min(size, 1))
            for degree in _DEGREES if size else ():
                if math.comb(size + degree, size) <= (
                    most if degree > 2 else max(most, MOST_TERMS)
                ):
                    yield cheapest_terms(np.ones(size), 1, degree)
            return
        sets = self._sets()
        means = range(size, size + len(sets))
        terms = [np.zeros((1, 1), dtype=np.int64), _products([(k, -1) for k in range(size)])]
        terms.append(_products([*itertools.combinations_with_replacement(means, 2)]))
        squares = [(k, k) for k in range(len(self.model.continuous_states))]
        alike = (zip(a, b) for a, b in itertools.combinations(sets, 2) if len(a) == len(b))
        for more in map(_products, (squares, [*itertools.chain(*alike)])):
            if sum(map(len, terms)) + len(more) <= MOST_TERMS:
                terms.append(more)
        yield stack(terms)

    def _is_wide(self) -> bool:
        size = len(self.centre)
        return math.comb(size + 2, 2) > MOST_TERMS / 2 or size > len(self.model.continuous_states)

    def _sets(self) -> list[list[int]]:
        places: dict[str, list[int]] = {}
        for k, name in enumerate(self.model.state_names[: len(self.centre) * self._is_wide()]):
            places.setdefault(stem(name), []).append(k)
        return [own for own in places.values() if len(own) > 1][:_MOST_SETS]


def _bent(states: Floats, bends: Floats) -> Floats:
    values, bent = states[:, : len(bends)].copy(), np.flatnonzero(bends)
    values[:, bent] = np.arcsinh(values[:, bent] / bends[bent])
    return values


def _products(pairs: list[tuple[int, int]]) -> Integers:
    """Return the term of each pair of coordinates. A second of -1 is none."""
    places = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    same = places[:, 0] == places[:, 1]
    return encode(np.maximum(places, 0), np.column_stack([1 + same, ~same & (places[:, 1] >= 0)]))


@dataclass(frozen=True)
class ValuePolynomial:
    """`series` has an output for each regime."""

    coordinates: Coordinates
    series: Approximant

    def __call__(self, states: Floats) -> Floats:
        regimes, found = own_regimes(self.coordinates.model, states), np.empty(len(states))
        for regime in np.unique(regimes):
            own = regimes == regime
            found[own] = self.series.select([regime])(self.coordinates(states[own]))[:, 0]
        return found

    def to_arrays(self) -> Arrays:
        own = self.coordinates
        return self.series.to_arrays() | {
            "coordinates": np.stack([own.bends, own.centre, own.radius])
        }

    @classmethod
    def restore(cls, model: Model, arrays: Arrays) -> Self:
        parts = dict(arrays)
        coordinates = Coordinates(model, *parts.pop("coordinates").astype(float))
        series = restore("chebyshev", parts)
        size = coordinates(np.zeros((1, len(model.states)))).shape[1]
        if (series.box.dimensions, series.outputs) != (size, regime_count(model)):
            raise ValueError("the value function does not fit the model")
        return cls(coordinates, series)
