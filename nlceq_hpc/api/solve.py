"""The Python interface. Under mpirun every rank makes the same call, and gets the same answer."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast

from nlceq_hpc.accuracy.bounds.lower_bounds import LowerBounds
from nlceq_hpc.analysis.columns import States
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.api.shocks import shock_columns
from nlceq_hpc.exceptions import InputError, NumericalError, StoppedByKeyboard
from nlceq_hpc.formats.arguments import name_list, named_table
from nlceq_hpc.jobs import Job, JobSource, find_job, job_overrides, with_overrides
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import building
from nlceq_hpc.parallel import Work, lead
from nlceq_hpc.problem.defaults import treatment
from nlceq_hpc.problem.problem import Problem, Stopwatch
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import LEAST_SECONDS, Settings
from nlceq_hpc.run import driver
from nlceq_hpc.run.bound_errors import bound_solution
from nlceq_hpc.run.measure_errors import assess
from nlceq_hpc.run.solve_paths import path_table
from nlceq_hpc.run_folder import check_folder, run_into
from nlceq_hpc.solution.plan import Plan
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.search import guessing_from

T = TypeVar("T")
_SOLUTION = "a solution, from solve() or load()"


def solve(
    job: JobSource | Plan = "rbc200",
    settings: Mapping[str, Any] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    start: Solution | None = None,
    workers: int = 1,
    progress: bool = False,
    comm: Any = None,
) -> Solution:
    """Solve a model, and measure the errors of the solution.

    Args:
        job: A model function, the path of a `.py`, `.mod` or `.toml` file, a bundled job's name,
            or a dictionary of job keys. Or an earlier solution's `plan`: the model is then solved
            on exactly its nodes, with no file read, nothing chosen and no errors measured.
        settings: Job keys that override the job's own, dotted or nested: `{"grid.level": 2}`.
        parameters: New values for the model's parameters, by name.
        out: A folder in which to checkpoint the run and store its result.
        resume: Continue the stopped run in `out`. It needs the `start` that it began with.
        overwrite: Replace the result in `out`.
        start: An earlier solution of the same model to begin from, as when calibrating. Its plan
            is kept for as long as it meets the tolerance.
        workers: The number of local processes, when not under `mpirun`.
        progress: Print progress to standard error.
        comm: An mpi4py communicator whose ranks make this call; by default all ranks do.

    Example:
        >>> patient = nlceq_hpc.solve("growth", parameters={"beta": 0.995})
        >>> patient.summary["errors"]["global"]["max"] < 1e-3
        True
    """
    _check("out", out, str | os.PathLike | None, "a folder's path")
    _check("start", start, Solution | None, _SOLUTION)
    if job is None:
        raise InputError(
            "a job is a file, a bundled job's name, a model function, a table of settings or a plan, "
            "not None. A solution has no plan unless time iteration made it on one grid of its own choice"
        )
    if isinstance(job, Plan) and (settings or out or resume or overwrite):
        raise InputError("a plan takes new `parameters` and a `start`, but no settings or folder")

    def main(work: Work) -> Solution:
        if isinstance(job, Plan):
            _check_start(start, job.policy.model)
            given = named_table("parameters", parameters, '{"beta": 0.99}')
            return driver.run_plan(job, given or {}, start.policy if start else None, work)
        found = find_job(job, job_overrides(settings, parameters))
        return solve_job(
            found, work, None if out is None else Path(out), resume, overwrite, start=start
        )

    return on_all_ranks(main, workers, progress, comm)


def solve_job(
    job: Job,
    work: Work,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    seconds: float | None = None,
    start: Solution | None = None,
) -> Solution:
    if out is not None:
        check_folder(out, resume, overwrite)
    elif resume:
        raise InputError("resuming needs the folder of the run: give `out`")
    with building():
        target = treatment(job.settings).target
        budget = target.seconds if target.tolerance and not resume else None
        problem = None
        with work.limited(max(budget, LEAST_SECONDS)) if budget else nullcontext():
            problem = _posed(job, work, start)
        if problem is None:
            raise NumericalError(
                f"the budget of {budget:g} s ran out while setting up. Allow more time with "
                "target.seconds"
            )
        if out is None:
            return driver.run(problem, work)
        return run_into(out, problem, work, resume, overwrite, seconds)


def _posed(job: Job, work: Work, start: Solution | None) -> Problem:
    clock = Stopwatch()
    with clock("setup"):
        model = job.model()
    work.note(f"setting up: {len(model.states):,} states, {len(model.variables):,} variables")
    if start is None:
        return driver.pose(model, job.settings, work, clock)
    _check_start(start, model)
    if start.model.variable_names != model.variable_names:
        return driver.pose(model, job.settings, work, clock, start.policy)
    model = guessing_from(model, start.policy.steady)
    problem = driver.pose(model, job.settings, work, clock, start.policy)
    return replace(problem, plan=driver.reusable_plan(start, problem.settings))


def _check_start(start: Solution | None, model: Model) -> None:
    if start is not None and start.states != model.state_names:
        raise InputError("`start` is a solution of another model: its states differ")


def solve_paths(
    job: JobSource,
    states: States | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    all_periods: bool = False,
    shocks: Mapping[str, Any] | None = None,
    workers: int = 1,
    comm: Any = None,
) -> Table:
    """Solve the deterministic problem, in which every shock is foreseen, from each state.

    Args:
        job: A model or job, as for `solve`.
        states: An array (points, states), or columns by name. By default the path starts from the
            steady state, or as a Dynare file's own scenario says.
        settings: Job keys, such as `{"horizon.periods": 200}`.
        parameters: New values for the model's parameters, by name.
        all_periods: Return every period of each path, and not only period 0.
        shocks: Each shock's values from period 0 on, by name.
        workers: The number of local processes, when not under `mpirun`.
        comm: An mpi4py communicator whose ranks make this call; by default all ranks do.

    Returns:
        A table with a row for each state, or for each state and period.

    Example:
        >>> path = nlceq_hpc.solve_paths("growth", {"k": 0.8, "theta": 0}, all_periods=True)
        >>> path["k"][:3].round(3)
        array([0.8  , 0.807, 0.815])
    """
    shocks = None if shocks is None else shock_columns(shocks)

    def main(work: Work) -> Table:
        found = find_job(job, job_overrides(settings, parameters))
        return path_table(found.model(), found.settings, states, shocks, all_periods, work)

    return on_all_ranks(main, workers, comm=comm)


def measure_errors(
    solution: Solution,
    settings: Mapping[str, Any] | None = None,
    *,
    workers: int = 1,
    comm: Any = None,
) -> dict[str, Any]:
    """Measure a solution's errors anew, at other points or with another quadrature rule.

    Args:
        solution: A solution, from `solve` or `load`.
        settings: Keys of a job's `[errors]` table, written as `"errors.points"`.
        workers: The number of local processes, when not under `mpirun`.
        comm: An mpi4py communicator whose ranks make this call; by default all ranks do.

    Returns:
        A dictionary like `solution.summary["errors"]`.

    Example:
        >>> errors = nlceq_hpc.measure_errors(solution, {"errors.sample": "simulation"})
        >>> errors["global"]["max"] < 1e-3
        True
    """
    _check("solution", solution, Solution, _SOLUTION)
    changes = job_overrides(settings, None)
    return on_all_ranks(lambda work: remeasure(solution, changes, work), workers, comm=comm)


def remeasure(solution: Solution, overrides: Mapping[str, Any], work: Work) -> dict[str, Any]:
    changes = with_overrides({}, overrides)
    settings = validated(Settings, with_overrides(solution.job, changes))
    if set(changes) - {"errors"}:
        raise InputError(
            'only "errors" settings apply to a stored solution; the rest need a new run'
        )
    errors = replace(settings.errors, points=settings.errors.points or 1000)
    solver = None
    if settings.method.name == "nlceq" and settings.risk.treatment != "iterate":
        solver = Problem(solution.model, settings, solution.domain, solution.test).node_solver()
    return assess(solution, errors, work, solver)


def lower_bounds(
    solution: Solution,
    settings: Mapping[str, Any] | None = None,
    *,
    sample: str | States = "simulation",
    box: str = "simulation",
    exact: bool = True,
    weights: Mapping[str, float] | None = None,
    backward: Sequence[str] = (),
    workers: int = 1,
    comm: Any = None,
) -> LowerBounds:
    """Find the least relative changes that make the model's equations hold, point by point.

    Args:
        solution: A solution, from `solve` or `load`.
        settings: The job keys `errors.points`, `.rule`, `.nodes`, `.draws` and `.seed`.
        sample: "simulation", "tensor", "sobol", or an array (points, states) of your own.
        box: What tensor and Sobol points fill: the box around a "simulation", or the "test" domain.
        exact: If false, the equations are linearised at the solution's values.
        weights: Factors on the variables' squared changes, by name.
        backward: The parameters to find backward errors for.
        workers: The number of local processes, when not under `mpirun`.
        comm: An mpi4py communicator whose ranks make this call; by default all ranks do.

    Example:
        >>> found = nlceq_hpc.lower_bounds(solution, {"errors.points": 100})
        >>> found.norm.shape
        (100,)
    """
    _check("solution", solution, Solution, _SOLUTION)
    weights, backward = named_table("weights", weights, '{"c": 2}'), name_list("backward", backward)
    changes = job_overrides(settings, None)

    def main(work: Work) -> LowerBounds:
        return bound_solution(solution, changes, work, sample, box, exact, weights, backward)

    return on_all_ranks(main, workers, comm=comm)


def _check(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"`{name}` must be {wanted}, not {value!r:.60}")


def on_all_ranks(
    main: Callable[[Work], T], workers: int, progress: bool = False, comm: Any = None
) -> T:
    def with_heartbeat(work: Work) -> T:
        with work.heartbeat():
            return main(work)

    try:
        return cast(
            T, lead(with_heartbeat, workers=workers, progress=progress, share=True, comm=comm)
        )
    except StoppedByKeyboard as stop:  # a caller's `except NlceqError` must not swallow Ctrl-C
        raise KeyboardInterrupt(str(stop)) from None
