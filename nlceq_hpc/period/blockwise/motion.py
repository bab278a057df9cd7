"""How a period leads to the next: its regimes, tomorrow's states, and the integrands there."""

import math
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import VARYING, Expr, variable
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

MOST_LISTED = 64  # regimes; each is solved at every node


class Integrands:
    """Expressions in today's and tomorrow's symbols."""

    def __init__(self, model: Model, steady: SteadyState, integrands: Sequence[Expr]) -> None:
        today = [*(state.symbol for state in model.states), *model.dated(0)]
        tomorrow = [variable(state.lag_of or "") for state in model.endogenous_states]
        tomorrow += [*model.dated_exogenous(1), *model.dated(1)]
        read = set(symbols(integrands, VARYING)) - set(tomorrow)
        self._rows = [k for k, item in enumerate(today) if item in read]
        inputs = [tomorrow, [today[k] for k in self._rows]]
        self._program, self.count = (
            Program(integrands, inputs, steady.constants(model)),
            len(integrands),
        )

    def __call__(self, tomorrow: Floats, today: Floats) -> Floats:
        """Return (integrands, points). Each column of today's data has an equal run of tomorrow's."""
        remembered = today[self._rows].repeat(tomorrow.shape[1] // today.shape[1], axis=1)
        return self._program(tomorrow.T, remembered.T).T


class Motion:
    """The `listed` Markov chains' regimes are all followed, and the other chains are `drawn`.

    `levels` (regimes, listed) are their values. Regimes with one future form a group, which has its own
    coefficients: `groups` gives each regime's, and `mix` (groups, regimes) the chances of the next.
    `columns` are the rows of the data that the expected terms depend on, with the chains last.
    """

    def __init__(self, model: Model, steady: SteadyState, listed: Integers) -> None:
        form, self.processes, self.listed = (
            post_decision(model, steady),
            processes_of(model),
            listed,
        )
        chains, self.states = self.processes.chains, len(model.states)
        self.first_chain = self.states - len(chains)
        self.drawn = np.setdiff1d(np.arange(len(chains)), listed)
        self.columns = np.array([*form.columns, *range(self.first_chain, self.states)], np.int64)
        self.carried = self.states + np.array(model.carried, dtype=int)
        if math.prod(self._sizes) > MOST_LISTED:
            raise ValueError("too many regimes are listed")
        places = np.indices(self._sizes).reshape(len(listed), math.prod(self._sizes))
        values = [np.take(chains[k].values, at) for k, at in zip(listed, places)]
        self.levels = np.reshape(values, places.shape).T
        transition = np.ones((1, 1))
        for k in listed:
            transition = np.kron(transition, np.array(chains[k].transition, dtype=float))
        self.mix, self.groups = np.unique(transition, axis=0, return_inverse=True)
        self.decided = len(form.decided)
        self.integrands = Integrands(model, steady, form.terms.integrands)

    @property
    def _sizes(self) -> list[int]:
        return [len(self.processes.chains[k].values) for k in self.listed]

    def groups_at(self, states: Floats) -> Integers:
        """Map (states, points) to each point's group."""
        if not len(self.listed):
            return np.zeros(states.shape[1], dtype=int)
        places = self.processes.chain_states(states.T)[:, self.listed]
        return self.groups[np.ravel_multi_index(tuple(places.T), self._sizes)]

    def states_after(self, data: Floats, normals: Floats, regime: int, chains: Floats) -> Floats:
        """Return (states, points * draws).

        `normals` is (points, draws, factors), and `chains` (drawn, points, draws).
        """
        first, shape = len(self.carried), normals.shape[:2]
        states = np.empty((self.states, *shape))
        states[:first] = data[self.carried][:, :, None]
        today, shocks = data[first : self.states].T[:, None], normals @ self.processes.loading.T
        states[first : self.first_chain] = self.processes.advance(today, shocks).transpose(2, 0, 1)
        states[self.first_chain + self.listed] = self.levels[regime][:, None, None]
        states[self.first_chain + self.drawn] = chains
        return states.reshape(self.states, shape[0] * shape[1])

    def stepped(self, data: Floats, normals: Floats, chances: Floats | None) -> Floats:
        """Return one draw of tomorrow's (states, points), from (points, factors) and uniform (points,)."""
        today, shocks = data[len(self.carried) : self.states].T, normals @ self.processes.loading.T
        return np.vstack([data[self.carried], self.processes.step(today, shocks, chances).T])

    def drawn_once(self, data: Floats, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((data.shape[1], self.processes.loading.shape[1]))
        return self.stepped(data, normals, rng.random((data.shape[1],)))
