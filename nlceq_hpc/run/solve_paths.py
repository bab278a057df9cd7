"""Solve a job's deterministic paths from users' states, and lay them out as a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.error_sources import relative_change
from nlceq_hpc.analysis.columns import Reported, States, state_array
from nlceq_hpc.analysis.simulation import MAX_NUMBERS
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model, Scenario
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.forward import ForwardSolver
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.scenarios import after_scenario, dated_shocks, scenario_start, struck
from nlceq_hpc.problem.defaults import solver_about
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.run.horizon_check import check_horizon
from nlceq_hpc.run.path_ends import check_rest, path_solver, resting_centre
from nlceq_hpc.run.revised_paths import revised_path
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

_CHECKED = 4  # states whose paths' ends are checked


@dataclass(frozen=True)
class _Rows:
    solver: NodeSolver | ForwardSolver
    reported: Reported
    states: Floats
    shocks: Floats | None
    kept: int

    def __call__(self, span: tuple[int, int]) -> Arrays:
        start, carried = self.states[slice(*span)], self.solver.model.carried
        paths = self.solver.solve(start, self.kept, shocks=self.shocks)
        lags = np.hstack([start[:, None, : len(carried)], paths.variables[:, :-1, carried]])
        count = len(start) * self.kept
        states = np.concatenate([lags, paths.exogenous], axis=2).reshape(count, -1)
        rows = np.hstack([states, self.reported(states, paths.variables.reshape(count, -1))])
        return {"rows": rows.reshape(len(start), self.kept, -1), "value": paths.value}


def gridless_solver(model: Model, settings: Settings, work: Work) -> NodeSolver:
    """Return the job's solver, for uses that need no domain."""
    return solver_about(model, settings, resting_centre(model), work.note)


def path_table(
    model: Model,
    settings: Settings,
    states: States | None,
    shocks: Mapping[str, Any] | None,
    all_periods: bool,
    work: Work,
) -> Table:
    if states is None and shocks is None:
        model.require_scenario()
    for note in model.notes:
        work.note(f"note: {note}")
    if model.scenario and (states is not None or shocks is not None):
        work.note("note: the file's own experiment is not used, as states or shocks are given")
    elif model.scenario and model.scenario.news and all_periods:
        return revised_path(
            model, lambda stage: path_table(stage, settings, None, None, True, work)
        )
    scenario = (
        _scenario(shocks) if shocks is not None else model.scenario if states is None else None
    )
    if states is None:
        start = scenario_start(model, scenario or Scenario())
    else:
        start = state_array(model, steady_state(model), states)
    chosen = settings.horizon.periods or (scenario and scenario.periods)
    if scenario:
        model = after_scenario(model, scenario)
    first = start[0] if len(start) else resting_centre(model)
    solver = path_solver(model, settings, scenario or Scenario(), first, work.note)
    later = None
    if scenario:
        dated = dated_shocks(model, scenario, solver.periods)
        start, later = struck(model, start, dated[0]), dated[1:]

    reported, kept = Reported(model, solver.steady), solver.periods if all_periods else 1
    names = [*model.state_names, *reported.names]
    if len(start) * kept * len(names) > MAX_NUMBERS:
        raise InputError(f"the paths would pass the limit of {MAX_NUMBERS:,} numbers")
    if not len(start):
        return Table(names, np.zeros((0, len(names))))
    task = _Rows(solver, reported, start, later, kept)
    found = work.gather("paths", task, len(start), solver.batch_size, save=False)
    if isinstance(solver, NodeSolver):
        far = start[_furthest(solver, start)]
        if not chosen:
            _check_horizon(solver, far, later)
        if chosen or all_periods:
            check_rest(solver, far, later)
    rows = found["rows"].reshape(-1, len(names))
    if all_periods:
        row, period = np.indices((len(start), kept)).reshape(2, -1, 1)
        return Table(["row", "period", *names], np.hstack([row + 1, period, rows]))
    if model.planner and "value" not in names:
        return Table([*names, "value"], np.column_stack([rows, found["value"]]))
    return Table(names, rows)


def _furthest(solver: NodeSolver, states: Floats) -> Integers:
    """A horizon suits the states near the steady state best, so the checks take the furthest."""
    moved = np.abs(states - solver.steady.states(solver.model)) / Scales(solver.declared).states
    return np.argsort(-moved.sum(axis=1), kind="stable")[:_CHECKED]


def _check_horizon(solver: NodeSolver, states: Floats, shocks: Floats | None) -> None:
    short, long = (
        own.solve(states, shocks=shocks, strict=False).variables[:, 0]
        for own in (solver, solver.lengthened(2 * solver.periods))
    )
    check_horizon(relative_change(solver.declared, short, long).max(), solver.periods)


def _scenario(shocks: Mapping[str, Any]) -> Scenario:
    try:
        columns = {name: np.asarray(shocks[name], dtype=float).reshape(-1) for name in shocks}
    except (TypeError, ValueError):
        raise InputError("each shock needs a list of numbers, one for each period") from None
    dates = columns.pop("period", None)
    if dates is not None and not columns:
        raise InputError("the shocks give periods, but name no shock")
    if dates is not None and (dates % 1 != 0).any() | (len(set(dates)) < len(dates)):
        raise InputError("the periods of the shocks must be whole numbers, each given once")
    if dates is not None and any(len(column) != len(dates) for column in columns.values()):
        raise InputError(f"each shock needs one value for each of the {len(dates):,} periods given")
    dated = tuple(
        (name, int(row if dates is None else dates[row]), value)
        for name, column in columns.items()
        for row, value in enumerate(column.tolist())
    )
    return Scenario(shocks=dated)
