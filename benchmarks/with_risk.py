"""Solve the models of tests/data/risk with no settings, and compare with their true solutions.

Each run is a whole process with an empty kernel cache. `--riskless` solves them by plain NLCEQ,
to show the estimated error beside the true one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import true_solutions

import nlceq_hpc
from nlceq_hpc.formats.tables import aligned


def measured(name, riskless, workers):
    job, parameters = true_solutions.CASES[name]
    settings = [f"model.parameters.{key}={value}" for key, value in parameters.items()]
    settings += ["risk.treatment=none"] * riskless
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nlceq_hpc", "run", job, "--out", f"{folder}/run"]
        command += [f"--set={item}" for item in settings] + [f"--workers={workers}"]
        began = time.perf_counter()
        environment = os.environ | {"NLCEQ_CACHE": f"{folder}/cache"}
        done = subprocess.run(command, env=environment, capture_output=True, check=False)
        seconds = time.perf_counter() - began
        if done.returncode:
            return [name, "refused", "", "", f"{seconds:.1f}"]
        solution = nlceq_hpc.load(f"{folder}/run")
    true, estimate = (
        true_solutions.largest_error(name, solution),
        solution.summary["errors"]["policy"]["max"],
    )
    return [name, f"{true:.1e}", f"{estimate:.1e}", f"{estimate / true:.2g}", f"{seconds:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(true_solutions.CASES))
    parser.add_argument("--riskless", action="store_true")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [
        measured(name, arguments.riskless, arguments.workers)
        for name in arguments.cases or true_solutions.CASES
    ]
    print(aligned([["case", "true error", "estimate", "ratio", "seconds"], *rows]))


if __name__ == "__main__":
    main()
