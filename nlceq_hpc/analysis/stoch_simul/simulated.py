"""Simulate the figures of any policy.

The first-order solution meets the same shocks. Its exact figures are known, so the noise that shows
in its simulated ones is taken out of the policy's, by a regression across histories.
"""

import math
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.analysis.columns import ROUNDING, rounding
from nlceq_hpc.analysis.long_run.responses import (
    impulse_response,
    orthogonal_impulses,
    period_ends,
)
from nlceq_hpc.analysis.long_run.settling import Columns, Settling, first_states, flat, settle
from nlceq_hpc.analysis.simulation import follow, outside
from nlceq_hpc.analysis.stoch_simul.figures import Figures, percentages, without_rounding
from nlceq_hpc.analysis.stoch_simul.options import Options
from nlceq_hpc.analysis.stoch_simul.theory import Linear
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import NlceqWarning, NumericalError
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.runtime.turns import collected

MOST_DECOMPOSED = 32  # shocks, each of which takes a simulation of its own
_NUMBERS, _FEWEST_HISTORIES, _MOST_HISTORIES, _SHORTEST = 8_000_000, 16, 256, 512
RESPONSE_HISTORIES = 400
RELATIVE_SHOCK = 0.01  # of the option relative_irf, above first order


class Simulator:
    """`control` is the first-order solution with its exact figures, if the model has one."""

    def __init__(
        self,
        policy: Policy,
        domain: Box | None,
        names: Sequence[str],
        options: Options,
        control: tuple[Linear, Figures] | None,
        seed: int,
    ) -> None:
        self._policy, self._domain, self._options, self._seed = policy, domain, options, seed
        self._control, self._columns = control, Columns(policy, options.loglinear)
        self._places = [self._columns.place(name) for name in names]
        try:
            self._settling = settle(policy, seed)
        except NumericalError:  # a random walk still has responses, and filtered moments
            none = np.zeros(len(self._columns.names), dtype=bool)
            self._settling = Settling(first_states(policy), 0, none, none, ~none, none)
        self._impulses = orthogonal_impulses(policy.model)
        self._active = np.flatnonzero(self._impulses.any(axis=0))
        self._weights = _filter_weights(options)
        self.burn, self.briefly = self._settling.memory, self._settling.briefly
        self.periods = max(self.burn, _SHORTEST) + options.ar
        self._length = self.burn + self.periods + len(self._weights) - 1
        affordable = _NUMBERS // (self._length * (len(self._columns.names) + len(self._impulses)))
        affordable = min(affordable, 4 * _NUMBERS // ((1 + options.ar) * len(names) ** 2))
        self.histories = min(max(affordable, _FEWEST_HISTORIES), _MOST_HISTORIES)
        self.outside = 0.0

    def figures(self, periods: int, shocks: Sequence[int]) -> Figures:
        """Follow the responses to `shocks` for `periods`; those to the others are NaN."""
        exact = self._control[1] if self._control else None
        variance = exact.variance if exact else np.nan
        settled, moving = self._settling.settled[self._places], self._settling.moving[self._places]
        (mean, mean_misses), own, other = self._run(self._active, self.histories)
        # A filter removes a trend, but not a cycle that widens for ever.
        tamed = ~self._settling.cycling[self._places] & (np.isfinite(variance) if exact else True)
        kept = np.where(settled | (tamed & bool(self._options.filter_name)), moving, np.nan)
        with np.errstate(all="ignore"):
            found, misses = _controlled(
                _products(own, self._options.ar),
                _products(other, self._options.ar),
                exact.autocovariances if exact else np.nan,
            )
            found *= np.outer(kept, kept)
            sd = np.sqrt(np.where(kept > 0, found[0].diagonal(), np.nan))
            skewness, kurtosis = (
                _controlled((own**k).mean(axis=1), (other**k).mean(axis=1), normal)[0] / sd**k
                for k, normal in ((3, 0.0), (4, 3 * variance**2))
            )
            # Each history's share of the error in the logarithm of sd, and in the correlations.
            scaled, sizes = misses / np.outer(sd, sd), misses[:, 0].diagonal(0, 1, 2) / (2 * sd**2)
            scaled -= found / np.outer(sd, sd) * (sizes[:, :, None] + sizes[:, None])[:, None]
            shares, share_errors = self._decomposition(sd**2)
            errors = {
                "mean": _error(mean_misses),
                "sd": np.where(moving, sd * _error(sizes), 0.0),
                "correlations": _error(scaled),
                "decomposition": np.hypot(share_errors, 2 * shares * _error(sizes)[:, None]),
            }
            if len(self._active) == 1:
                del errors["decomposition"]
        return Figures(
            np.where(settled, mean, np.nan),
            found,
            shares,
            self.responses(periods, shocks),
            skewness,
            kurtosis - 3,
            errors,
        )

    def responses(self, periods: int, shocks: Sequence[int], relative: bool = False) -> Floats:
        """Average over the ergodic distribution, as Dynare does above first order."""
        policy = self._policy
        found = np.zeros((len(self._impulses), periods, len(self._places)))
        found[self._active] = np.nan
        starts = period_ends(policy, self._settling.starts(RESPONSE_HISTORIES))
        for k in np.intersect1d(self._active, shocks).astype(int) if periods else ():
            size = RELATIVE_SHOCK / float(self._impulses[k, k]) if relative else 1.0
            sizes = size, starts, periods, len(starts), self._seed
            with collected(NlceqWarning):  # the notes say these things
                table = impulse_response(
                    policy, None, policy.model.shocks[k], *sizes, logs=self._options.loglinear
                )
            found[k] = table.array[:, 1:][:, self._places]
        names = [self._columns.names[k] for k in self._places]
        noise = rounding(policy.model, policy.steady, names)
        if self._options.loglinear:
            noise = np.full(len(names), ROUNDING)
        return without_rounding(found, np.where(self._settling.moving[self._places], noise, np.inf))

    def _decomposition(self, variance: Floats) -> tuple[Floats, Floats]:
        """Give the variance under each shock alone as a percentage of that under all, and its error."""
        parts, errors = np.zeros((2, len(variance), len(self._impulses)))
        many = len(self._active) > MOST_DECOMPOSED
        if many or self._options.nodecomposition or self._policy.model.chains:
            return parts * np.nan, errors
        if len(self._active) == 1:
            parts[:, self._active[0]] = variance
            return percentages(parts, variance), errors
        count = max(self.histories // max(len(self._active), 1), _FEWEST_HISTORIES)
        for k in self._active.tolist():
            exact = self._control[1] if self._control else None
            truth = exact.decomposition[:, k] * exact.variance / 100 if exact else np.nan
            _, own, other = self._run([k], count)
            parts[:, k], misses = _controlled((own**2).mean(axis=1), (other**2).mean(axis=1), truth)
            errors[:, k] = _error(misses)
        return percentages(np.maximum(parts, 0), variance), percentages(errors, variance)

    def _run(
        self, shocks: Sequence[int] | np.ndarray, count: int
    ) -> tuple[tuple[Floats, Floats], Floats, Floats]:
        """Return the mean with its misses, and the policy's and the control's filtered deviations."""
        policy, random = self._policy, np.random.default_rng(self._seed)
        normals = np.zeros((count, self._length, len(self._impulses)))
        normals[:, :, shocks] = random.standard_normal((count, self._length, len(shocks)))
        starts, chances = self._settling.starts(count), random.random(normals.shape[:2])
        states, variables = follow(policy, starts, normals @ self._impulses.T, chances, self.burn)
        self.outside = max(self.outside, float(outside(self._domain, flat(states)).mean()))
        own = self._columns(states, variables)[:, :, self._places]
        other = np.zeros_like(own)
        if self._control:
            other = self._control[0].follow(normals, random)[:, self.burn :]
        with np.errstate(all="ignore"):
            mean = _controlled(own.mean(axis=1), other.mean(axis=1), 0.0)
            return mean, self._filtered(own - mean[0]), self._filtered(other)

    def _filtered(self, paths: Floats) -> Floats:
        """Filter (histories, periods, n), and drop the ends that the filter would reach past."""
        if len(self._weights) == 1:
            return paths
        length = paths.shape[1]
        product = np.fft.rfft(paths, axis=1) * np.fft.rfft(self._weights, length)[:, None]
        return np.fft.irfft(product, length, axis=1)[:, len(self._weights) - 1 :]


def _filter_weights(options: Options) -> Floats:
    """Return the filter as a moving average, whose weights sum to zero."""
    if not options.filter_name:
        return np.ones(1)
    weights = np.fft.irfft(options.gain(), options.hp_ngrid)
    weights = weights if options.one_sided_hp_filter else np.fft.fftshift(weights)
    large = np.flatnonzero(np.abs(weights) >= 1e-8 * np.abs(weights).max())
    weights = weights[large[0] : large[-1] + 1]
    return weights - weights.mean()


def _products(paths: Floats, lags: int) -> Floats:
    """Map (histories, periods, n) to each history's mean products, (histories, 1 + lags, n, n)."""
    length = paths.shape[1]
    today = paths[:, lags:].swapaxes(1, 2) / (length - lags)
    return np.stack([today @ paths[:, lags - k : length - k] for k in range(lags + 1)], axis=1)


def _controlled(own: Floats, other: Floats, truth: Floats | float) -> tuple[Floats, Floats]:
    """Estimate the mean of `own` over histories, given the true mean of `other`.

    What is left of each history's miss comes with it.
    """
    mean, noise = own.mean(axis=0), other.mean(axis=0) - truth
    gaps, others = own - mean, other - other.mean(axis=0)
    spread = (others**2).sum(axis=0)
    usable = np.isfinite(noise) & (spread > 0)
    slope = np.where(usable, (gaps * others).sum(axis=0) / np.where(usable, spread, 1), 0.0)
    return mean - slope * np.where(usable, noise, 0.0), gaps - slope * others


def _error(misses: Floats) -> Floats:
    return np.asarray(misses.std(axis=0, ddof=2) / math.sqrt(len(misses)))
