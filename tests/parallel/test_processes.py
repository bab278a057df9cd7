"""Whole runs, started as a user starts them, and then signalled or killed."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from nlceq_hpc.parallel.checkpoint.journal import FILE_NAME

HERE = Path(__file__).parent
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
SETUPS = {"alone": (1, 1), "workers": (1, 2), "ranks": (2, 1), "three ranks": (3, 1)}


@contextlib.contextmanager
def started(folder, ranks, workers, items=30, seconds=0.0, **environment):
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / "driver.py", folder, workers, items, seconds]
    with subprocess.Popen(
        list(map(str, command)),
        env=os.environ | {"PYTHONPATH": f"{HERE.parent}:{HERE.parents[1]}"} | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def process_ids(process):
    return list(map(int, process.stdout.readline().split()))


def ending(process):
    """Return the exit code and errors. The pipes close only when every worker has gone."""
    errors = process.communicate(timeout=60)[1]
    return process.returncode, errors


def assert_finishes(folder, ranks, workers, items=30, **environment):
    with started(folder, ranks, workers, items, **environment) as process:
        assert ending(process) == (0, "")
    assert (folder / "result").read_text() == str([i**4 for i in range(items)])
    assert [path.name for path in folder.iterdir()] == ["result"]


@pytest.mark.parametrize(
    ("setup", "number", "targets"),
    [
        ("alone", signal.SIGINT, slice(1)),
        ("workers", signal.SIGTERM, slice(None)),
        ("ranks", signal.SIGUSR1, slice(1, 2)),
        ("ranks", signal.SIGTERM, slice(1)),
        ("three ranks", signal.SIGINT, slice(None)),
    ],
)
def test_a_signal_stops_long_items_with_one_message(tmp_path, setup, number, targets):
    with started(tmp_path, *SETUPS[setup], seconds=600) as process:
        for target in process_ids(process)[targets]:
            os.kill(target, number)
        code, errors = ending(process)
    assert code == 75
    assert errors.startswith("stopped by") and errors.count("\n") == 1


def test_an_orphaned_worker_exits_in_the_middle_of_an_item(tmp_path):
    with started(tmp_path, 1, 2, seconds=600) as process:
        assert len(process_ids(process)) == 2
        process.kill()
        assert ending(process) == (-9, "")


@pytest.mark.parametrize("kills", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_killed_runs_resume_on_any_number_of_ranks(tmp_path, kills):
    chance = random.Random(kills)
    for kill in range(kills):
        setup = list(SETUPS.values())[kill % len(SETUPS)]
        with started(tmp_path, *setup, items=15 * kills, seconds=0.01) as process:
            target = chance.choice(process_ids(process))
            time.sleep(chance.uniform(0.02, 0.2))
            with contextlib.suppress(ProcessLookupError):
                os.kill(target, signal.SIGKILL)
            ending(process)
        assert (tmp_path / FILE_NAME).exists() or (tmp_path / "result").exists() or kill == 0
    assert_finishes(tmp_path, 2, 1, items=15 * kills)


@pytest.mark.parametrize("ranks", [5, pytest.param(48, marks=pytest.mark.slow)])
def test_more_ranks_than_items(tmp_path, ranks):
    assert_finishes(tmp_path, ranks, 1, items=3)


@pytest.mark.parametrize("rank", ["0", "3"])
def test_tasks_that_each_believe_they_are_alone_stop(tmp_path, rank):
    with started(tmp_path, 1, 1, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID=rank) as process:
        code, errors = ending(process)
    assert code == 2
    assert ("srun started 4 tasks, but each believes it is alone" in errors) == (rank == "0")


def test_one_process_of_a_batch_script_needs_no_mpi_library(tmp_path):
    batch = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "MPI4PY_LIBMPI": str(tmp_path / "none")}
    assert_finishes(tmp_path, 1, 2, **batch)


def on_two_ranks(*words):
    command = [MPIRUN, "-n", "2", sys.executable, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_a_rank_that_cannot_receive_a_task_ends_the_job():
    code = (
        "import numpy; from nlceq_hpc.parallel import is_leader, lead, mpi\n"
        "if not is_leader(): mpi.blocks.Blocks.allocate = lambda *_, **__: bytearray(2**60)\n"
        "lead(lambda work: list(work.map('a', numpy.ones(2**18).take, [0, 1])))"
    )
    done = on_two_ranks("-c", code)
    assert done.returncode != 0 and "MemoryError" in done.stderr


def test_a_users_own_exception_on_one_rank_ends_the_job():
    done = on_two_ranks(HERE.parent / "data/faults/one_rank_raises.py")
    assert done.returncode != 0 and "my own post-processing failed" in done.stderr


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("if rank: 1 / 0\nlead(id)", "ZeroDivisionError"),
        ("lead(id)\nif not rank: 1 / 0\nMPI.COMM_WORLD.Barrier()", "ZeroDivisionError"),
        ("lead(id)\nif rank: raise SystemExit(0)\nlead(id)", "rank 1 has left the program"),
        ("lead(id)\nMPI.Finalize() if rank else lead(id)", "rank 1 has left the program"),
    ],
)
def test_no_rank_waits_for_one_that_has_gone(program, message):
    opening = (
        "from mpi4py import MPI; from nlceq_hpc.parallel import lead; rank = MPI.COMM_WORLD.rank"
    )
    done = on_two_ranks("-c", f"{opening}\n{program}")
    assert done.returncode != 0 and message in done.stderr
