"""A run's folder: its checkpoint while it runs, then solution.h5 and summary.json.

A run in rounds that is stopped leaves its best round in solution.h5, beside the checkpoint.
"""

import json
from pathlib import Path

from nlceq_hpc import __version__
from nlceq_hpc.exceptions import InputError, Stopped
from nlceq_hpc.parallel import Work, has_checkpoint, write_atomically
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint
from nlceq_hpc.parallel.checkpoint.journal import saved_identity
from nlceq_hpc.problem.identity import differences, identity_of
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.report.markup import REPORT_NAME, is_report
from nlceq_hpc.run.driver import run
from nlceq_hpc.solution.solution import Solution, load
from nlceq_hpc.solution.storage import FILE_NAME

SUMMARY_NAME = "summary.json"


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the results need a folder")
    if not (resume or overwrite or has_checkpoint(folder)) and any(
        (folder / name).exists() for name in (FILE_NAME, SUMMARY_NAME)
    ):
        raise InputError(
            f"{folder} holds a result already; choose another --out, or pass --overwrite"
        )


def run_into(
    folder: Path, problem: Problem, work: Work, resume: bool, overwrite: bool, seconds: float | None
) -> Solution:
    identity, start = identity_of(problem), problem.start
    unfinished = has_checkpoint(folder)
    if resume and not unfinished and (folder / FILE_NAME).exists():
        stored = load(folder)
        if not stored.summary.get("unfinished"):
            return _finished(folder, stored, identity, work)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    # Saved iterations follow from where they began, though the finished result does not.
    begun = identity | ({"start": fingerprint(start.to_arrays()).hex()} if start else {})
    afresh = overwrite
    if resume and (saved := saved_identity(folder)):
        changed, rechosen = differences(begun, saved)
        if afresh := bool(rechosen and not changed):
            work.note(f"this release chooses another {' and '.join(rechosen)}, so it starts again")
        else:  # the journal names the parts that differ
            begun = saved | {part: begun.get(part, "") for part in changed}
    best: list[Solution] = []

    def keep(solution: Solution) -> None:
        best[:] = [solution]

    with work.checkpoint(folder, begun, resume=resume, seconds=seconds, overwrite=afresh):
        try:
            check_folder(folder, resume, overwrite)  # again, now that no other run can finish here
            with work.interruptible():
                solution = run(problem, work, keep)
        except InputError:
            if not unfinished and not work.has_saved:  # so that the corrected job can simply run
                work.finish_checkpoint()
            raise
        except Stopped:
            if best and work.has_saved:  # else an earlier run has stored a round as good
                (folder / SUMMARY_NAME).unlink(missing_ok=True)
                _store(folder, best[0], identity)
                work.note(f"the best round so far is in {folder / FILE_NAME}")
            raise
        _store(folder, solution, identity)
        with write_atomically(folder / SUMMARY_NAME) as temporary:
            temporary.write_text(json.dumps(solution.summary, indent=2) + "\n", encoding="utf-8")
        work.finish_checkpoint()
    return solution


def _store(folder: Path, solution: Solution, identity: dict[str, str]) -> None:
    solution.summary |= {"identity": identity, "version": __version__}
    if is_report(folder / REPORT_NAME):  # it would describe the result that is replaced
        (folder / REPORT_NAME).unlink()
    solution.save(folder / FILE_NAME, overwrite=True)


def _finished(folder: Path, solution: Solution, identity: dict[str, str], work: Work) -> Solution:
    for part in differences(identity, solution.summary.get("identity", {}))[0]:
        raise InputError(
            f"{folder} holds a finished run that differs in its {part}; pass --overwrite to replace it"
        )
    work.note(f"{folder} holds this job's finished result")
    return solution
