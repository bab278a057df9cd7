"""Make an exception that nothing catches end all of a job's ranks, and not only its own.

A rank that exits waits in MPI for the others, which may be waiting for it. Importing the package
installs the hook, which does nothing in a program without MPI.
"""

import contextlib
import sys
import time
from typing import Any


def end_all_ranks_on_exceptions() -> None:
    earlier = sys.excepthook

    def hook(*exception: Any) -> None:
        try:
            earlier(*exception)
        finally:
            mpi = running_mpi()
            if mpi and mpi.COMM_WORLD.size > 1 and not (sys.flags.inspect or hasattr(sys, "ps1")):
                abort(mpi)

    sys.excepthook = hook


def running_mpi() -> Any:
    """Return mpi4py's `MPI` module if the program has started it, and has not finished with it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def abort(mpi: Any) -> None:
    """End every rank of the job with exit code 1."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    time.sleep(0.5)  # a launcher drops the output that it has not yet passed on
    mpi.COMM_WORLD.Abort(1)
