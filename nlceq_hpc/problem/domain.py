"""The domains of the continuous states: given, guessed before solving, or drawn round a simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.calculus import evaluate, gradient, symbols, terms
from nlceq_hpc.model.definition import Interval, Model, find_names
from nlceq_hpc.model.expressions import NOW, VARYING, Expr
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.problem.settings import DomainSettings
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.processes import law_slopes, processes_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState, steady_state

Intervals = Sequence[Interval | None]

TEST_SHARE = 0.6  # of the fitted domain's width, as in the paper's multi-country tests
# A slanted domain hides which states interact, and a wide model needs to know that.
_SLANTED = range(3, 31)
_STRONG_CORRELATION = 0.8
_THICKNESS = 0.005  # states that move as one still get this share of their variance apart
_SPREAD_PERIODS = 2**8  # a unit root has no long-run spread, so it is taken over this many periods


def given_intervals(model: Model, settings: DomainSettings) -> tuple[Intervals, Intervals]:
    """Return each state's fitted and test interval, from the job or else the model, or None."""
    states = model.continuous_states
    fit = _overridden(model, [state.domain for state in states], settings.fit, "fit")
    declared = [s.test if s.domain == new else None for s, new in zip(states, fit)]
    test = _overridden(model, declared, settings.test, "test")
    return fit, [own or (whole and _inner(whole)) for own, whole in zip(test, fit)]


def _inner(interval: Interval) -> Interval:
    centre, radius = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2
    return centre - TEST_SHARE * radius, centre + TEST_SHARE * radius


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


def _box(intervals: Intervals) -> Box:
    return Box(*np.array(intervals, dtype=float).reshape(-1, 2).T)


def first_domains(
    model: Model, settings: DomainSettings, note: Callable[[str], None], rough: bool = False
) -> tuple[Box, Box]:
    """Return the fitted and the test domain. What is not given follows the first-order spread.

    A `rough` guess, which a simulation will replace, needs no first-order solution.
    """
    fit, test = given_intervals(model, settings)
    if open_ := [k for k, interval in enumerate(fit) if interval is None]:
        lower, upper, correlation = _from_spread(model, settings.deviations, open_, note, rough)
        linked = np.abs(np.tril(correlation, -1)).max(initial=0) > _STRONG_CORRELATION
        if linked and len(open_) == len(fit) in _SLANTED and not any(test):
            note("domain: slanted along the states' correlations")
            centre, axes = (lower + upper) / 2, _axes((upper - lower) / 2, correlation)
            return SlantedBox(centre, axes), SlantedBox(centre, TEST_SHARE * axes)
        fit = [interval or (lower[k], upper[k]) for k, interval in enumerate(fit)]
    return _box(fit), _box([own or (whole and _inner(whole)) for own, whole in zip(test, fit)])


def _axes(reach: Floats, correlation: Floats) -> Floats:
    thickened = (1 - _THICKNESS) * correlation + _THICKNESS * np.eye(len(reach))
    return reach[:, None] * np.linalg.cholesky(thickened)


def _variance(model: Model, power: Floats, impact: Floats) -> Floats:
    """Return the continuous states' long-run covariance under a linear law of motion."""
    first = len(model.continuous_states)
    variance: Floats = impact @ model.covariance @ impact.T
    for k, chain in enumerate(model.chains.values(), first):
        variance[k, k] = np.var(chain.values) * (1 - power[k, k] ** 2)
    variance = geometric_sum(power, variance, power.T, _SPREAD_PERIODS.bit_length() - 1)
    return np.nan_to_num(variance[:first, :first], posinf=0, neginf=0)


def state_spreads(model: Model, endogenous: bool) -> Floats:
    """Return the continuous states' first-order standard deviations, or zero where there are none."""
    steady = steady_state(model)
    if endogenous and not (steady.failure or first_order(model).failure):
        power, impact = first_order(model).transition, first_order(model).impact
    else:
        power, impact = _exogenous_motion(model, steady)
    spreads = np.sqrt(np.maximum(np.diag(_variance(model, power, impact)), 0))
    return spreads * (spreads > 1e-9 * Scales(model, steady).states[: len(spreads)])


def _from_spread(
    model: Model, deviations: float, open_: list[int], note: Callable[[str], None], rough: bool
) -> tuple[Floats, Floats, Floats]:
    steady, first = steady_state(model), len(model.continuous_states)
    if rough and (steady.failure or first_order(model).failure):
        power, impact = _exogenous_motion(model, steady)
    else:
        lacking = listing(model.continuous_states[place].name for place in open_)
        purpose = f"a default domain for {lacking} (or give your own, in domain.fit)"
        steady.require(purpose)
        linear = first_order(model).require(purpose)
        power, impact = linear.transition, linear.impact
    variance = _variance(model, power, impact)
    spread = deviations * np.sqrt(np.maximum(np.diag(variance), 0))
    centre, sizes = steady.states(model)[:first], Scales(model, steady).states[:first]
    # A state that shocks do not move at first order still needs some room.
    still = spread <= 1e-9 * sizes
    moving = spread[: len(model.carried)].any() if rough else spread.any()
    room = np.full(first, 0.01 if moving else 0.1)
    if rough and spread.any():  # a process whose shock is switched off stays where it is
        room[len(model.carried) :] = 1e-3
    spread = np.where(still, room * sizes * deviations / DomainSettings.deviations, spread)
    lower, upper = centre - spread, centre + spread
    scale = np.where(still, 0.0, deviations / spread)
    if (crossing := (lower <= 0) & (centre > 0)).any():
        crossing &= positive_states(model)
        lower[crossing] = (centre * np.exp(-np.minimum(spread / (centre + ~crossing), 3)))[crossing]
        scale *= not crossing.any()  # a slanted domain's corners would cross again
    if rough:
        limits = known_limits(model, steady)
        lower, upper = (
            np.clip(lower, limits[0], limits[1] - spread),
            np.clip(upper, limits[0] + spread, limits[1]),
        )
        lower, upper = np.maximum(lower, limits[0]), np.minimum(upper, limits[1])
    shown = "; ".join(f"{model.state_names[k]} [{lower[k]:.4g}, {upper[k]:.4g}]" for k in open_[:6])
    more = f"; and {len(open_) - 6} more" if len(open_) > 6 else ""
    note(f"domain: {deviations:g} first-order standard deviations: {shown}{more}")
    if np.abs(np.linalg.eigvals(power)).max(initial=0) > 0.5 ** (1 / _SPREAD_PERIODS):
        note(f"domain: a root is at or near one, so the spread is over {_SPREAD_PERIODS} periods")
    return lower, upper, variance * np.outer(scale, scale) + np.diag(scale == 0)


def _exogenous_motion(model: Model, steady: SteadyState) -> tuple[Floats, Floats]:
    """Return the transition and impact of all states, as if the endogenous ones stood still."""
    persistence, loading = law_slopes(model, steady.exogenous)
    first = len(model.carried)
    return np.pad(persistence, (first, 0)), np.pad(loading, ((first, 0), (0, 0)))


def positive_states(model: Model) -> Booleans:
    """Mark the continuous states that leave the equations without a value once they are negative."""
    steady, first, count = steady_state(model), len(model.carried), len(model.continuous_states)
    states = np.tile(steady.states(model), (count + 1, 1))
    states[np.arange(count), np.arange(count)] *= -0.1
    before, now, after, _, later, settled = steady.point
    before = np.tile(before, (count + 1, 1))
    before[:, model.carried] = states[:, :first]
    residuals = equations_of(model).residuals(before, now, after, states[:, first:], later, settled)
    moved = processes_of(model).advance(states[:, first:], np.zeros(len(model.shocks)))
    broken = ~np.isfinite(np.hstack([residuals, moved]))
    return np.asarray((broken[:-1] & ~broken[-1]).any(axis=1)) & (states[-1, :count] > 0)


def known_limits(model: Model, steady: SteadyState) -> Floats:
    """Return the constant bounds that constraints put on the continuous states, (2, states)."""
    limits = np.outer([-np.inf, np.inf], np.ones(len(model.continuous_states)))
    place = {state.lag_of: k for k, state in enumerate(model.endogenous_states)}
    constants = steady.constants(model)
    for slack in (side for item in model.equations for side in _never_negative(item.residual)):
        used = symbols([slack], VARYING)
        if len(used) != 1 or not used[0].flags & NOW or used[0].name not in place:
            continue
        if not (slope := gradient(slack)[used[0]]).flags & VARYING:
            at_zero, rise = map(float, evaluate([slack, slope], constants | {used[0]: 0.0}))
            if rise:
                limits[int(rise < 0), place[used[0].name]] = -at_zero / rise
    return limits


def _never_negative(residual: Expr) -> Sequence[Expr]:
    """List what `min(a, b) = 0`, or `x = max(a, b)` and its like, keeps from being negative."""
    if residual.op == "min":
        return residual.args
    for part in (parts := terms(residual)) if len(terms(residual)) == 2 else ():
        sign, kink = (-1, part.args[0]) if part.op == "neg" else (1, part)
        if kink.op in ("max", "min"):
            level = parts[part is parts[0]] * -sign
            return [level - side if kink.op == "max" else side - level for side in kink.args]
    return ()


def test_deviations(dimensions: int) -> float:
    """Return a test domain's half-width. A box's corners reach further as it gains dimensions."""
    return min(1 + 2 / max(dimensions, 1), 2.4)


def boxes_around(
    visited: Floats, fit: Intervals, test: Intervals, limits: Floats, stretch: Floats
) -> tuple[Box, Box]:
    """Return `visited` (points, states) as a domain with a `stretch`, and a test domain inside it."""
    size, centre, spread = len(fit), visited.mean(axis=0), visited.std(axis=0)
    least, most = visited.min(axis=0), visited.max(axis=0)
    deviations = test_deviations(size)
    tail = NormalDist().cdf(-deviations)
    inner = np.quantile(visited, [tail, 1 - tail], axis=0)
    inner = np.where(inner[0] < inner[1], inner, [least, most])
    tested = _box([own or (inner[0, k], inner[1, k]) for k, own in enumerate(test)])
    if size > 1 and not any(test):
        unit = (visited - centre) / spread
        correlation = unit.T @ unit / len(unit)
        if np.abs(np.tril(correlation, -1)).max() > 0.5:
            axes = _axes(deviations * spread, correlation)
            room = np.minimum(centre - least, most - centre) / np.abs(axes).sum(axis=1)
            tested = SlantedBox(centre, axes * min(max(room.min(), 0.05), 1))
    lower, upper = centre + stretch * (np.array([least, most]) - centre)
    ends = np.clip([np.maximum(lower, np.where(least > 0, least / 2, -np.inf)), upper], *limits)
    for k, own in enumerate(fit):
        ends[:, k] = (min(own[0], least[k]), max(own[1], most[k])) if own else ends[:, k]
    return Box(np.minimum(ends[0], tested.lower), np.maximum(ends[1], tested.upper)), tested


def has_trend(model: Model) -> bool:
    """Whether an exogenous state never comes to rest, so that no domain can hold the economy."""
    processes, levels = processes_of(model), steady_state(model).exogenous
    moved = processes.advance(levels, np.zeros(len(model.shocks)))
    sizes = Scales(model).states[len(model.carried) :][: len(moved)]
    return not (np.abs(moved - levels[: len(moved)]) <= 1e-8 * sizes).all()
