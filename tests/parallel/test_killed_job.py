"""A real job, killed again and again, ends with the numbers of an undisturbed run."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from parallel.test_processes import MPIRUN

import nlceq_hpc
from nlceq_hpc.parallel.threads import thread_settings

JOB = ["rbc200", "--set", "model.parameters.countries=12", "--set", "grid.level=2"]
# Each rank leaves its process id, and then becomes the run.
RECORD_ID = ["sh", "-c", 'echo $$ >> "$0"; exec "$@"']


def start(folder, ranks, ids, job=JOB):
    ids.write_text("")
    run = [sys.executable, "-m", "nlceq_hpc", "run", *job, "--out", folder, "--resume"]
    # BLAS rounds by its thread count, which follows the ranks, and the results must be equal.
    one_thread = os.environ | thread_settings(1)
    return subprocess.Popen([MPIRUN, "-n", str(ranks), *RECORD_ID, ids, *run], env=one_thread)


def errors(folder):
    return json.loads((folder / "summary.json").read_text())["errors"]


@pytest.mark.slow
def test_twenty_kills_at_random_moments_lose_nothing(tmp_path):
    ids, chance = tmp_path / "ids", random.Random(0)
    began = time.monotonic()
    assert start(tmp_path / "whole", 2, ids).wait() == 0
    seconds = time.monotonic() - began
    kills = finished = 0
    while kills < 20:
        folder = tmp_path / f"killed-{finished}"
        while True:
            with start(folder, chance.randint(1, 3), ids) as process:
                try:
                    process.wait(chance.uniform(0.1, 0.9) * seconds if kills < 20 else None)
                    break
                except subprocess.TimeoutExpired:
                    with contextlib.suppress(ProcessLookupError, IndexError):
                        os.kill(int(chance.choice(ids.read_text().split())), signal.SIGKILL)
                        kills += 1
        assert process.returncode == 0
        assert errors(folder) == errors(tmp_path / "whole")
        finished += 1


# Time iteration with one block, and with many. No budget may bind, or the runs end in different rounds.
WITH_RISK = """
model = {{name = "multicountry", parameters = {{countries = {}}}}}
target = {{tolerance = {}, seconds = 1e6}}
errors = {{points = 40}}
"""


# The tolerance is the job's, and only sets how many rounds it has: the runs must agree to 1e-10 at
# any. Two countries need minutes to reach 1e-4, because investment comes near zero.
@pytest.mark.slow
@pytest.mark.parametrize(("countries", "tolerance"), [(2, 1e-3), (21, 1e-2)])
def test_a_run_with_risk_resumes_on_other_ranks_and_on_workers(tmp_path, countries, tolerance):
    job, ids, folder = tmp_path / "job.toml", tmp_path / "ids", tmp_path / "killed"
    job.write_text(WITH_RISK.format(countries, tolerance))
    journal, size = folder / "checkpoint.journal", 1000
    for ranks, saves in ((3, 2), (2, 4)):
        with start(folder, ranks, ids, [job]) as process:
            while saves and process.poll() is None:
                time.sleep(0.005)
                if journal.exists() and journal.stat().st_size > size:
                    size, saves = journal.stat().st_size, saves - 1
            os.kill(int(ids.read_text().split()[-1]), signal.SIGKILL)
        assert process.returncode and not (folder / "solution.h5").exists()
    resumed, whole = nlceq_hpc.solve(job, out=folder, resume=True, workers=2), nlceq_hpc.solve(job)
    assert countries > 2 or len(whole.summary["target"]["rounds"]) >= 3
    states = {"k": np.random.default_rng(0).uniform(0.98, 1.02, (9, countries))}
    assert resumed.evaluate(states).array == pytest.approx(whole.evaluate(states).array, rel=1e-10)
    ours, theirs = (solution.summary["errors"]["policy"]["max"] for solution in (resumed, whole))
    assert ours == pytest.approx(theirs, abs=1e-10)
