"""Run a sweep into a folder: a solution for each point, one table and one plot."""

import csv
import dataclasses
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nlceq_hpc import __version__
from nlceq_hpc.analysis.table import inert
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.files import cause, remove_partial_files, write_atomically
from nlceq_hpc.jobs import Job
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.model.encoding import essence
from nlceq_hpc.parallel import Work, has_checkpoint
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.sweeps.point_task import Item, Moments, PointTask, Row, job_at, row_of
from nlceq_hpc.sweeps.points import Neighbours, Points, job_key

TABLE_NAME, PLOT_NAME, RECORD_NAME, SOLUTIONS = "sweep.csv", "sweep.png", "sweep.json", "solutions"
FORMAT_VERSION = 1
_LAST_COLUMNS = ("nodes", "seconds", "started_from", "verdict", "notes")
_NOTED_FAILURES = 5


def run_sweep(
    job: Job,
    points: Points,
    moments: Moments,
    folder: Path,
    work: Work,
    *,
    resume: bool = False,
    overwrite: bool = False,
    seconds: float | None = None,
) -> dict[str, Any]:
    """Return what sweep.json holds."""
    _check_folder(folder, resume, overwrite)
    identity = _identity(job, checked_model(job, points, moments), points, moments)
    with work.checkpoint(folder, identity, resume=resume, seconds=seconds, overwrite=overwrite):
        _check_folder(folder, resume, overwrite)  # again, now that no other run can finish here
        if resume and not has_checkpoint(folder) and (folder / RECORD_NAME).exists():
            return _finished(folder, identity, work)
        _prepare(folder, overwrite)
        rows = dict(_solved(PointTask(job, moments, folder / SOLUTIONS), points, work))
        ordered = [rows[index] for index in range(len(points))]
        _write_table(folder / TABLE_NAME, points, ordered)
        _write_plot(folder / PLOT_NAME, points, ordered)
        record = {"format_version": FORMAT_VERSION, "version": __version__, "identity": identity}
        record |= {"points": len(points), "ranks": work.size, "seconds": work.elapsed}
        record["failed"] = [k + 1 for k, row in enumerate(ordered) if row["status"] == "failed"]
        with write_atomically(folder / RECORD_NAME) as temporary:
            temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        work.finish_checkpoint()
    return record


def checked_model(job: Job, points: Points, moments: Moments) -> Model:
    """Refuse now what would spoil every point, and return the model at one of them."""
    for key, values in zip(map(job_key, points.keys), zip(*points.rows)):
        if not key.startswith(("model.parameters.", "model.defines.")):
            for value in {repr(value): value for value in values}.values():
                job_at(job, {key: value})
    faults = []
    for index in dict.fromkeys(k * (len(points) - 1) // 4 for k in (0, 2, 4, 1, 3)):
        try:
            model = job_at(job, points.changes(index)).model()
        except InputError as error:
            faults.append(f"{points.describe(index)}: {error}")
            continue
        columns = [*model.variable_names, *(item.name for item in model.outputs)]
        for name in moments.names:
            find_names(name, [*columns, *model.state_names], "variable")
        return model
    raise InputError(faults[0])


def _solved(task: PointTask, points: Points, work: Work) -> Iterator[tuple[int, Row]]:
    neighbours, failures = Neighbours(points), 0

    def item(index: int) -> Item:
        return index, points.changes(index), neighbours.nearest(index)

    for index, result in work.map_late("points", task, item, neighbours.order(work.takers)):
        row = row_of(result)
        if row["status"] == "solved":
            neighbours.add(index)
        elif (failures := failures + 1) <= _NOTED_FAILURES:
            work.note(f"{points.describe(index)} failed: {row['notes']}")
        yield index, row


def _identity(job: Job, model: Model, points: Points, moments: Moments) -> dict[str, str]:
    usual = plain(Settings())
    # Only what the job sets, so that a release with a new key still resumes the sweep.
    settings = {
        f"{name}.{key}": value
        for name, table in plain(job.settings).items()
        for key, value in table.items()
        if value != usual[name].get(key) and (name, key) != ("model", "file")
    }
    parts = {
        "points": [[*map(job_key, points.keys)], points.rows],
        "model": essence(model),
        "settings": settings,
        "moments": dataclasses.asdict(moments),
    }
    texts = {name: json.dumps(part, sort_keys=True, default=str) for name, part in parts.items()}
    return {name: fingerprint(text).hex() for name, text in texts.items()}


def _check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the results need a folder")
    if not (resume or overwrite) and any((folder / n).exists() for n in (RECORD_NAME, TABLE_NAME)):
        raise InputError(
            f"{folder} holds a sweep already; choose another --out, or pass --overwrite"
        )


def _finished(folder: Path, identity: dict[str, str], work: Work) -> dict[str, Any]:
    try:
        record = dict(json.loads((folder / RECORD_NAME).read_bytes()))
        differing = [part for part in identity if record["identity"].get(part) != identity[part]]
        record["failed"], record["points"] = list(record["failed"]), int(record["points"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{folder / RECORD_NAME} is damaged; start again with --overwrite"
        ) from None
    if differing:
        raise InputError(
            f"{folder} holds a finished sweep that differs in its {differing[0]}; "
            "pass --overwrite to replace it"
        )
    work.note(f"{folder} holds this sweep's finished result")
    return record


def _prepare(folder: Path, overwrite: bool) -> None:
    """Make the solutions' folder, with nothing in it that could pass for this sweep's."""
    try:
        (folder / SOLUTIONS).mkdir(exist_ok=True)
        remove_partial_files(folder / SOLUTIONS)
        if overwrite:
            numbered = [path for path in (folder / SOLUTIONS).glob("*.h5") if path.stem.isdigit()]
            for path in (*(folder / n for n in (RECORD_NAME, TABLE_NAME, PLOT_NAME)), *numbered):
                path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder / SOLUTIONS}: cannot use the folder: {cause(error)}") from None


def _write_table(path: Path, points: Points, rows: list[Row]) -> None:
    found = dict.fromkeys(name for row in rows for name in row)
    errors = sorted(name for name in found if "error_" in name and "(" not in name)
    errors.sort(key=lambda name: name.startswith("equation"))
    columns = ["status", *errors, *(name for name in found if "(" in name), *_LAST_COLUMNS]
    # A parameter may share its name with one of the table's own columns.
    keys = [job_key(key) if key in ("point", *columns) else key for key in points.keys]
    with (
        write_atomically(path) as temporary,
        open(temporary, "w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, ["point", *keys, *columns]))
        for number, (values, row) in enumerate(zip(points.rows, rows), 1):
            writer.writerow(map(_cell, [number, *values, *map(row.get, columns)]))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=str)
    return inert(value) if isinstance(value, str) else value


def _write_plot(path: Path, points: Points, rows: list[Row]) -> None:
    # Matplotlib is slow to import, and only rank 0 needs it.
    from nlceq_hpc.sweeps.plot import drawn

    with write_atomically(path) as temporary:
        temporary.write_bytes(drawn(points, rows))
