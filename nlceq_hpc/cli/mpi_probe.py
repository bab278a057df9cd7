"""Try MPI in child processes, where a crash or a hang does no harm."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

_LIBRARY = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "print(MPI.Get_library_version().strip('\\0'))"
)
_RANKS = (
    "from mpi4py import MPI; import os; os.write(1, b'ranks=%d\\n' % MPI.COMM_WORLD.allreduce(1))"
)


class ProbeError(Exception):
    """A trial command failed."""


def library_version() -> str:
    """Return the MPI library's own description of itself."""
    return output_of([sys.executable, "-c", _LIBRARY])


def find_mpirun() -> str | None:
    """Return the `mpirun` that a shell would run, or else the one beside this Python."""
    return shutil.which("mpirun") or own_mpirun()


def own_mpirun() -> str | None:
    return shutil.which("mpirun", path=Path(sys.executable).parent)


def slurm_pmi_library() -> Path | None:
    """Return the libpmi2 that was installed with the `srun` that a shell would run."""
    if not (srun := shutil.which("srun")):
        return None
    prefix = Path(srun).resolve().parent.parent
    folders = ("lib64", "lib", "lib*/slurm*", "lib/*-linux-gnu")
    return next((path for f in folders for path in sorted(prefix.glob(f"{f}/libpmi2.so*"))), None)


def ranks_seen(launcher: list[str]) -> list[int]:
    """Start two tasks, and return how many ranks each could reach."""
    words = output_of([*launcher, "-n", "2", sys.executable, "-c", _RANKS]).split()
    return [int(word.removeprefix("ranks=")) for word in words if word.startswith("ranks=")]


def output_of(command: list[str], seconds: float = 60) -> str:
    """Run a command, or raise `ProbeError` with the most telling line of its errors."""
    pipe = subprocess.PIPE
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, errors="replace"
        )
    except OSError as error:
        raise ProbeError(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        output, errors = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        process.terminate()  # a launcher passes this on to its tasks
        raise ProbeError(
            f"{os.path.basename(command[0])} did not finish in {seconds:g} s"
        ) from None
    if process.returncode:
        lines = [line.strip() for line in errors.splitlines() if line.strip("-* ")]
        raised = [line for line in lines if "Error: " in line][-1:]
        raise ProbeError([*raised, *lines, f"exit code {process.returncode}"][0])
    return output.strip()
