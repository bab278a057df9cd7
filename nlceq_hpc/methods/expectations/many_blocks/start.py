"""Expectations to start from, and the first states to fit them at."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nlceq_hpc.analysis.pilot_simulation import first_state
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.denominators import signed_variables
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.problem.domain import known_limits, positive_states
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.steady_state.equations import CURRENT, LAGS, LEADS, TODAY, TOMORROW, equations_of
from nlceq_hpc.steady_state.processes import law_slopes
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

_HISTORIES, _PERIODS = 256, 12
_FIRM, _HELD = 1e3, 30.0  # the weights of equations without leads, and of keeping the states


class Start:
    """Tomorrow follows a simple rule, with no shock. `periods` is how far its sample reaches."""

    periods = _PERIODS

    def __init__(self, model: Model, steady: SteadyState, motion: Motion) -> None:
        self._model, self._steady, self._motion = model, steady, motion
        self._states = np.r_[steady.variables[model.carried], steady.exogenous]
        self._persistence = np.diag(law_slopes(model, steady.exogenous)[0])[
            motion.processes.continuous :
        ]

    def terms(self, data: Floats) -> Floats:
        """Map (rows, points) to (groups, terms, points)."""
        motion, found = self._motion, []
        means = self._states[motion.first_chain :, None]
        chains = means + self._persistence[:, None] * (
            data[motion.first_chain : motion.states] - means
        )
        calm = np.zeros((data.shape[1], 1, motion.processes.loading.shape[1]))
        states = motion.states_after(data, calm, 0, chains[motion.drawn, :, None])
        for levels in motion.mix @ motion.levels:
            states[motion.first_chain + motion.listed] = levels[:, None]
            found.append(motion.integrands(self._data(states), data))
        return np.array(found)

    def sample(self) -> Floats:
        """Return (rows, points) where the economy may be. The first are where histories begin."""
        raise NotImplementedError

    def _data(self, states: Floats) -> Floats:
        raise NotImplementedError


def start_for(problem: Problem, steady: SteadyState, motion: Motion) -> Start:
    """An expansion is of no use with a trend, or without a steady state, but NLCEQ's paths are."""
    model = problem.model
    if steady.failure and model.planner and model.planner.terminal is not None:
        return PathStart(problem, steady, motion)
    return LinearStart(model, steady, motion)


class PathStart(Start):
    """Tomorrow begins a deterministic path."""

    def __init__(self, problem: Problem, steady: SteadyState, motion: Motion) -> None:
        super().__init__(problem.model, steady, motion)
        self._solver, self._test = problem.node_solver(), problem.test
        self._solver.solver = "newton" if self._solver.has_newton else self._solver.solver
        self.periods = max(2 * self._solver.periods // 3, 1)  # the last ones feel the path's end

    def _data(self, states: Floats) -> Floats:
        """A path needs each chain at one of its values."""
        states, first = states.copy(), self._motion.first_chain
        for row, chain in enumerate(self._motion.processes.chains, first):
            states[row] = np.take(
                chain.values, np.abs(np.subtract.outer(chain.values, states[row])).argmin(axis=0)
            )
        return np.vstack([states, self._solver.solve(states.T, strict=False).variables[:, 0].T])

    def sample(self) -> Floats:
        motion, rng = self._motion, np.random.default_rng([0, 2**31 + 6])
        chains = motion.processes.random_levels(_HISTORIES, rng)
        states = np.hstack([self._test.sample(_HISTORIES, rng), chains])
        paths = self._solver.solve(states, self.periods + 1, strict=False)
        dates = np.unique(np.geomspace(1, self.periods + 1, 12).astype(int) - 1)
        data = np.concatenate(
            [paths.states(self._model, states)[:, dates], paths.variables[:, dates]], axis=2
        )
        data[:, :, motion.first_chain : motion.states] = chains[:, None]
        if not (solved := np.isfinite(data).all(axis=(1, 2))).any():
            raise NumericalError("no deterministic path was found to start from")
        return np.resize(data[solved], data.shape).transpose(2, 1, 0).reshape(data.shape[2], -1)


class LinearStart(Start):
    """Tomorrow follows the first-order solution, with no shock. Without one, it keeps its states."""

    def __init__(self, model: Model, steady: SteadyState, motion: Motion) -> None:
        super().__init__(model, steady, motion)
        failure = steady.failure or first_order(model).failure
        self._rule = _holding_rule(model, steady) if failure else first_order(model).rule
        self._positive = np.flatnonzero(positive_states(model))
        self._signed = np.flatnonzero(
            np.isin(model.variable_names, [*signed_variables(model)]) & (steady.variables > 0)
        )

    def _data(self, states: Floats) -> Floats:
        """What must stay positive falls in logarithms."""
        usual, moves = self._steady.variables[:, None], states - self._states[:, None]
        centre = self._states[self._positive, None]
        with np.errstate(all="ignore"):
            moves[self._positive] = centre * np.log(states[self._positive] / centre)
            changes = self._rule @ moves
            shares = changes[self._signed] / usual[self._signed]
            changes[self._signed] = usual[self._signed] * np.where(
                shares < 0, np.expm1(shares), shares
            )
        return np.vstack([states, usual + changes])

    def sample(self) -> Floats:
        origin = first_state(self._model, self._steady)
        motion, rng = self._motion, np.random.default_rng([0, 2**31 + 6])
        states = np.repeat(origin[:, None], _HISTORIES, axis=1)
        states[motion.first_chain :] = motion.processes.random_levels(_HISTORIES, rng).T
        lower, upper = known_limits(self._model, self._steady)[:, : len(motion.carried), None]
        positive = self._positive[self._positive < len(lower)]
        lower[positive] = np.maximum(lower[positive], 0.3 * origin[positive, None])
        for _ in range(_PERIODS):
            data = self._data(states)
            data[motion.carried] = np.clip(data[motion.carried], lower, upper)
            states = motion.drawn_once(data, rng)
        return data


def _holding_rule(model: Model, steady: SteadyState) -> Floats:
    """The equations without leads hold. The others take tomorrow to be like today, as nearly as they can."""
    equations, scales, size = equations_of(model), Scales(model, steady), len(model.variables)
    slopes = np.nan_to_num(equations.slopes(*steady.point) / scales.equations[equations.rows])
    lags, current, leads, today, tomorrow = (
        sparse.csr_array(equations.jacobian(slopes, group))
        for group in (LAGS, CURRENT, LEADS, TODAY, TOMORROW)
    )
    weights = sparse.diags_array(np.where(abs(leads).sum(axis=1) > 0, 1.0, _FIRM))
    held = sparse.diags_array(_HELD / scales.variables).tocsr()[model.carried]
    left = sparse.vstack([weights @ (current + leads), held]) @ sparse.diags_array(scales.variables)
    right = sparse.block_array(
        [
            [-weights @ lags[:, model.carried], -weights @ (today + tomorrow)],
            [held[:, model.carried], None],
        ]
    )
    normal = sparse.csc_array(left.T @ left + 1e-6 * sparse.eye_array(size))
    return scales.variables[:, None] * splu(normal).solve((left.T @ right).toarray())
