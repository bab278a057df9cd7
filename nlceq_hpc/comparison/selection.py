"""Choose the few variables, states and shocks that stand for a model in a table or a figure."""

import collections
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlceq_hpc.accuracy.sample_points import BURN
from nlceq_hpc.analysis.columns import binding_tests
from nlceq_hpc.analysis.long_run.chains import drawn_levels
from nlceq_hpc.analysis.long_run.responses import in_a_regime, usual_start
from nlceq_hpc.analysis.simulation import Histories, Simulation, date_column
from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model, stem
from nlceq_hpc.model.expressions import VARIABLE
from nlceq_hpc.runtime.turns import collected
from nlceq_hpc.solution.solution import Solution

MOST_VARIABLES = 6


def one_of_each(names: Iterable[str]) -> list[str]:
    """Keep the first of each family: `c[1]` of `c[1]`, `c[2]`, or `c_1` of more than three such."""
    families = {name: re.sub(r"\d+(?!\))", "#", stem(name)) for name in names}
    sizes = collections.Counter(families.values())
    firsts: dict[str, str] = {}
    for name, family in families.items():
        firsts.setdefault(family if sizes[family] > 3 else stem(name), name)
    return list(firsts.values())


def main_variables(model: Model) -> list[str]:
    """Outputs come first, then controls, tomorrow's states, and the multipliers of bounds."""
    roles = {v.name: v.role for v in model.variables if not v.name.startswith("_")}
    tests = binding_tests(model)
    controls = [name for name, role in roles.items() if role == "control"]
    later = [name for name, role in roles.items() if role == "next"]
    # A plain bound's multiplier, such as `c.lower`, is mostly zero.
    multipliers = [n for n in tests if roles.get(n) == "multiplier" and "." not in n]
    outputs = one_of_each(item.name for item in model.outputs)
    ranked = one_of_each([*outputs[:3], *controls, *later, *multipliers, *outputs[3:]])
    if model.dynare and (asked := [name for name in model.dynare.shown if name in controls]):
        ranked = asked
    # Of too many, keep those that a kink acts on, since a linear solution errs most there.
    kinked = [e.residual for e in model.equations if e.name in tests and not model.planner]
    first = {*ranked[:2], *(item.name for item in symbols(kinked, VARIABLE))}
    kept = sorted(ranked, key=lambda name: name not in first)[:MOST_VARIABLES]
    return [name for name in ranked if name in kept]


def main_states(model: Model) -> list[str]:
    """Return two continuous states: if there are both kinds, an endogenous and an exogenous one."""
    endogenous = [state.name for state in model.endogenous_states]
    exogenous = [state.name for state in model.exogenous_states if state.law]
    order = [*endogenous[:1], *exogenous[:1], *one_of_each(endogenous + exogenous)]
    return list(dict.fromkeys([*order, *endogenous, *exogenous]))[:2]


def main_shocks(solution: Solution) -> list[str]:
    """Pass over the shocks that move nothing, as when a parameter scales them to zero."""
    model, policy = solution.model, solution.policy
    shocks = np.vstack([np.zeros(len(model.shocks)), np.diag(model.deviations)])
    after = policy.processes.advance(np.tile(policy.steady.exogenous, (len(shocks), 1)), shocks)
    moving = [name for name, row in zip(model.shocks, after[1:]) if (row != after[0]).any()]
    chains = [
        name
        for name, chain in model.chains.items()
        if len(chain.values) > 1 and chain.final is None
    ]
    return one_of_each([*moving, *chains])[:2]


def shared_model(solutions: Sequence[Solution]) -> Model:
    """Return the solutions' model, with only the error measures that they all have."""
    first, *others = (solution.model for solution in solutions)
    shared = tuple(item for item in first.errors if all(item in other.errors for other in others))
    return first if shared == first.errors else replace(first, errors=shared)


def shared_test_domain(solutions: Sequence[Solution]) -> Box:
    # Slanted domains of one model share their centre and axes, and differ only in scale.
    if slanted := [item.test for item in solutions if isinstance(item.test, SlantedBox)]:
        return min(slanted, key=lambda box: np.log(box.radius).sum())
    lower = np.max([solution.test.lower for solution in solutions], axis=0)
    upper = np.min([solution.test.upper for solution in solutions], axis=0)
    for place in np.flatnonzero(lower >= upper):
        name = solutions[0].states[place]
        raise InputError(f'the solutions\' test domains have no value of "{name}" in common')
    return Box(lower, upper)


def resting_state(solution: Solution, box: Box) -> Floats:
    """Return the steady state, or without one in the fitted domain, a typical state.

    That is the mean of those that the policy visits, or else the middle of `box`.
    """
    model, steady = solution.model, solution.policy.steady
    state, values = steady.states(model), [np.array(c.values) for c in model.chains.values()]
    regime = [own[np.abs(own - x).argmin()] for own, x in zip(values, state[box.dimensions :])]
    inside = solution.domain.contains(state[: box.dimensions])
    known = solution.policy.visited
    if known is not None and date_column(model) is not None:  # a typical state, at the first date
        return np.r_[
            known.mean(axis=0)[: box.dimensions], usual_start(solution.policy)[box.dimensions :]
        ]
    if known is not None and not (inside and np.array_equal(usual_start(solution.policy), state)):
        return in_a_regime(solution.policy, known.mean(axis=0))[0]
    if steady.failure:
        return np.r_[box.centre, [own[0] for own in values]]
    if not inside:
        return np.r_[box.centre, regime]
    return np.r_[state[: box.dimensions], regime]


@dataclass(frozen=True)
class Experiment:
    """The histories that every solution of one model is put through, with the same shocks."""

    starts: Floats
    histories: int
    periods: int
    burn: int
    seed: int

    @classmethod
    def suiting(cls, solutions: Sequence[Solution], rest: Floats, seed: int) -> Self:
        """With nowhere to settle, as in a transition or a life cycle, no period is dropped."""
        policy, model = solutions[0].policy, solutions[0].model
        count = int(np.clip(8000 // (len(model.states) + len(model.variables)), 4, 64))
        known = next((s.policy.visited for s in solutions if s.policy.visited is not None), None)
        if (dates := date_column(model)) is not None:
            final = len(model.chains[model.state_names[dates]].values)
            periods = final if policy.last_period is not None else max(2 * final, 100)
            # The other chains start in their long-run distribution.
            starts = np.tile(usual_start(policy), (8 * count, 1))
            drawn = drawn_levels(model, len(starts), np.random.default_rng(seed))
            starts[:, len(model.continuous_states) :], starts[:, dates] = drawn, 0
            return cls(starts, len(starts), periods, 0, seed)
        periods, burn = (100, 0) if policy.steady.failure and known is None else (500, BURN)
        if known is None:
            return cls(rest[None], count, periods, burn, seed)
        return cls(np.random.default_rng(seed).choice(known, count), count, periods, burn, seed)

    def run(self, solution: Solution) -> Simulation:
        if not main_shocks(solution) and self.burn:
            raise InputError("the model has no shocks, so it stays at its steady state")
        task = Histories(solution.policy, self.starts, self.periods, self.burn, self.seed)
        found = task((0, self.histories))
        with collected(NlceqWarning):  # callers show `outside` themselves
            return Simulation(solution.policy, found["states"], found["variables"], solution.domain)
