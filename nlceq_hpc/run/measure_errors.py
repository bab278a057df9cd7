"""Measure a solution's errors as a job asks, and check its horizon."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import EquationErrors, ErrorMeter, equation_errors
from nlceq_hpc.accuracy.error_sources import Sources, approximation_errors
from nlceq_hpc.accuracy.policy_errors.estimate import policy_errors, test_count, test_rule
from nlceq_hpc.accuracy.sample_points import simulated_states, uniform_states
from nlceq_hpc.analysis.pilot_simulation import short_simulation
from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.exceptions import NlceqWarning, NumericalError
from nlceq_hpc.integration.expectations import Draws, quadrature, resolve_rule
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem.defaults import short_solver
from nlceq_hpc.problem.settings import ErrorSettings, Settings
from nlceq_hpc.run.horizon_check import check_horizon
from nlceq_hpc.run.verdict import ignores_risk
from nlceq_hpc.solution.solution import Solution

_SPLIT_POINTS, _VISITS = 16, 256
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
    if settings.sample == "simulation":
        states = simulated_states(solution, settings.points, settings.seed)
    else:
        states = uniform_states(model, solution.test, settings.points, settings.seed)
    rule = resolve_rule(model, settings.rule, settings.nodes)[0]
    draws = quadrature(model, settings.rule, settings.nodes, settings.draws, settings.seed)
    # The loop may solve with a finer rule than the usual one, whose own error would then be measured.
    in_rounds = solution.job.get("target", {}).get("tolerance")
    if in_rounds and policy.test_rule and settings.rule == "auto" and not settings.nodes:
        draws, rule = Draws(model, policy.test_rule), "finer than the solver's"
    meter = ErrorMeter(model, policy.steady)
    measured = equation_errors(policy, states, draws, solution.domain, work, meter)
    errors = measured.summary() | {"sample": settings.sample, "rule": rule, "draws": len(draws)}
    sources = None
    if solver is not None:
        errors |= _against_paths(solution, settings, solver, work)
        if settings.split and np.isfinite(measured.errors).all():
            chosen = _telling_points(measured, 2 if solver.solver == "ipopt" else _SPLIT_POINTS)[0]
            sources = Sources(policy, solver, meter, draws, chosen)
    jobs = [_visits(solution, settings), *(sources.jobs if sources else ())]
    visits, *found = work.side_by_side("checks", jobs)
    if solver and sources:
        errors |= _split(sources, found, solver.periods)
    variables = in_variables(solution, settings, solver, meter, measured, work, visits)
    return errors | {"policy": variables}


def in_variables(
    solution: Solution,
    settings: ErrorSettings,
    solver: NodeSolver | None,
    meter: ErrorMeter,
    measured: EquationErrors,
    work: Work,
    visits: Arrays | None = None,
) -> dict[str, Any]:
    """Test where the equations are worst and at ordinary states, in a simulation and the domain."""
    policy, model = solution.policy, solution.model
    visits = visits or _visits(solution, settings)()
    draws = Draws(model, Quadrature(visits["nodes"], visits["weights"]))
    count, visited = test_count(policy, draws, settings.points), visits["states"]
    along = equation_errors(policy, visited, draws, None, work, meter, quiet=True)
    picked = [_telling_points(part, count // 2) for part in (along, measured)]
    starts, ordinary = map(np.concatenate, zip(*picked))

    def long_paths() -> NodeSolver:
        if solver is None or not solver.has_newton or solution.job["risk"]["treatment"] == "drift":
            return _own_solver(model, tuple(solution.domain.centre))
        return solver.lengthened(2 * solver.periods)

    sample = np.vstack([visited, measured.states[: len(visited)]])
    return policy_errors(
        policy, draws, sample, starts, ordinary, ignores_risk(solution), long_paths, work
    )


def _visits(solution: Solution, settings: ErrorSettings) -> Callable[[], Arrays]:
    nodes = solution.summary.get("nodes", 1)
    return functools.partial(_visit, solution.policy, settings.points, settings.seed, nodes)


def _visit(policy: Policy, points: int, seed: int, nodes: int) -> Arrays:
    """Return states that the economy visits, and the rule for the shocks to test them with."""
    visited = policy.visited
    if visited is None:
        visited = short_simulation(policy, min(points, _VISITS), seed, nodes)
    rule = test_rule(policy, visited)
    return {"states": visited[:points], "nodes": rule.nodes, "weights": rule.weights}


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


def _telling_points(measured: EquationErrors, count: int) -> tuple[Floats, Booleans]:
    """Return some states, and which are ordinary. The other half are the worst."""
    worst = np.argsort(-measured.errors.max(axis=1), kind="stable")[: count // 2]
    spaced = np.linspace(0, len(measured.states) - 1, count // 2).astype(int)
    rows = np.union1d(worst, spaced)
    return measured.states[rows], np.isin(rows, spaced)
