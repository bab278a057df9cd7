"""Choose how users' paths end, and warn when one has not come to rest there."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning
from nlceq_hpc.expansions.first_order import STABLE, first_order
from nlceq_hpc.model.definition import Model, Scenario
from nlceq_hpc.paths.forward import ForwardSolver, is_backward
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.terminal import forward_variables, resolve_terminal
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

_PERIODS = 100  # after the last shock, where no stable root suggests a horizon
_UNFINISHED = 1e-2  # of a variable's largest move
_LEAST_GAP = 1e-6  # of its size
_OFF_MANIFOLD = 1e-3


def resting_centre(model: Model) -> Floats:
    """Return the steady state's states; with none, the middle of each domain, or else the guess."""
    centre = steady_state(model).states(model)
    if steady_state(model).failure:
        centre = np.array([np.mean(s.domain or guess) for s, guess in zip(model.states, centre)])
    return centre


def path_solver(
    model: Model, settings: Settings, scenario: Scenario, start: Floats, note: Callable[[str], None]
) -> NodeSolver | ForwardSolver:
    """Unless the job sets a horizon, take the scenario's own, or let the last shock die out.

    `start` is a state that a path will start from.
    """
    terminal, periods = settings.horizon.terminal, settings.horizon.periods or scenario.periods
    if terminal == "auto" and scenario.periods and not settings.horizon.periods:
        terminal = "steady"  # as Dynare ends
        if _never_returns(model):
            terminal = "manifold"
            note(
                "note: a unit root keeps the path from returning to the steady state, so it ends "
                'on the stable manifold. horizon.terminal = "steady" ends it as Dynare does'
            )
    terminal, backward = resolve_terminal(model, terminal), is_backward(model)
    unstable = instability(model) if backward or terminal == "steady" else None
    pinned = bool(unstable and not backward and not steady_state(model).failure)
    settings = replace(settings, horizon=replace(settings.horizon, terminal=terminal))
    if periods is None:
        if pinned or (backward and unstable):
            note(f"horizon: {_PERIODS} periods, as no stable root suggests one")
            periods = _PERIODS
        else:
            periods = defaults.horizon(model, settings, note).horizon.periods or 0
        periods += max([0, *(period for _, period, _ in scenario.shocks)])
    if pinned:
        note(f"note: {unstable}; so the path depends on its end, which is the steady state")
    solver = NodeSolver(
        model,
        1 if backward else periods,
        solver=settings.method.solver,
        terminal=terminal,
        drift=settings.risk.treatment == "drift",
        centre=start if backward else resting_centre(model),
        pinned=pinned,
    )
    return ForwardSolver(solver, periods) if backward else solver


def instability(model: Model) -> str | None:
    """Say why the model has no single stable path to a steady state."""
    try:
        return steady_state(model).failure or first_order(model).failure
    except InputError as error:
        return str(error)


def _never_returns(model: Model) -> bool:
    """Whether a unit root moves a forward-looking variable for good."""
    forward = forward_variables(model)
    if not len(forward) or not model.states or instability(model):
        return False
    linear, scales = first_order(model), Scales(model)
    roots, vectors = np.linalg.eig(linear.transition * scales.states / scales.states[:, None])
    rule = linear.rule[forward] * scales.states / scales.variables[forward, None]
    return bool((np.abs(rule @ vectors[:, np.abs(roots) > 2 - STABLE]) > 1e-8).any())


def check_rest(solver: NodeSolver, states: Floats, shocks: Floats | None) -> None:
    """Test what the paths from these states assume of the time after their last period."""
    if not len(solver.ending.forward):
        return
    paths = solver.solve(states, solver.periods, shocks=shocks, strict=False).variables
    later = solver.processes.path(
        states[:, len(solver.model.carried) :], solver.periods + 1, shocks
    )
    if solver.terminal == "steady":
        sign = _gap_from_steady(solver, paths, later[:, -2])
    else:
        sign = _off_manifold(solver, paths[:, -1], later[:, -2], later[:, -1])
    if sign:
        other = ', or set horizon.terminal = "manifold"' * (
            solver.terminal == "steady" and not instability(solver.declared)
        )
        warnings.warn(
            f"the path has not come to rest after its {solver.periods} periods: {sign}. That "
            f"distorts its last periods, and may distort all. Raise horizon.periods{other}",
            NlceqWarning,
            stacklevel=4,
        )


def _first_order_after(model: Model, last: Floats, exogenous: Floats) -> Floats:
    steady = steady_state(model)
    moved = np.hstack([(last - steady.variables)[:, model.carried], exogenous - steady.exogenous])
    return steady.variables + moved @ first_order(model).rule.T


def _gap_from_steady(solver: NodeSolver, paths: Floats, exogenous: Floats) -> str | None:
    model, usual, watched = solver.declared, solver.steady.variables, solver.ending.forward
    if instability(model):
        after, watched = paths[:, -1], np.union1d(watched, model.carried).astype(int)
    else:
        after = _first_order_after(model, paths[:, -1], exogenous)
    largest = np.abs(paths - usual).max(axis=1)
    allowed = _UNFINISHED * largest + _LEAST_GAP * Scales(model).variables
    excess = np.nan_to_num(np.abs(after - usual) / allowed)[:, watched]
    if excess.max() <= 1:
        return None
    row, place = np.unravel_index(np.argmax(excess), excess.shape)
    k = watched[place]
    return (
        f'"{model.variable_names[k]}" is heading for {after[row, k]:.6g}, and not for its steady '
        f"state, {usual[k]:.6g}"
    )


def _off_manifold(solver: NodeSolver, last: Floats, today: Floats, tomorrow: Floats) -> str | None:
    model = solver.declared
    now = _first_order_after(model, last, today)
    ahead = _first_order_after(model, now, tomorrow)
    residuals = equations_of(model).residuals(
        last, now, ahead, today, tomorrow, solver.steady.point[-1]
    )
    errors = np.nan_to_num(np.abs(residuals), nan=np.inf) / Scales(model).equations
    errors = errors[np.isfinite(last).all(axis=1)].max(axis=0, initial=0)
    if errors.max() <= _OFF_MANIFOLD:
        return None
    name = model.equations[int(np.argmax(errors))].name
    return f'the first-order rule that ends it misses equation "{name}" by {errors.max():.1e}'
