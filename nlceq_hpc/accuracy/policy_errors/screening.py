"""Choose the few states that get histories, by the errors that their own residuals cause."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats, Integers, finite

_RARE = 0.004  # of the visits: the worst that lie outside the test domain are reported apart
_ZOOMS, _PEAKS = 2, 12
_STEPS = (3e-4, 0.1)  # the least and the greatest share of the way to another state


@dataclass(frozen=True)
class Screened:
    """`states` to follow, the `rare` rows of those first given, and how many had no value."""

    states: Floats
    rare: Integers
    unsolved: int


def screened(
    shares_at: Callable[[Floats], Floats],
    states: Floats,
    visits: int,
    domain: Box,
    count: int,
    zoom: np.random.Generator | None,
) -> Screened:
    """Find the `count` worst of `states`, whose first `visits` come from a simulation.

    `shares_at` gives (points, columns) of errors, or NaN. With `zoom`, it looks closely around them.
    """
    shares, size = shares_at(states), domain.dimensions
    known = np.flatnonzero(finite(shares))
    ranked = known[np.argsort(-shares[known].max(axis=1, initial=0), kind="stable")]
    # Normal shocks have no bound, so the worst of ever more visits would rise without one.
    beyond = np.flatnonzero(~domain.contains(states[:visits, :size]))
    rare = ranked[np.isin(ranked, beyond)][: int(_RARE * visits)]
    unsolved, counted = len(states) - len(known), np.setdiff1d(known, rare)
    states, shares = states[counted], shares[counted]
    others = states[:, :size]
    # Beside a kink the error is a spike, which a sample hits or misses by luck.
    for _ in range(_ZOOMS * bool(zoom and size and len(states))):
        assert zoom
        near = states[_worst(shares, _PEAKS)].repeat(np.clip(visits // (8 * _PEAKS), 4, 32), axis=0)
        steps = np.exp(zoom.uniform(np.log(_STEPS[0]), np.log(_STEPS[1]), (len(near), 1)))
        near[:, :size] += steps * (zoom.choice(others, len(near)) - near[:, :size])
        solved = finite(found := shares_at(near))
        states, shares = np.vstack([states, near[solved]]), np.vstack([shares, found[solved]])
    return Screened(states[_worst(shares, count)], rare, unsolved)


def _worst(shares: Floats, count: int) -> Integers:
    """Choose rows of (points, columns): half for the largest errors, and half for each column's."""
    if not shares.size:
        return np.zeros(0, dtype=int)
    # Rounding must choose nothing: neither among equal errors, nor for a variable that is exact.
    shares = np.round(np.log(shares + 1e-7 * shares.max() + 1e-13), 3)
    overall = np.argsort(-shares.max(axis=1), kind="stable")[: count // 2]
    by_size = shares[:, np.argsort(-shares.max(axis=0), kind="stable")]
    by_rank = np.argsort(-by_size, axis=0, kind="stable")[:count].ravel()
    return np.array([*dict.fromkeys([*overall, *by_rank])][:count])
