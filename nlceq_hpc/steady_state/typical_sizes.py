"""Find how large each variable typically is, also where its value is zero.

No step compares numbers of different units, so the sizes change with a model's units, and with
nothing else. A variable takes its size from the terms of the equation that determines it, or
failing that, from the least change in it that would upset another equation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.processes import law_slopes

# A value below this share of the terms that determine it is what is left when they cancel.
_CANCELLED = 1e-4
_MOST_ROUNDS = 200
# The size given to a kink's side whose terms are all zero. Such a side sizes nothing.
VANISHED = 1e-100


@dataclass(frozen=True)
class Slopes:
    """The sizes of a Jacobian's entries. Its first columns are as many as its `equations`."""

    rows: Integers
    columns: Integers
    values: Floats
    equations: int

    def __getitem__(self, kept: Booleans) -> "Slopes":
        return Slopes(self.rows[kept], self.columns[kept], self.values[kept], self.equations)

    def largest_terms(self, sizes: Floats) -> Floats:
        largest = np.zeros(self.equations)
        np.maximum.at(largest, self.rows, self.values * sizes[self.columns])
        return largest

    def matched(self) -> Booleans:
        """Pick an entry in each row and column, with the largest product, which units cannot alter."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        size = self.equations
        own, spare = self[self.columns < size], np.arange(size)
        # Whole numbers keep the search from cycling. An equation may stay single, at a great cost.
        costs = np.r_[np.rint(1000 * (800 - np.log(own.values))), np.full(size, 1e8)]
        places = np.r_[own.rows, spare], np.r_[own.columns, size + spare]
        chosen = min_weight_full_bipartite_matching(csr_array((costs, places), (size, 2 * size)))[1]
        return (chosen[self.rows] == self.columns) & (self.columns < size)


def are_ordinary(values: Floats) -> bool:
    """Whether all are near one. None can then pass for zero, and a wide model saves much work."""
    return bool(((np.abs(values) > 1e-2) & (np.abs(values) < 1e2)).all())


def typical_sizes(
    values: Floats,
    spreads: Floats,
    positive: Booleans,
    slopes: Slopes,
    paired: Booleans,
    bulk: Callable[[Floats], Floats],
) -> tuple[Floats, Booleans]:
    """Return the sizes, and which values are zero beside them.

    `spreads` are known movements, or zero. `paired` marks the complementarities, of which only
    the side that holds has slopes. `bulk` gives each equation's largest term, from the least sizes
    of the variables.
    """
    values = np.abs(values)
    pivots = slopes[slopes.matched() & ~(paired[slopes.rows] & (slopes.values > 1e-10 / VANISHED))]

    def spread(sizes: Floats, open_: Booleans, least: Floats) -> Floats:
        moved = pivots[open_[pivots.columns]]
        if not len(moved.rows):
            return sizes
        terms = bulk(least) * ~paired
        for _ in range(_MOST_ROUNDS):
            reach = np.maximum(slopes.largest_terms(sizes), terms)[moved.rows] / moved.values
            grown = (reach > 1.01 * sizes[moved.columns]) & (reach < 1e300)
            if not grown.any():
                break
            sizes[moved.columns[grown]] = reach[grown]
        return sizes

    reach = spread(np.maximum(values, spreads), ~positive, 0 * values)
    zero = (values == 0) | ((values < _CANCELLED * reach) & ~positive)
    sizes, open_ = np.where(zero, spreads, values), zero
    for _ in range(_MOST_ROUNDS):
        sizes, count = spread(sizes, open_, sizes), open_.sum()
        open_ = sizes == 0
        if not open_.any():
            break
        if open_.sum() < count:  # a product of zeros has a size once its factors do
            continue
        terms = np.maximum(slopes.largest_terms(sizes), bulk(sizes))
        felt = slopes[open_[slopes.columns] & (terms * ~paired > 0)[slopes.rows]]
        upsetting = np.full(len(sizes), np.inf)
        np.minimum.at(upsetting, felt.columns, terms[felt.rows] / felt.values)
        if not (upsetting < np.inf).any():  # nothing in the model gives these a size
            upsetting[np.flatnonzero(open_)[-1]] = 1.0
        sizes = np.where(upsetting < np.inf, upsetting, sizes)
        open_ = sizes == 0
    return np.where(sizes > 0, sizes, 1.0), zero


def known_spreads(model: Model, exogenous: Floats) -> Floats:
    """Return roughly how far the model says that each variable, then exogenous state, moves."""
    first, scenario = len(model.variables), model.scenario
    spreads = np.zeros(first + len(exogenous))
    places = [*model.carried, *range(first, len(spreads))]
    for place, state in zip(places, model.states):
        if state.chain:
            spreads[place] = np.ptp(state.chain.values) / 2
        elif state.domain:
            spreads[place] = np.ptp(state.domain) / 4
        if scenario and not spreads[place]:
            spreads[place] = abs(scenario.initial.get(state.name, 0.0))
    if not len(exogenous):
        return spreads
    shocks = dict(zip(model.shocks, model.deviations))
    if scenario:
        dated = [(name, value) for name, _, value in scenario.shocks]
        for name, value in (*dated, *scenario.permanent.items()):
            shocks[name] = max(shocks[name], abs(value))
    persistence, loading = (
        np.nan_to_num(np.abs(s), posinf=0) for s in law_slopes(model, exogenous)
    )
    amplified = 1 / np.sqrt(np.maximum(1 - np.diag(persistence) ** 2, 0.01))
    moved = np.sqrt(loading**2 @ np.square([*shocks.values()])) * amplified
    moved = np.where(moved > 0, moved, spreads[first:])
    while (passed := np.where(moved > 0, 0, persistence @ moved * amplified)).any():
        moved += passed
    spreads[first:] = moved
    return spreads
