"""Find how long an economy takes to forget where it started, and which columns never do."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.columns import Reported, rounding
from nlceq_hpc.analysis.long_run.chains import divided, division
from nlceq_hpc.analysis.long_run.unit_roots import unit_roots
from nlceq_hpc.analysis.simulation import date_column, follow
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError, NumericalError, suggestion
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.perturbed import PerturbedPolicy

_SHORTEST, _LONGEST = 128, 8192  # periods in a stretch
_MOST_NUMBERS = 20_000_000
# Shares of a column's variance that lie between pieces of history. For an autoregression with a
# memory of m periods, pieces of n periods give about 2 m / n; a random walk gives over 0.9.
_MIXED, _NEVER = 0.25, 0.7
# A cycle counts if it has this share of the variance, and its power varies so much between pieces.
_CYCLE, _UNSTEADY = 0.5, 0.3
# Gaps between twins, in standard deviations, that show a dependence on the start. A smaller one may
# be the solution's own error, which grows fast in an expansion, or what is left of a long memory.
_APART, _FAR_APART = 0.03, 0.25
_WANDERING = "a trend, a unit root or a value that is not finite keeps them from settling"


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
    and `moving` those that vary by more than rounding. Of those that have none, for the `cause`
    given, some are `cycling` ever more widely. A policy that fails far along a unit root is
    followed only `briefly`.
    """

    states: Floats
    memory: int
    settled: Booleans
    slow: Booleans
    moving: Booleans
    cycling: Booleans
    cause: str = _WANDERING
    briefly: bool = False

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


@dataclass(frozen=True)
class _Stretch:
    """`states` is (histories, periods, states). The rest have an entry for each column."""

    states: Floats
    shares: Floats
    variance: Floats
    moving: Booleans
    cycling: Booleans

    @property
    def mixed(self) -> Booleans:
        return self.shares < _MIXED


def settle(policy: Policy, seed: int = 0) -> Settling:
    """Follow a few histories for ever longer stretches, until their pieces look alike.

    This is the split diagnostic of Gelman and Rubin, which a trend fails as a unit root does.
    """
    model, columns, random = policy.model, Columns(policy), np.random.default_rng(seed)
    known, count = first_states(policy), len(policy.model.states)
    # Risk and constraints may tie down what wanders at first order, but not in a perturbation.
    roots = unit_roots(policy, columns.names) if isinstance(policy, PerturbedPolicy) else None
    never = roots.wandering.copy() if roots else np.zeros(len(columns.names), dtype=bool)
    never |= np.isin(columns.names, list(divided(model)))
    stretches = _stretches(policy, columns, known, never, random)
    last = stretches[-1]
    never |= ~(last.shares < _NEVER)
    if not roots and never[:count].any() and (found := unit_roots(policy, columns.names)):
        never |= found.wandering & never[:count][found.wandering[:count]].all()

    def enough() -> _Stretch:
        """A column that never settles must not lengthen the others' memory, nor carry them out."""
        return next((item for item in stretches if (item.mixed | never).all()), last)

    expansion = isinstance(policy, PerturbedPolicy) and policy.curvature is not None
    if never[:count].any():
        limits = np.where(enough().mixed & (not expansion), _APART, _FAR_APART)
        gaps = _twins_gaps(policy, columns, stretches[0], enough().states.shape[1], random)
        never |= last.moving & (gaps > limits * np.sqrt(enough().variance))
    cause = division(model) or _WANDERING
    persistent = last.moving & ~np.isin(columns.names, model.shocks)  # a shock has no memory
    if persistent.any() and never[persistent].all():
        cause = division(model) or "it has a trend or a unit root, and never forgets its start"
        raise NumericalError(
            f"the economy shows no ergodic distribution: {cause}. Simulate it instead"
        )
    kept, cycling = enough(), last.cycling & never
    memory, states = kept.states.shape[1] // 4, flat(kept.states)
    states = states[random.choice(len(states), min(len(states), 8192), replace=False)]
    if briefly := bool(roots and expansion):
        assert roots
        states, memory = known[:1], min(roots.memory, memory)
    return Settling(
        states, memory, ~never, ~never & ~kept.mixed, last.moving, cycling, cause, briefly
    )


def _stretches(
    policy: Policy, columns: Columns, known: Floats, never: Booleans, random: np.random.Generator
) -> list[_Stretch]:
    """Go on until all columns have mixed, but for those that are known `never` to."""
    model, loading = policy.model, policy.processes.loading
    width = len(columns.names) + len(model.variables)
    count, length = int(np.clip(8000 // width, 8, 64)), _SHORTEST
    now = known[random.integers(len(known), size=count)]
    for name, classes in divided(model).items():  # some histories end up in each
        firsts = np.take(model.chains[name].values, [places[0] for places in classes])
        now[:, model.state_names.index(name)] = random.permutation(np.resize(firsts, count))
    noise, found = rounding(model, policy.steady, columns.names), list[_Stretch]()
    while True:
        shocks = random.standard_normal((count, length, loading.shape[1])) @ loading.T
        states, variables = follow(policy, now, shocks, random.random((count, length)))
        data = columns(states, variables).reshape(2 * count, length // 2, -1)
        with np.errstate(all="ignore"):
            noise = np.fmax(noise, 1e-10 * np.abs(data).max(axis=(0, 1)))
            between = data.mean(axis=1).var(axis=0)
            total = between + data.var(axis=1).mean(axis=0)
            moving = ~(np.sqrt(total) <= noise) | np.isinf(total)
            cycles = np.array([_in_a_cycle(data[:, :, k]) for k in range(len(total))]) * moving
            shares = np.where(moving, np.maximum(between / total, cycles), 0.0)
        found.append(_Stretch(states, shares, total, moving, cycles > 0))
        now, length = states[:, -1], 2 * length
        done = (found[-1].mixed | never | np.isnan(total)).all()
        if done or length > min(_LONGEST, _MOST_NUMBERS // (count * width)):
            return found


def _in_a_cycle(pieces: Floats) -> float:
    """Return the share of variance at one frequency, if the pieces differ in its amplitude.

    A root of -1, or a complex one on the unit circle, wanders there as a random walk does in its
    mean. A season repeats with one amplitude, and does have a long-run distribution.
    """
    power = np.abs(np.fft.rfft(pieces - pieces.mean(), axis=1)) ** 2
    power[:, 1:-1] *= 2
    average = power.mean(axis=0)
    peak = int(np.r_[2 * average[0], average[1:]].argmax())
    near = power[:, max(peak - 1, 1) : peak + 2].sum(axis=1)  # a cycle leaks to its neighbours
    share = float(near.mean() / average.sum())
    return share if peak > 1 and share > _CYCLE and near.std() > _UNSTEADY * near.mean() else 0.0


def _twins_gaps(
    policy: Policy, columns: Columns, first: _Stretch, length: int, random: np.random.Generator
) -> Floats:
    """Put unlike starts through the same shocks, and return how far each column stays apart."""
    starts, loading = first.states[:, _SHORTEST // 4], policy.processes.loading
    shocks = random.standard_normal((len(starts), length, loading.shape[1])) @ loading.T
    chances = random.random((len(starts), length))
    one, other = (
        columns(*follow(policy, twins, shocks, chances, length - length // 4))
        for twins in (starts, np.roll(starts, 1, axis=0))
    )
    with np.errstate(all="ignore"):
        return np.asarray(np.sqrt(((one - other) ** 2).mean(axis=(0, 1))))
