"""Raise the horizon, the grid and the treatment of risk until the errors meet a tolerance."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.build_grid import node_count
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import GridSettings, Settings, TargetSettings
from nlceq_hpc.solution.expectations import quadrature
from nlceq_hpc.solution.policies.fitted_quantities import NoExpectations
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.solution.summary import figure
from nlceq_hpc.steady_state.search import steady_state

_FIRST_HORIZON = 50
_LONGEST_HORIZON = 1000
_RISK_LIMIT = 5e7  # nodes times draws times variables in one step of time iteration
_LARGEST_EVEN_GRID = 40_000
_GROWTH = 3  # a round is expected to take this many times as long as the last


def run_to_tolerance(
    problem: Problem, work: Work, run: Callable[[Problem, Work], Solution]
) -> Solution:
    """Return the most accurate round's solution. Each round is tested on points of its own."""
    model, target = problem.model, problem.settings.target
    assert target.tolerance
    if problem.settings.method.name != "nlceq" or not problem.settings.errors.points:
        raise InputError('a tolerance needs method.name = "nlceq", and errors.points above zero')
    plan = _Plan(model, problem.settings)
    rounds: list[dict[str, Any]] = []
    best: Solution | None = None
    stopped, stalls = None, 0
    while stopped is None:
        began, settings = problem.clock.total, plan.settings(len(rounds))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the horizon is too short")  # it is acted on
                start = best.policy if best and plan.risk else problem.start
                latest = run(replace(problem, settings=settings, start=start), work)
        except NoExpectations:
            plan.fit = "all"
            continue
        except NumericalError as error:
            if best is None:
                raise
            stopped = f"the next round failed: {error}"
            break
        rounds.append(_record(latest, settings))
        work.note(f"round {len(rounds)}: " + ", ".join(f"{k} {v}" for k, v in rounds[-1].items()))
        gained = best is None or _error(latest) < 0.85 * _error(best)
        best = latest if best is None or _error(latest) < _error(best) else best
        if _error(best) <= target.tolerance:
            break
        stalls = 0 if gained or not plan.level else stalls + 1
        stopped = plan.raise_for(latest.summary)
        if stalls >= 2:
            stopped = "two more rounds brought no gain"
        elif problem.clock.total + _GROWTH * (problem.clock.total - began) > target.seconds:
            stopped = stopped or f"the next round would pass the budget of {target.seconds:g} s"

    assert best
    outcome = f"The tolerance of {target.tolerance:g} was " + (
        f"not met: {stopped}." if stopped else "met."
    )
    if stopped:
        warnings.warn(outcome, NlceqWarning, stacklevel=2)
    best.job = best.job | {"target": plain(replace(target, tolerance=None))}
    best.summary |= {
        "target": {
            "tolerance": target.tolerance,
            "met": not stopped,
            "stopped": stopped,
            "rounds": rounds,
        },
        "seconds": problem.clock.seconds | {"total": problem.clock.total},
        "verdict": f"{outcome} {best.summary['verdict']}",
    }
    return best


def _error(solution: Solution) -> float:
    largest = solution.summary["errors"]["global"]["max"]
    return float("inf") if largest is None else largest


def _record(solution: Solution, settings: Settings) -> dict[str, Any]:
    return {
        "horizon": settings.horizon.periods,
        "grid": settings.grid.kind,
        "nodes": solution.summary["nodes"],
        "risk": settings.risk.treatment,
        "error": figure(solution.summary["errors"]["global"]["max"]),
    }


class _Plan:
    """The three settings that are raised: `periods`, the grid's `level`, and `risk`."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._base, self._target = model, settings, settings.target
        self._tolerance = settings.target.tolerance or 0.0
        horizon = settings.horizon
        if (
            horizon.terminal == "auto"
            and not steady_state(model).failure
            and not first_order(model).failure
        ):
            horizon = replace(horizon, terminal="manifold")
        self._horizon = defaults.horizon(
            model, replace(settings, horizon=horizon), lambda _: None
        ).horizon
        self.periods = self._horizon.periods or _FIRST_HORIZON
        if self._horizon.terminal == "manifold":
            self.periods = _FIRST_HORIZON
        self.level, self.risk, self.fit = 0, settings.risk.treatment == "iterate", "expectations"

    def settings(self, number: int) -> Settings:
        base = self._base
        return replace(
            base,
            horizon=replace(self._horizon, periods=self.periods),
            grid=self._grid(self.level),
            risk=replace(
                base.risk,
                treatment="iterate" if self.risk else base.risk.treatment,
                tolerance=max(base.risk.tolerance, self._tolerance / 100),
            ),
            errors=replace(base.errors, seed=base.errors.seed + number, split=True),
            target=TargetSettings(),
        )

    def _grid(self, level: int) -> GridSettings:
        dimensions = len(self._model.continuous_states)
        grid = GridSettings(fit="expectations" if self.fit == "expectations" else "all")
        if dimensions <= 3 and self._model.kinked:
            points = 2 ** (level + (4 if dimensions == 3 else 5)) + 1
            if points**dimensions <= _LARGEST_EVEN_GRID:
                return replace(grid, kind="multilinear", points=points)
            # From here on only the kinks need more nodes.
            return replace(grid, kind="adaptive", tolerance=0, max_nodes=1200 * 2**level)
        if dimensions <= 3:
            return replace(grid, kind="chebyshev", degree=round(4 * 1.5**level))
        if not level:
            return replace(grid, kind="smolyak", level=1, rule="fejer2")
        nodes = min(15_000 * 2**level, self._target.max_nodes)
        return replace(
            grid,
            kind="dimension-adaptive",
            tolerance=self._tolerance / 4 ** (level - 1),
            max_nodes=nodes,
        )

    def raise_for(self, summary: dict[str, Any]) -> str | None:
        """Raise what the last round's error came from, or say why nothing can be."""
        # After time iteration, the grid is all that is left to raise.
        sources = (not self.risk and summary["errors"].get("sources")) or {"fit": float("inf")}
        horizon, fit, risk = (sources.get(part, 0.0) for part in ("horizon", "fit", "risk"))
        large = min(self._tolerance / 2, max(horizon, fit, risk))
        raised = False
        if horizon >= large / 2 and self.periods < _LONGEST_HORIZON:
            factor = 2 if horizon > 2 * self._tolerance else 1.5
            self.periods, raised = min(int(factor * self.periods), _LONGEST_HORIZON), True
            if not self.level and horizon > 2 * self._tolerance:
                return None  # settle the horizon while rounds are cheap
        if fit >= large:
            if node_count(self._model, self._grid(self.level + 1)) > self._target.max_nodes:
                return f"a finer grid would pass the budget of {self._target.max_nodes:,} nodes"
            self.level, raised = self.level + 1, True
        # Risk is worth its cost only once it is a good part of what is left.
        if risk >= max(large, fit / 4) and not self.risk:
            draws = quadrature(self._model, self._base.risk.rule, self._base.risk.nodes)
            if (
                summary["nodes"] * len(draws) * len(self._model.variables) <= _RISK_LIMIT
                and self.fit != "all"
            ):
                self.risk = raised = True
            elif not raised:
                return "what is left comes from risk, and time iteration cannot take this model at this size"
        return None if raised else f"the horizon is at its limit of {_LONGEST_HORIZON} periods"
