"""Rules for time iteration to start from."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.analysis.pilot_simulation import short_simulation
from nlceq_hpc.arrays import Floats, finite
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.expansions.first_order import STABLE, first_order
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.methods.expectations.one_block.earlier import as_rule_of
from nlceq_hpc.model.definition import Model
from nlceq_hpc.numerics.matrices import solve_each
from nlceq_hpc.paths.denominators import signed_variables
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.period.period_solver import static_rows
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.perturbed import PerturbedPolicy
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.steady_state.equations import CURRENT, LEADS, equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState, steady_state

_STEPS = 40  # of the search for a last period
_RUN_DOWN = 0.5  # the share of a stock that is kept, where keeping it all leaves nothing to live on
# The work that a start may take, in values of variables solved for. Where a first-order start has
# failed, another seldom does better, so it gets less.
_MOST_WORK, _MOST_WORK_AFTER_FAILURE = 4e7, 2e6
_FAILURE_COST, _IPOPT_COST = 30, 100  # of a path, as multiples of one that Newton's method solves
_FIRM, _HELD = 1e3, 30.0  # the weights of equations without leads, and of keeping the states


def starts(problem: Problem) -> Iterator[tuple[str, Policy]]:
    """Yield rules to start from, the most promising first. Refuse a model with many solutions."""
    model, steady = problem.model, steady_state(problem.model)
    failure = steady.failure or first_order(model).failure
    if failure and "indeterminacy" in failure and not rests_on_a_constraint(model):
        first_order(model).require("a unique solution")
    if problem.start and problem.start.model.variable_names == model.variable_names:
        yield "the earlier solution", as_rule_of(model, steady, problem.start)
    if not failure:
        yield "the first-order solution", _linear_rule(model)
    if not failure or (model.planner and model.planner.terminal is not None):
        with contextlib.suppress(InputError):
            solver = problem.node_solver()
            solver.solver = (
                "newton" if solver.has_newton else solver.solver
            )  # IPOPT is slow to give up
            yield "NLCEQ's paths", NodePaths(model, solver)
    ends = [("a last period", 1.0)]
    if steady.failure and not any(chain.final for chain in model.chains.values()):
        # A planner who holds only stocks, and can rest nowhere, most likely lives off them.
        first = model.planner and (problem.domain.lower[: len(model.carried)] >= 0).all()
        ends.insert(0 if first else 1, ("a last period that runs its stocks down", _RUN_DOWN))
    for name, kept in ends:
        yield name, LastPeriod(model, steady, kept)


def rests_on_a_constraint(model: Model) -> bool:
    """If the steady state does, the linearised model says nothing of where the economy goes."""
    steady = steady_state(model)
    return bool(
        Reported(model, steady).binding(steady.states(model)[None], steady.variables[None]).any()
    )


def has_unit_root(model: Model) -> bool:
    if steady_state(model).failure or first_order(model).failure:
        return False
    return bool(
        np.abs(np.linalg.eigvals(first_order(model).transition)).max(initial=0) > 2 - STABLE
    )


def _linear_rule(model: Model) -> Policy:
    """The first-order solution, in logarithms for what must stay positive or for all that is.

    It is the one that meets the equations better along its own simulation.
    """
    steady, signed = steady_state(model), signed_variables(model)
    positive = (steady.point[-1] > 0) & ~equations_of(model).sizes(steady.point[-1]).zero
    laws = [bool(state.law and state.law.op == "exp") for state in model.exogenous_states]
    needed = np.array([name in signed for name in model.variable_names] + laws) & positive
    possible = np.array([True] * len(model.variables) + laws) & positive
    levels = PerturbedPolicy(
        model, steady, np.zeros(len(needed), dtype=bool), first_order(model).rule
    )
    if (needed == possible).all():
        return _Plain(levels.in_logs(needed))
    meter, calm = ErrorMeter(model, steady), quadrature(model, "gauss-hermite", 1)

    def typical_error(rule: Policy) -> float:
        errors = meter(rule, calm, short_simulation(rule, 128, 0), None)["errors"]
        return float(np.minimum(errors.max(axis=1), 1).mean())

    return min([_Plain(levels.in_logs(logs)) for logs in (needed, possible)], key=typical_error)


class _Plain(Policy):
    """A perturbation without its shortcut for expectations, which knows no Markov chains."""

    def __init__(self, rule: PerturbedPolicy) -> None:
        super().__init__(rule.model, rule.steady)
        self._rule = rule

    def __call__(self, states: Floats) -> Floats:
        return self._rule(states)


class Solving(Policy):
    """A start that solves a problem at every state, and gives up once that has cost too much."""

    def __init__(self, model: Model, steady: SteadyState, at_once: int, cost: float) -> None:
        """`cost` is the work for one state."""
        super().__init__(model, steady)
        self._at_once, self._cost = at_once, cost
        only_hope = steady.failure or first_order(model).failure
        self._work_left = _MOST_WORK if only_hope else _MOST_WORK_AFTER_FAILURE

    def __call__(self, states: Floats) -> Floats:
        found = np.empty((len(states), len(self.model.variables)))
        for first in range(0, len(states), self._at_once):
            if self._work_left < 0:
                raise NumericalError("it takes too much work")
            rows = slice(first, first + self._at_once)
            with np.errstate(all="ignore"):
                found[rows] = self._solved(states[rows])
            self._work_left -= self._cost * len(found[rows])
        return found

    def _solved(self, states: Floats) -> Floats:
        raise NotImplementedError


class NodePaths(Solving):
    """NLCEQ's policy at any state: a fresh deterministic path, or NaN if there is none."""

    def __init__(self, model: Model, solver: NodeSolver) -> None:
        cost = solver.periods * len(model.variables) * (1 if solver.has_newton else _IPOPT_COST)
        super().__init__(model, solver.steady, 8, cost)
        self._solver = solver

    def _solved(self, states: Floats) -> Floats:
        found = self._solver.solve(states, strict=False).variables[:, 0]
        self._work_left -= _FAILURE_COST * self._cost * (finite(states) & ~finite(found)).sum()
        return found


class LastPeriod(Solving):
    """A last period, after which the states stay as they are for ever.

    The equations without leads hold. The others take tomorrow to be like today, and are met as
    nearly as they can be, which values assets as perpetuities. It needs no steady state. A model
    with a final date has a true last period, which then stands for every date.
    """

    def __init__(self, model: Model, steady: SteadyState, kept: float = 1.0) -> None:
        """The states are multiplied by `kept` once."""
        size, self._kept = len(model.variables), kept
        super().__init__(model, steady, max(2**19 // size**2, 1), _STEPS * (1 + size**2 / 60))
        self._weights = np.ones(len(model.variables))
        self._final = [k for k, s in enumerate(model.exogenous_states) if s.chain and s.chain.final]
        self._weights[slice(None) if self._final else static_rows(model)] = _FIRM
        self._signed = np.array([name in signed_variables(model) for name in model.variable_names])

    def _solved(self, states: Floats) -> Floats:
        model, steady, count = self.model, self.steady, len(states)
        equations, carried, size = equations_of(model), model.carried, len(model.variables)
        scales = Scales(model, steady)
        weights, typical = self._weights / scales.equations, scales.variables
        before = np.tile(steady.variables, (count, 1))
        before[:, carried] = states[:, : len(carried)]
        z, holding = states[:, len(carried) :], _HELD * np.eye(size)[carried] / typical
        if self._final:
            z, holding = z.copy(), 0 * holding
            z[:, self._final] = steady.exogenous[self._final].round()
        entries = np.flatnonzero(np.isin(equations.groups, (CURRENT, LEADS)))
        places: Any = (slice(None), equations.rows[entries], equations.columns[entries])

        def misses(y: Floats) -> Floats:
            residuals = weights * equations.residuals(before, y, y, z, z, steady.point[-1])
            return np.hstack([residuals, (y - self._kept * before) @ holding.T])

        y, now, damping = before, misses(before), np.full((count, 1, 1), 1e-3)
        for _ in range(_STEPS):  # Levenberg and Marquardt's method, at every point by itself
            jacobian = np.zeros((count, size + len(carried), size))
            np.add.at(
                jacobian, places, equations.slopes(before, y, y, z, z, steady.point[-1])[:, entries]
            )
            jacobian[:, :size] *= weights[:, None]
            jacobian[:, size:] = holding
            sizes = np.maximum(np.abs(y), np.where(self._signed, 0, typical))
            jacobian *= sizes[:, None]
            normal = jacobian.mT @ jacobian + damping * np.eye(size)
            trial = y - sizes * solve_each(normal, jacobian.mT @ now[:, :, None])[:, :, 0]
            trial = np.where(self._signed & (trial * y < 0.2 * y * y), 0.2 * y, trial)
            later = misses(trial)
            # The firm equations are curved, so a good step may first raise their misses.
            better = (later**2).sum(axis=1) < 1e4 * (now**2).sum(axis=1) + _FIRM**2
            y, now = np.where(better[:, None], trial, y), np.where(better[:, None], later, now)
            damping = damping * np.where(better, 0.5, 30)[:, None, None]
        firm = (
            np.abs(now[:, :size][:, self._weights == _FIRM]).max(axis=1, initial=0) < 0.02 * _FIRM
        )
        return np.where(firm[:, None], y, np.nan)
