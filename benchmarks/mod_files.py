"""Try every .mod file below some folders, and count what passes `check` and what is solved.

    python benchmarks/mod_files.py FOLDER ... [--octave] [--dynare] [--solve] [--seconds 120]

--octave sets model.matlab = "octave", so it runs the files' MATLAB code, as --dynare does.
--dynare runs each file in Dynare too, in a copy of its folder, and counts those that it accepts.
--solve runs each nonlinear stochastic file of up to 30 states on one core. It sets
model.shock_scale = 0.01 where `check` warns that shocks are sized for a linear solution.
--record keeps each file's outcomes in a JSON file, and takes Dynare's from it the next time.
"""

import argparse
import collections
import contextlib
import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from nlceq_hpc import NlceqError
from nlceq_hpc.jobs import find_job
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.dynare.octave.process import copy_folder
from nlceq_hpc.model.expressions import VARYING
from nlceq_hpc.parallel import Work
from nlceq_hpc.run.check_model import diagnose

MOST_STATES = 30
TARGET = 1e-3
# The first pattern that a message matches names its cause.
CAUSES = {
    "out of time": r"out of time|was stopped after",
    "crash": r"^crash",
    "no model block: a part of another file": r"has no model block",
    "a file that it needs is missing": r"cannot read the file|unable to find file|cannot find",
    "MATLAB that fails in Octave": r"Octave (stopped|ended)",
    "MATLAB that is not run": r"model\.matlab",
    "a feature that is refused by name": r"not supported",
    "syntax": r"syntax error|unknown (name|function)|declared",
    "a parameter has no value": r"has no value|not finite",
    "Blanchard-Kahn": r"Blanchard|singular|do not determine",
    "steady state": r"steady state",
    "domain": r"domain",
    "other": "",
}


def checked(file, settings):
    found = {"error": None}
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            job = find_job(file, settings)
            model = job.model()
            roots = [item.residual for item in model.equations]
            roots += [state.law for state in model.states if state.law]
            slopes = (slope for root in roots for slope in gradient(root, VARYING).values())
            found["nonlinear"] = model.kinked or any(slope.flags & VARYING for slope in slopes)
            found |= {"states": len(model.states), "stochastic": any(model.deviations)}
            found["notes"] = list(model.notes)
            list(diagnose(model, job.settings, Work()))
        found["percent"] = any("shock_scale" in str(item.message) for item in caught)
    except NlceqError as error:
        found["error"] = str(error)
    except Exception as error:
        found["error"] = f"crash: {error!r}"
    return found


def check(file, settings, seconds):
    """Fork, so that the libraries load once and a file that hangs can be stopped."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(checked, (file, settings)).get(seconds)
        except multiprocessing.TimeoutError:
            return {"error": "out of time"}


def limited(command, folder, seconds):
    """Return a command's exit code, or None if time ran out, and what it printed."""
    with tempfile.TemporaryFile() as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(command, cwd=folder, start_new_session=True, **streams)
        try:
            status = process.wait(seconds)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return status, log.read().decode(errors="replace")


def dynares_objection(file):
    """Dynare accepts a file if it gets through the first solution, or has no error before it."""
    solvers = "stoch_simul perfect_foresight_solver dynare_estimation extended_path osr"
    with tempfile.TemporaryDirectory() as root:
        folder = copy_folder(file.parent, file.read_text("latin-1"), Path(root, "copy"))
        (folder / f"{file.stem}.m").unlink(missing_ok=True)  # Octave would take it for the model
        # What follows the first solution is often hours of estimation, or plots.
        for name in solvers.split():
            first = "" if name == "perfect_foresight_solver" else "global M_ options_ oo_; "
            if first and name != "dynare_estimation":
                first += "oo_.dr = set_state_space(oo_.dr, M_, options_); options_.order = 1; "
                first += (
                    "if isempty(options_.qz_criterium), options_.qz_criterium = 1 + 1e-6; end; "
                )
                first += "[~, info] = resol(0, M_, options_, oo_); "
                first += "if info(1), print_info(info, 0, options_); end; "
            (folder / f"{name}.m").write_text(
                f"function varargout = {name}(varargin)\n{first}exit(0);\nend\n"
            )
        code = f"dynare('{file.name}', 'nograph', 'nointeractive')"
        status, text = limited(["octave-cli", "--eval", code], folder, 300)
    errors = re.findall(r"^(?:error|ERROR): (.*)", text, re.MULTILINE)
    return None if status == 0 else errors[0] if errors else "out of time"


def solve(file, settings, seconds):
    keys = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nlceq_hpc", "run", str(file), "--out", "out", *keys]
        start = time.monotonic()
        status, text = limited([*command, "--workers", "1"], folder, seconds)
        found = {"seconds": time.monotonic() - start, "error": None, "log": text[-6000:]}
        summary = Path(folder, "out", "summary.json")
        if status is None or not summary.exists():
            found["error"] = "out of time" if status is None else text.strip().splitlines()[-1]
        else:
            found["largest"] = json.loads(summary.read_text())["errors"]["global"]["max"]
    return found


def is_candidate(found):
    wanted = found.get("nonlinear") and found.get("stochastic")
    return bool(wanted and found["states"] <= MOST_STATES)


def share(label, flags):
    if flags:
        print(f"  {label}: {sum(flags)} of {len(flags)} ({sum(flags) / len(flags):.0%})")


def by_cause(errors):
    causes = collections.Counter(
        next(cause for cause, pattern in CAUSES.items() if re.search(pattern, error))
        for error in errors
        if error
    )
    for cause, count in causes.most_common():
        print(f"    {count:4} {cause}")


def summarise(folder, records):
    print(f"\n{folder}")
    share("pass check", [not r["check"]["error"] for r in records])
    by_cause(r["check"]["error"] for r in records)
    if accepted := [r for r in records if r.get("dynare", "untried") is None]:
        share("of those that Dynare accepts", [not r["check"]["error"] for r in accepted])
        by_cause(r["check"]["error"] for r in accepted)
    runs = [r["run"] for r in records if "run" in r]
    share(f"nonlinear and stochastic, up to {MOST_STATES} states", [not r["error"] for r in runs])
    share(f"solved to {TARGET:g}", [r.get("largest", 1) <= TARGET for r in runs])
    by_cause(r["error"] for r in runs)


def examine(file, known, arguments):
    settings = {"model.matlab": "octave"} if arguments.octave else {}
    record = {"check": (found := check(file, settings, arguments.seconds))}
    if "dynare" in known or arguments.dynare:
        record["dynare"] = known["dynare"] if "dynare" in known else dynares_objection(file)
    outcome = found["error"] or "passes"
    if arguments.solve and is_candidate(found) and not (found["error"] and record.get("dynare")):
        settings |= {"model.shock_scale": 0.01} if found.get("percent") else {}
        run = record["run"] = solve(file, settings, arguments.seconds)
        outcome = run["error"] or f"error {run['largest']:.1e} in {run['seconds']:.0f} s"
    objection = f" [Dynare: {record['dynare'][:100]}]" if record.get("dynare") else ""
    print(f"{file}: {outcome.replace(f'{file.parent}/', '')[:300]}{objection}", flush=True)
    return record


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    for flag in ("--octave", "--dynare", "--solve"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--seconds", type=float, default=120, help="the limit for each file")
    parser.add_argument("--only", default="", help="a pattern that a file's path must have")
    parser.add_argument("--record", type=Path)
    arguments = parser.parse_args()
    kept = arguments.record
    records = json.loads(kept.read_text()) if kept and kept.exists() else {}
    found = {
        folder: [f for f in sorted(folder.rglob("*.mod")) if re.search(arguments.only, str(f))]
        for folder in map(Path.resolve, arguments.folders)
    }
    for file in (file for files in found.values() for file in files):
        records[str(file)] = examine(file, records.get(str(file), {}), arguments)
        if kept:
            kept.write_text(json.dumps(records, indent=1))
    for folder, files in found.items():
        summarise(folder, [records[str(file)] for file in files])


if __name__ == "__main__":
    main()
