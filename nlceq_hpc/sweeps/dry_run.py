"""Size a sweep before making it, from a few of its points."""

import tempfile
from pathlib import Path

import numpy as np

from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.jobs import Job
from nlceq_hpc.parallel.costs import GIBIBYTE, Phase, Run, advice
from nlceq_hpc.parallel.rehearsal import core_seconds, peak_memory
from nlceq_hpc.parallel.threads import limited_threads
from nlceq_hpc.sweeps.point_task import Moments, PointTask, row_of
from nlceq_hpc.sweeps.points import Neighbours, Points
from nlceq_hpc.sweeps.sweep import checked_model

# Rank 0's time for the plot, and for each byte of the rows, from benchmarks/projection.py.
_PLOT_SECONDS, _SECONDS_A_BYTE = 4.0, 1e-7


def rehearse(job: Job, points: Points, moments: Moments, samples: int = 3) -> Run:
    """Solve a point from nothing, as each rank's first is, and then some of its neighbours."""
    began = core_seconds()
    checked_model(job, points, moments)
    serial, others = core_seconds() - began, Neighbours(points)
    chosen, times = [len(points) // 2], []
    while len(chosen) < min(samples, len(points)):
        chosen.append(others.beside(chosen))
    with tempfile.TemporaryDirectory(prefix="nlceq-") as folder, limited_threads(1):
        task = PointTask(job, moments, Path(folder))
        for index, near in zip(chosen, [None, *chosen]):
            began = core_seconds()
            result = task((index, points.changes(index), near))
            times.append(core_seconds() - began)
            if row_of(result)["status"] == "failed":
                raise NumericalError(f"{points.describe(index)} failed: {row_of(result)['notes']}")
        written = max(path.stat().st_size for path in Path(folder).iterdir())
    warm, count = times[1:] or times, len(points)
    rows = result["row"].nbytes * count
    phase = Phase(
        "points",
        count,
        seconds=float(np.mean(warm)) * count,
        longest=max(warm),
        start=max(times[0] - float(np.mean(warm)), 0.0),
        results=rows,
        written=written * count,
        saved=True,
    )
    return Run([phase], serial + _PLOT_SECONDS + _SECONDS_A_BYTE * rows)


def estimate(job: Job, points: Points, moments: Moments) -> list[list[str]]:
    """Return rows of text."""
    run = rehearse(job, points, moments)
    [phase] = run.phases
    each = phase.seconds / phase.batches
    return [
        ["points", f"{len(points):,}"],
        ["a rank's first point, measured", f"{each + phase.start:.3g} s"],
        ["a point from its neighbour, measured", f"{each:.3g} s"],
        ["memory, each rank", f"{peak_memory() / GIBIBYTE:.2f} GiB"],
        ["disk, all solutions", f"{phase.written / GIBIBYTE:.2f} GiB"],
        *advice(run),
    ]
