"""Take a model through its job: fill in the settings, run the method, and measure the result."""

import importlib
import warnings
from dataclasses import replace

from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.accuracy.sample_points import check_sample, uniform_states
from nlceq_hpc.exceptions import NlceqWarning, NodeError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.build_grid import check_fits
from nlceq_hpc.problem.problem import Problem, Result, Stopwatch
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import DomainSettings, GridSettings, Settings
from nlceq_hpc.run import adjust_domain
from nlceq_hpc.run.measure_errors import assess
from nlceq_hpc.run.verdict import verdict
from nlceq_hpc.solution.expectations import quadrature
from nlceq_hpc.solution.policies.base import Policy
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
_NARROWER = (2.0, 1.0)  # standard deviations
_MILD_LEVEL = 2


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
        tables = ("domain", "horizon", "grid")
        left_open = tuple(k for k in tables if getattr(settings, k) == getattr(Settings, k))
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
    return Problem(model, settings, domain, test, clock, start, default_grid, left_open)


def run(problem: Problem, work: Work) -> Solution:
    if problem.settings.target.tolerance is not None:
        from nlceq_hpc.run.to_tolerance import run_to_tolerance

        return run_to_tolerance(problem, work, run)
    if problem.settings.domain.simulate:
        problem, first = _solve(problem, work)
        problem = adjust_domain.visited(problem, first.policy, work)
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
    model, settings = problem.model, problem.settings
    chosen = settings.domain != DomainSettings() or all(s.domain for s in model.continuous_states)
    narrower = [] if chosen else list(_NARROWER)
    while True:
        problem = adjust_domain.widened(problem, work)
        try:
            result = module.solve(problem, work)
            break
        except NodeError as error:
            if not narrower:
                raise
            warnings.warn(f"{error}; trying a narrower default domain", NlceqWarning, stacklevel=2)
        settings = replace(settings, domain=replace(settings.domain, deviations=narrower.pop(0)))
        domain, test = defaults.domains(model, settings, work.note)
        problem = replace(problem, settings=settings, domain=domain, test=test)
    narrowed = not chosen and len(narrower) < len(_NARROWER)
    if not (narrowed and problem.default_grid and (settings.grid.level or 0) > _MILD_LEVEL):
        return problem, result
    # Shocks often leave so narrow a domain, and a high degree may extrapolate wildly.
    mild = replace(
        problem, settings=replace(settings, grid=replace(settings.grid, level=_MILD_LEVEL))
    )
    rival = module.solve(mild, work)
    if _largest_error(problem, result, work) <= _largest_error(mild, rival, work):
        return problem, result
    work.note(f"grid: level {_MILD_LEVEL}, whose errors are smaller on the narrowed domain")
    return mild, rival


def _largest_error(problem: Problem, result: Result, work: Work) -> float:
    """Measure on points of their own, so that the reported errors stay out of sample."""
    with problem.clock("errors"):
        states = uniform_states(problem.model, problem.test, 200, 0, stream=4)
        draws = quadrature(problem.model)
        return float(equation_errors(result.policy, states, draws, None, work).errors.max())
