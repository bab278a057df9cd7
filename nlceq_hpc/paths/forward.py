"""Simulate a model in which nothing looks ahead, one period after another."""

import copy
from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import NodeError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import LEAD
from nlceq_hpc.paths.node_solver import NodeSolver, Paths, check_path_size

# Residuals are weighed anew once a variable has grown or shrunk by this factor.
_DRIFT = 10


def is_backward(model: Model) -> bool:
    return not model.planner and not any(item.residual.flags & LEAD for item in model.equations)


class ForwardSolver:
    """Gives paths as `NodeSolver` does, with no need of a steady state or of stable roots."""

    def __init__(self, one_period: NodeSolver, periods: int) -> None:
        check_path_size(one_period.model, periods)
        self._first, self.periods = one_period, periods
        self.model, self.steady = one_period.model, one_period.steady
        self.batch_size = min(one_period.batch_size, 256)

    def solve(self, states: Floats, kept: int = 1, *, shocks: Floats | None = None) -> Paths:
        solver, carried = copy.copy(self._first), self.model.carried
        span = kept if shocks is None else self.periods  # an experiment is solved to its end
        given = solver.processes.path(states[:, len(carried) :], span, shocks)
        variables = np.empty((len(states), span, len(self.model.variables)))
        nodes, guess, weighed = solver.inputs(states), None, self.steady.variables
        by_ipopt = np.zeros(len(states), dtype=bool)
        for period in range(span):
            nodes = replace(nodes, given=given[:, period : period + 2])
            try:
                step = solver.solve_inputs(nodes, 1, guess)
            except NodeError as error:
                cause = str(error).replace("in period 0", f"in period {period}")
                raise NodeError(f"the path stops at period {period}: {cause}") from None
            variables[:, period : period + 1] = guess = step.variables
            by_ipopt |= step.by_ipopt
            now = np.abs(guess[0, 0])
            if ((now > _DRIFT * weighed) | (_DRIFT * now < weighed)).any():
                solver.start_from(nodes[:1], guess[0])
                weighed = now
            nodes = replace(nodes, before=guess)
        return Paths(variables[:, :kept], given[:, :kept], np.full(len(states), np.nan), by_ipopt)
