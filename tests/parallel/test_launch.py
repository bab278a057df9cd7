"""The variables are those that SLURM 22.05 gave in each of these places."""

import os
import pty
import subprocess

import pytest

from nlceq_hpc.parallel.launch import announced_launch

STEP = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
INHERITED = STEP | {"SLURM_PTY_PORT": "36603"}
BATCH = INHERITED | {"ENVIRONMENT": "BATCH"}


def pmix(job):
    return {"PMIX_RANK": "0", "PMIX_NAMESPACE": f"slurm.pmix.{job}.0"}


def pmi2(job, size=4):
    return {"PMI_RANK": "0", "PMI_SIZE": str(size), "PMI_JOBID": f"{job}.0"}


@pytest.mark.parametrize(
    ("variables", "terminal", "tasks"),
    [
        pytest.param(STEP | pmix(7), False, 4, id="srun"),
        pytest.param(INHERITED | pmix(7), True, None, id="interactive shell, pmix"),
        pytest.param(INHERITED | pmi2(7), True, None, id="interactive shell, pmi2"),
        pytest.param(INHERITED | pmix(7), False, 4, id="srun from that shell"),
        pytest.param(BATCH | pmix(6), False, None, id="batch script from that shell"),
        pytest.param(BATCH | pmi2(6), False, None, id="the same, pmi2"),
        pytest.param(BATCH | pmix(7), False, 4, id="srun in that script"),
        pytest.param(BATCH | pmix(7) | pmi2(6, 1), False, 4, id="the same, after pmi2"),
        pytest.param(BATCH | pmi2(6, 2) | {"MPI_LOCALRANKID": "0"}, False, 2, id="mpirun there"),
    ],
)
def test_a_shell_is_told_from_a_step(monkeypatch, variables, terminal, tasks):
    ours, theirs = pty.openpty()
    attach = f"exec 3<>{os.ttyname(theirs)}; " * terminal
    command = ["sh", "-c", f"{attach}echo; read line"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes) as task:
        task.stdout.readline()
        monkeypatch.setattr(os, "environ", variables | {"SLURM_TASK_PID": str(task.pid)})
        launch = announced_launch()
    os.close(ours)
    os.close(theirs)
    assert (launch and launch.tasks) == tasks
