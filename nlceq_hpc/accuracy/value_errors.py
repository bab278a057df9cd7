"""Estimate the error of a planner's value, whichever method gave it.

It is the discounted sum of the Bellman equation's residuals along the policy's histories, plus what
the policy loses by not being the best.
"""

from typing import Any

import numpy as np

from nlceq_hpc.analysis.long_run.settling import flat
from nlceq_hpc.analysis.pilot_simulation import pilot_histories, random_drivers
from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.approximation.check_rule import check_rule
from nlceq_hpc.arrays import Arrays, Floats, finite
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.value.bellman_terms import BellmanTerms
from nlceq_hpc.value.polynomial import regime_count

_DATES = np.array([0, 1, 2, 3, 5, 8, 12, 18, 26, 36, 48])  # each stands for the periods to the next
_DRAWS = 24
_SCREENED = 8  # states, for each that gets a history


def bellman_errors(policy: Policy, states: Floats, count: int, seed: int) -> Arrays:
    """Return the `values` and their `errors` at `count` of the `states`. The first half are random."""
    terms, rng = BellmanTerms(policy), np.random.default_rng([seed, 2**31 + 8])
    rule = check_rule(policy.processes.loading.shape[1], _DRAWS, False, seed)
    states = rng.permutation(states)[: _SCREENED * count]
    with np.errstate(all="ignore"):
        local = np.abs(_residuals(policy, terms, rule, states, policy(states)))
        worst = np.argsort(-np.nan_to_num(local), kind="stable")
        starts = np.vstack([states[: count // 2], states[worst[: count // 2]]])
        path, variables = pilot_histories(
            policy, starts, *random_drivers(policy, _DATES[-1] + 1, len(starts), rng)
        )
        residuals = _residuals(policy, terms, rule, flat(path[_DATES]), flat(variables[_DATES]))
    residuals = residuals.reshape(len(_DATES), -1)
    # A later date without a value is given the largest residual of its history.
    residuals[1:] = np.where(np.isfinite(residuals), residuals, np.fmax.reduce(np.abs(residuals)))[
        1:
    ]
    discounts = terms.discounts(flat(path)).reshape(len(path), -1)
    weights = np.cumprod(np.vstack([discounts[0] * 0 + 1, discounts[:-1]]), axis=0)
    spans = np.add.reduceat(weights, _DATES)
    residuals[spans == 0] = 0  # past a final date
    errors = (spans * residuals).sum(axis=0)
    # By the last dates a history has forgotten its start, so all of them tell of what follows.
    late = residuals[-3:][np.isfinite(residuals[-3:])]
    errors += weights[-1] * discounts[-1] * lifetime(policy) * late.sum() / max(late.size, 1)
    values = policy.value(starts)
    assert values is not None
    return {"values": values, "errors": errors}


def lifetime(policy: Policy) -> float:
    """Sum the discount factors of all periods."""
    discount = BellmanTerms(policy).discount
    if policy.last_period is None:
        return 1 / (1 - discount)
    return float((discount ** np.arange(policy.last_period + 1)).sum())


def value_errors(found: Arrays, loss: float | None) -> dict[str, Any]:
    """Return `errors.value`, relative to the values' root mean square: a value may pass through zero."""
    known = np.isfinite(found["values"] + found["errors"])
    summary = {
        "max": None,
        "mean": None,
        "points": int(known.sum()),
        "unsolved": int((~known).sum()),
    }
    if loss is None or not known[: len(known) // 2].any():
        return summary
    size = np.sqrt((found["values"][known] ** 2).mean()) or 1.0
    shares = (np.abs(found["errors"]) + loss) / size
    return summary | {
        "max": float(shares[known].max()),
        "mean": float(np.nanmean(shares[: len(known) // 2])),
    }


def _residuals(
    policy: Policy, terms: BellmanTerms, rule: Quadrature, states: Floats, variables: Floats
) -> Floats:
    def value(points: Floats) -> Floats:
        found, known = np.full(len(points), np.nan), finite(points)
        found[known] = policy.value(points[known])
        return found

    later, discounts = terms.successors(states, variables, rule), terms.discounts(states)
    processes, expected = policy.processes, np.zeros(len(states))
    # With more regimes than can be listed, the value is linear in the chains, and their means do.
    listed = regime_count(policy.model) > 1
    chances = (
        processes.transition[processes.regimes(states)] if listed else np.ones((len(states), 1))
    )
    for regime, chance in enumerate(chances.T * discounts):
        if len(own := later[chance > 0]):
            if listed:
                own[:, :, len(policy.model.continuous_states) :] = processes.levels[regime]
            expected[chance > 0] += chance[chance > 0] * (
                value(flat(own)).reshape(len(own), -1) @ rule.weights
            )
    return terms.reward(states, variables) + expected - value(states)
