"""Find out whether a launcher started this process, and load MPI only if one did."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.runtime.crashes import running_mpi

# mpirun comes before srun: inside an allocation it uses srun to start its own daemons.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's mpirun, or srun)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", None),
    ("Cray's mpiexec", "PALS_RANKID", None),
    ("aprun", "ALPS_APP_PE", None),
)


@dataclass(frozen=True)
class Launch:
    """What a launcher says that it started. Some do not give the number of tasks."""

    launcher: str
    rank: int
    tasks: int | None


def announced_launch() -> Launch | None:
    for launcher, rank_name, size_name in _LAUNCHERS:
        rank, size = os.environ.get(rank_name, ""), os.environ.get(size_name or "", "")
        if not rank.isdigit() or (size_name and not size.isdigit()):
            continue
        # srun's own variables are always those of the latest step; its PMI ones may be inherited.
        if _set_by_srun(rank_name) or (launcher == "srun" and _in_slurm_shell()):
            continue
        return Launch(launcher, int(rank), int(size) if size else None)
    return None


def _set_by_srun(name: str) -> bool:
    if name == "PMI_RANK":  # MPICH's mpirun, started under srun, adds MPI_LOCALRANKID
        given = {"PMI_JOBID", "SLURM_STEP_NUM_TASKS", "MPI_LOCALRANKID"} & os.environ.keys()
        return given == {"PMI_JOBID", "SLURM_STEP_NUM_TASKS"}
    return name == "PMIX_RANK" and os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.")


def _in_slurm_shell() -> bool:
    """Tell whether SLURM's task is a batch script or an interactive shell: one process.

    An interactive shell counts the allocation's tasks. Whatever it starts or submits inherits that
    count and SLURM_PTY_PORT, so the variables alone do not tell a shell from a step.
    """
    if os.environ["SLURM_PROCID"] != "0":
        return False
    batch, terminal = os.environ.get("ENVIRONMENT") == "BATCH", None
    with contextlib.suppress(OSError, KeyError, ValueError):
        status = Path(f"/proc/{int(os.environ['SLURM_TASK_PID'])}/stat").read_text(errors="replace")
        _, parent, _, _, terminal, *_ = status.rpartition(")")[2].split()
        if re.match(rb"slurmstepd: \[\d+\.batch", Path(f"/proc/{parent}/cmdline").read_bytes()):
            return True
    # Where other users' processes are hidden, the last step's PMI variables give its job away.
    steps = [os.environ.get(name, "") for name in ("PMI_JOBID", "PMIX_NAMESPACE")]
    jobs = {
        found[1] for step in steps if (found := re.fullmatch(r"(?:slurm\.pmix\.)?(\d+)\.\d+", step))
    }
    if (
        batch
        and jobs
        and os.environ.get("SLURM_JOB_ID") not in jobs
        and "SLURM_HET_SIZE" not in os.environ
    ):
        return True
    return "SLURM_PTY_PORT" in os.environ and (not batch if terminal is None else terminal != "0")


def ranks_on_this_machine() -> int | None:
    """Return how many ranks the launcher says that it started here."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return len(os.environ["SLURM_GTIDS"].split(",")) if "SLURM_GTIDS" in os.environ else None


def load_mpi() -> Any:
    """Return mpi4py's `MPI` module, initialised."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"cannot load an MPI library ({str(error).splitlines()[0]}). Load your site's MPI "
            'module, or install "nlceq-hpc[mpich]", or use --workers without a launcher'
        ) from None
    return MPI


def world() -> Any:
    """Return the communicator of all ranks, or None if this process is rightly alone."""
    launch = announced_launch()
    if launch is None or launch.tasks == 1:
        mpi = running_mpi()
        return mpi.COMM_WORLD if mpi and mpi.COMM_WORLD.size > 1 else None
    try:
        mpi = load_mpi()
        if mpi.COMM_WORLD.size > 1:
            return mpi.COMM_WORLD
        if launch.tasks or launch.rank:
            raise InputError(
                f"{launch.launcher} started {launch.tasks or 'several'} tasks, but each believes "
                f"it is alone: the launcher does not match the MPI library, {mpi.get_vendor()[0]}. "
                "Use that library's own mpirun, or srun --mpi=pmi2 (MPICH) or --mpi=pmix "
                "(Open MPI). Intel MPI also needs I_MPI_PMI_LIBRARY, the path of SLURM's "
                "libpmi2.so. `nlceq doctor` says more"
            )
    except InputError as error:
        error.__dict__["echo"] = launch.rank != 0
        raise
    return None


def checked_communicator(comm: Any) -> Any:
    mpi = running_mpi()
    if not (mpi and isinstance(comm, mpi.Comm)):
        raise InputError(f"`comm` must be a communicator from mpi4py, not {comm!r:.60}")
    if comm == mpi.COMM_NULL:
        raise InputError("`comm` is COMM_NULL: it was freed, or Split left this rank out of it")
    if comm.Is_inter():
        raise InputError("`comm` joins two groups of ranks; Merge them into one first")
    return comm


def is_leader() -> bool:
    """Tell whether this process is rank 0, or alone: the one that should print."""
    try:
        ranks = world()
    except InputError as error:
        return not error.__dict__["echo"]
    return ranks is None or ranks.rank == 0
