"""Take a model through its job: fill in the settings, run the method, and measure the result."""

import importlib
import warnings
from dataclasses import replace

from nlceq_hpc.accuracy.sampling import check_sample, quadrature
from nlceq_hpc.exceptions import NlceqWarning, NodeError
from nlceq_hpc.methods import defaults, redrawing
from nlceq_hpc.methods.assessment import assess
from nlceq_hpc.methods.grids import check_fits
from nlceq_hpc.methods.problem import Problem, Result, Stopwatch
from nlceq_hpc.methods.settings import GridSettings, Settings
from nlceq_hpc.methods.validation import plain
from nlceq_hpc.methods.verdict import verdict
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.solution.policy import Policy
from nlceq_hpc.solution.solution import Solution

SUMMARY_VERSION = 1
# Each method's module in this package, which has `solve(problem, work) -> Result`, and whether
# it needs a grid and a horizon.
METHODS = {
    "perturbation": ("perturbation", False),
    "piecewise-linear": ("piecewise", False),
    "nlceq": ("nlceq", True),
    "value-iteration": ("value_iteration", False),
    "projection": ("projection", False),
}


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
        default_grid = settings.grid == GridSettings() and settings.target.tolerance is None
        on_grid = METHODS[settings.method.name][1]
        if on_grid and settings.target.tolerance is None:
            settings = defaults.grid(model, settings, work.note)
            check_fits(model, settings.grid)
        if settings.errors.points:
            check_sample(model, settings.errors.points)
            quadrature(model, settings.errors.rule, settings.errors.nodes, settings.errors.draws)
        domain, test = defaults.domains(model, settings, work.note)
        if on_grid and settings.target.tolerance is None:
            settings = defaults.horizon(model, settings, work.note)
    return Problem(model, settings, domain, test, clock, start, default_grid)


def run(problem: Problem, work: Work) -> Solution:
    if problem.settings.target.tolerance is not None:
        from nlceq_hpc.methods.tolerance import run_to_tolerance

        return run_to_tolerance(problem, work, run)
    if problem.settings.domain.simulate:
        problem, first = _solve(problem, work)
        problem = redrawing.visited(problem, first.policy, work)
    problem, result = _solve(problem, work)
    settings = problem.settings
    solution = Solution(result.policy, problem.domain, problem.test, plain(settings))
    errors = None
    if settings.errors.points:
        with problem.clock("errors"):
            errors = assess(solution, settings.errors, work, result.solver)
    solution.summary = {
        "format_version": SUMMARY_VERSION,
        "model": problem.model.name,
        "method": settings.method.name,
        "states": len(problem.model.states),
        "nodes": 0,
        "ranks": work.size,
        "solved_by": {"newton": 0, "ipopt": 0},
        **result.facts,
        "seconds": problem.clock.seconds | {"total": problem.clock.total},
        "errors": errors or {},
        "verdict": verdict(solution, errors),
    }
    return solution


def _solve(problem: Problem, work: Work) -> tuple[Problem, Result]:
    """Run the method. If a default domain reaches states with no solution, narrow it."""
    module = importlib.import_module(
        f"nlceq_hpc.methods.{METHODS[problem.settings.method.name][0]}"
    )
    problem = redrawing.widened(problem, work)
    while True:
        try:
            return problem, module.solve(problem, work)
        except NodeError as error:
            if not (retreat := redrawing.retreat(problem)):
                raise
            settings, change = retreat
            warnings.warn(f"{error}; trying {change}", NlceqWarning, stacklevel=2)
        domain, test = defaults.domains(problem.model, settings, work.note)
        problem = replace(problem, settings=settings, domain=domain, test=test, retreated=True)
        problem = redrawing.widened(problem, work)
