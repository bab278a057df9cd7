"""The stochastic steady state: where the economy rests if shocks are expected, but none comes."""

import numpy as np

from nlceq_hpc.analysis.long_run.settling import Columns, first_states
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.policies.base import Policy

_STRETCH = 200  # periods between two looks at the motion
_STRETCHES, _PRUNED_STRETCHES, _NEWTON_STEPS = 8, 200, 12
_STILL = 1e-11  # a step, relative to the largest size that its column has had


def regime_shares(policy: Policy) -> Floats:
    """Return the long-run share of each Markov regime, from an even start."""
    transition = policy.processes.transition
    power = (transition + np.eye(len(transition))) / 2  # the same shares, and never a cycle
    for _ in range(40):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power.mean(axis=0)


class _Calm:
    """Moves the continuous states with no shock. A chain has no zero, so it is averaged over."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.columns, shares = policy, Columns(policy), regime_shares(policy)
        self.shares, self.levels = shares[shares > 1e-14], policy.processes.levels[shares > 1e-14]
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
    """Return each column's value at rest, or NaN if it does not come to rest."""
    calm, known = _Calm(policy), first_states(policy)
    known = known[:, : len(policy.model.continuous_states)]
    point, size = known.mean(axis=0, keepdims=True), np.abs(known).max(axis=0)
    # A rule with a memory must be followed as it is. Half steps also find a point that repels
    # by overshooting, as one does beside a collateral constraint.
    pruned = calm.rule is not policy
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
    return dict(zip(calm.columns.names, np.where(still, before[0], np.nan).tolist()))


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
