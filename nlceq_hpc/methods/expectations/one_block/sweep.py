"""One step back in time: the expected terms at some nodes, if tomorrow follows a given rule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.arrays import Arrays, Floats, Integers, finite
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import LEAD, exogenous
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit
from nlceq_hpc.policies.iterated.period import PeriodSolver
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

Rule = Callable[[Floats], Floats]
"""Maps (points, states) to (points, variables), with NaN where it has no answer."""

_LOST = 2e-4  # the chance of draws without a solution that a node may ignore


@dataclass(frozen=True)
class Links:
    """The distinct ways from some groups of regimes into tomorrow.

    A link has the chains' `levels` today, as far as they matter, and tomorrow's regime. `mix`
    (groups, links) holds the chances.
    """

    levels: Floats
    regimes: Integers
    mix: Floats

    def expect(self, by_link: Floats) -> Floats:
        """Map (nodes, links, terms) to (groups, nodes, terms). NaN spreads only with a chance."""
        failed = ~finite(by_link)
        found = np.tensordot(self.mix, np.where(failed[:, :, None], 0.0, by_link), (1, 1))
        found[(self.mix > 0) @ failed.T] = np.nan
        return found


class ExpectationOperator:
    """It can be sent to other ranks. States that feed back into nothing stay at `usual`."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        form, self.processes = post_decision(model, steady), processes_of(model)
        self.solver, self.usual = PeriodSolver(model, steady), steady.states(model)
        self.groups, self.terms = form.groups, len(form.terms.symbols)
        self._examples, self._levels_felt = form.examples, form.levels_felt
        self._columns, self._decided, self._carried = form.columns, form.decided, model.carried
        self._size = len(model.variables)
        slopes = {
            (term, model.position[by.name]): slope
            for term, integrand in enumerate(form.terms.integrands)
            for by, slope in gradient(integrand, LEAD).items()
        }
        self._entries = list(slopes)
        chains = [exogenous(name) for name in model.chains]
        inputs = [form.arguments, chains, model.dated(1), model.dated_exogenous(1)]
        self._integrands = Program(
            [*form.terms.integrands, *slopes.values()], inputs, steady.constants(model)
        )

    def links(self, groups: Integers | None = None) -> Links:
        examples = self._examples if groups is None else self._examples[groups]
        chances, levels = self.processes.transition[examples], self._levels_felt[examples]
        rows, regimes = np.nonzero(chances)
        found, link = np.unique(
            np.column_stack([regimes, levels[rows]]), axis=0, return_inverse=True
        )
        mix = np.zeros((len(examples), len(found)))
        mix[rows, link.ravel()] = chances[rows, regimes]
        return Links(found[:, 1:], found[:, 0].astype(int), mix)

    def tomorrows(self, rule: Quadrature) -> int:
        """Count the periods that a sweep solves for each node."""
        return len(self.links().regimes) * len(rule.weights)

    def run(self, task: "Sweep", work: Work) -> Arrays:
        size = max(self.solver.at_once // (len(task.links.regimes) * len(task.rule.weights)), 1)
        return work.gather("risk", task, len(task.nodes), size, save=False, quiet=True)

    def successors(self, nodes: Floats, links: Links, rule: Quadrature) -> Floats:
        """Return tomorrow's states, (states, links, nodes, draws)."""
        size, first, count = len(self.usual), len(self._carried), self.processes.continuous
        states = np.empty((size, len(links.regimes), len(nodes), len(rule.weights)))
        row = np.tile(np.r_[self.usual, np.zeros(self._size)], (len(nodes), 1))
        row[:, size + np.array(self._carried, dtype=int)] = self.usual[:first]
        row[:, self._columns] = nodes
        states[:first] = row[:, size:][:, self._carried].T[:, None, :, None]
        shocks = rule.nodes @ self.processes.loading.T
        for link, (levels, regime) in enumerate(zip(links.levels, links.regimes)):
            row[:, first + count : size] = levels
            moved = self.processes.advance(row[:, None, first:size], shocks)
            states[first : first + count, link] = moved.transpose(2, 0, 1)
            states[first + count :, link] = self.processes.levels[regime][:, None, None]
        return states

    def integrands(self, nodes: Floats, links: Links, states: Floats, variables: Floats) -> Floats:
        """Return the integrands and then their slopes, for `successors` and flat `variables`."""
        shape = states.shape[1:]
        flat = shape[0] * shape[1], shape[2]
        today = (
            np.tile(nodes, (shape[0], 1))[:, None],
            links.levels.repeat(shape[1], axis=0)[:, None],
        )
        later = variables.T, states[len(self._carried) :]
        found = self._integrands(
            *today, *(a.reshape(len(a), *flat).transpose(1, 2, 0) for a in later)
        )
        return found.transpose(2, 0, 1).reshape(-1, *shape)

    def reactions(
        self, fit: ExpectedFit, states: Floats, groups: Integers, variables: Floats, slopes: Floats
    ) -> tuple[Floats, Floats]:
        """Return where tomorrow reads the fit, and the integrands' derivatives by what it reads.

        These are (arguments, points) in unit coordinates, and (integrands, terms, points).
        """
        given = self._columns[len(self._decided) :]
        unit = fit.frame.to_unit(np.concatenate([variables.T[self._decided], states.T[given]]).T)
        responses = self.solver.responses(fit, states, groups, variables)
        found = np.zeros((self.terms, self.terms, len(states)))
        for (term, column), slope in zip(self._entries, slopes):
            found[term] += slope * responses[:, column]
        return unit.T, found


@dataclass(frozen=True)
class Sweep:
    """A task for a range of `nodes` (nodes, arguments). Its results are (nodes, links, ...).

    Tomorrow follows a rule, or solves its period under a fit, from `guess` or from `anchors`.
    """

    operator: ExpectationOperator
    nodes: Floats
    links: Links
    rule: Quadrature
    tomorrow: Rule | ExpectedFit
    anchors: Anchors | None = None
    guess: Floats | None = None
    linearised: bool = False

    def __call__(self, span: tuple[int, int]) -> Arrays:
        operator, nodes, fit = self.operator, self.nodes[slice(*span)], self.tomorrow
        successors = operator.successors(nodes, self.links, self.rule)
        shape = successors.shape[1:]
        states = successors.reshape(len(successors), np.prod(shape)).T
        groups = operator.groups[self.links.regimes].repeat(shape[1] * shape[2])

        def by_node(array: Floats) -> Floats:
            return np.moveaxis(array.reshape(*array.shape[:-1], *shape), (-2, -3), (0, 1))

        with np.errstate(all="ignore"):
            if isinstance(fit, ExpectedFit):
                guess = self.guess
                if guess is not None:
                    guess = guess[slice(*span)].transpose(2, 1, 0, 3).reshape(guess.shape[2], -1).T
                variables = operator.solver.solve(fit, states, groups, guess, self.anchors)
            else:
                variables = fit(states)
            values, slopes = np.split(
                operator.integrands(nodes, self.links, successors, variables), [operator.terms]
            )
            solved = np.isfinite(values.sum(axis=0) + variables.sum(axis=1).reshape(shape))
            weights = solved * self.rule.weights
            total = weights.sum(axis=2, keepdims=True)
            weights = weights / np.where(np.abs(1 - total) <= _LOST, total, np.nan)
            means = (np.where(solved, values, 0.0) * weights).sum(axis=3)
            found = {"terms": means.T, "variables": by_node(variables.T)}
            if self.linearised:
                assert isinstance(fit, ExpectedFit)
                unit, reactions = operator.reactions(
                    fit, states, groups, variables, slopes.reshape(len(slopes), len(states))
                )
                reactions *= weights.ravel()
                for name, array in (("reads", unit), ("reactions", reactions)):
                    found[name] = by_node(np.where(np.isfinite(array), array, 0.0))
        return found
