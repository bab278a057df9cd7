"""Take a model through its job: fill in the settings, run the method, and measure the result."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from nlceq_hpc.accuracy.sample_points import check_sample
from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import InputError, NlceqWarning, NoSolution, NumericalError
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.build_grid import check_fits
from nlceq_hpc.problem.domain import first_domains, has_trend
from nlceq_hpc.problem.problem import Problem, Result, Stopwatch
from nlceq_hpc.problem.schema import plain, validated
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.problem.shock_size import oversized_shocks
from nlceq_hpc.run.fixed_domain import solve_once
from nlceq_hpc.run.measure_errors import assess
from nlceq_hpc.run.summary import solution_of
from nlceq_hpc.run.verdict import check_variables, verdict
from nlceq_hpc.solution.plan import Plan
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.search import guessing_from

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
        check_variables(model, settings.target.variables)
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


def run(
    problem: Problem, work: Work, keep: Callable[[Solution], None] = lambda _: None
) -> Solution:
    """`keep` is given the best solution so far, whenever a run in rounds has a new one."""
    settings = problem.settings
    work.doing("solving")
    if settings.method.name == "nlceq" and settings.risk.treatment == "iterate":
        from nlceq_hpc.run.loop import Loop
        from nlceq_hpc.run.round_methods import first_round

        if settings.target.tolerance:
            return Loop(problem, work, keep).run()
        return _measured(problem, first_round(problem, work)[2], work)
    module = importlib.import_module(f"nlceq_hpc.methods.{METHODS[settings.method.name][0]}")
    solution = _measured(*solve_once(problem, module.solve, work), work)
    _require_a_solution(problem, solution.summary["errors"].get("policy"), work)
    return solution


def run_plan(
    plan: Plan, parameters: Mapping[str, Any], start: Policy | None, work: Work
) -> Solution:
    """Solve on a plan, and measure nothing."""
    from nlceq_hpc.methods.expectations.one_block.plan import solve_plan

    clock, origin = Stopwatch(), plan.policy
    with clock("setup"):
        model = guessing_from(origin.model.with_values(parameters), origin.steady)
        settings = validated(Settings, plan.job)
        settings = replace(
            settings,
            model=replace(settings.model, parameters=dict(model.given or {})),
            errors=replace(settings.errors, points=0),
        )
    if start and start.model.variable_names != model.variable_names:
        raise InputError("`start` is a solution of another model: its variables differ")
    with clock("risk"):
        try:
            result = solve_plan(plan.arrays, model, settings, start or origin, origin, work)
        except NumericalError as error:
            raise NumericalError(
                f"no solution was found on the plan: {error}. Give a nearer `start`, or solve the "
                "model anew at these parameters"
            ) from None
    if lost := result.facts["risk"]["lost_nodes"]:
        text = (
            f"{lost:,} of the plan's nodes have no solution at these parameters, and are left out"
        )
        warnings.warn(text, NlceqWarning, stacklevel=2)
    if result.facts["risk"]["unstable"]:
        text = (
            "time iteration would lead away from the solution on this plan, so it may not be the "
            "limit of ever longer horizons. Solve the model anew at these parameters"
        )
        warnings.warn(text, NlceqWarning, stacklevel=2)
    assert result.domain and result.test
    return _measured(Problem(model, settings, result.domain, result.test, clock), result, work)


def reusable_plan(start: Solution, settings: Settings) -> Arrays | None:
    """Return the plan of `start`, if these settings ask for rounds and could have led to it."""
    plan, job, target = start.policy.plan, plain(settings), settings.target
    same = all(start.job.get(table) == job[table] for table in ("domain", "risk", "grid"))
    fits = plan and same and target.tolerance and plan["usable"].size <= target.max_nodes
    return plan if fits else None


def _measured(problem: Problem, result: Result, work: Work) -> Solution:
    settings, solution, errors = problem.settings, solution_of(problem, result, work), None
    if settings.errors.points:
        work.doing("measuring the errors")
        with problem.clock("errors"):
            errors = assess(solution, settings.errors, work, result.solver)
    solution.summary |= {
        "seconds": problem.clock.report(),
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
            with work.limited(_PATIENCE):
                TimeIteration(replace(problem, settings=settings), work).solve()
        except NoSolution:
            raise
        except (NumericalError, InputError):
            pass  # the verdict has the error already
