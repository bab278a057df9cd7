"""Project large solves and sweeps to 2,048 ranks, from rehearsals on one core.

    python benchmarks/projection.py            # all four
    python benchmarks/projection.py solve rbc200_level2 --set errors.points=20000
    python benchmarks/projection.py sweep growth --vary gamma=1:5:10000

benchmarks/ranks.py checks the cost model against real runs.
"""

import argparse
import subprocess
import sys

from nlceq_hpc.cli import options, sweep
from nlceq_hpc.formats.tables import aligned
from nlceq_hpc.parallel.costs import GIBIBYTE, efficiency, project
from nlceq_hpc.parallel.rehearsal import peak_memory
from nlceq_hpc.run import dry_run
from nlceq_hpc.sweeps import dry_run as sweep_dry_run
from nlceq_hpc.sweeps.point_task import Moments

RANKS = (1, 128, 512, 2048)
JOBS = (
    "solve rbc200_level2 --solver ipopt --set horizon.periods=50",
    "solve rbc200_level2 --solver ipopt --set horizon.periods=100",
    "sweep rbc200 --vary gamma=0.25:1:100 --vary eta=0.1:1:100",
    "sweep rbc200_risk --vary gamma=0.25:1:100 --vary eta=0.1:1:100",
)


def report(run, own, shared):
    projections = [project(run, ranks) for ranks in RANKS]
    rows = [["PROJECTION, in seconds, on ranks", *(f"{ranks:,}" for ranks in RANKS)]]
    for part in projections[-1].parts:
        rows.append([part, *(f"{p.parts[part]:,.1f}" for p in projections)])
    rows.append(["whole run", *(f"{p.seconds:,.1f}" for p in projections)])
    rows.append(["efficiency", *(f"{efficiency(run, ranks):.0%}" for ranks in RANKS)])
    rows.append(["messages through rank 0", *(f"{p.messages:,.0f}" for p in projections)])
    rows.append(["MB through rank 0", *(f"{p.bytes / 1e6:,.0f}" for p in projections)])
    print(aligned(rows))
    for label in dict.fromkeys(phase.label for phase in run.phases):
        own_phases = [phase for phase in run.phases if phase.label == label]
        seconds, batches = (sum(getattr(p, k) for p in own_phases) for k in ("seconds", "batches"))
        print(f"{label}: {seconds:,.1f} s in {batches:,} batches of {len(own_phases)} maps")
    print(f"{projections[0].seconds / 3600:,.1f} core-hours; ", end="")
    print(f"{own / GIBIBYTE:.2f} GiB a rank, and {shared / GIBIBYTE:.2f} GiB shared a machine\n")


def main():
    if len(sys.argv) == 1:
        for job in JOBS:  # apart, so that each has its own peak of memory
            print(job, flush=True)
            subprocess.run([sys.executable, __file__, *job.split()], check=True)
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("solve", "sweep"))
    parser.add_argument("job")
    options.add_job_options(parser)
    sweep.add_points(parser)
    arguments = parser.parse_args()
    job = options.job_of(arguments)
    if arguments.kind == "sweep":
        run = sweep_dry_run.rehearse(job, sweep.points_of(arguments), Moments())
        report(run, peak_memory(), 0)
    else:
        sizing = dry_run.rehearse(job.model, job.settings, sample=10.0, trial=float("inf"))
        report(sizing.run, sizing.own_memory, sizing.shared_memory)


if __name__ == "__main__":
    main()
