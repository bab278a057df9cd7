"""Take a model through its job: fill in the settings, run the method, and measure the result."""

import contextlib
import functools
import importlib
import warnings
from dataclasses import replace
from typing import Any

from nlceq_hpc.accuracy.sample_points import check_sample
from nlceq_hpc.exceptions import InputError, NlceqWarning, NoSolution, NumericalError
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.build_grid import check_fits
from nlceq_hpc.problem.domain import first_domains, has_trend
from nlceq_hpc.problem.problem import Problem, Result, Stopwatch
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.problem.shock_size import oversized_shocks
from nlceq_hpc.run.fixed_domain import solve_once
from nlceq_hpc.run.measure_errors import assess
from nlceq_hpc.run.verdict import verdict
from nlceq_hpc.solution.solution import Solution

SUMMARY_VERSION = 1
# Each method's module in `methods`, which has `solve(problem, work) -> Result`, and whether
# it needs a grid and a horizon.
METHODS = {
    "perturbation": ("perturbation", False),
    "piecewise-linear": ("piecewise_linear", False),
    "nlceq": ("nlceq.method", True),
    "value-iteration": ("value_iteration.method", False),
    "projection": ("projection.method", False),
}
_UNDAMPED, _FAR_OFF, _PATIENCE = 0.98, 0.1, 20.0


def pose(
    model: Model,
    settings: Settings,
    work: Work,
    clock: Stopwatch | None = None,
    start: Policy | None = None,
) -> Problem:
    """Fill in the defaults, and refuse what cannot work before any long computation."""
    clock = clock or Stopwatch()
    with clock("setup"):
        for note in model.notes:
            work.note(f"note: {note}")
        if warning := oversized_shocks(model):
            warnings.warn(warning, NlceqWarning, stacklevel=2)
        tables = ("domain", "horizon", "grid", "risk", "target")
        left_open = tuple(k for k in tables if getattr(settings, k) == getattr(Settings, k))
        settings = defaults.treatment(settings)
        on_grid, in_rounds = METHODS[settings.method.name][1], bool(settings.target.tolerance)
        with_risk = on_grid and settings.risk.treatment == "iterate"
        if in_rounds:  # the loop takes over whatever the job said of these
            left_open = tuple({*left_open, "risk"})
        elif on_grid:
            settings = defaults.grid(model, settings, work.note)
            check_fits(model, settings.grid)
        if settings.errors.points:
            check_sample(model, settings.errors.points)
            quadrature(model, settings.errors.rule, settings.errors.nodes, settings.errors.draws)
        told = (lambda _: None) if with_risk else work.note
        domain, test = first_domains(
            model, settings.domain, told, rough=with_risk and not has_trend(model)
        )
        if on_grid and not in_rounds:
            # With risk, paths are only one of the ways to start.
            with contextlib.suppress(*[InputError] * with_risk):
                settings = defaults.horizon(model, settings, told)
    return Problem(model, settings, domain, test, clock, start, tuple(sorted(left_open)))


def run(problem: Problem, work: Work) -> Solution:
    settings = problem.settings
    if settings.method.name == "nlceq" and settings.risk.treatment == "iterate":
        from nlceq_hpc.run import loop

        if settings.target.tolerance:
            return loop.run_rounds(problem, work, functools.partial(_measured, work=work))
        return _measured(problem, loop.first_round(problem, work)[1], work)
    module = importlib.import_module(f"nlceq_hpc.methods.{METHODS[settings.method.name][0]}")
    solution = _measured(*solve_once(problem, module.solve, work), work)
    _require_a_solution(problem, solution.summary["errors"].get("policy"), work)
    return solution


def _measured(problem: Problem, result: Result, work: Work) -> Solution:
    settings = problem.settings
    boxes = result.domain or problem.domain, result.test or problem.test
    solution = Solution(result.policy, *boxes, plain(settings))
    solution.summary = {
        "format_version": SUMMARY_VERSION,
        "model": problem.model.name,
        "method": settings.method.name,
        "states": len(problem.model.states),
        "nodes": 0,
        "ranks": work.size,
        "solved_by": {"newton": 0, "ipopt": 0},
        **result.facts,
    }
    errors = None
    if settings.errors.points:
        with problem.clock("errors"):
            errors = assess(solution, settings.errors, work, result.solver)
    solution.summary |= {
        "seconds": problem.clock.seconds | {"total": problem.clock.total},
        "errors": errors or {},
        "verdict": verdict(solution, errors),
    }
    return solution


def _require_a_solution(problem: Problem, errors: dict[str, Any] | None, work: Work) -> None:
    """If errors do not die out, the true sums may have no limit. Time iteration shows whether."""
    if errors and errors["growth"] > _UNDAMPED and (errors["max"] or 1) > _FAR_OFF:
        from nlceq_hpc.methods.expectations.one_block.method import TimeIteration

        settings = defaults.treatment(Settings(domain=problem.settings.domain))
        try:
            TimeIteration(replace(problem, settings=settings), work).solve(_PATIENCE)
        except NoSolution:
            raise
        except (NumericalError, InputError):
            pass  # the verdict has the error already
