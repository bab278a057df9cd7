"""Run whole jobs under MPI, and print their time, memory and errors as a Markdown table.

    python benchmarks/jobs.py [GROUP ...] [--ranks N]

The group `frontier` also plots error against core-seconds, beside the paper's Table 3.
Memory is the peak, sampled each second, of all ranks' proportional set sizes added up, which needs Linux.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from nlceq_hpc.cli.mpi_probe import own_mpirun

OUT = Path(__file__).parent / "out"
LEVEL_1 = "--set grid.level=1 --set grid.rule=fejer2"
GROUPS = {
    "main": ["rbc200 COLD", "rbc200", "growth"],
    "protocol": ["rbc200_full_errors"],
    "large": ["rbc50_level2_T50 --set errors.points=200", "rbc100_level1_T20", "rbc1000"],
    "level2": ["rbc200_level2"],
    "accurate": ["rbc200_accurate", "rbc10_accurate", "nk_zlb_risk", "investment_floor_risk"],
    "untuned": [
        f"world -D N=50 {LEVEL_1}",
        "world -D N=50 --tolerance 1e-4",
        "multicountry_floor",
        "multicountry_floor --tolerance 1e-3",
    ],
    "frontier": [
        f"{job} --set model.parameters.countries={countries} --set errors.points=200 "
        "--set errors.approximation_points=0 --set errors.split=false"
        for countries in (10, 50, 200)
        for job in ("rbc200", "rbc200 --set grid.fit=expectations", "rbc200_accurate")
    ],
}
# Cai, Judd and Steinbuks, Table 3: countries -> (cores, minutes, global error) of each run.
PUBLISHED = {
    10: [(41, 0.5, 2.4e-2), (41, 0.4, 2.6e-2), (288, 1.5, 4.8e-3), (288, 1.4, 4.3e-3)],
    20: [(81, 0.2, 1.9e-2), (81, 1.3, 1.9e-2), (352, 1.7, 3.3e-3), (352, 13.5, 3.1e-3)],
    50: [(201, 0.8, 1.8e-2), (201, 5.7, 1.8e-2), (2048, 8.3, 2.7e-3), (2048, 58.1, 2.6e-3)],
    100: [(401, 2.2, 1.8e-2)],
    200: [(801, 8.0, 1.8e-2)],
}


def memory_of(marker):
    """Return the bytes held by the processes whose command has `marker`, shared pages once."""
    size = 0
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            if marker.encode() in (process / "cmdline").read_bytes():
                size += 1024 * int(
                    (process / "smaps_rollup").read_text().split("Pss:")[1].split()[0]
                )
    return size


def measure(case, ranks):
    mpirun = own_mpirun() or "mpirun"
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NLCEQ_CACHE": f"{folder}/cache"} if "COLD" in case else {}
        words = case.replace("COLD", "").split()
        command = [mpirun, "-n", str(ranks), sys.executable, "-m", "nlceq_hpc", "run", *words]
        began, peak = time.perf_counter(), 0
        process = subprocess.Popen(
            [*command, "--out", folder], env=os.environ | cache, stdout=sys.stderr
        )
        while process.returncode is None:
            peak = max(peak, memory_of(folder))
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1)
        if process.returncode:
            sys.exit(f"{case} failed")
        summary = json.loads(Path(folder, "summary.json").read_text())
    return summary | {"wall": time.perf_counter() - began, "memory": peak / 2**30}


def row(case, summary):
    seconds, errors = summary["seconds"], summary["errors"]
    euler = errors["equations"].get("euler")
    cells = [
        f"`{case.replace(' COLD', '')}`" + ", cold cache" * ("COLD" in case),
        f"{summary['nodes']:,}",
    ]
    cells += [
        f"{x:.1f}" for x in (seconds["setup"], solving(summary), seconds["errors"], summary["wall"])
    ]
    cells += [
        f"{summary['memory']:.2f}",
        f"{euler['max']:.1e}" if euler else "",
        f"{errors['global']['max']:.1e}",
    ]
    return f"| {' | '.join(cells)} |"


def solving(summary):
    return sum(summary["seconds"].get(phase, 0) for phase in ("solve", "fit", "risk"))


def plot(summaries, ranks):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for number, (countries, runs) in enumerate(PUBLISHED.items()):
        points = [(cores * minutes * 60, error) for cores, minutes, error in runs]
        axes.plot(
            *zip(*points),
            "o",
            color=f"C{number}",
            fillstyle="none",
            label=f"paper, N = {countries}",
        )
        ours = [s for s in summaries if s["states"] == 2 * countries]
        if points := [
            (ranks * (s["seconds"]["setup"] + solving(s)), s["errors"]["global"]["max"])
            for s in ours
        ]:
            axes.plot(*zip(*points), "o-", color=f"C{number}", label=f"nlceq-hpc, N = {countries}")
    axes.set(xscale="log", yscale="log", ylabel="largest equation error")
    axes.set_xlabel("core-seconds to set up, solve and fit (the paper's are on Blue Waters)")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9, loc="lower right")
    figure.savefig(OUT / "frontier.png", dpi=130)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    OUT.mkdir(exist_ok=True)
    print(
        "| Job | Nodes | Set-up (s) | Solve and fit (s) | Errors (s) | In all (s) | GiB | Euler | Global |"
    )
    print("|---" * 9 + "|")
    for group in arguments.groups or GROUPS:
        summaries = []
        for case in GROUPS[group]:
            summaries.append(measure(case, arguments.ranks))
            print(row(case, summaries[-1]), flush=True)
        if group == "frontier":
            plot(summaries, arguments.ranks)


if __name__ == "__main__":
    main()
