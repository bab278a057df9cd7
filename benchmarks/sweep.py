"""Time a sweep against separate runs of its points, each on one core with a warm kernel cache.

    python benchmarks/sweep.py
    python benchmarks/sweep.py --job nk_zlb_risk --vary beta=0.99:0.994:50 --every 5

The sweep also simulates moments and draws a plot, which the separate runs do not.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from nlceq_hpc.cli import options, sweep
from nlceq_hpc.parallel.rehearsal import core_seconds
from nlceq_hpc.parallel.threads import thread_settings
from nlceq_hpc.sweeps.points import job_key

JOB = str(Path(__file__).parents[1] / "nlceq_hpc/library/growth.py")
VARY = ["gamma=1.5:5:20", "sigma=0.005:0.02:10"]


def seconds_of(*words):
    began = core_seconds()
    command = [sys.executable, "-m", "nlceq_hpc", *map(str, words)]
    done = subprocess.run(
        command, env=os.environ | thread_settings(1), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return core_seconds() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", default=JOB, help="default: the growth model, with no settings")
    options.add_set(parser)
    parser.add_argument("--vary", action="append", default=[])
    parser.add_argument("--every", type=int, default=1, help="run only every Nth point separately")
    arguments = parser.parse_args()
    vary = arguments.vary or VARY
    points = sweep.points_of(argparse.Namespace(vary=vary, points=None))
    job = [arguments.job, *(f"--set={change}" for change in arguments.set)]

    with tempfile.TemporaryDirectory() as scratch:

        def separately(index):
            changes = [f"--set={job_key(k)}={x}" for k, x in zip(points.keys, points.rows[index])]
            seconds = seconds_of("run", *job, *changes, "--out", f"{scratch}/run", "--overwrite")
            summary = json.loads(Path(scratch, "run/summary.json").read_text())
            return seconds, summary["errors"]["policy"]["max"]

        separately(0)
        together = seconds_of("sweep", *job, *(f"--vary={v}" for v in vary), "--out", scratch)
        with open(f"{scratch}/sweep.csv", newline="") as file:
            rows = list(csv.DictReader(file))[:: arguments.every]
        seconds, errors = np.array([*map(separately, range(0, len(points), arguments.every))]).T

    apart = seconds.mean() * len(points)
    print(f"{len(points)} points in a sweep: {together:.1f} core-seconds")
    print(f"{len(points)} separate runs: {apart:.1f} core-seconds, from {len(seconds)} of them")
    print(f"the sweep takes {together / apart:.3f} of their time")
    for name, found in (("sweep", [float(row["error_max"]) for row in rows]), ("runs", errors)):
        print(f"errors of the {name}: median {np.median(found):.1e}, largest {max(found):.1e}")


if __name__ == "__main__":
    main()
