"""A run's folder: its checkpoint while it runs, then solution.h5 and summary.json."""

import hashlib
import json
from pathlib import Path
from typing import Any

from nlceq_hpc import __version__
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.encoding import encode
from nlceq_hpc.parallel import Work, has_checkpoint, write_atomically
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.report.markup import REPORT_NAME, is_report
from nlceq_hpc.run.driver import run
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.solution.storage import FILE_NAME, load

SUMMARY_NAME = "summary.json"


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the results need a folder")
    if not (resume or overwrite) and any(
        (folder / name).exists() for name in (FILE_NAME, SUMMARY_NAME)
    ):
        raise InputError(
            f"{folder} holds a result already; choose another --out, or pass --overwrite"
        )


def run_into(
    folder: Path, problem: Problem, work: Work, resume: bool, overwrite: bool, seconds: float | None
) -> Solution:
    identity, start = _identity(problem), problem.start
    unfinished = has_checkpoint(folder)
    if resume and not unfinished and (folder / FILE_NAME).exists():
        return _finished(folder, identity, work)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    # Saved iterations follow from where they began, though the finished result does not.
    begun = identity | ({"start": fingerprint(start.to_arrays()).hex()} if start else {})
    with work.checkpoint(folder, begun, resume=resume, seconds=seconds, overwrite=overwrite):
        try:
            check_folder(folder, resume, overwrite)  # again, now that no other run can finish here
            solution = run(problem, work)
        except InputError:
            if not unfinished and not work.has_saved:  # so that the corrected job can simply run
                work.finish_checkpoint()
            raise
        solution.summary["identity"] = identity
        solution.summary["version"] = __version__
        if is_report(folder / REPORT_NAME):  # it would describe the result that is replaced
            (folder / REPORT_NAME).unlink()
        solution.save(folder / FILE_NAME, overwrite=True)
        with write_atomically(folder / SUMMARY_NAME) as temporary:
            temporary.write_text(json.dumps(solution.summary, indent=2) + "\n", encoding="utf-8")
        work.finish_checkpoint()
    return solution


def _finished(folder: Path, identity: dict[str, str], work: Work) -> Solution:
    solution = load(folder)
    for part, digest in identity.items():
        if solution.summary.get("identity", {}).get(part) != digest:
            raise InputError(
                f"{folder} holds a finished run that differs in its {part}; pass --overwrite to replace it"
            )
    work.note(f"{folder} holds this job's finished result")
    return solution


def _identity(problem: Problem) -> dict[str, str]:
    """Digest everything that the result depends on. The first part to differ is the one named."""
    model, settings = problem.model, plain(problem.settings)
    parts: dict[str, Any] = {"parameters": dict(model.parameters), "model": encode(model)}
    parts["domain"] = [
        box.tolist() for b in (problem.domain, problem.test) for box in (b.lower, b.upper)
    ]
    parts["domain"].append(problem.settings.domain.simulate)
    parts |= {name: table for name, table in settings.items() if name not in parts}
    return {
        name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()[:16]
        for name, part in parts.items()
    }
