"""Write a model's expectations as functions of the end-of-period (post-decision) state.

Stored solutions hold fits of these terms, so a change to them needs a new format version.
"""

import functools
from collections import Counter
from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.expansions.first_order import STABLE
from nlceq_hpc.model.calculus import evaluate, gradient, substitute, symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    EXOGENOUS_NOW,
    FUTURE,
    KINK,
    LAG,
    NOW,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    exogenous,
    variable,
)
from nlceq_hpc.period.caching import once_each
from nlceq_hpc.period.expected_terms import expected_terms
from nlceq_hpc.steady_state.equations import dated_symbols
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState


class PostDecision:
    """The expected `terms`, and what they depend on.

    `arguments` are today's symbols that they are fitted on, found in the `columns` of a row of
    states and then variables. `active` marks the states that feed back into the model. Regimes
    with the same future share a fit: `groups` gives each regime its number.
    """

    def __init__(self, model: Model, steady: SteadyState) -> None:
        laws = {s.name: s.law for s in model.exogenous_states if s.law}
        read = symbols(_feeding_back(model, steady), LAG | EXOGENOUS)
        felt = {item.name for item in read if item.op == "exogenous"}
        remembered: set[str] = set()
        while new := _exogenous_in([laws[name] for name in felt & set(laws)]) - remembered:
            remembered, felt = remembered | new, felt | new
        settled = {variable(item.name) for item in read if item.op == "variable"}
        settled |= {exogenous(name) for name in remembered}
        derived = _following_from(model, settled)
        terms = expected_terms(model, True, frozenset({*settled, *derived}))
        self.terms = replace(terms, integrands=substitute(terms.integrands, derived))
        # What cannot be factored out of an expectation is one more argument of it.
        settled |= set(symbols(self.terms.integrands, LAG | NOW | EXOGENOUS_NOW))
        row = [*(state.symbol for state in model.states), *model.dated(0)]
        chains = [exogenous(name) for name in model.chains]
        size = len(model.states)
        order = [*range(size, len(row)), *range(size)]
        self.columns = [k for k in order if row[k] in settled and row[k] not in chains]
        self.arguments = [row[k] for k in self.columns]
        self.decided = [k - size for k in self.columns if k >= size]
        self.active = np.array(
            [s.symbol in read or s.name in felt for s in model.states], dtype=bool
        )

        places = enumerate(model.chains.values(), -len(chains))
        self._final = [(k, chain.values[-1]) for k, chain in places if chain.final]
        self.chains_felt = np.array([item in settled for item in chains], dtype=bool)
        self._processes = processes_of(model)

    @property
    def levels_felt(self) -> Floats:
        return self._processes.levels * self.chains_felt

    @functools.cached_property
    def groups(self) -> Integers:
        keys = [row.tobytes() for row in np.hstack([self._processes.transition, self.levels_felt])]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        return np.array([numbers[key] for key in keys])

    @property
    def examples(self) -> Integers:
        return np.unique(self.groups, return_index=True)[1]

    def has_future(self, states: Floats) -> Booleans:
        """Mark the rows that are not at a final date. Their last columns are the chains'."""
        going_on = np.ones(len(states), dtype=bool)
        for column, date in self._final:
            going_on &= states[:, column] < date - 0.5
        return going_on

    def at(self, states: Floats, variables: Floats) -> Floats:
        """Map (points, states) and (points, variables) to (points, arguments)."""
        given = self.columns[len(self.decided) :]
        return np.concatenate([variables.T[self.decided], states.T[given]]).T


post_decision = once_each(PostDecision)


def _following_from(model: Model, settled: set[Expr]) -> dict[Expr, Expr]:
    """Find the variables that one equation gives from the settled symbols, as it gives a sum."""
    formulas = {}
    for residual in (item.residual for item in model.equations):
        others = [item for item in symbols([residual], VARYING) if item not in settled]
        if len(others) == 1 and others[0].flags & NOW and not residual.flags & KINK:
            slope = gradient(residual, NOW).get(others[0], ZERO)
            if slope.op == "const" and slope.value:
                formulas[others[0]] = -substitute([residual], {others[0]: ZERO})[0] / slope
    return formulas


def _exogenous_in(roots: list[Expr]) -> set[str]:
    return {item.name for item in symbols(roots, EXOGENOUS_NOW)}


def _feeding_back(model: Model, steady: SteadyState) -> list[Expr]:
    """Drop the equations that only report something, such as a growth rate or a price level."""
    uses = {e.residual: {s.name for s in symbols([e.residual], VARIABLE)} for e in model.equations}
    values = steady.constants(model)
    for group, point in zip(dated_symbols(model), steady.point):
        values |= dict(zip(group, point))

    def reports(residual: Expr, counts: Counter[str]) -> bool:
        own = [item for item in symbols([residual], NOW) if counts[item.name] == 1]
        if len(own) != 1 or residual.flags & FUTURE:
            return False
        slopes = gradient(residual, NOW | LAG)
        if (lag := variable(own[0].name, -1)) not in slopes:
            return True
        # A debt that would explode by itself must act on the rest, though no equation shows it.
        now, before = np.abs(evaluate([slopes.get(own[0], ZERO), slopes[lag]], values))
        return not steady.failure and bool(before <= STABLE * now)

    while True:
        counts = Counter(name for used in uses.values() for name in used)
        if not (last := [residual for residual in uses if reports(residual, counts)]):
            return list(uses)
        for residual in last:
            del uses[residual]
