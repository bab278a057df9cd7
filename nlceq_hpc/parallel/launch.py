"""Find out whether a launcher started this process, and load MPI only if one did."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from nlceq_hpc.exceptions import InputError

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
        if launcher == "srun" and "SLURM_PTY_PORT" in os.environ:
            return None  # an interactive shell counts the allocation's tasks, but is one process
        return Launch(launcher, int(rank), int(size) if size else None)
    return None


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
        mpi = sys.modules.get("mpi4py.MPI")
        running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
        return mpi.COMM_WORLD if mpi and running and mpi.COMM_WORLD.size > 1 else None
    try:
        mpi = load_mpi()
        if mpi.COMM_WORLD.size > 1:
            return mpi.COMM_WORLD
        if launch.tasks or launch.rank:
            raise InputError(
                f"{launch.launcher} started {launch.tasks or 'several'} tasks, but each believes "
                f"it is alone: the launcher does not match the MPI library, {mpi.get_vendor()[0]}. "
                "Use that library's own mpirun, or srun --mpi=pmi2 (MPICH) or --mpi=pmix "
                "(Open MPI). `nlceq doctor` says more"
            )
    except InputError as error:
        error.__dict__["echo"] = launch.rank != 0
        raise
    return None


def is_leader() -> bool:
    """Tell whether this process is rank 0, or alone: the one that should print."""
    try:
        ranks = world()
    except InputError as error:
        return not error.__dict__["echo"]
    return ranks is None or ranks.rank == 0
