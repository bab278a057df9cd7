"""Strong and weak scaling of a job, as a CSV file and a plot.

    python benchmarks/scaling.py --ranks 1 2 --independent
    python benchmarks/scaling.py --ranks 16 64 256 --launcher "srun --mpi=pmi2 -n"

Strong scaling keeps the job as it is. Weak scaling gives each rank the same number of error
points, and times the error phase. Efficiency is relative to the fewest ranks.
"""

import argparse
import csv
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from nlceq_hpc.cli.mpi_probe import own_mpirun
from nlceq_hpc.parallel.threads import thread_settings

PHASES = ("setup", "solve", "fit", "errors", "total")
CURVES = [
    ("strong", "solve", "Strong: solving nodes"),
    ("strong", "errors", "Strong: measuring errors"),
    ("strong", "total", "Strong: whole run"),
    ("weak", "errors", "Weak: measuring errors"),
    ("independent", "total", "Independent one-rank runs: the machine's limit"),
]


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", nargs="?", default="rbc200")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument(
        "--launcher",
        type=shlex.split,
        default=[own_mpirun() or "mpirun", "-n"],
        help="the words before the number of ranks",
    )
    parser.add_argument("--points", type=int, default=500, help="error points a rank, when weak")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run is kept")
    parser.add_argument(
        "--independent", action="store_true", help="also run separate copies on this machine"
    )
    parser.add_argument("--out", type=Path, default=Path("results/scaling"))
    return parser.parse_args()


def time_runs(arguments, launcher, settings, copies):
    """Run copies of the job at once, and return the mean seconds of each phase."""
    changes = [word for setting in settings for word in ("--set", setting)]
    command = [*launcher, sys.executable, "-m", "nlceq_hpc", "run", arguments.job, *changes]
    with tempfile.TemporaryDirectory(dir=arguments.out) as scratch:
        folders = [Path(scratch, str(copy)) for copy in range(copies)]
        runs = [
            subprocess.Popen(
                [*command, "--workers", "1", "--out", folder],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                env=os.environ | thread_settings(1),  # else one rank would use every core
            )
            for folder in folders
        ]
        for run, errors in [(run, run.communicate()[1]) for run in runs]:
            if run.returncode:
                sys.exit(f"{shlex.join(command)} failed:\n{errors}")
        summaries = [json.loads((folder / "summary.json").read_text()) for folder in folders]
    return {phase: sum(s["seconds"][phase] for s in summaries) / copies for phase in PHASES}


def measure(arguments):
    """Yield a row for each kind of scaling and number of ranks."""
    time_runs(arguments, [], [*arguments.set, "errors.points=1"], 1)  # fills the kernel cache
    for ranks in sorted(arguments.ranks):
        launcher = [*arguments.launcher, str(ranks)]
        weak = [*arguments.set, f"errors.points={arguments.points * ranks}"]
        plans = {"strong": (launcher, arguments.set, 1), "weak": (launcher, weak, 1)}
        if arguments.independent:
            plans["independent"] = ([], arguments.set, ranks)
        for kind, plan in plans.items():
            runs = [time_runs(arguments, *plan) for _ in range(arguments.repeats)]
            yield {"scaling": kind, "ranks": ranks} | min(runs, key=lambda run: run["total"])


def efficiencies(rows, kind, phase):
    """Return {ranks: efficiency}."""
    cost = {
        row["ranks"]: row[phase] * (row["ranks"] if kind == "strong" else 1)
        for row in rows
        if row["scaling"] == kind and row[phase] > 0
    }
    return {ranks: cost[min(cost)] / seconds for ranks, seconds in cost.items()}


def main():
    arguments = parse_arguments()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows = []
    with open(arguments.out / "scaling.csv", "w", newline="", buffering=1) as file:
        writer = csv.DictWriter(file, ["scaling", "ranks", *PHASES])
        writer.writeheader()
        for row in measure(arguments):
            writer.writerow(row)
            rows.append(row)

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for kind, phase, label in CURVES:
        if curve := efficiencies(rows, kind, phase):
            axes.plot(list(curve), [100 * value for value in curve.values()], "o-", label=label)
            print(f"{label}: " + ", ".join(f"{value:.0%} on {n}" for n, value in curve.items()))
    axes.set(xscale="log", xlabel="Ranks", ylabel="Efficiency (%)", title=arguments.job)
    axes.set_ylim(bottom=0)
    axes.set_xticks(arguments.ranks, map(str, arguments.ranks))
    axes.minorticks_off()
    axes.legend()
    figure.savefig(arguments.out / "scaling.png", dpi=150)
    print(f"Wrote scaling.csv and scaling.png in {arguments.out}")


if __name__ == "__main__":
    main()
