"""A wide model's errors: compare with long deterministic paths that carry the wedge of risk."""

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.solution.expectations import Draws
from nlceq_hpc.solution.policies.base import Policy
from nlceq_hpc.solution.wedge import wedge_of

_DATES = (0, 1, 2, 4, 8, 16, 32, 64)  # the wedge is interpolated between them


class ByPaths:
    """A task for a range of `starts`, whose results are as those of `Carried`."""

    def __init__(self, policy: Policy, draws: Draws, starts: Floats, solver: NodeSolver) -> None:
        self._policy, self._draws, self._starts, self._solver = policy, draws, starts, solver
        self._wedge = wedge_of(policy)

    def __call__(self, span: tuple[int, int]) -> Arrays:
        policy, solver, starts = self._policy, self._solver, self._starts[slice(*span)]
        calm = solver.solve(starts, solver.periods, strict=False)
        dates = [date for date in _DATES if date < solver.periods]
        states = calm.states(policy.model, starts)[:, dates].reshape(-1, starts.shape[1])
        with np.errstate(all="ignore"):
            wedges = self._wedge(policy, self._draws, states, policy(states))
        wedges = np.nan_to_num(wedges, posinf=0, neginf=0).reshape(len(starts), len(dates), -1)
        spread = [np.interp(np.arange(solver.periods), dates, row) for row in np.eye(len(dates))]
        forcing = np.zeros(calm.variables.shape)
        forcing[:, :, self._wedge.rows] = np.transpose(spread) @ wedges
        true = solver.solve(starts, forcing=forcing, strict=False).variables[:, 0]
        errors = np.stack([true - policy(starts), true - calm.variables[:, 0]], axis=1)
        return {"errors": errors, "growth": np.zeros(len(starts))}
