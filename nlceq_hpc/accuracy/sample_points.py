"""Choose the points at which a solution is tested: random, simulated or evenly spread."""

import warnings

import numpy as np

from nlceq_hpc.analysis.pilot_simulation import pilot_histories, random_drivers, short_simulation
from nlceq_hpc.analysis.simulation import Histories
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.processes import processes_of

MAX_SAMPLE_NUMBERS = 250_000_000
BURN = 200


def check_sample(model: Model, count: int) -> None:
    if count * (len(model.states) + len(model.errors or model.equations)) > MAX_SAMPLE_NUMBERS:
        raise InputError(
            f"{count:,} test points would pass the limit of {MAX_SAMPLE_NUMBERS:,} numbers"
        )


def uniform_states(model: Model, box: Box, count: int, seed: int, stream: int = 1) -> Floats:
    """Draw (count, states): uniform in the box, and over the Markov regimes."""
    check_sample(model, count)
    generator = np.random.default_rng([seed, stream, 2**31])  # apart from every other stream
    points = box.sample(count, generator)
    return np.hstack([points, processes_of(model).random_levels(count, generator)])


def simulated_states(solution: Solution, count: int, seed: int) -> Floats:
    """Return `count` periods of one history, after its first `BURN`."""
    task = Histories(solution.policy, solution.starting_state(), count, BURN, seed)
    return task.run(1)[0][0]


def visited_states(policy: Policy, count: int, seed: int, nodes: int = 1) -> Floats:
    """Return states that the economy visits, none of which the solver has seen.

    Histories go on from the solver's own states if it has any, since a slow economy takes long to
    reach its ergodic set. `nodes` is as for `short_simulation`.
    """
    if policy.visited is None or policy.last_period is not None:
        return short_simulation(policy, count, seed, nodes)
    rng, histories = np.random.default_rng([seed, 2**31 + 6]), max(count // 4, 4)
    starts = rng.permutation(policy.visited)[np.arange(histories) % len(policy.visited)]
    with np.errstate(all="ignore"):
        states = pilot_histories(policy, starts, *random_drivers(policy, 17, histories, rng))[0]
    return rng.permutation(np.concatenate(states[4::4]))[:count]


def tensor_states(model: Model, lower: Floats, upper: Floats, count: int) -> Floats:
    """Return the finest grid of at most `count` states, corners included, in every regime."""
    check_sample(model, count)
    levels, dimensions = processes_of(model).levels, len(lower)
    side = int((count / len(levels)) ** (1 / max(dimensions, 1)) + 1e-9)
    if side < 2:
        raise InputError(
            f"{count:,} points cannot hold even the corners of a box in {dimensions} dimensions; "
            'use the sample "sobol"'
        )
    *axes, regimes = np.indices((side,) * dimensions + (len(levels),)).reshape(dimensions + 1, -1)
    unit = np.reshape(axes, (dimensions, len(regimes))).T / (side - 1)
    return np.hstack([lower + unit * (upper - lower), levels[regimes]])


def sobol_states(model: Model, lower: Floats, upper: Floats, count: int, seed: int) -> Floats:
    """Return (count, states) of a scrambled sequence, whose last coordinate picks the regime."""
    from scipy.stats import qmc

    check_sample(model, count)
    if len(lower) >= qmc.Sobol.MAXDIM:
        raise InputError(f"Sobol points take fewer than {qmc.Sobol.MAXDIM:,} states")
    levels = processes_of(model).levels
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # nothing is integrated here
        unit = qmc.Sobol(len(lower) + 1, seed=seed).random(count)
    regimes = (unit[:, -1] * len(levels)).astype(int)
    return np.hstack([lower + unit[:, :-1] * (upper - lower), levels[regimes]])
