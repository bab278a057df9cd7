"""Perfect-foresight paths: every shock, at its date, is known from the start."""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model.definition import Model, Scenario
from nlceq_hpc.steady_state.processes import processes_of, with_shock_means
from nlceq_hpc.steady_state.search import guessing_from, steady_state


def dated_shocks(model: Model, scenario: Scenario, periods: int) -> Floats:
    """Return the scenario's shocks from period 0, less their permanent part: (periods + 1, shocks)."""
    shocks = np.zeros((periods + 1, len(model.shocks)))
    for name, period, value in scenario.shocks:
        if name not in model.shocks:
            raise InputError(f'unknown shock "{name}"{suggestion(name, model.shocks)}')
        if not 0 <= period < periods:
            raise InputError(
                f'shock "{name}" is dated {period}, outside the periods 0 to {periods - 1}; '
                "raise horizon.periods"
            )
        shocks[period, model.shocks.index(name)] = value - scenario.permanent.get(name, 0.0)
    return shocks


def after_scenario(model: Model, scenario: Scenario) -> Model:
    """Return the model whose steady state the scenario ends in."""
    if not scenario.permanent:
        return model
    return with_shock_means(guessing_from(model, steady_state(model)), dict(scenario.permanent))


def scenario_start(model: Model, scenario: Scenario) -> Floats:
    """Return the states before period 0's shocks, (1, states)."""
    usual = steady_state(model).states(model)
    return np.array([[scenario.initial.get(n, x) for n, x in zip(model.state_names, usual)]])


def struck(model: Model, states: Floats, shocks: Floats) -> Floats:
    """Move the exogenous states of (nodes, states) one period on, under period 0's shocks."""
    first, processes = len(model.carried), processes_of(model)
    states = states.copy()
    states[:, first : first + processes.continuous] = processes.advance(states[:, first:], shocks)
    return states
