"""Rounds of NLCEQ for a wide model: lengthen the horizon, or refine the grid."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.methods.nlceq.method import solve
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import GridSettings
from nlceq_hpc.solution.policies.fitted_quantities import NoExpectations
from nlceq_hpc.steady_state.search import steady_state

_FIRST_HORIZON, _LONGEST_HORIZON = 50, 1000


class Rounds:
    """`solve` gives a round's result, and `improve` plans the next."""

    name = "NLCEQ"

    def __init__(self, problem: Problem, work: Work) -> None:
        model, settings = problem.model, problem.settings
        self._problem, self._work, horizon = problem, work, settings.horizon
        if horizon.terminal == "auto" and not steady_state(model).failure:
            horizon = (
                horizon if first_order(model).failure else replace(horizon, terminal="manifold")
            )
        horizon = defaults.horizon(
            model, replace(settings, horizon=horizon), lambda _: None
        ).horizon
        self._horizon = (
            replace(horizon, periods=_FIRST_HORIZON) if horizon.terminal == "manifold" else horizon
        )
        self._grid = GridSettings(kind="smolyak", level=1, rule="fejer2", fit="expectations")
        self._tolerance = settings.target.tolerance or 1e-4

    def solve(self, seconds: float = np.inf) -> Result:
        settings = self._problem.settings
        risk = replace(settings.risk, treatment="none")
        settings = replace(settings, horizon=self._horizon, grid=self._grid, risk=risk)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the horizon is too short")  # it is acted on
                return solve(replace(self._problem, settings=settings), self._work)
        except NoExpectations:
            self._grid = replace(self._grid, fit="all")
            return self.solve(seconds)

    def improve(self, errors: dict[str, Any], shortfall: float, room: float) -> str | None:
        sources = errors.get("sources") or {"fit": np.inf}
        horizon, fit, risk = (sources.get(part, 0.0) for part in ("horizon", "fit", "risk"))
        periods = self._horizon.periods or _FIRST_HORIZON
        if risk > 3 * max(horizon, fit):
            return "what is left comes from risk"
        if horizon > fit / 4 and periods < _LONGEST_HORIZON:
            self._horizon = replace(self._horizon, periods=min(2 * periods, _LONGEST_HORIZON))
        if fit > horizon:
            first, most = self._grid.kind == "smolyak", self._problem.settings.target.max_nodes
            if not first and self._grid.max_nodes >= most:
                return f"a finer grid would pass the budget of {most:,} nodes"
            self._grid = GridSettings(
                kind="dimension-adaptive",
                tolerance=self._tolerance if first else self._grid.tolerance / 4,
                max_nodes=min(30_000 if first else 2 * self._grid.max_nodes, most),
                fit=self._grid.fit,
            )
        return None
