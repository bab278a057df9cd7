"""Measure the errors of a solution by blocks, at a small share of the work that solving took."""

import functools
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.by_blocks.estimate import variable_errors
from nlceq_hpc.accuracy.by_blocks.histories import DATES
from nlceq_hpc.accuracy.by_blocks.residuals import Residuals
from nlceq_hpc.accuracy.equation_errors import EquationErrors, equation_errors
from nlceq_hpc.accuracy.sample_points import uniform_states, visited_states
from nlceq_hpc.accuracy.value_errors import bellman_errors, value_errors
from nlceq_hpc.integration.expectations import quadrature, resolve_rule
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.threads import core_share, limited_threads
from nlceq_hpc.policies.blockwise import BlockPolicy
from nlceq_hpc.problem.domain import given_intervals
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import ErrorSettings, Settings
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.value.bellman_terms import has_value
from nlceq_hpc.value.evaluation import give_value

# The share of the last round's draws that a thorough estimate may solve again. Rough ones compare
# rounds, so they all have the fewest states, and the same random numbers.
_SHARE, _ROUGH_SEED = 0.05, 2**31 + 14
_FEWEST, _FEWEST_HISTORIES = (24, 48), (4, 8)  # screened and followed: rough, and thorough
_MOST_HISTORIES, _VALUE_POINTS = 64, 4


def assess_blocks(
    solution: Solution, settings: ErrorSettings, work: Work, thorough: bool
) -> dict[str, Any]:
    """A job that leaves `errors.points` as it is gets as many as that share allows."""
    policy, model, threads = solution.policy, solution.model, core_share()
    assert isinstance(policy, BlockPolicy)
    given = given_intervals(model, validated(Settings, solution.job).domain)[1]
    # A box around a wide economy is nothing like the states that it visits.
    sample = settings.sample if any(given) else "simulation"
    risk, seed = solution.summary.get("risk", {}), settings.seed if thorough else _ROUGH_SEED
    with limited_threads(1), np.errstate(all="ignore"):
        residuals = Residuals.of(policy, risk.get("draws", 1), solution.domain, seed)
        solved = risk.get("iterations", 0) * risk.get("points", 0) * risk.get("draws", 1)
        afforded = int(thorough * _SHARE * solved / (residuals.draws * len(policy.motion.levels)))
        histories = int(
            np.clip(afforded // (2 * len(DATES)), _FEWEST_HISTORIES[thorough], _MOST_HISTORIES)
        )
        count = min(max(afforded // 3, _FEWEST[thorough]), settings.points)
        others = max(count // 2, histories)
        count = settings.points if thorough and settings.points != ErrorSettings.points else count
        wanted = others + count * (sample == "simulation")
        visited = visited_states(policy, wanted + 4, seed)[:wanted]
        tested = (
            visited[others:]
            if len(visited) > others
            else uniform_states(model, solution.test, count, seed)
        )
        order = np.random.default_rng(seed).permutation(len(tested) + others)
        data = policy.solved(np.vstack([tested, visited[:others]])[order].T)
        measure = functools.partial(residuals, work=work, threads=threads)
        found, own = measure(data), order.argsort()[: len(tested)]
        rule, draws = "independent of the solver's", residuals.draws
        measured = EquationErrors(
            residuals.meter.names, tested, found["errors"][own], None, found["outside"][own]
        )
        if settings.rule != "auto" or settings.nodes:
            named = quadrature(model, settings.rule, settings.nodes, settings.draws, seed)
            rule, draws = resolve_rule(model, settings.rule, settings.nodes)[0], len(named)
            measured = equation_errors(policy, tested, named, solution.domain, work)
        errors: dict[str, Any] = measured.summary() | {
            "sample": sample,
            "rule": rule,
            "draws": draws,
        }
        errors["policy"] = variable_errors(policy, data, found["terms"], measure, histories, seed)
        give_value(policy, solution.domain)
        if thorough and has_value(model):
            bellman = bellman_errors(policy, data[: len(model.states)].T, _VALUE_POINTS, seed)
            errors["value"] = value_errors(bellman, errors["policy"].get("value_lost"))
    return errors
