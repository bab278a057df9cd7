"""Time this tree against a released commit, in turn on one core, and check that they agree.

    python benchmarks/release.py [CASE ...] [--commit COMMIT] [--rounds N]

The commit is taken from git. Times are processor times, the compiler's included, and the least of
each side's counts. `cold` starts every run with nothing compiled. The exit status is 1 if results differ.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
TARGETS = {"warm": 2.5, "cold": 2.5, "path": 2.0}
TITLES = {
    "warm": "`nlceq run rbc200`, the whole process",
    "cold": "The same, with nothing compiled yet",
    "path": "A path of 200 unequal countries from a random state",
}
ERRORS_AGREE, PATHS_AGREE = 1e-8, 1e-10
_SHOWN = "import sys, nlceq_hpc; sys.exit(not nlceq_hpc.__file__.startswith(sys.argv[1]))"


class Tree:
    """One version of the package, with its own caches and results."""

    def __init__(self, source, folder):
        folder.mkdir()
        self.folder = folder
        self.environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        self.environment |= {
            "PYTHONPATH": str(source),
            "PYTHONPYCACHEPREFIX": os.environ.get("PYTHONPYCACHEPREFIX", str(folder / "python")),
            "NLCEQ_CACHE": str(folder / "kernels"),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        if self.start("-c", _SHOWN, source).wait():
            sys.exit(f"Python does not import the package from {source}")

    def start(self, *words, cache=None, **streams):
        environment = self.environment | ({"NLCEQ_CACHE": cache} if cache else {})
        command = [sys.executable, *map(str, words)]
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **streams)

    def run(self, *options, cache=None):
        """Return the processor time of a whole run, and its summary."""
        words = "-m", "nlceq_hpc", "run", "rbc200", "--out", "run", "--overwrite", *options
        began = _children_time()
        process = self.start(*words, cache=cache, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        output = process.communicate()[0]
        if process.returncode:
            sys.exit(output)
        summary = json.loads((self.folder / "run" / "summary.json").read_text())
        return _children_time() - began, summary


def _children_time():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def whole_runs(trees, rounds, cold):
    for tree in trees:  # fill both Python's cache and ours
        tree.run("--set", "errors.points=4")
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as empty:
            runs = [t.run(cache=f"{empty}/{k}" if cold else None) for k, t in enumerate(trees)]
        times.append([seconds for seconds, _ in runs])
    old, new = (summary["errors"] for _, summary in runs)
    if any(old[key] != new[key] for key in ("points", "draws", "rule")):
        sys.exit("the two runs do not test the same points and draws")
    tables = [(old["equations"][name], new["equations"][name]) for name in old["equations"]]
    tables.append((old["approximation"], new["approximation"]))
    gap = max(abs(a[key] - b[key]) for a, b in tables for key in ("max", "mean"))
    return np.min(times, axis=0), gap, ERRORS_AGREE


def paths(trees, rounds):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(tree.start(__file__, "--serve", **pipes)) for tree in trees]

        def seconds(worker):
            print(file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        times = [[seconds(worker) for worker in workers] for _ in range(10 * rounds)]
    old, new = (np.load(tree.folder / "paths.npy") for tree in trees)
    return np.min(times, axis=0), np.abs(old - new).max(), PATHS_AGREE


def serve():
    """Solve a batch of paths for each line of input, as a run does, and print the time of one."""
    from nlceq_hpc.jobs import find_job

    try:
        from nlceq_hpc.paths.node_solver import NodeSolver
    except ImportError:  # where d9ec0f0 has it
        from nlceq_hpc.paths.nodes import NodeSolver

    parameters = {"gamma": np.linspace(0.25, 0.9, 200), "eta": np.linspace(0.1, 1, 200)}
    parameters = {"countries": 200} | {name: row.tolist() for name, row in parameters.items()}
    model = find_job({"model": {"name": "multicountry", "parameters": parameters}}).model()
    solver = NodeSolver(model, 20, solver="newton", terminal="value")
    states = np.random.default_rng(0).uniform(0.7, 1.3, (32, 400))
    np.save("paths.npy", solver.solve(states, 20).variables)
    for _ in sys.stdin:
        began = time.process_time()
        solver.solve(states)
        print((time.process_time() - began) / len(states), flush=True)


def extract(commit, folder):
    done = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if done.returncode:
        sys.exit(f"git cannot give {commit}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(TARGETS))
    parser.add_argument("--commit", default="d9ec0f0")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    if unknown := set(options.cases) - set(TARGETS):
        parser.error(f"unknown case {unknown.pop()}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    agree = True
    with tempfile.TemporaryDirectory(prefix="nlceq-release-") as name:
        folder = Path(name).resolve()
        released = extract(options.commit, folder / "source")
        trees = Tree(released, folder / "old"), Tree(ROOT, folder / "new")
        print(f"| Measure | {options.commit} | Now | Times faster | Target | Gap |\n{'|---' * 6}|")
        for case in options.cases or TARGETS:
            if case == "path":
                (old, new), gap, allowed = paths(trees, options.rounds)
                times = f"{old * 1e6:,.0f} µs | {new * 1e6:,.0f} µs"
            else:
                (old, new), gap, allowed = whole_runs(trees, options.rounds, case == "cold")
                times = f"{old:.2f} s | {new:.2f} s"
            verdict = f"{TARGETS[case]:g}: {'met' if old / new >= TARGETS[case] else '**missed**'}"
            print(
                f"| {TITLES[case]} | {times} | {old / new:.2f} | {verdict} | {gap:.0e} |",
                flush=True,
            )
            agree &= gap <= allowed
    return None if agree else "the results differ"


if __name__ == "__main__":
    sys.exit(main())
