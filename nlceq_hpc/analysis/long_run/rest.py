"""The stochastic steady state: where the economy rests if shocks are expected, but none comes."""

import numpy as np

from nlceq_hpc.analysis.columns import ROUNDING, rounding
from nlceq_hpc.analysis.long_run.chains import possible_shares, weighted_levels
from nlceq_hpc.analysis.long_run.settling import Columns, first_states
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.policies.base import Policy

_STRETCH = 200  # periods between two looks at the motion
_STRETCHES, _PRUNED_STRETCHES, _NEWTON_STEPS = 8, 200, 12
_STILL = 1e-11  # a step, relative to the largest size that its column has had
_NUDGE, _SAME = 1e-4, 1e-6  # relative too: a step for slopes, and a gap that counts as none


class _Calm:
    """Moves the continuous states with no shock. A chain has no zero, so it is averaged over."""

    def __init__(self, policy: Policy, shares: list[Floats]) -> None:
        self.policy, self.columns = policy, Columns(policy)
        self.levels, self.shares = weighted_levels(policy.processes.chains, shares)
        self.rule = policy.follower()

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Map (points, continuous) to tomorrow's, and to today's columns."""
        model, count = self.policy.model, len(self.shares)
        states = np.hstack([points.repeat(count, axis=0), np.tile(self.levels, (len(points), 1))])
        today = self.rule(states)
        none = np.zeros((len(states), len(model.shocks)))
        exogenous = self.policy.processes.advance(states[:, len(model.carried) :], none)
        later, shown = (
            self.shares @ rows.reshape(len(points), count, rows.shape[1])
            for rows in (
                np.hstack([today[:, model.carried], exogenous]),
                self.columns(states, today),
            )
        )
        return later, shown


def stochastic_steady_state(policy: Policy) -> dict[str, float]:
    """Return each column's value at rest; NaN if it has none, or one for each start of a chain."""
    count, found = len(policy.model.continuous_states), []
    known = first_states(policy)[:, :count]
    steady, size = policy.steady.states(policy.model)[None, :count], np.abs(known).max(axis=0)
    for shares in possible_shares(policy.model):
        calm = _Calm(policy, shares)
        point, shown = _rest(calm, known.mean(axis=0, keepdims=True), size)
        # Along a unit root the economy rests wherever it starts, so a simulation's mean is no guide.
        if policy.visited is not None and _has_unit_root(calm, point, size):
            shown = _rest(calm, steady, size)[1]
        found.append(shown)
    typical = rounding(policy.model, policy.steady, calm.columns.names) / ROUNDING
    agreed = np.ptp(found, axis=0) <= _SAME * np.fmax(np.abs(found).max(axis=0), typical)
    return dict(zip(calm.columns.names, np.where(agreed, found[0], np.nan).tolist()))


def _has_unit_root(calm: _Calm, point: Floats, size: Floats) -> bool:
    units = np.where(size > 0, size, 1)
    later = calm(np.vstack([point, point + np.diag(_NUDGE * units)]))[0] / units
    slopes = np.nan_to_num((later[1:] - later[0]) / _NUDGE)
    return bool((np.abs(np.linalg.eigvals(slopes) - 1) < _SAME).any())


def _rest(calm: _Calm, point: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Return where the states get to from `point`, and the columns there that have stopped."""
    # A rule with a memory must be followed as it is. Half steps also find a point that repels
    # by overshooting, as one does beside a collateral constraint.
    pruned = calm.rule is not calm.policy
    steps, reach = [], np.zeros(len(calm.columns.names))
    for _ in range(_PRUNED_STRETCHES if pruned else _STRETCHES):
        for _ in range(_STRETCH):
            later, shown = calm(point)
            if not np.isfinite(later).all():
                raise NumericalError(
                    "there is no stochastic steady state: with no shocks, the economy moves to "
                    "where the policy has no finite value"
                )
            step, point = later - point, later if pruned else (point + later) / 2
            size, reach = np.maximum(size, np.abs(point[0])), np.fmax(reach, np.abs(shown[0]))
        steps.append(np.abs(step[0]))
        if (steps[-1] <= _STILL * size).all():
            break
    else:
        if not pruned:  # a trend's steps do not shrink, and Newton's method would run it backward
            slowing = steps[-1] < np.maximum(0.999 * steps[-2], _STILL * size)
            point = _polished(calm, point, slowing & (size > 0), size)
    point, before = calm(point)
    after = calm(point)[1]
    still = np.abs(after - before)[0] <= 1000 * _STILL * reach
    return point, np.where(still, before[0], np.nan)


def _polished(calm: _Calm, point: Floats, free: Booleans, size: Floats) -> Floats:
    """Finish a slow approach by Newton's method in the `free` states, while that helps."""
    moves, least, best = np.diag(1e-6 * size)[free], np.inf, point
    for _ in range(_NEWTON_STEPS if free.any() else 0):
        points = np.vstack([point, point + moves])
        gaps = (calm(points)[0] - points)[:, free] / size[free]
        if not np.isfinite(gaps).all() or not np.abs(gaps[0]).max() < least:
            break
        least, best = np.abs(gaps[0]).max(), point
        point = point - np.linalg.lstsq((gaps[1:] - gaps[0]).T, gaps[0], rcond=1e-7)[0] @ moves
    return best
