"""Measure a solution's errors as a job asks, and check its horizon."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.check_draws import check_rules
from nlceq_hpc.accuracy.equation_errors import EquationErrors, ErrorMeter, equation_errors
from nlceq_hpc.accuracy.error_sources import Sources, approximation_errors
from nlceq_hpc.accuracy.policy_errors.carried import STRETCHES
from nlceq_hpc.accuracy.policy_errors.estimate import (
    Trial,
    afforded_states,
    is_wide,
    policy_errors,
    test_counts,
)
from nlceq_hpc.accuracy.sample_points import simulated_states, uniform_states, visited_states
from nlceq_hpc.accuracy.value_errors import bellman_errors, value_errors
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import NlceqWarning, NumericalError
from nlceq_hpc.integration.expectations import Draws, quadrature, resolve_rule
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.blockwise import BlockPolicy
from nlceq_hpc.problem.defaults import short_solver
from nlceq_hpc.problem.settings import ErrorSettings, Settings
from nlceq_hpc.run.horizon_check import check_horizon
from nlceq_hpc.run.measure_blocks import assess_blocks
from nlceq_hpc.run.verdict import ignores_risk
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.value.bellman_terms import has_value
from nlceq_hpc.value.evaluation import give_value

_SPLIT_POINTS, _PROBES, _WIDE_VISITS = 16, 48, 256
_VALUE_POINTS, _FEWEST_POINTS = 32, 256
_TURNS = 4
_CHOOSING = 2**40  # added to the seed


def assess(
    solution: Solution,
    settings: ErrorSettings,
    work: Work,
    solver: NodeSolver | None = None,
    thorough: bool = True,
) -> dict[str, Any]:
    """Return the `errors` of a summary. With a solver, the fit is compared with fresh paths too.

    An estimate that is not `thorough` is cheap, and serves to choose between rounds. A thorough one
    is for the report: it uses more states, and none that a cheap one of any seed has used.
    """
    if not thorough:
        settings = replace(settings, seed=settings.seed + _CHOOSING)
    model, policy = solution.model, solution.policy
    if isinstance(policy, BlockPolicy):
        return assess_blocks(solution, settings, work, thorough)
    if settings.sample == "simulation":
        states = simulated_states(solution, settings.points, settings.seed)
    else:
        states = uniform_states(model, solution.test, settings.points, settings.seed)
    meter = ErrorMeter(model, policy.steady)
    checks = _check_draws(solution, settings, meter, states)
    if policy.test_rule and settings.rule == "auto" and not settings.nodes:
        # The usual rule may be the solver's own, or so coarse that its error would be measured.
        rule, draws = "independent of the solver's", checks[0]
    else:
        rule = resolve_rule(model, settings.rule, settings.nodes)[0]
        draws = quadrature(model, settings.rule, settings.nodes, settings.draws, settings.seed)
    if not thorough and not is_wide(model):
        states = states[: max(afforded_states(policy, len(draws)), _FEWEST_POINTS)]
    measured = equation_errors(policy, states, draws, solution.domain, work, meter)
    errors: dict[str, Any] = measured.summary() | {
        "sample": settings.sample,
        "rule": rule,
        "draws": len(draws),
    }
    sources = None
    if solver is not None:
        errors |= _against_paths(solution, settings, solver, work)
        if settings.split and np.isfinite(measured.errors).all():
            chosen = _telling_points(measured, 2 if solver.solver == "ipopt" else _SPLIT_POINTS)
            sources = Sources(policy, solver, meter, draws, chosen)
    jobs = [_visits(solution, settings, checks, thorough), *(sources.jobs if sources else ())]
    visits, *found = work.side_by_side("checks", jobs)
    if solver and sources:
        errors |= _split(sources, found, solver.periods)
    trial = _trial(solution, settings, meter, measured, checks, visits["states"], thorough, work)
    errors["policy"] = _policy_errors(solution, trial, solver, work)
    give_value(policy, solution.domain)
    if thorough and has_value(model):
        count, both = (
            4 if is_wide(model) else _VALUE_POINTS,
            np.vstack([trial.visited, trial.tested]),
        )
        residuals = bellman_errors(policy, both, count, settings.seed)
        errors["value"] = value_errors(residuals, errors["policy"]["value_lost"])
    return errors


def in_variables(
    solution: Solution,
    settings: ErrorSettings,
    solver: NodeSolver | None,
    meter: ErrorMeter,
    measured: EquationErrors,
    work: Work,
) -> dict[str, Any]:
    """Return `errors.policy` alone, where the equations' errors are already `measured`."""
    if isinstance(solution.policy, BlockPolicy):
        return dict(assess_blocks(solution, settings, work, True)["policy"])
    checks = _check_draws(solution, settings, meter, measured.states)
    visited = _visits(solution, settings, checks, True)()["states"]
    trial = _trial(solution, settings, meter, measured, checks, visited, True, work)
    return _policy_errors(solution, trial, solver, work)


def _check_draws(
    solution: Solution, settings: ErrorSettings, meter: ErrorMeter, states: Floats
) -> list[Draws]:
    policy, wide = solution.policy, is_wide(solution.model)
    # A rule for many shocks errs at random. Several of them cannot all cancel the policy's error.
    turns = _TURNS if policy.processes.loading.shape[1] > 3 else 1
    probes, count = states[: 4 if wide else _PROBES], 1 if wide else turns * len(STRETCHES)
    rules = check_rules(policy, meter, probes, settings.seed, count)
    return [Draws(solution.model, rule) for rule in rules]


def _visits(
    solution: Solution, settings: ErrorSettings, checks: list[Draws], thorough: bool
) -> Callable[[], Arrays]:
    count = test_counts(solution.policy, len(checks[0]), settings.points, thorough)[0]
    count = min(count, _WIDE_VISITS) if is_wide(solution.model) else count
    nodes = solution.summary.get("nodes", 1)
    return functools.partial(_visit, solution.policy, count, settings.seed, nodes)


def _visit(policy: Policy, count: int, seed: int, nodes: int) -> Arrays:
    return {"states": visited_states(policy, count, seed, nodes)}


def _trial(
    solution: Solution,
    settings: ErrorSettings,
    meter: ErrorMeter,
    measured: EquationErrors,
    checks: list[Draws],
    visited: Floats,
    thorough: bool,
    work: Work,
) -> Trial:
    """Test in a simulation and in the domain, and where the equations are worst."""
    policy, parts = solution.policy, [measured]
    starts = test_counts(policy, len(checks[0]), settings.points, thorough)[1]
    tested = measured.states[: len(visited)]
    if is_wide(policy.model):  # nothing but the equations can screen its states
        parts.append(equation_errors(policy, visited, checks[0], None, work, meter, quiet=True))
    elif settings.sample == "uniform" and (more := len(visited) - len(tested)) > 0:
        fresh = uniform_states(policy.model, solution.test, more, settings.seed, stream=5)
        tested = np.vstack([tested, fresh])
    suspects = np.vstack([_worst_points(part, starts // (2 * len(parts))) for part in parts])
    return Trial(visited, tested, suspects, solution.test, checks, starts, settings.seed)


def _policy_errors(
    solution: Solution, trial: Trial, solver: NodeSolver | None, work: Work
) -> dict[str, Any]:
    def long_paths() -> NodeSolver:
        if solver is None or not solver.has_newton or solution.job["risk"]["treatment"] == "drift":
            return _own_solver(solution.model, tuple(solution.domain.centre))
        return solver.lengthened(2 * solver.periods)

    return policy_errors(solution.policy, trial, ignores_risk(solution), long_paths, work)


@functools.lru_cache(maxsize=1)  # every round of a run asks for it
def _own_solver(model: Model, centre: tuple[float, ...]) -> NodeSolver:
    first_regime = [chain.values[0] for chain in model.chains.values()]
    return short_solver(model, Settings(), np.r_[centre, first_regime])


def _against_paths(
    solution: Solution, settings: ErrorSettings, solver: NodeSolver, work: Work
) -> dict[str, Any]:
    slow, count = solver.solver == "ipopt", settings.approximation_points
    if count is None:  # the paper's 1,000 where nodes are cheap
        count = min(settings.points, 16 if slow else 1000 if solver.batch_size >= 128 else 200)
    if not count:
        return {}
    fresh = uniform_states(solution.model, solution.domain, count, settings.seed, stream=2)
    return {"approximation": approximation_errors(solution.policy, solver, fresh, work)}


def _split(sources: Sources, found: list[Arrays], periods: int) -> dict[str, Any]:
    try:
        sizes = sources.sizes(found)
    except NumericalError as error:
        warnings.warn(f"the horizon could not be checked: {error}", NlceqWarning, stacklevel=2)
        return {}
    moved = sizes.pop("doubling")
    check_horizon(moved, periods, sizes["fit"])
    return {"horizon_doubling": moved, "sources": sizes}


def _worst_points(measured: EquationErrors, count: int) -> Floats:
    return measured.states[_worst_rows(measured, count)]


def _worst_rows(measured: EquationErrors, count: int) -> Integers:
    return np.argsort(-measured.errors.max(axis=1), kind="stable")[:count]


def _telling_points(measured: EquationErrors, count: int) -> Floats:
    """Half are the worst states, and half are ordinary."""
    spaced = np.linspace(0, len(measured.states) - 1, count // 2).astype(int)
    return measured.states[np.union1d(_worst_rows(measured, count // 2), spaced)]
