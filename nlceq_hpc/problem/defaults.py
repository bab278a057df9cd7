"""Choose the treatment of risk, the horizon and the grid that a job leaves open, and say what was chosen."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlceq_hpc.approximation import smolyak_size
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.terminal import resolve_terminal
from nlceq_hpc.problem.settings import (
    DEFAULT_SECONDS,
    DEFAULT_TOLERANCE,
    TOLERANCE_SECONDS,
    GridSettings,
    Settings,
)
from nlceq_hpc.steady_state.search import steady_state

Note = Callable[[str], None]
_SHORT_HORIZON = 50

_FINEST_LEVEL = 4


def treatment(settings: Settings) -> Settings:
    """A job that fixes neither its grid nor its treatment of risk gets the loop, with risk."""
    risk, target = settings.risk, settings.target
    nlceq, unfixed = settings.method.name == "nlceq", settings.grid == GridSettings()
    if target.tolerance is not None and not nlceq:
        raise InputError('a tolerance needs method.name = "nlceq"')
    if target.tolerance is None and nlceq and unfixed and risk.treatment in (None, "iterate"):
        target = replace(
            target, tolerance=DEFAULT_TOLERANCE, seconds=target.seconds or DEFAULT_SECONDS
        )
    risk = replace(risk, treatment="iterate" if target.tolerance else risk.treatment or "none")
    return replace(
        settings, risk=risk, target=replace(target, seconds=target.seconds or TOLERANCE_SECONDS)
    )


def horizon(model: Model, settings: Settings, note: Note) -> Settings:
    """Fill in the terminal condition, and a horizon over which the slowest root dies out."""
    terminal = resolve_terminal(model, settings.horizon.terminal)
    periods = settings.horizon.periods
    if periods is None:
        if terminal == "value":
            assert model.planner
            root, reason = (
                float(evaluate([model.planner.discount], model.constants)[0]),
                "discount factor",
            )
        else:
            purpose = "a model without a terminal value"
            steady_state(model).require(purpose)
            roots = np.abs(np.linalg.eigvals(first_order(model).require(purpose).transition))
            root, reason = roots[roots < 1 - 1e-6].max(initial=0.1), "slowest root"
        # The stable manifold is exact to first order, so only the square of what is left counts.
        left, longest = (1e-2, _manifold_limit(model)) if terminal == "manifold" else (1e-4, 1000)
        periods = min(
            max(math.ceil(math.log(left) / math.log(root)), 50 if model.kinked else 20), longest
        )
        note(f"horizon: {periods} periods, from the {reason}, {root:.4g}")
    return replace(settings, horizon=replace(settings.horizon, periods=periods, terminal=terminal))


def _manifold_limit(model: Model) -> int:
    # A border's cost grows with the square of the horizon, and a large model usually has one.
    size = len(model.variables)
    return 300 if size <= 20 else 200 if size <= 50 else 100


def grid(model: Model, settings: Settings, note: Note) -> Settings:
    """A single round gets a tensor grid for two states, or the finest sparse grid in its budget."""
    chosen, dimensions = settings.grid, len(model.continuous_states)
    if chosen.kind not in ("auto", "smolyak") or chosen.level is not None:
        kind = "smolyak" if chosen.kind == "auto" else chosen.kind
        return replace(settings, grid=replace(chosen, kind=kind))
    if chosen.kind == "auto" and dimensions <= 2 and model.kinked:
        points = 101 if chosen.points == GridSettings.points else chosen.points
        chosen = replace(chosen, kind="multilinear", points=points)
        text = f"multilinear, {points} points a side"
    elif chosen.kind == "auto" and dimensions <= 2:
        chosen, text = replace(chosen, kind="chebyshev"), f"Chebyshev, degree {chosen.degree}"
    else:
        levels = range(_FINEST_LEVEL, 1, -1)
        level = next(
            (k for k in levels if smolyak_size(dimensions, k, chosen.rule) <= chosen.max_nodes), 1
        )
        # Interior nodes make more of a low degree, but extrapolate a kink wildly.
        interior = level == 1 or (
            chosen.kind == "auto" and level < _FINEST_LEVEL and not model.kinked
        )
        chosen = replace(
            chosen, kind="smolyak", level=level, rule="fejer2" if interior else chosen.rule
        )
        text = f"Smolyak, level {level}, {chosen.rule}"
    note(f"grid: {text}, for {dimensions} continuous states")
    return replace(settings, grid=chosen)


def solver_about(model: Model, settings: Settings, centre: Floats, note: Note) -> NodeSolver:
    """Return the job's solver of paths, which starts each from the path of the state `centre`."""
    ending = horizon(model, settings, note).horizon
    drift = settings.risk.treatment == "drift"
    solver, periods = settings.method.solver, ending.periods or 0
    return NodeSolver(
        model, periods, solver=solver, terminal=ending.terminal, drift=drift, centre=centre
    )


def short_solver(model: Model, settings: Settings, centre: Floats) -> NodeSolver:
    """Return a solver for paths that carry risk, which IPOPT cannot take.

    Unless the job says otherwise, they are short and end on the stable manifold.
    """
    given = settings.horizon
    if given.terminal == "auto" and not (steady_state(model).failure or first_order(model).failure):
        given = replace(given, terminal="manifold")
    chosen = horizon(model, replace(settings, horizon=given), lambda _: None).horizon
    if chosen.terminal == "manifold" and not given.periods:
        chosen = replace(chosen, periods=min(chosen.periods or _SHORT_HORIZON, _SHORT_HORIZON))
    solver = solver_about(model, replace(settings, horizon=chosen), centre, lambda _: None)
    if solver.has_newton:
        solver.solver = "newton"
    return solver
