"""Solve wide models with risk, and compare them with the true values in tests/data/wide.

    python benchmarks/wide.py [CASE ...] [--defaults]

Each run is a whole process with an empty kernel cache. Its only settings are a tolerance and a
budget, and with `--defaults` it has none.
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
import wide_cases

import nlceq_hpc
from nlceq_hpc.formats.tables import markdown_table

# The tolerance binds every variable, multipliers too, at states that are harder than the true values'.
RUNS = {
    "cohorts": (1e-3, 30),
    "network": (2e-3, 30),
    "countries": (2e-5, 20),
    "agents": (1.5e-3, 45),
    "firms": (1e-3, 45),
    "savers": (1e-3, 45),
    "olg_60": (1e-4, 30),
    "irbc_4": (1e-4, 10),
    "irbc_irreversible": (1e-4, 120),
    **dict.fromkeys(["regions", "bonds", "contracts", "trees"], (1e-4, 45)),
}
CASES = wide_cases.CASES | {
    "irbc_4": ("irbc", {"countries": 4}, {}),
    "irbc_irreversible": ("irbc_irreversible", {}, {}),
    **{n: (str(wide_cases.FOLDER / f"{n}.py"), {}, {}) for n in ("regions", "bonds", "contracts")},
}


def measured(name, defaults):
    job, parameters, aims = CASES[name]
    settings = [f"model.parameters.{key}={value}" for key, value in parameters.items()]
    if not defaults:
        settings += map("target.{}={}".format, ("tolerance", "seconds"), RUNS[name])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nlceq_hpc", "run", job, "--out", f"{folder}/run"]
        command += [f"--set={item}" for item in settings]
        environment, began = os.environ | {"NLCEQ_CACHE": f"{folder}/cache"}, time.perf_counter()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - began
        if done.returncode:
            return [name, "", f"{seconds:.0f}", done.stderr.splitlines()[-1], "", "", ""]
        solution = nlceq_hpc.load(f"{folder}/run")
    errors, spent = solution.summary["errors"], solution.summary["seconds"]
    estimates = errors["policy"]["variables"]
    true = wide_cases.true_errors(name, solution) if aims else {}
    return [
        name,
        str(len(solution.states)),
        f"{seconds:.0f}",
        ", ".join(f"`{key}` {error:.1e}" for key, error in true.items()),
        ", ".join(f"{estimates[key]['max']:.1e}" for key in true)
        or f"{errors['policy']['max']:.1e}",
        "{max:.1e}, {mean:.1e}".format(**errors["global"]),
        f"{spent['errors'] / spent['total']:.0%}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(RUNS))
    parser.add_argument("--defaults", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nlceq_hpc.NlceqWarning)
    head = ["Case", "States", "Seconds", "True error", "Estimate", "Equations: max, mean"]
    rows = []
    for name in arguments.cases:
        rows.append(measured(name, arguments.defaults))
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(markdown_table([[*head, "Share for errors"], *rows]))


if __name__ == "__main__":
    main()
