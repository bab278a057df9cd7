"""Choose the domain, horizon and grid that a job leaves open, and say what was chosen."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Interval, Model, find_names
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.terminal import resolve_terminal
from nlceq_hpc.problem.settings import DomainSettings, GridSettings, Settings
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import steady_state

Note = Callable[[str], None]

TEST_SHARE = 0.6  # of the fitted domain's width, as in the paper's multi-country tests
# A slanted domain hides which states interact, and a wide model needs to know that.
_SLANTED = range(3, 31)
_MEDIUM = range(11, 21)  # states for which a smooth model still affords Smolyak's level 3
_STRONG_CORRELATION = 0.8
_THICKNESS = 0.005  # states that move as one still get this share of their variance apart
_SPREAD_PERIODS = 2**8  # a unit root has no long-run spread, so it is taken over this many periods


def domains(model: Model, settings: Settings, note: Note) -> tuple[Box, Box]:
    """Return the fitted and the test domain: from the job, else the model, else the spread."""
    states = model.continuous_states
    fit = _overridden(model, [state.domain for state in states], settings.domain.fit, "fit")
    declared = [s.test if s.domain == new else None for s, new in zip(states, fit)]
    test = _overridden(model, declared, settings.domain.test, "test")
    if open_ := [k for k, interval in enumerate(fit) if interval is None]:
        lower, upper, correlation = _from_spread(model, settings.domain.deviations, open_, note)
        linked = np.abs(np.tril(correlation, -1)).max(initial=0) > _STRONG_CORRELATION
        if linked and len(open_) == len(states) in _SLANTED and not any(test):
            note("domain: slanted along the states' correlations")
            centre, reach = (lower + upper) / 2, (upper - lower) / 2
            thickened = (1 - _THICKNESS) * correlation + _THICKNESS * np.eye(len(states))
            axes = reach[:, None] * np.linalg.cholesky(thickened)
            return SlantedBox(centre, axes), SlantedBox(centre, TEST_SHARE * axes)
        fit = [interval or (lower[k], upper[k]) for k, interval in enumerate(fit)]
    domain = Box(*np.array(fit, dtype=float).reshape(-1, 2).T)
    inner = zip(
        domain.centre - TEST_SHARE * domain.radius, domain.centre + TEST_SHARE * domain.radius
    )
    test = [given or default for given, default in zip(test, inner)]
    return domain, Box(*np.array(test, dtype=float).reshape(-1, 2).T)


def _overridden(
    model: Model, intervals: list[Interval | None], given: Mapping[str, list[float]], key: str
) -> list[Interval | None]:
    names = [state.name for state in model.continuous_states]
    for name, pair in given.items():
        if len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
            raise InputError(
                f'"domain.{key}.{name}" is {pair}: an empty domain; give [lower, upper]'
            )
        for place in find_names(name, names, f"state in domain.{key}:"):
            intervals[place] = (pair[0], pair[1])
    return intervals


def _from_spread(
    model: Model, deviations: float, open_: list[int], note: Note
) -> tuple[Floats, Floats, Floats]:
    lacking = listing(model.continuous_states[place].name for place in open_)
    purpose = f"a default domain for {lacking} (or give your own, in domain.fit)"
    centre = steady_state(model).require(purpose).states(model)
    linear = first_order(model).require(purpose)
    variance: Floats = linear.impact @ model.covariance @ linear.impact.T
    power = linear.transition
    first = len(model.continuous_states)
    for k, chain in enumerate(model.chains.values(), first):
        variance[k, k] = np.var(chain.values) * (1 - power[k, k] ** 2)
    variance = geometric_sum(power, variance, power.T, _SPREAD_PERIODS.bit_length() - 1)
    spread = deviations * np.sqrt(np.maximum(np.diag(variance), 0))
    # A state that shocks do not move at first order still needs some room.
    still = spread <= 1e-9 * np.maximum(np.abs(centre), 1e-3)
    room = (0.01 if spread.any() else 0.1) * np.where(np.abs(centre) > 1e-9, np.abs(centre), 1)
    spread = np.where(still, room * deviations / DomainSettings.deviations, spread)
    lower, upper = centre - spread, centre + spread
    _check_feasible(model, centre, lower, open_)
    shown = "; ".join(f"{model.state_names[k]} [{lower[k]:.4g}, {upper[k]:.4g}]" for k in open_[:6])
    more = f"; and {len(open_) - 6} more" if len(open_) > 6 else ""
    note(f"domain: {deviations:g} first-order standard deviations: {shown}{more}")
    if np.abs(np.linalg.eigvals(power)).max(initial=0) > 0.5 ** (1 / _SPREAD_PERIODS):
        note(f"domain: a root is at or near one, so the spread is over {_SPREAD_PERIODS} periods")
    scale = np.where(still, 0.0, deviations / spread)
    correlation = variance * np.outer(scale, scale) + np.diag(still)
    return lower[:first], upper[:first], correlation[:first, :first]


def _check_feasible(model: Model, centre: Floats, lower: Floats, open_: list[int]) -> None:
    """Refuse a domain whose lower end takes a state to where the equations have no value."""
    crossing = [k for k in open_ if lower[k] <= 0 < centre[k]]
    if not crossing:
        return
    steady, first = steady_state(model), len(model.carried)
    states = np.tile(centre, (len(crossing), 1))
    states[np.arange(len(crossing)), crossing] = lower[crossing]
    before, now, after, _, later, settled = steady.point
    before = np.tile(before, (len(crossing), 1))
    before[:, model.carried] = states[:, :first]
    residuals = equations_of(model).residuals(before, now, after, states[:, first:], later, settled)
    moved = processes_of(model).advance(states[:, first:], np.zeros(len(model.shocks)))
    broken = ~np.isfinite(np.hstack([residuals, moved])).all(axis=1)
    if broken.any():
        names = listing(model.state_names[k] for k in np.array(crossing)[broken])
        raise InputError(
            f"the default domain takes {names} below zero, out of the feasible set: the shocks are "
            "too large. If they are in percent, divide them by 100; or set domain.fit or domain.deviations"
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
    chosen, dimensions = settings.grid, len(model.continuous_states)
    if chosen.kind not in ("auto", "smolyak") or chosen.level is not None:
        kind = "smolyak" if chosen.kind == "auto" else chosen.kind
        return replace(settings, grid=replace(chosen, kind=kind))
    if chosen.kind == "auto" and dimensions <= 2:
        if model.kinked:
            points = 101 if chosen.points == GridSettings.points else chosen.points
            chosen, text = (
                replace(chosen, kind="multilinear", points=points),
                f"multilinear, {points} points a side",
            )
        else:
            chosen, text = replace(chosen, kind="chebyshev"), f"Chebyshev, degree {chosen.degree}"
    else:
        level = 4 if dimensions <= 5 else 3 if dimensions <= 10 else 2 if dimensions <= 50 else 1
        rule = "fejer2" if level == 1 else chosen.rule
        # Interior nodes keep clear of a wide domain's corners, but extrapolate a kink wildly.
        if dimensions in _MEDIUM and chosen.kind == "auto" and not model.kinked:
            level, rule = 3, "fejer2"
        chosen = replace(chosen, kind="smolyak", level=level, rule=rule)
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
