"""Read the CSV files of states, shocks and points that commands take."""

import contextlib
import dataclasses
import warnings

from nlceq_hpc.analysis.table import Table
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing
from nlceq_hpc.formats.csv_files import read_table
from nlceq_hpc.jobs import Job
from nlceq_hpc.model.definition import Model, stem

_LABELS = ("row", "history", "period")


def read_shocks(path: str, model: Model) -> Table:
    names, rows = read_table(path, [*model.shocks, "period"], timed=True)
    if not set(names).intersection(model.shocks):
        known = f"the shocks are {listing(model.shocks)}" if model.shocks else "the model has none"
        raise InputError(f"{path}: the file names no shock; {known}")
    return Table(names, rows)


def read_points(path: str, job: Job) -> tuple[list[str], Floats]:
    """A column may be a key that the job lacks as it stands, such as an entry of a larger index."""
    names = [*job.settings.model.parameters]
    with contextlib.suppress(InputError):  # the points may give what the model is missing
        model = job.model()
        names += [*model.parameters, *map(stem, model.parameters)]
        names += model.formulas.indices if model.formulas else ()
    tables = dataclasses.asdict(job.settings)
    keys = [f"{table}.{key}" for table, settings in tables.items() for key in settings]
    known = [*names, *keys, *(f"model.parameters.{name}" for name in names)]
    return read_table(path, known, others=True)


def read_states(path: str, model: Model) -> Table:
    """Columns of the model's other variables are passed over, so that a result can be read back."""
    others = [*model.variable_names, *(item.name for item in model.outputs), "value"]
    names, rows = read_table(path, [*model.state_names, *others, *_LABELS])
    kept = [k for k, name in enumerate(names) if name in model.state_names]
    if not kept and model.states:
        raise InputError(
            f"{path}: no column is a state; the states are {', '.join(model.state_names[:8])}"
        )
    # A Dynare file's `k` is today's choice, and is easily written for the state `k(-1)`.
    for name in names:
        if f"{name}(-1)" in model.state_names and f"{name}(-1)" not in names:
            raise InputError(f'{path}: "{name}" is not a state; did you mean "{name}(-1)"?')
    if unused := [name for name in names if name not in (*model.state_names, *_LABELS)]:
        warnings.warn(f"{path}: passing over {listing(unused)}: not states", NlceqWarning, 2)
    return Table([names[k] for k in kept], rows[:, kept])
