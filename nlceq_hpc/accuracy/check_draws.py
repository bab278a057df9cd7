"""Choose how many draws a check needs: so many that its own error is small beside the policy's."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.approximation.check_rule import check_rule, directed_size, sphere_rule
from nlceq_hpc.arrays import Floats, finite
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.integration.wedge import wedge_of
from nlceq_hpc.policies.base import Policy

Family = Callable[..., Quadrature]  # of a size and a seed

_FEWEST, _ALWAYS_AFFORDED, _MOST = 12, 128, 2048  # draws
_MOST_DIRECTED = 64  # shocks that get both a fine rule along one direction and exact covariances
_SMOOTH = (48, 192, 768)  # draws, past which one to three shocks gain nothing without a kink
_EFFORT = 4096  # draws times the cost of each
_SHARE = 0.05  # of the residuals, that may be the rule's own error
_ROUNDING = 1e-12


def cost_of_a_draw(policy: Policy) -> int:
    """Count the states and variables that are found for one draw, in all the regimes that may follow."""
    successors = (policy.processes.transition > 0).sum(axis=1).max()
    return int(successors) * (len(policy.model.variables) + len(policy.model.states))


def check_rules(
    policy: Policy, meter: ErrorMeter, states: Floats, seed: int, count: int
) -> list[Quadrature]:
    """Return `count` rules of the least size that agrees, at `states`, with the largest afforded."""
    model, shocks = policy.model, policy.processes.loading.shape[1]
    most = int(np.clip(_EFFORT // cost_of_a_draw(policy), _ALWAYS_AFFORDED, _MOST))
    if 0 < shocks <= len(_SMOOTH) and not model.kinked:
        most = min(most, _SMOOTH[shocks - 1])
    elif shocks <= _MOST_DIRECTED:
        most = max(most, directed_size(shocks))
    if policy.test_rule:  # a coarser rule than the solver's could not show the solver's error
        most = max(most, len(policy.test_rule.weights))

    def residuals(rule: Quadrature, some: Floats = states) -> Floats:
        with np.errstate(all="ignore"):
            return meter.signed(policy, Draws(model, rule), some)

    def scatter(family: Family) -> float:
        first, second = (residuals(family(most, seed=seed + k), states[:8]) for k in (0, 1))
        return _typical(first - second, np.mean)

    direction = wedge_of(policy).direction(policy, states[:4])
    family: Family = functools.partial(check_rule, shocks, kinked=model.kinked, direction=direction)
    # One combination of many shocks may be all that matters, or else each may matter by itself.
    if shocks > 3 and 2 * (shocks + 1) * (shocks + 2) <= most:
        rivals: list[Family] = [family, functools.partial(sphere_rule, shocks)]
        family = min(rivals, key=scatter)
    size, best = max(_FEWEST, min(2 * shocks, most)), residuals(family(most, seed=seed + 1))
    allowed = _SHARE * _typical(best, np.median) + _ROUNDING
    while size < most and _typical(residuals(family(size, seed=seed)) - best, np.mean) > allowed:
        size = min(2 * size, most)
    return [family(size, seed=seed * count + number) for number in range(count)]


def _typical(residuals: Floats, average: Callable[[Floats], Any]) -> float:
    """Average each state's largest residual. A state without a value is counted elsewhere."""
    known = np.abs(residuals[finite(residuals)])
    return float(average(known.max(axis=1))) if known.size else 0.0
