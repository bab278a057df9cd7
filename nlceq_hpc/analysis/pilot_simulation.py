"""Short histories that show where a policy takes the economy. They survive a policy that fails."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import SteadyState

_PERIODS, _EFFORT = 200, 10**9


def pilot_histories(
    policy: Policy,
    starts: Floats,
    normals: Floats,
    chances: Floats,
    fence: Callable[[Floats, Floats], Booleans] | None = None,
    only_carried: bool = False,
) -> tuple[Floats, Floats]:
    """Return states and variables, each (periods, histories, columns).

    `normals` (periods, histories, factors) and uniform `chances` (periods, histories) drive them.
    A history goes back to its start after a period that has no solution, or that `fence` refuses.
    With `only_carried`, the variables are just those that are tomorrow's states.
    """
    model, processes, first = policy.model, policy.processes, len(policy.model.carried)
    states = np.empty((*chances.shape, starts.shape[1]))
    rule, carried = (policy.carried, [*range(first)]) if only_carried else (policy, model.carried)
    variables = np.empty((*chances.shape, first if only_carried else len(model.variables)))
    shocks, now = normals @ processes.loading.T, starts
    for t in range(len(chances)):
        today = rule(now)
        states[t], variables[t] = now, today
        later = np.hstack(
            [today[:, carried], processes.step(now[:, first:], shocks[t], chances[t])]
        )
        sound = np.isfinite(today.sum(axis=1) + later.sum(axis=1))
        if fence:
            sound &= fence(now, today)
        now = np.where(sound[:, None], later, starts)
    return states, variables


def random_drivers(
    policy: Policy, periods: int, histories: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw `normals` and `chances` for `pilot_histories`."""
    factors = policy.processes.loading.shape[1]
    return rng.standard_normal((periods, histories, factors)), rng.random((periods, histories))


def short_simulation(policy: Policy, count: int, seed: int, nodes: int = 1) -> Floats:
    """Return `count` states, from the later part of a few histories or from all of a finite one.

    A fit to very many `nodes` is slow to evaluate, and gets fewer periods.
    """
    rng, last = np.random.default_rng([seed, 2**31 + 4]), policy.last_period
    affordable = min(max(_EFFORT // (max(nodes, 1) * len(policy.model.variables)), 16), _PERIODS)
    periods, histories = affordable if last is None else last + 1, max(count // 16, 2)
    starts = np.tile(first_state(policy.model, policy.steady), (histories, 1))
    with np.errstate(all="ignore"):
        drivers = random_drivers(policy, periods, histories, rng)
        # A cheap policy gives every variable, so that any without a value ends a history.
        states = pilot_histories(policy, starts, *drivers, only_carried=affordable < _PERIODS)[0]
    kept = states[periods // 4 if last is None else 0 :]
    return rng.permutation(kept.reshape(len(kept) * histories, -1))[:count]


def first_state(model: Model, steady: SteadyState) -> Floats:
    """A model with a date starts from its guesses, and any other from its steady state."""
    state = steady.states(model)
    if any(chain.final is not None for chain in model.chains.values()):
        state[: len(model.carried)] = [model.variables[k].guess for k in model.carried]
    return state
