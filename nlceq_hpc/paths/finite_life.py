"""The value of a path to a planner whose problem ends at a final date."""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import ZERO
from nlceq_hpc.steady_state.equations import dated_symbols
from nlceq_hpc.steady_state.search import steady_state


class LifeValue:
    """A path goes on repeating the final date, and those periods must not count."""

    def __init__(self, model: Model, discount: float) -> None:
        assert model.planner
        ((self._column, self._last),) = (
            (column, state.chain.values[-1])
            for column, state in enumerate(model.exogenous_states)
            if state.chain and state.chain.final
        )
        payoffs = [model.planner.objective, model.planner.bequest or ZERO]
        self._payoffs = Program(payoffs, dated_symbols(model), steady_state(model).constants(model))
        self._discount = discount

    def __call__(self, before: Floats, exogenous: Floats, paths: Floats) -> Floats:
        """The arrays are (nodes, periods, columns), as in a `NodeInputs`.

        Where a path is shorter than the life, its last period stands for those that are missing.
        """
        lags = np.concatenate([before, paths[:, :-1]], axis=1)
        payoffs = self._payoffs(lags, paths, paths, exogenous[:, :-1], exogenous[:, 1:])
        ends = np.rint(self._last - exogenous[:, 0, self._column]).astype(int)
        dates = np.arange(ends.max(initial=0) + 1)
        payoffs = payoffs[:, np.minimum(dates, paths.shape[1] - 1)]
        lived = np.where(dates <= ends[:, None], payoffs[:, :, 0], 0.0)
        left = payoffs[np.arange(len(ends)), ends, 1]
        return lived @ self._discount**dates + self._discount ** (ends + 1) * left
