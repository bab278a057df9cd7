"""A wide model's errors: compare with deterministic paths that carry the wedge of risk."""

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats, Integers, finite
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.integration.wedge import wedge_of
from nlceq_hpc.paths.node_solver import NodeSolver, Paths
from nlceq_hpc.paths.permanent_term import permanent_effect
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.equations import equations_of

_DATES = (0, 1, 2, 4, 8, 16, 32, 64)  # the wedge is interpolated between them


class ByPaths:
    """A task for a range of `starts`, whose results are as those of `Carried`.

    Where the solver ends on the stable manifold, the path ends on the policy instead, corrected for
    the policy's last residual as if that lasted. An exact policy then shows no error, however short
    the horizon. With `riskless`, the second result is what risk alone does.
    """

    def __init__(
        self, policy: Policy, draws: Draws, starts: Floats, solver: NodeSolver, riskless: bool
    ) -> None:
        self._policy, self._draws, self._starts, self._solver = policy, draws, starts, solver
        self._wedge, self._riskless = wedge_of(policy), riskless
        self._permanent: Floats = np.eye(len(self._wedge.rows))
        if solver.terminal == "manifold":
            self._permanent = permanent_effect(policy.model, self._wedge.rows)

    def __call__(self, span: tuple[int, int]) -> Arrays:
        policy, solver, starts = self._policy, self._solver, self._starts[slice(*span)]
        calm = solver.solve(starts, solver.periods, strict=False)
        closes = solver.terminal == "manifold" and solver.periods > 1 and not policy.model.chains
        with np.errstate(all="ignore"):
            own = self._followed(starts) if closes else calm
            sound = finite(own.variables.reshape(len(starts), -1))
            states = own.states(policy.model, starts)[:, : solver.periods]
            states[~sound] = calm.states(policy.model, starts)[~sound]
            wedges, failed = self._wedges(states)
            last = wedges[:, -1] @ self._permanent
            true = risky = (
                self._solved(starts, wedges, last) if self._riskless or not closes else None
            )
            if closes:
                last[sound] += self._closing(own)[sound]
                true = self._solved(starts, wedges, last)
        assert true is not None
        of_risk = (true if risky is None else risky) - calm.variables[:, 0]
        errors = np.stack([true - policy(starts), of_risk], axis=1)
        return {"errors": errors, "growth": np.zeros(len(starts)), "failed": failed}

    def _followed(self, starts: Floats) -> Paths:
        """Follow the policy with no shocks, for one period more than the horizon."""
        policy, first = self._policy, len(self._policy.model.carried)
        z = policy.processes.path(starts[:, first:], self._solver.periods)
        states = np.full((*z.shape[:2], starts.shape[1]), np.nan)
        states[:, 0], states[:, 1:, first:] = starts, z[:, 1:]
        for period in range(1, z.shape[1]):
            if (going := finite(states[:, period - 1])).any():
                states[going, period, :first] = policy.carried(states[going, period - 1])
        y = np.full((*z.shape[:2], len(policy.model.variables)), np.nan)
        reached = np.isfinite(states).all(axis=2)
        y[reached] = policy(states[reached])
        return Paths(y, z, starts[:, 0] * np.nan, np.zeros(len(starts), dtype=bool))

    def _wedges(self, states: Floats) -> tuple[Floats, Integers]:
        """Map (points, periods, states) to (points, periods, rows), and count each point's failures.

        A date that fails takes the largest wedge of its path. If all fail, the path has no value.
        """
        policy, periods = self._policy, np.arange(states.shape[1])
        dates = [date for date in _DATES if date < len(periods)]
        some = states[:, dates].reshape(-1, states.shape[2])
        wedges = self._wedge(policy, self._draws, some, policy(some))
        wedges = wedges.reshape(len(states), len(dates), -1)
        known = np.isfinite(wedges)
        largest = np.where(known, np.abs(wedges), -1).argmax(axis=1)[:, None]
        wedges = np.where(known, wedges, np.take_along_axis(wedges, largest, axis=1))
        spread = np.transpose([np.interp(periods, dates, row) for row in np.eye(len(dates))])
        return spread @ wedges, (~known).any(axis=2).sum(axis=1)

    def _closing(self, own: Paths) -> Floats:
        """Return what the last period's forcing needs beside its permanent wedge."""
        y, z, steady = own.variables, own.exogenous, self._policy.steady
        wanted, given = (
            equations_of(self._policy.model).residuals(
                y[:, -3], y[:, -2], after, z[:, -2], z[:, -1], steady.point[-1]
            )[:, self._wedge.rows]
            for after in (y[:, -1], self._solver.ending.after(y[:, -2], z[:, -1]))
        )
        return wanted @ self._permanent - given

    def _solved(self, starts: Floats, wedges: Floats, last: Floats) -> Floats:
        forcing = np.zeros((*wedges.shape[:2], len(self._policy.model.variables)))
        forcing[:, :, self._wedge.rows] = wedges
        forcing[:, -1, self._wedge.rows] = last
        return self._solver.solve(starts, forcing=forcing, strict=False).variables[:, 0]
