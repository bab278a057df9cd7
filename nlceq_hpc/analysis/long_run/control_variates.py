"""Control variates, which reduce the variance of averages over histories.

A history's average differs from the ergodic mean by a sum of surprises, each times a function of
the state that it met, and by a function of the last state less the same of the first. Polynomials
stand in for those functions (Henderson and Glynn 2002). All such terms have mean zero, so the
constant in a regression of the averages on them is the ergodic mean, with far less noise.
"""

import itertools
import math

import numpy as np

from nlceq_hpc.analysis.long_run.settling import Settling, flat
from nlceq_hpc.arrays import Floats
from nlceq_hpc.policies.base import Policy

GROUPS = 32  # of histories, each left out in turn for the standard errors
_HISTORIES_A_TERM, _HIGHEST_DEGREE = 12, 4


class ControlVariates:
    """The zero-mean terms, of the highest degree that `histories` can bear in a regression."""

    def __init__(self, policy: Policy, settling: Settling, histories: int) -> None:
        self._processes, count = policy.processes, len(policy.model.states)
        self._used = np.flatnonzero((settling.settled & settling.moving)[:count])
        sample = settling.states[:, self._used]
        self._centre, self._spread = sample.mean(axis=0), sample.std(axis=0)
        self._spread[self._spread == 0] = 1.0
        surprises = self._processes.loading.shape[1] + len(policy.model.chains)

        def terms(degree: int) -> int:
            below = self._count(degree - 1) + self._count(degree - 2)
            return self._count(degree) + surprises * below

        fitting = range(1, _HIGHEST_DEGREE + 1)
        self._degree = max(
            (d for d in fitting if terms(d) * _HISTORIES_A_TERM <= histories), default=0
        )

    def __call__(self, states: Floats, normals: Floats) -> Floats:
        """Map states (histories, periods, states), and the draws after each, to (histories, terms)."""
        if not self._degree or states.shape[1] < 2:
            return np.zeros((len(states), 0))
        scaled = (states[:, :, self._used] - self._centre) / self._spread
        ends = self._monomials(scaled[:, [0, -1]], self._degree)[1:]
        basis = self._monomials(scaled[:, :-1], self._degree - 1).transpose(1, 0, 2)
        jumps, squares = self._chain_surprises(states)
        first = np.concatenate([normals[:, :-1], jumps], axis=2)
        second = np.concatenate([normals[:, :-1] ** 2 - 1, squares], axis=2)
        sums = basis @ first, basis[:, : self._count(self._degree - 2)] @ second
        scale = math.sqrt(states.shape[1])
        terms = [item.reshape(len(states), -1) / scale for item in sums]
        return np.hstack([(ends[:, :, 1] - ends[:, :, 0]).T, *terms])

    def _count(self, degree: int) -> int:
        return math.comb(len(self._used) + degree, degree) if degree >= 0 else 0

    def _monomials(self, points: Floats, degree: int) -> Floats:
        """Map (..., states) to (monomials, ...), in rising degree."""
        found: dict[tuple[int, ...], Floats] = {(): np.ones(points.shape[:-1])}
        for power in range(1, degree + 1):
            for key in itertools.combinations_with_replacement(range(points.shape[-1]), power):
                found[key] = found[key[:-1]] * points[..., key[-1]]
        return np.stack(list(found.values()))

    def _chain_surprises(self, states: Floats) -> tuple[Floats, Floats]:
        """Return each chain's next value and its square, less what was expected of them."""
        places = self._processes.chain_states(flat(states)).reshape(
            *states.shape[:2], len(self._processes.chains)
        )
        found = np.empty((2, len(states), states.shape[1] - 1, len(self._processes.chains)))
        for k, chain in enumerate(self._processes.chains):
            levels = (np.array(chain.values) - np.mean(chain.values)) / (np.std(chain.values) or 1)
            for part, power in zip(found, (levels, levels**2)):
                expected = np.array(chain.transition) @ power
                part[:, :, k] = power[places[:, 1:, k]] - expected[places[:, :-1, k]]
        return found[0], found[1]


def regression_weights(terms: Floats) -> Floats:
    """Return weights (1 + groups, histories) that give a regression's constant.

    The first row uses every history, and each other row leaves one group out.
    """
    count = len(terms)
    groups = min(GROUPS, count)
    weights = np.zeros((1 + groups, count))
    for row, left_out in zip(weights, range(-1, groups)):
        used = np.arange(count) % groups != left_out
        mean = terms[used].mean(axis=0)
        gaps = terms[used] - mean
        inverse = np.linalg.pinv(gaps.T @ gaps, 1e-11, hermitian=True)
        row[used] = 1 / used.sum() - gaps @ (inverse @ mean)
    return weights


def jackknife(estimates: Floats) -> tuple[Floats, Floats]:
    """Map estimates (1 + groups, ...), by the rows of those weights, to values and standard errors."""
    return estimates[0], estimates[1:].std(axis=0) * math.sqrt(len(estimates) - 2)
