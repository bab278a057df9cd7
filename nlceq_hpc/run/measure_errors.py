"""Measure a solution's errors as a job asks, and check its horizon."""

import contextlib
import warnings
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import EquationErrors, ErrorMeter, equation_errors
from nlceq_hpc.accuracy.error_sources import approximation_errors, error_sources, iterated_sources
from nlceq_hpc.accuracy.sample_points import simulated_states, uniform_states
from nlceq_hpc.exceptions import NlceqWarning, NumericalError
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.problem.settings import ErrorSettings
from nlceq_hpc.run.horizon_check import check_horizon
from nlceq_hpc.solution.expectations import quadrature, resolve_rule
from nlceq_hpc.solution.solution import Solution

_SPLIT_POINTS = 16


def assess(
    solution: Solution, settings: ErrorSettings, work: Work, solver: NodeSolver | None = None
) -> dict[str, Any]:
    """Return the `errors` of a summary. With a solver, the fit is compared with fresh paths too."""
    model, policy = solution.model, solution.policy
    if settings.sample == "simulation":
        states = simulated_states(solution, settings.points, settings.seed)
    else:
        states = uniform_states(model, solution.test, settings.points, settings.seed)
    draws = quadrature(model, settings.rule, settings.nodes, settings.draws, settings.seed)
    meter = ErrorMeter(model, policy.steady)
    measured = equation_errors(policy, states, draws, solution.domain, work, meter)
    rule = resolve_rule(model, settings.rule, settings.nodes)[0]
    errors = measured.summary() | {"sample": settings.sample, "rule": rule, "draws": len(draws)}
    risk, method = (solution.job.get(table, {}) for table in ("risk", "method"))
    iterated = risk.get("treatment") == "iterate" and method.get("name") == "nlceq"
    if iterated and settings.split and not errors["not_finite"]:
        own = quadrature(model, risk["rule"], risk.get("nodes"))
        with contextlib.suppress(NumericalError):
            chosen = _telling_points(measured, _SPLIT_POINTS)
            errors["sources"] = iterated_sources(policy, meter, draws, own, chosen)
    if solver is None:
        return errors

    slow = solver.solver == "ipopt"
    count = settings.approximation_points
    if count is None:  # the paper's 1,000 where nodes are cheap
        count = min(settings.points, 16 if slow else 1000 if solver.batch_size >= 128 else 200)
    if count:
        fresh = uniform_states(model, solution.domain, count, settings.seed, stream=2)
        errors["approximation"] = approximation_errors(policy, solver, fresh, work)
    if settings.split and not errors["not_finite"]:
        chosen = _telling_points(measured, 2 if slow else _SPLIT_POINTS)
        try:
            sources = error_sources(policy, solver, meter, draws, chosen)
        except NumericalError as error:
            warnings.warn(f"the horizon could not be checked: {error}", NlceqWarning, stacklevel=2)
            return errors
        errors["horizon_doubling"] = moved = sources.pop("doubling")
        errors["sources"] = sources
        check_horizon(moved, solver.periods, sources["fit"])
    return errors


def _telling_points(measured: EquationErrors, count: int) -> Any:
    """Half are the worst points, and half are ordinary ones."""
    worst = np.argsort(-measured.errors.max(axis=1), kind="stable")[: count // 2]
    spaced = np.linspace(0, len(measured.states) - 1, count // 2).astype(int)
    return measured.states[np.union1d(worst, spaced)]
