"""Find how long an economy takes to forget where it started, and which columns never do."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.analysis.simulation import date_column, follow
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError, NumericalError, suggestion
from nlceq_hpc.policies.base import Policy

_SHORTEST, _LONGEST = 128, 8192  # periods in a stretch
_MOST_NUMBERS = 20_000_000
# Shares of a column's variance that lie between pieces of history. For an autoregression with a
# memory of m periods, pieces of n periods give about 2 m / n; a random walk gives over 0.9.
_MIXED, _NEVER = 0.25, 0.7


class Columns:
    """The states, then what users see of a period's variables; with `logs`, their logarithms."""

    def __init__(self, policy: Policy, logs: bool = False) -> None:
        self.reported, self._logs = Reported(policy.model, policy.steady), logs
        self.names = [*policy.model.state_names, *self.reported.names]

    def __call__(self, states: Floats, variables: Floats) -> Floats:
        """Map (..., states) and (..., variables) to (..., names)."""
        shown = self.reported(flat(states), flat(variables))
        found = np.concatenate([states, shown.reshape(*states.shape[:-1], -1)], axis=-1)
        return np.log(np.where(found > 0, found, np.nan)) if self._logs else found

    def place(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f'unknown variable "{name}"{suggestion(name, self.names)}')
        return self.names.index(name)


def flat(array: Floats) -> Floats:
    return array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])


@dataclass(frozen=True)
class Settling:
    """`states` (points, states) come from the ergodic set, in random order.

    After `memory` periods little is left of a start among them. `settled` marks the columns that
    have a long-run distribution, `slow` those of them whose memory is longer than was followed,
    and `moving` those that vary by more than rounding.
    """

    states: Floats
    memory: int
    settled: Booleans
    slow: Booleans
    moving: Booleans

    def starts(self, count: int) -> Floats:
        return self.states[np.arange(count) % len(self.states)]


def first_states(policy: Policy) -> Floats:
    """Return states that the policy is known to visit; failing those, its steady state."""
    if policy.last_period is not None:
        raise InputError(
            "the model has a finite horizon, so it has no long run; `simulate` follows it to its "
            "last date, and `report` draws its distribution date by date"
        )
    known = policy.visited
    states = policy.steady.states(policy.model)[None] if known is None else known.copy()
    if (dates := date_column(policy.model)) is not None:  # the long run begins at the last date
        states[:, dates] = policy.model.chains[policy.model.state_names[dates]].values[-1]
    return states


def settle(policy: Policy, seed: int = 0) -> Settling:
    """Follow a few histories for ever longer stretches, until their pieces look alike.

    This is the split diagnostic of Gelman and Rubin, which a trend fails as a unit root does.
    """
    columns, loading = Columns(policy), policy.processes.loading
    width = len(columns.names) + len(policy.model.variables)
    count, length = int(np.clip(8000 // width, 8, 64)), _SHORTEST
    random, known = np.random.default_rng(seed), first_states(policy)
    now = known[random.integers(len(known), size=count)]
    size, kept, longer = np.zeros(len(columns.names)), None, True
    while longer:
        shocks = random.standard_normal((count, length, loading.shape[1])) @ loading.T
        states, variables = follow(policy, now, shocks, random.random((count, length)))
        data = columns(states, variables).reshape(2 * count, length // 2, -1)
        with np.errstate(all="ignore"):
            size = np.fmax(size, np.abs(data).max(axis=(0, 1)))
            between = data.mean(axis=1).var(axis=0)
            total = between + data.var(axis=1).mean(axis=0)
            moving = ~(np.sqrt(total) <= 1e-10 * size) | np.isinf(total)
            shares = np.where(moving, between / total, 0.0)
        settled = shares < _NEVER
        # A column that never settles must not lengthen the others' memory, nor carry them far out.
        mixed = shares < _MIXED
        if kept is None or (mixed & ~kept[0]).any() or (settled & ~mixed).any():
            kept = mixed, flat(states), length
        now, length = states[:, -1], 2 * length
        longer = length <= min(_LONGEST, _MOST_NUMBERS // (count * width))
        longer &= not (mixed | np.isnan(total)).all()
    assert kept
    persistent = moving & ~np.isin(columns.names, policy.model.shocks)  # a shock has no memory
    if persistent.any() and not (settled & persistent).any():
        raise NumericalError(
            f"the economy has not forgotten its start after {length - _SHORTEST:,} periods, so it "
            "shows no ergodic distribution: it has a trend or a unit root. Simulate it instead"
        )
    chosen = random.choice(len(kept[1]), min(len(kept[1]), 8192), replace=False)
    return Settling(kept[1][chosen], kept[2] // 4, settled, settled & ~mixed, moving)
