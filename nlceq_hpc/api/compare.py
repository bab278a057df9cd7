"""The Python interface to comparisons, reports and figures."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nlceq_hpc.api.solve import on_all_ranks, solve_job
from nlceq_hpc.comparison.measure import FAILURES, METHODS, measure, method_label, reason
from nlceq_hpc.comparison.same_model import require_one_model
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, suggestion
from nlceq_hpc.formats.arguments import name_list
from nlceq_hpc.jobs import Job, JobSource, find_job, job_overrides, with_overrides
from nlceq_hpc.model.expressions import building
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.schema import plain, validated
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.report.comparison_folder import (
    RECORD_NAME,
    Comparison,
    check_destination,
    load_comparison,
    make_folder,
    save_comparison,
)
from nlceq_hpc.report.markup import REPORT_NAME
from nlceq_hpc.runtime.turns import collected, in_turn
from nlceq_hpc.solution.solution import Solution, load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stored = Solution | str | Path
MAX_SOLUTIONS = 16
_MANY_STATES = 20


def compare(
    source: JobSource | Sequence[Stored],
    settings: Mapping[str, Any] | None = None,
    *,
    methods: Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    workers: int = 1,
    progress: bool = False,
) -> Comparison:
    """Solve a model by several methods, and measure them all on the same points and shocks.

    Args:
        source: A model or job, as for `solve`; or a list of solutions, or of their folders.
        settings: Job keys that override the job's own.
        methods: Such as "nlceq", "time-iteration", "first-order" and "piecewise-linear". By default
            all are tried in a small model.
        parameters: New values for the model's parameters, by name.
        out: A folder in which to store the solutions and the table.
        overwrite: Replace what is in `out`.
        workers: The number of local processes, when not under `mpirun`.
        progress: Print progress to standard error.

    Example:
        >>> found = nlceq_hpc.compare("growth", methods=["nlceq", "first-order"])
        >>> found.verdict.startswith("nlceq is the most accurate")
        True
    """
    overrides = job_overrides(settings, parameters)
    folder = None if out is None else Path(out)

    def main(work: Work) -> Comparison:
        if isinstance(source, Solution) or (
            isinstance(source, Sequence) and type(source) is not str
        ):
            given = [source] if isinstance(source, Solution) else source
            return compare_stored(given, overrides, methods, work, folder, overwrite)
        job = find_job(source, overrides)
        return compare_methods(job, methods, work, folder, overwrite)

    return on_all_ranks(main, workers, progress)


def compare_methods(
    job: Job, methods: Sequence[str] | None, work: Work, out: Path | None, overwrite: bool
) -> Comparison:
    with building():
        states = len(job.model().states)  # a faulty model is no fault of one method
    if methods is None:
        methods = list(METHODS) if states <= _MANY_STATES else ["nlceq", "first-order"]
    labels = _known_methods(methods)
    if out is not None:
        check_destination(out, labels, overwrite)
        make_folder(out)
    outcomes: dict[str, Solution | str] = {}
    errors = []
    for label in labels:
        work.note(f"solving by {label}")
        with collected(NlceqWarning) as doubts:
            try:
                outcomes[label] = solve_job(replace(job, settings=_settings(job, label)), work)
            except FAILURES as error:
                outcomes[label] = reason(error)
                errors.append(type(error))
        for doubt in dict.fromkeys(map(str, doubts)):
            warnings.warn(f"{label}: {doubt}", NlceqWarning, stacklevel=2)
    if len(errors) == len(labels):
        kind = InputError if set(errors) == {InputError} else NumericalError
        raise kind(
            "no method gave a solution" + "".join(f"\n  {k}: {v}" for k, v in outcomes.items())
        )
    return _concluded(outcomes, job.settings, plain(job.settings), work, out, overwrite)


def _known_methods(methods: Sequence[str]) -> list[str]:
    words = methods.split(",") if isinstance(methods, str) else methods
    labels = list(dict.fromkeys(filter(None, (str(word).strip() for word in words))))
    for label in labels or [""]:
        if label not in METHODS:
            hint = suggestion(label, METHODS) or f"; there are {', '.join(METHODS)}"
            raise InputError(f'unknown method "{label}"{hint}')
    return labels


def _settings(job: Job, label: str) -> Settings:
    """A search for a tolerance would change the method, so there is none."""
    overrides: dict[str, Any] = {"target.tolerance": None}
    if job.settings.risk.treatment in (None, "iterate"):
        overrides["risk.treatment"] = "none"
    return validated(Settings, with_overrides(plain(job.settings), overrides | METHODS[label]))


def compare_stored(
    sources: Sequence[Stored],
    overrides: Mapping[str, Any],
    methods: Sequence[str] | None,
    work: Work,
    out: Path | None,
    overwrite: bool,
) -> Comparison:
    if not 2 <= len(sources) <= MAX_SOLUTIONS:
        raise InputError(f"give one job, or 2 to {MAX_SOLUTIONS} solutions, not {len(sources)}")
    if methods is not None or set(with_overrides({}, overrides)) - {"errors"}:
        raise InputError('only "errors" settings apply to stored solutions; the rest need a job')
    solutions = [item if isinstance(item, Solution) else load(item) for item in sources]
    places = [
        f"solution {number}" if isinstance(item, Solution) else str(item)
        for number, item in enumerate(sources, 1)
    ]
    require_one_model({place: solution.model for place, solution in zip(places, solutions)})
    names = [method_label(solution) for solution in solutions]
    folders = [Path(p).parent.name if Path(p).stem == "solution" else Path(p).name for p in places]
    numbered = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    labels = next(ls for ls in (names, folders, numbered) if len(set(ls) - {""}) == len(ls))
    if out is not None:
        check_destination(out, labels, overwrite)
    settings = validated(Settings, with_overrides(solutions[0].job, overrides))
    return _concluded(dict(zip(labels, solutions)), settings, {}, work, out, overwrite)


def _concluded(
    outcomes: Mapping[str, Solution | str],
    settings: Settings,
    job: dict[str, Any],
    work: Work,
    out: Path | None,
    overwrite: bool,
) -> Comparison:
    findings = replace(measure(outcomes, settings.errors, work), job=job)
    solved = {label: item for label, item in outcomes.items() if isinstance(item, Solution)}
    comparison = Comparison(findings, solved)
    if out is not None:
        save_comparison(comparison, out, overwrite)
    return comparison


@in_turn()
def write_report(
    source: Stored | Comparison,
    out: str | Path | None = None,
    *,
    show: Sequence[str] = (),
    figures: str | Path | None = None,
    format: str = "pdf",
    premia: Sequence[tuple[str, str]] = (),
) -> Path:
    """Write the report, one HTML page, and return its path.

    Args:
        source: A solution, a comparison, or the folder of either.
        out: The file to write; by default report.html in that folder.
        show: The variables, states and shocks to draw; by default the first few.
        figures: A folder in which each figure is also saved.
        format: The format of those files, "pdf" or "png".
        premia: Pairs of returns, (risky, safe), whose mean difference is to be given.

    Example:
        >>> nlceq_hpc.write_report(solution, "growth.html").name
        'growth.html'
    """
    from nlceq_hpc.report.page import write_page
    from nlceq_hpc.report.subject import Subject

    subject = Subject(_opened(source), name_list("show", show), premia)
    if out is None:
        if isinstance(source, Solution | Comparison):
            raise InputError("give `out`, the file to write the report to")
        out = (Path(source) if Path(source).is_dir() else Path(source).parent) / REPORT_NAME
    write_page(subject, Path(out), None if figures is None else Path(figures), format)
    return Path(out)


@in_turn()
def plot(source: Stored | Comparison, name: str, *, show: Sequence[str] = ()) -> "Figure":
    """Return one of the report's figures, as a matplotlib `Figure`.

    Args:
        source: A solution, a comparison, or the folder of either.
        name: "policies", "binding", "variable-errors", "errors", "error-map", "responses",
            "paths", "distribution", "stoch-simul", "grid" or "timings".
        show: The variables, states and shocks to draw; by default the first few.

    Example:
        >>> nlceq_hpc.plot(solution, "policies", show=["c", "k"]).savefig("consumption.pdf")
    """
    from nlceq_hpc.report.figures import draw
    from nlceq_hpc.report.subject import Subject

    return draw(Subject(_opened(source), name_list("show", show)), name)[0]


def _opened(source: Stored | Comparison) -> Solution | Comparison:
    if isinstance(source, Solution | Comparison):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give a solution, a comparison or a path, not {source!r:.40}")
    folder = Path(source).parent if Path(source).name == RECORD_NAME else Path(source)
    return load_comparison(folder) if (folder / RECORD_NAME).is_file() else load(source)
