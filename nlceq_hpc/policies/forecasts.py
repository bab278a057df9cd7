"""The expectations that outputs read, for a policy that finds only today's choices."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.approximation import gauss_hermite, monomial
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

_AT_ONCE = 200_000  # points times draws


class Forecasts:
    def __init__(self, model: Model, steady: SteadyState) -> None:
        self._carried, self._processes = model.carried, processes_of(model)
        inputs, constants = equation_inputs(model), steady.constants(model)
        self._gaps = {
            column: Program([model.equations[column].residual], inputs, constants)
            for column, item in enumerate(model.variables)
            if item.role == "forecast"
        }
        count = self._processes.loading.shape[1]
        self._rule = gauss_hermite(count, 15 if count < 2 else 7) if count < 4 else monomial(count)

    def fill(self, states: Floats, variables: Floats, choose: Callable[[Floats], Floats]) -> None:
        """Write them into `variables`. `choose` gives the other variables at any states."""
        size = max(_AT_ONCE // (len(self._rule.weights) * len(self._processes.levels)), 1)
        for start in range(0, len(states) if self._gaps else 0, size):
            self._fill(states[start : start + size], variables[start : start + size], choose)

    def _fill(self, states: Floats, variables: Floats, choose: Callable[[Floats], Floats]) -> None:
        processes, first, weights = self._processes, len(self._carried), self._rule.weights
        shape = (len(states), len(processes.levels), len(weights))
        drawn = processes.advance(states[:, None, first:], self._rule.nodes @ processes.loading.T)
        parts = variables[:, None, None, self._carried], drawn[:, None], processes.levels[:, None]
        later = np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=3)
        chances = processes.transition[processes.regimes(states)][:, :, None] * weights
        later, chances = (
            later.reshape(len(states), -1, states.shape[1]),
            chances.reshape(shape[0], -1),
        )
        chosen = np.full((*chances.shape, variables.shape[1]), np.nan)
        reached = (chances != 0) & np.isfinite(later).all(axis=2)
        chosen[reached] = choose(later[reached])
        for column, gap in self._gaps.items():  # each may read those before it
            gaps = gap(states[:, None], variables[:, None], chosen, later[:, :, first:])[:, :, 0]
            variables[:, column] += (chances * np.where(chances != 0, gaps, 0.0)).sum(axis=1)
