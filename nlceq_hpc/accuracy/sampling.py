"""Choose the points at which a solution is tested, and the rule for expectations there."""

import numpy as np

from nlceq_hpc.approximation import Box, gauss_hermite, monomial, monte_carlo
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.exogenous import processes_of
from nlceq_hpc.solution.expectations import Draws
from nlceq_hpc.solution.simulation import Histories
from nlceq_hpc.solution.solution import Solution

MAX_SAMPLE_NUMBERS = 250_000_000
BURN = 200
_GROUPS = 20


def resolve_rule(model: Model, rule: str, nodes: int | None) -> tuple[str, int]:
    """Return a rule other than "auto", and the Gauss-Hermite nodes for each shock."""
    shocks = processes_of(model).loading.shape[1]
    if rule == "auto":
        rule = "gauss-hermite" if shocks <= 3 else "monomial"
    return rule, nodes or (15 if shocks <= 1 else 7)


def quadrature(
    model: Model, rule: str = "auto", nodes: int | None = None, draws: int = 1000, seed: int = 0
) -> Draws:
    shocks = processes_of(model).loading.shape[1]
    rule, nodes = resolve_rule(model, rule, nodes)
    if rule == "monte-carlo":
        return Draws(model, monte_carlo(shocks, draws, seed), _GROUPS)
    if rule == "gauss-hermite":
        return Draws(model, gauss_hermite(shocks, nodes))
    return Draws(model, monomial(shocks, 5 if rule == "monomial5" else 3))


def check_sample(model: Model, count: int) -> None:
    if count * (len(model.states) + len(model.errors or model.equations)) > MAX_SAMPLE_NUMBERS:
        raise InputError(
            f"{count:,} test points would pass the limit of {MAX_SAMPLE_NUMBERS:,} numbers"
        )


def uniform_states(model: Model, box: Box, count: int, seed: int, stream: int = 1) -> Floats:
    """Draw (count, states): uniform in the box, and over the Markov regimes."""
    check_sample(model, count)
    generator = np.random.default_rng([seed, stream, 2**31])  # apart from every other stream
    levels = processes_of(model).levels
    return np.hstack(
        [box.sample(count, generator), levels[generator.integers(len(levels), size=count)]]
    )


def simulated_states(solution: Solution, count: int, seed: int) -> Floats:
    """Return `count` periods of one history, after its first `BURN`."""
    task = Histories(solution.policy, solution.starting_state(), count, BURN, seed)
    return task.run(1)[0][0]
