"""What a method hands back: a rule from states to the period's variables."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Protocol, Self

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

Tomorrow = Callable[[slice, Floats], Floats]
"""Maps a range of r points and exogenous draws (r, draws, continuous) to (r, draws, columns)."""


class ValueFunction(Protocol):
    def __call__(self, states: Floats) -> Floats: ...

    def to_arrays(self) -> Arrays: ...


class Policy:
    """A subclass gives `__call__`; to be stored, also `to_arrays`, `restore` and a `kind`."""

    kind: ClassVar[str]
    local: ClassVar[bool] = False  # an expansion around the steady state, which has no grid
    # What a method learnt on its way, if it did: (points, states) from a simulation with risk, and
    # a rule for the shocks that is finer than the one it solved with.
    visited: Floats | None = None
    test_rule: Quadrature | None = None
    plan: Arrays | None = None  # what time iteration chose, for solving at other parameters
    evaluated: ValueFunction | None = None  # the value of following it, for a planner

    def __init__(self, model: Model, steady: SteadyState) -> None:
        self.model, self.steady = model, steady
        self.processes = processes_of(model)

    def __call__(self, states: Floats) -> Floats:
        """Map (points, states) to (points, variables), with NaN where there is no answer."""
        raise NotImplementedError

    def carried(self, states: Floats) -> Floats:
        """Return only the variables that are tomorrow's states, which may cost less than all."""
        return self(states)[:, self.model.carried]

    def value(self, states: Floats) -> Floats | None:
        """Return the planner's value at each point, or None if the model has none."""
        own = self.own_value(states)
        return self.evaluated(states) if own is None and self.evaluated else own

    def own_value(self, states: Floats) -> Floats | None:
        """Return the planner's value, if the method found it along with the policy."""
        return None

    @property
    def last_period(self) -> int | None:
        """The last date of a finite horizon."""
        return next((len(c.values) - 1 for c in self.model.chains.values() if c.final), None)

    def at_final_date(self, states: Floats) -> Booleans:
        """Mark the points that nothing follows."""
        ended, chains = np.zeros(len(states), dtype=bool), self.model.chains.values()
        for column, chain in enumerate(chains, -len(chains)):
            if chain.final:
                ended |= states[:, column] > chain.values[-1] - 0.5
        return ended

    def jacobian(self, states: Floats, variables: Floats) -> Floats | None:
        """Differentiate the equations by today's variables, with tomorrow's response, if known."""
        return None

    def extrapolates(self, states: Floats, variables: Floats) -> Booleans:
        """Mark the points that lie beyond the nodes, if the policy chose those itself."""
        return np.zeros(len(states), dtype=bool)

    def follower(self) -> Callable[[Floats], Floats]:
        """Return the rule for one simulation, called once a period. It may keep a memory."""
        return self

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        """Prepare to find some of tomorrow's variables, in one regime, given today's variables.

        `single` allows single precision in what varies between draws.
        """
        carried = today[:, self.model.carried]

        def tomorrow(rows: slice, draws: Floats) -> Floats:
            variables = self(self._joined(carried[rows], draws, regime))
            return variables.reshape(*draws.shape[:2], -1)[:, :, columns]

        return tomorrow

    def successors(
        self, states: Floats, today: Floats, columns: Sequence[int], single: bool = False
    ) -> Iterator[tuple[int, Integers, Floats, Tomorrow]]:
        """Yield each regime that may follow, the rows that it follows, its chances, and `ahead`."""
        chances, carried = (
            self.processes.transition[self.processes.regimes(states)],
            self.model.carried,
        )
        if (ended := self.at_final_date(states)).any():
            # Nothing there depends on tomorrow, but what is left for it may have no solution.
            today = today.copy()
            today[np.flatnonzero(ended)[:, None], carried] = states[ended, : len(carried)]
        for regime, chance in enumerate(chances.T):
            if len(rows := np.flatnonzero(chance > 0)):
                tomorrow = self.ahead(today[rows], regime, columns, single) if columns else _nothing
                yield regime, rows, chance[rows], tomorrow

    def to_arrays(self) -> Arrays:
        raise NotImplementedError

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        """Rebuild from `to_arrays`. A KeyError or ValueError is reported as a damaged file."""
        raise NotImplementedError

    def _joined(self, carried: Floats, draws: Floats, regime: int) -> Floats:
        """Return tomorrow's whole states, (r * draws, states)."""
        first, count = carried.shape[1], draws.shape[0] * draws.shape[1]
        states = np.empty((len(self.model.states), *draws.shape[:2]))
        states[:first] = carried.T[:, :, None]
        states[first : first + draws.shape[2]] = draws.transpose(2, 0, 1)
        states[first + draws.shape[2] :] = self.processes.levels[regime, :, None, None]
        return states.reshape(len(states), count).T


def _nothing(rows: slice, draws: Floats) -> Floats:
    return draws[:, :, :0]


class PathPolicy(Policy):
    """Solves a fresh deterministic path at every state, and so needs no grid."""

    def __init__(self, model: Model, solver: NodeSolver, strict: bool = True) -> None:
        super().__init__(model, solver.steady)
        self._solver, self._strict = solver, strict

    def __call__(self, states: Floats) -> Floats:
        return self._solver.solve(states, strict=self._strict).variables[:, 0]
