"""The ergodic distribution of a policy, estimated from many independent histories at once."""

import functools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlceq_hpc.analysis.long_run.control_variates import (
    ControlVariates,
    jackknife,
    regression_weights,
)
from nlceq_hpc.analysis.long_run.rest import stochastic_steady_state
from nlceq_hpc.analysis.long_run.settling import Columns, first_states, flat, settle
from nlceq_hpc.analysis.simulation import Histories, follow, outside, warn_outside
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing
from nlceq_hpc.formats.arguments import whole_number
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy

MOMENTS = ("mean", "sd", "skewness", "excess_kurtosis", "autocorrelation")
MOST_BINS = 1000
_FEWEST_HISTORIES, _MOST_HISTORIES, _SHORTEST = 32, 4096, 128
_BRIEF = 8  # periods that an expansion is followed along a unit root
_EFFORT, _MOST_PERIODS = 40_000_000, 2_500_000  # numbers and periods simulated in all, by default
_BATCH, _SAMPLE = 12_000_000, 2_000_000  # numbers in a batch, and kept for histograms


class Estimate(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True)
class _Averages:
    """Simulates a range of histories, and keeps each one's averages and a few of its periods."""

    histories: Histories
    domain: Box | None
    controls: ControlVariates
    centre: Floats
    every: int

    def __call__(self, span: tuple[int, int]) -> Arrays:
        task, policy = self.histories, self.histories.policy
        normals, chances = task.draws(span)
        shocks = normals @ policy.processes.loading.T
        states, variables = follow(policy, task.starts(span), shocks, chances, task.burn)
        columns, shape = Columns(policy), states.shape[:2]
        data = columns(states, variables)
        binding = columns.reported.binding(flat(states), flat(variables))
        with np.errstate(all="ignore"):
            # The last period only closes the sums of surprises, so it is in no average.
            gaps = data[:, :-1] - self.centre
            squares, steps = gaps**2, np.diff(data, axis=1)
            pairs = ((gaps, gaps), (squares, gaps), (squares, squares), (steps, steps))
            products = [np.einsum("htc,htc->hc", a, b) / a.shape[1] for a, b in pairs]
        return {
            "averages": np.stack([gaps.mean(axis=1), *products], axis=1),
            "binding": binding.reshape(*shape, binding.shape[1])[:, :-1].mean(axis=1),
            "outside": outside(self.domain, flat(states)).reshape(shape).mean(axis=1),
            "controls": self.controls(states, normals[:, task.burn :]),
            "sample": data[:, :: self.every].copy(),
        }


class Ergodic:
    """The long-run distribution, as `Solution.ergodic` returns it.

    Attributes:
        moments: Each column's mean, sd, skewness, excess_kurtosis and autocorrelation.
        standard_errors: The sampling errors of those, in the same form.
        binding: Each constraint's share of periods, as a `value` and a `standard_error`.
        outside: The share of periods outside the solution's domain.
        unsettled: The columns that never forget their start. Their moments are NaN.
        cause: Why, in words.
        slow: The columns that had not quite forgotten it.
    """

    def __init__(
        self,
        policy: Policy,
        domain: Box | None = None,
        histories: int | None = None,
        periods: int | None = None,
        burn: int | None = None,
        seed: int = 0,
        work: Work | None = None,
        effort: float = 1.0,
    ) -> None:
        """`effort` scales the default number of histories."""
        few = any(size is not None and size < 2 for size in (histories, periods))
        if few or min(seed, burn or 0) < 0:
            raise InputError("periods and histories must be 2 or more; burn and seed 0 or more")
        self.policy, self._settling = policy, settle(policy, seed)
        columns = Columns(policy)
        self._place = columns.place
        self.names, width = columns.names, len(columns.names) + len(policy.model.variables)
        self.burn = self._settling.memory if burn is None else burn
        self.periods = periods or max(
            self._settling.memory, _BRIEF if self._settling.briefly else _SHORTEST
        )
        affordable = int(effort * min(_EFFORT / width, _MOST_PERIODS) / (self.burn + self.periods))
        self.histories = histories or min(max(affordable, _FEWEST_HISTORIES), _MOST_HISTORIES)
        pilot = self._settling.states[:256]
        Histories(policy, pilot, self.periods, self.burn, seed).check(self.histories)
        self._centre = np.median(columns(pilot, policy(pilot)), axis=0)
        task = _Averages(
            Histories(policy, self._settling.starts(self.histories), self.periods, self.burn, seed),
            domain,
            ControlVariates(policy, self._settling, self.histories),
            self._centre,
            -(-self.histories * self.periods * len(self.names) // _SAMPLE),
        )
        drawn = len(policy.model.shocks) * (self.periods + self.burn)
        size = min(max(_BATCH // (width * self.periods + drawn), 4), 1024)
        found = (work or Work()).gather("simulate", task, self.histories, size, save=False)
        self._sample, weights = found["sample"], regression_weights(found["controls"])
        self._estimates = self._moments(np.tensordot(weights, found["averages"], 1))
        self.moments, self.standard_errors = (
            {name: dict(zip(MOMENTS, row)) for name, row in zip(self.names, figures.T.tolist())}
            for figures in jackknife(self._estimates)
        )
        shares = zip(*jackknife(np.clip(weights @ found["binding"], 0, 1).round(12)))
        self.binding = {
            name: Estimate(float(share), float(error))
            for name, (share, error) in zip(columns.reported.constraints, shares)
        }
        self.outside = float(found["outside"].mean())
        self.unsettled = [n for n, done in zip(self.names, self._settling.settled) if not done]
        self.slow = [name for name, slow in zip(self.names, self._settling.slow) if slow]
        warn_outside(policy, self.outside)
        self.cause = self._settling.cause if self.unsettled else ""
        if self.unsettled:
            message = f"no ergodic moments for {listing(self.unsettled)}: {self.cause}"
            warnings.warn(message, NlceqWarning, stacklevel=3)

    def _moments(self, averages: Floats) -> Floats:
        """Map averages (rows, 5, names) about the centre to (rows, MOMENTS, names)."""
        first, second, third, fourth, steps = averages.transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            variance = np.where(self._settling.moving, np.maximum(second - first**2, 0), 0)
            skewed = third - 3 * first * second + 2 * first**3
            peaked = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
            scale = np.where(variance > 0, variance, np.nan)
            shape = skewed / scale**1.5, peaked / scale**2 - 3, 1 - steps / (2 * scale)
        found = np.stack([self._centre + first, np.sqrt(variance), *shape], axis=1)
        return np.where(self._settling.settled, found, np.nan)

    @functools.cached_property
    def stochastic_steady_state(self) -> dict[str, float]:
        """The same as `Solution.stochastic_steady_state()`."""
        return stochastic_steady_state(self.policy)

    @property
    def mean_state(self) -> Floats:
        """The states' means, (states,). One that has none stays where the histories began."""
        usual = first_states(self.policy).mean(axis=0)
        means = self._estimates[0, 0, : len(usual)]
        return np.where(np.isfinite(means), means, usual)

    @property
    def sample(self) -> Table:
        """Some of the simulated periods, as rows."""
        return Table(self.names, flat(self._sample))

    def premium(self, risky: str, safe: str) -> Estimate:
        """Return the mean of the column `risky` less that of `safe`, with its standard error."""
        means = self._estimates[:, 0]
        gap = means[:, self._place(risky)] - means[:, self._place(safe)]
        return Estimate(*map(float, jackknife(gap)))

    def histogram(self, name: str, bins: int = 40) -> Table:
        """Return a table of the edges and shares of `bins` equal bins of the column `name`."""
        if not 1 <= (bins := whole_number("bins", bins)) <= MOST_BINS:
            raise InputError(f"a histogram has 1 to {MOST_BINS:,} bins, not {bins}")
        values = self._sample[:, :, self._place(name)]
        if name in self.unsettled or not np.isfinite(values).all():
            raise InputError(f'"{name}" has no ergodic distribution')
        low, high = values.min(), values.max()
        if not self._settling.moving[self._place(name)] or low == high:
            bins = 1
        edges = np.linspace(low, high, bins + 1)
        places = np.searchsorted(edges[1:-1], values, side="right")
        shares = np.array([np.bincount(row, minlength=bins) for row in places]) / values.shape[1]
        errors = shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
        columns = np.column_stack([edges[:-1], edges[1:], shares.mean(axis=0), errors])
        return Table(["lower", "upper", "share", "standard_error"], columns)
