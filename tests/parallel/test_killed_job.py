"""A real job, killed again and again, ends with the numbers of an undisturbed run."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time

import pytest
from parallel.test_processes import MPIRUN

from nlceq_hpc.parallel.threads import thread_settings

JOB = ["rbc200", "--set", "model.parameters.countries=12", "--set", "grid.level=2"]
# Each rank leaves its process id, and then becomes the run.
RECORD_ID = ["sh", "-c", 'echo $$ >> "$0"; exec "$@"']


def start(folder, ranks, ids):
    ids.write_text("")
    run = [sys.executable, "-m", "nlceq_hpc", "run", *JOB, "--out", folder, "--resume"]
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
