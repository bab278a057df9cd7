"""Solve one point of a sweep, store its solution, and sum it up in a row."""

import json
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.analysis.simulation import Histories, Simulation
from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import InputError, NlceqError, NlceqWarning, NumericalError
from nlceq_hpc.jobs import Job, with_overrides
from nlceq_hpc.model.definition import find_names
from nlceq_hpc.parallel import group_work
from nlceq_hpc.problem.schema import plain, validated
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.solution.solution import Solution, load

MOST_VARIABLES = 30  # whose moments are given, unless they are named
# Of the latest solutions. Opening a small one takes a tenth as long as solving its neighbour.
_MOST_KEPT, _KEPT_BYTES = 100, 2**23

Row = dict[str, Any]
Item = tuple[int, dict[str, Any], int | None]  # a point, its changes, and the point to start from


@dataclass(frozen=True)
class Moments:
    """The simulation behind the moments. Every point gets the same shocks."""

    names: Sequence[str] = ()
    periods: int = 200
    histories: int = 50
    burn: int = 200
    seed: int = 0

    def of(self, solution: Solution) -> Row:
        # In one batch, since a period of a small model costs as much for one history as for all.
        start = solution.starting_state()
        histories = Histories(solution.policy, start, self.periods, self.burn, self.seed)
        histories.check(self.histories)
        paths = histories((0, self.histories))
        simulation = Simulation(
            solution.policy, paths["states"], paths["variables"], solution.domain
        )
        moments = simulation.moments
        columns = sorted(moments, key=set(solution.states).__contains__)
        named = [columns[k] for name in self.names for k in find_names(name, columns, "variable")]
        row = {
            f"{kind}({name})": moments[name][kind]
            for name in named or columns[:MOST_VARIABLES]
            for kind in ("mean", "sd", "autocorrelation")
        }
        shares = list(simulation.binding.items())[:MOST_VARIABLES]
        return row | {f"binding({name})": share for name, share in shares}


def job_at(job: Job, changes: Mapping[str, Any]) -> Job:
    return replace(job, settings=validated(Settings, with_overrides(plain(job.settings), changes)))


def solution_path(folder: Path, index: int) -> Path:
    return folder / f"{index + 1}.h5"


def row_of(result: Arrays) -> Row:
    return dict(json.loads(result["row"].tobytes()))


class PointTask:
    """A fault of a point goes in its row. A fault of the machine, such as a full disk, is raised."""

    def __init__(self, job: Job, moments: Moments, folder: Path) -> None:
        self._job, self._moments, self._folder = job, moments, folder.absolute()
        self._source = self._model_file()
        self._latest: dict[int, Solution] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": {}}

    def __call__(self, item: Item) -> Arrays:
        began = time.perf_counter()
        if self._model_file() != self._source:
            raise InputError(
                f"{self._job.settings.model.file} has changed during the sweep; "
                "restore it and continue with --resume, or start again with --overwrite"
            )
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", NlceqWarning)
            row = self._row(*item, doubts)
        notes = [*row.get("notes", []), *(str(doubt.message) for doubt in doubts)]
        row |= {"seconds": round(time.perf_counter() - began, 3)}
        row |= {"notes": "; ".join(dict.fromkeys(notes))}
        return {"row": np.frombuffer(json.dumps(row).encode(), np.uint8)}

    def _row(
        self, index: int, changes: Mapping[str, Any], near: int | None, doubts: list[Any]
    ) -> Row:
        start = self._solution(near)
        try:
            job = job_at(self._job, changes)
            try:
                solution = solve_job(job, group_work(), start=start)
            except (InputError, NumericalError):
                if start is None:
                    raise
                # The neighbour may have other states, or may only have been a poor start.
                doubts.clear()
                solution, start = solve_job(job, group_work()), None
        except Exception as error:
            return {"status": "failed", "notes": [_fault(error)]}
        solution.save(path := solution_path(self._folder, index), overwrite=True)
        kept = min(max(_KEPT_BYTES // path.stat().st_size, 1), _MOST_KEPT)
        self._latest = dict([*self._latest.items(), (index, solution)][-kept:])
        summary = solution.summary
        row = {"status": "solved", "nodes": summary["nodes"], "verdict": summary["verdict"]}
        row["started_from"] = None if start is None or near is None else near + 1
        for kind, column in (("policy", "error"), ("global", "equation_error")):
            if kind in summary["errors"]:
                sizes = {size: summary["errors"][kind].get(size) for size in ("max", "mean")}
                row |= {f"{column}_{k}": np.inf if x is None else x for k, x in sizes.items()}
        try:
            return row | self._moments.of(solution)
        except Exception as error:
            return row | {"notes": [f"no moments: {_fault(error)}"]}

    def _solution(self, index: int | None) -> Solution | None:
        if index is None or index in self._latest:
            return None if index is None else self._latest[index]
        try:
            return load(solution_path(self._folder, index))
        except InputError:  # the file is gone, or this machine does not see it yet
            return None

    def _model_file(self) -> bytes | None:
        try:
            return Path(self._job.settings.model.file or "").read_bytes()
        except OSError:
            return None


def _fault(error: Exception) -> str:
    if isinstance(error, InputError | NumericalError):
        return str(error)
    if isinstance(error, NlceqError):
        raise error
    return f"{type(error).__name__}: {error}"
