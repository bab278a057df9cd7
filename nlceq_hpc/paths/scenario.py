"""Solve the perfect-foresight experiment that came with a model."""

import numpy as np

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model, Scenario
from nlceq_hpc.paths.exogenous import processes_of, with_shock_means
from nlceq_hpc.paths.nodes import NodeSolver, Paths
from nlceq_hpc.paths.steady import steady_state


def solve_scenario(model: Model, scenario: Scenario, periods: int, solver: str = "auto") -> Paths:
    """Return one whole path. A state with no initial value starts at the model's steady state."""
    steady = steady_state(model)
    if scenario.initial.keys() != set(model.state_names):
        steady.require("a path that starts from it")
    resting = zip(model.state_names, steady.states(model))
    start = np.array([scenario.initial.get(name, value) for name, value in resting])
    final = with_shock_means(model, dict(scenario.permanent)) if scenario.permanent else model
    shocks = np.zeros((periods + 1, len(model.shocks)))
    for name, period, value in scenario.shocks:
        if period >= periods:
            raise InputError(f'"{name}" has a shock in period {period}, past the path\'s end')
        shocks[period, model.shocks.index(name)] = value - scenario.permanent.get(name, 0.0)
    if model.exogenous_states:
        carried = len(model.carried)
        start[carried:] = processes_of(final).path(start[None, carried:], 1, shocks)[0, 1]
    return NodeSolver(final, periods, solver=solver).solve(start[None], periods, shocks=shocks[1:])
