"""Impulse responses, from a given state or from the long run."""

import warnings
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.long_run.chains import central_levels
from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.analysis.long_run.rest import stochastic_steady_state
from nlceq_hpc.analysis.long_run.settling import Columns, flat, settle
from nlceq_hpc.analysis.pilot_simulation import first_state
from nlceq_hpc.analysis.simulation import Histories, date_column, follow, outside, warn_outside
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, listing, suggestion
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.scenarios import struck
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.processes import processes_of

STARTS = ("ergodic-mean", "stochastic-steady-state", "ergodic-distribution")
_HISTORIES = 1000  # to average over the ergodic distribution, by default


def named_starts(
    policy: Policy, name: str, histories: int, seed: int, work: Work | None = None
) -> tuple[Floats, int]:
    """Return the starting states (points, states) that a name means, and the histories to use."""
    if name not in STARTS:
        hint = suggestion(name, STARTS) or f"; there are {', '.join(STARTS)}"
        raise InputError(f'unknown start "{name}"{hint}')
    if name == "ergodic-distribution":
        histories = max(histories or _HISTORIES, 2)
        Histories(policy, np.zeros(0), 1, seed=seed).check(histories)
        return period_ends(policy, settle(policy, seed).starts(histories)), histories
    if name == "ergodic-mean":
        return in_a_regime(policy, Ergodic(policy, seed=seed, work=work).mean_state), histories
    rest, model = stochastic_steady_state(policy), policy.model
    state = np.array([rest[name] for name in model.state_names])
    if len(state) and np.isnan(state).all():
        raise NumericalError("there is no stochastic steady state: no state comes to rest")
    usual = policy.steady.states(model)
    return in_a_regime(policy, np.where(np.isnan(state), usual, state)), histories


def usual_start(policy: Policy) -> Floats:
    """Return where a history starts unless told otherwise, (states,).

    That is a dated model's first state, or the steady state. Where there is none, or it is in a tail
    of every endogenous state, it is the mean of the states that it visits.
    """
    state, known = first_state(policy.model, policy.steady), policy.visited
    if known is None or date_column(policy.model) is not None:
        return state
    count = len(policy.model.carried)
    (low, high), rounding = np.quantile(known, [0.1, 0.9], axis=0), 1e-9 * np.abs(state)
    far = (state < low - rounding) | (state > high + rounding)
    if policy.steady.failure or (count and far[:count].all()):
        return in_a_regime(policy, known.mean(axis=0))[0]
    return state


def period_ends(policy: Policy, states: Floats) -> Floats:
    """Carry the endogenous states on, so that only the next shocks remain to strike."""
    carried = policy.model.carried
    return np.hstack([policy(states)[:, carried], states[:, len(carried) :]])


def in_a_regime(policy: Policy, state: Floats) -> Floats:
    """Return (1, states), with the Markov chains in the regime nearest their long-run means."""
    return np.r_[state[: len(policy.model.continuous_states)], central_levels(policy.model)][None]


def orthogonal_impulses(model: Model) -> Floats:
    """Return the Cholesky factor of the shocks' covariance, (shocks, shocks).

    Column k is what one standard deviation of shock k brings with it. It is zero for a shock that
    has no variance of its own.
    """
    impulses = np.zeros((len(model.shocks), len(model.shocks)))
    for column in processes_of(model).loading.T:
        own = np.abs(column) > 1e-7 * np.array(model.deviations)
        impulses[:, np.argmax(own)] = column
    return impulses


def impulse_names(model: Model) -> list[str]:
    """Return the shocks, and the Markov chains other than the date."""
    return [*model.shocks, *(name for name, chain in model.chains.items() if chain.final is None)]


def next_value(model: Model, chain: str, state: Floats) -> float:
    """Return a chain's next value above that in a state; from the highest, the next below."""
    values, now = np.unique(model.chains[chain].values), state[model.state_names.index(chain)]
    place = np.abs(values - now).argmin()
    return float(values[place + 1 if place + 1 < len(values) else place - 1])


def _impulse(model: Model, shock: str) -> Floats:
    place = model.shocks.index(shock)
    if not model.deviations[place]:
        return np.eye(len(model.shocks))[place]
    impulse = orthogonal_impulses(model)[:, place]
    if any(shock in pair and value for *pair, value in model.correlations):
        moved = np.abs(impulse) > 1e-7 * np.array(model.deviations)
        effect = listing(name for name, moves in zip(model.shocks, moved) if moves)
        warnings.warn(
            f'"{shock}" is correlated with other shocks. They are orthogonalised in their order '
            f"of declaration, so this impulse moves {effect or 'nothing'}",
            NlceqWarning,
            stacklevel=4,
        )
    return impulse


@dataclass(frozen=True)
class _Gaps:
    """Sums, over a range of histories, the path from `hit` less the path from the usual start."""

    calm: Histories
    hit: Floats
    domain: Box | None
    logs: bool

    def __call__(self, span: tuple[int, int]) -> Arrays:
        policy = self.calm.policy
        normals, chances = self.calm.draws(span)
        shocks, columns = normals @ policy.processes.loading.T, Columns(policy, self.logs)
        hit = self.hit if len(self.hit) == 1 else self.hit[slice(*span)]
        paths = [follow(policy, first, shocks, chances) for first in (hit, self.calm.starts(span))]
        gaps = (columns(*paths[0]) - columns(*paths[1])).sum(axis=0)
        left = sum(outside(self.domain, flat(states)).mean() for states, _ in paths) / 2
        return {"gaps": gaps, "outside": np.array([left * len(shocks)])}


def impulse_response(
    policy: Policy,
    domain: Box | None,
    shock: str,
    size: float,
    start: Floats,
    periods: int,
    histories: int,
    seed: int,
    work: Work | None = None,
    logs: bool = False,
) -> Table:
    """Return paths with the shock less paths without; with `histories`, averaged over later shocks.

    `size` counts standard deviations, or is the value that a Markov chain jumps to. `start` is one
    state; or one for each history, and then period 0 has random shocks too.
    """
    model, loading = policy.model, policy.processes.loading
    shocks = np.zeros((len(start), len(model.shocks)))
    if len(start) > 1:
        shocks = np.random.default_rng(seed).normal(size=(len(start), loading.shape[1])) @ loading.T
    calm = struck(model, start, shocks)
    if shock in model.chains and shock in impulse_names(model):
        hit = calm.copy()
        hit[:, model.state_names.index(shock)] = size
    elif shock in model.shocks:
        hit = struck(model, start, shocks + size * _impulse(model, shock))
    else:
        known = impulse_names(model)
        hint = suggestion(shock, known) or f"; the model has {', '.join(known[:8]) or 'none'}"
        raise InputError(f'unknown shock "{shock}"{hint}')
    count, task = histories or 1, Histories(policy, calm, periods, seed=seed if histories else None)
    batch = max(min(count // 2, 32768 // task.check(count)), 8)
    spans = [(first, min(first + batch, count)) for first in range(0, count, batch)]
    gaps = _Gaps(task, hit, domain, logs)
    found = dict((work or Work()).map("simulate", gaps, spans, save=False))
    warn_outside(policy, sum(part["outside"][0] for part in found.values()) / count)
    response = np.sum([found[k]["gaps"] for k in range(len(spans))], axis=0) / count
    dates = np.arange(len(response))
    return Table(["period", *Columns(policy).names], np.column_stack([dates, response]))
