"""Estimate the errors of a block policy's variables, from the residuals at screened states."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.by_blocks.histories import DATES, Histories
from nlceq_hpc.accuracy.max_and_mean import by_stem
from nlceq_hpc.accuracy.policy_errors.estimate import Yardstick, largest_variable, value_lost
from nlceq_hpc.arrays import Arrays, Floats, finite
from nlceq_hpc.policies.blockwise import BlockPolicy


def variable_errors(
    policy: BlockPolicy,
    data: Floats,
    residuals: Floats,
    measure: Callable[[Floats], Arrays],
    count: int,
    seed: int,
) -> dict[str, Any]:
    """Return `errors.policy`. `data` are solved states in random order, with `residuals` (points, terms).

    Histories start from `count` of them: half as they come, and half where the residuals alone do most harm.
    """
    rng, states = np.random.default_rng([seed, 2**31 + 13]), data[: policy.motion.states].T
    variables, sound = policy.period.without_rounding(data), finite(residuals)
    yardstick = Yardstick(policy, states, variables)
    unsolved, points = int((~sound).sum()), np.flatnonzero(sound)
    if not len(points):
        return largest_variable({}) | {
            "variables": {},
            "points": 0,
            "unsolved": unsolved,
            "growth": 0.0,
        }
    corrected = functools.partial(_corrected, policy)
    local = yardstick(
        states[points], variables[points], corrected(data[:, points], residuals[points].T)
    )
    harm = (local / (local.max(axis=0) + 1e-3 * local.max() + 1e-300)).max(axis=1) + local.max(
        axis=1
    ) / (local.max() + 1e-300)
    order = np.argsort(-harm, kind="stable")
    usual = min(count // 2, len(points))
    starts = points[np.r_[:usual, order[order >= usual][: count - usual]]]
    histories = Histories(policy, data[:, starts], rng)
    later = measure(np.hstack([histories.data[date] for date in DATES[1:]]))["terms"]
    unsolved += histories.failed + int((~finite(later)).sum())
    # A date with no residual is given the history's first.
    later = later.reshape(len(DATES) - 1, len(starts), -1)
    later = np.where(np.isfinite(later), later, residuals[starts])
    errors, growth = histories.errors(np.concatenate([residuals[None, starts], later]).mT)
    true = corrected(data[:, starts], errors)
    whole = yardstick(states[starts], variables[starts], true)
    by_name = by_stem(yardstick.names, np.vstack([whole, local]))
    for name, entry in by_stem(yardstick.names, whole[:usual]).items():
        by_name[name]["mean"] = entry["mean"]
    summary = largest_variable(by_name) | {"variables": by_name, "points": len(starts)}
    summary |= {"unsolved": unsolved, "screened": len(states), "growth": growth}
    summary["with_rare_states"] = summary["max"]
    beyond = policy.extrapolates(states[starts], variables[starts])[:, None]
    summary["outside"] = largest_variable(by_stem(yardstick.names, whole * beyond))
    at_random = np.arange(len(starts)) < usual
    return summary | value_lost(
        policy,
        states[starts],
        variables[starts],
        true - variables[starts],
        at_random,
        at_random | True,
    )


def _corrected(policy: BlockPolicy, data: Floats, errors: Floats) -> Floats:
    """Return the variables (points, variables) under terms that are shifted by their `errors`."""
    return policy.period.without_rounding(
        policy.solved(data[: policy.motion.states], data, shifts=errors)
    )
