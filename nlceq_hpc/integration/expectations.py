"""Expectations over tomorrow's shocks and Markov regimes, under a policy."""

from collections.abc import Iterator, Sequence

import numpy as np

from nlceq_hpc.approximation import Box, Quadrature, gauss_hermite, monomial, monte_carlo
from nlceq_hpc.approximation.series.series import Collapsed
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.substitution import Substituted
from nlceq_hpc.kernels.tape.two_stage import Staged, StagedLaws
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import LEAD, Expr, symbol, variable
from nlceq_hpc.policies.base import Policy, Tomorrow
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

# Draws times variables in one pass, which stays in the cache; a single point may take more.
_PASS, _PASS_OF_ONE = 400_000, 1_200_000
_GROUPS = 20
_MANY = 100  # draws, or variables with leads
_FEW_VALUES = 50_000


class Draws:
    """A quadrature rule as shocks (draws, shocks), and weights (groups, draws).

    Each group is an estimate of its own, so their spread gives Monte Carlo's standard error.
    """

    def __init__(self, model: Model, rule: Quadrature, groups: int = 1) -> None:
        self.rule = rule
        self.shocks = (processes_of(model).loading @ rule.nodes.T).T
        pairs = len(rule.weights) // 2
        groups = max(1, min(groups, pairs))
        self.random = groups > 1
        group = np.minimum(np.arange(len(rule.weights)) // 2 * groups // max(pairs, 1), groups - 1)
        self.weights = (group == np.arange(groups)[:, None]) * rule.weights
        self.shares = self.weights.sum(axis=1)
        self.weights /= self.shares[:, None]

    def __len__(self) -> int:
        return len(self.shocks)


def resolve_rule(model: Model, rule: str, nodes: int | None) -> tuple[str, int]:
    """Return a rule other than "auto", and the Gauss-Hermite nodes for each shock."""
    shocks = processes_of(model).loading.shape[1]
    if rule == "auto":
        rule = "gauss-hermite" if shocks <= 3 else "monomial"
    return rule, nodes or (15 if shocks <= 1 else 7)


def quadrature(
    model: Model, rule: str = "auto", nodes: int | None = None, draws: int = 1000, seed: int = 0
) -> Draws:
    shocks = processes_of(model).loading.shape[1]
    rule, nodes = resolve_rule(model, rule, nodes)
    if rule == "monte-carlo":
        return Draws(model, monte_carlo(shocks, draws, seed), _GROUPS)
    if rule == "gauss-hermite":
        return Draws(model, gauss_hermite(shocks, nodes))
    return Draws(model, monomial(shocks, 5 if rule == "monomial5" else 3))


class Expectations:
    """Takes the expectations of `integrands`, which may use today's and tomorrow's symbols.

    Say `often` if it will serve many points. A wide model's integrands are then compiled for
    any rule of many draws, which takes a few tenths of a second, and not only for random ones.
    """

    def __init__(
        self, model: Model, steady: SteadyState, integrands: Sequence[Expr], often: bool = False
    ) -> None:
        self.count, self._model, self._often = len(integrands), model, often
        self._columns = sorted(model.position[item.name] for item in symbols(integrands, LEAD))
        continuous = [state for state in model.exogenous_states if state.law]
        states, exogenous = [state.symbol for state in model.states], model.dated_exogenous(1)
        tomorrow = [[variable(model.variable_names[k], 1) for k in self._columns]]
        tomorrow += [exogenous[: len(continuous)], exogenous[len(continuous) :]]
        constants = steady.constants(model)
        self._integrands = Staged(integrands, [states, model.dated(0)], tomorrow, constants)
        shocks = [symbol("shock", name) for name in model.shocks]
        self._laws = StagedLaws([s.law for s in continuous if s.law], states, shocks, constants)
        self._substituted = Substituted(self._integrands.formulas, self._laws.formulas, constants)

    def __call__(
        self, policy: Policy, draws: Draws, states: Floats, today: Floats, domain: Box | None = None
    ) -> tuple[Floats, Floats]:
        """Return (points, groups, integrands), and each point's chance of leaving `domain`."""
        result = np.zeros((len(states), len(draws.weights), self.count))
        outside = np.zeros(len(states))
        if not self.count:
            return result, outside
        for regime, rows, chance, tomorrow in policy.successors(
            states, today, self._columns, draws.random
        ):
            levels = policy.processes.levels[regime]
            means, left = self._sum(tomorrow, levels, draws, states[rows], today[rows], domain)
            result[rows] += chance[:, None, None] * means
            outside[rows] += chance * left
        return result, outside

    def prepare(self, policy: Policy, draws: Draws, state: Floats) -> None:
        """Compile what these draws will need, before other ranks are sent this object."""
        if len(self._columns) >= _MANY and self._worth_compiling(draws):
            tomorrow = policy.ahead(policy(state[None]), 0, self._columns)
            if isinstance(tomorrow, Collapsed) and (fit := tomorrow.compressed):
                self._substituted(fit)

    def _worth_compiling(self, draws: Draws) -> bool:
        return len(draws) >= _MANY and (draws.random or self._often)

    def _sum(
        self,
        tomorrow: Tomorrow,
        levels: Floats,
        draws: Draws,
        states: Floats,
        today: Floats,
        domain: Box | None,
    ) -> tuple[Floats, Floats]:
        prepared = self._integrands.prepare(states, today)
        laws = self._laws.prepare(states)
        drawn = self._laws.draw(draws.shocks)
        fit = (
            tomorrow.compressed
            if self._worth_compiling(draws) and isinstance(tomorrow, Collapsed)
            else None
        )
        if fit and (compiled := self._substituted(fit)):
            assert isinstance(tomorrow, Collapsed)
            constant_terms = tomorrow.levels(fit, self._laws.finish(laws, drawn[0]))
            chains = np.tile(levels, (len(states), 1))
            numbers = np.hstack([prepared, constant_terms, laws, chains])
            means = compiled(numbers, drawn, draws.weights)
        else:
            means = np.zeros((len(states), len(draws.weights), self.count))
            for rows, some in self._passes(len(states), len(draws)):
                exogenous = self._laws.finish(laws[rows, None], drawn[some])
                variables = tomorrow(rows, exogenous)
                values = self._integrands.finish(prepared[rows, None], variables, exogenous, levels)
                by_integrand = values.transpose(2, 0, 1).reshape(-1, values.shape[1])
                flat = _weighted(by_integrand, draws.weights[:, some])
                means[rows] += flat.reshape(self.count, len(values), -1).transpose(1, 2, 0)
        if not domain:
            return means, np.zeros(len(states))
        return means, self._leaving(domain, draws, today[:, self._model.carried], laws, drawn)

    def _passes(self, points: int, draws: int) -> Iterator[tuple[slice, slice]]:
        size = len(self._model.variables)
        step = max(1, max(256, _PASS // size) // draws)
        width = _even_part(draws, max(256, _PASS_OF_ONE // size))
        for begin in range(0, draws, width):
            for start in range(0, points, step):
                yield slice(start, min(start + step, points)), slice(begin, begin + width)

    def _leaving(
        self, domain: Box, draws: Draws, carried: Floats, laws: Floats, drawn: Floats
    ) -> Floats:
        """Return each point's chance of leaving the domain. Of random draws, some will do."""
        chances = draws.shares @ draws.weights
        if draws.random:
            chances = chances[
                : _even_part(len(draws), max(256, _PASS // len(self._model.variables)))
            ]
            chances, drawn = chances / chances.sum(), drawn[: len(chances)]
        outside, doubtful = np.zeros(len(laws)), np.arange(len(laws))
        if type(domain) is Box and (ends := self._laws.extremes(laws[:, None], drawn)) is not None:
            doubtful = np.flatnonzero(~domain.contains_draws(carried, ends).all(axis=1))
        for some_points, some in self._passes(len(doubtful), len(chances)):
            rows = doubtful[some_points]
            exogenous = self._laws.finish(laws[rows, None], drawn[some])
            outside[rows] += ~domain.contains_draws(carried[rows], exogenous) @ chances[some]
        return np.clip(outside, 0, 1)


def _even_part(count: int, most: int) -> int:
    """Return the length of nearly equal parts of about `most` at most, in whole vectors."""
    return -(-count // (8 * -(-count // most))) * 8


def _weighted(values: Floats, weights: Floats) -> Floats:
    """Return `values @ weights.T`, where each row of weights is zero outside one run of draws."""
    if len(weights) == 1 or values.size < _FEW_VALUES:
        return values @ weights.T
    used = weights != 0
    starts, stops = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    sums = np.zeros((len(weights), len(values)))
    for group in np.flatnonzero(used.any(axis=1)).tolist():
        run = slice(starts[group], stops[group])
        np.matmul(values[:, run], weights[group, run], out=sums[group])
    return sums.T
