"""This process's place among some ranks, and ways to wait that sleep where MPI would spin."""

import collections
import contextlib
import os
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nlceq_hpc.parallel.launch import load_mpi, ranks_on_this_machine
from nlceq_hpc.parallel.threads import allowed_cores
from nlceq_hpc.runtime.crashes import abort


class Ranks:
    """The ranks of `comm`, on communicators apart from the user's. Making it is collective.

    `machine` joins the ranks of this machine. `traffic` counts the messages and bytes that this
    process has sent and received.
    """

    def __init__(self, comm: Any) -> None:
        self.mpi = load_mpi()
        self.traffic: collections.Counter[str] = collections.Counter()
        self._crowded = True
        self.wait(comm.Ibarrier().Test)
        self.all = comm.Dup()
        self.machine = self._machine()
        self._made = [self.all, self.machine]
        mine = allowed_cores()
        sharing = sum(bool(mine & theirs) for theirs in self.machine.allgather(mine))
        if comm.size < self.mpi.COMM_WORLD.size and len(mine) >= (os.cpu_count() or 1):
            # Ranks outside `comm` use these cores too.
            sharing = max(sharing, ranks_on_this_machine() or self.mpi.COMM_WORLD.size)
        self.cores = max(1, len(mine) // sharing)
        self._crowded = sharing > len(mine)
        self.firsts = self.split(0 if self.machine.rank == 0 else None, self.all.rank)

    def _machine(self) -> Any:
        return self.all.Split_type(self.mpi.COMM_TYPE_SHARED, key=self.all.rank)

    def split(self, colour: int | None, key: int) -> Any:
        """Return the communicator of the ranks of this colour, or None without a colour."""
        part = self.all.Split(self.mpi.UNDEFINED if colour is None else colour, key)
        if colour is None:
            return None
        self._made.append(part)
        return part

    def free(self) -> None:
        while self._made:
            self._made.pop().Free()

    def wait(self, ready: Callable[[], Any], seconds: float = float("inf")) -> bool:
        """Poll `ready`, napping for a small part of the time waited so far."""
        spin, longest_nap = (0.0, 0.01) if self._crowded else (2e-4, 0.002)
        start = time.perf_counter()
        # Twice, since one call may only move a message to where the next will find it.
        while not (ready() or ready()):
            waited = time.perf_counter() - start
            if waited >= seconds:
                return False
            if waited > spin:
                time.sleep(min(waited / 16, longest_nap))
        return True

    def transfer(self, request: Any, size: int) -> None:
        """Finish moving `size` bytes. They move only while MPI is called, so this takes no naps."""
        self.count(size)
        while not request.Test():
            os.sched_yield()

    def count(self, size: int) -> None:
        self.traffic["messages"] += 1
        self.traffic["bytes"] += size

    def meet(self, comm: Any) -> None:
        self.count(0)
        self.wait(comm.Ibarrier().Test)

    def largest(self, numbers: Any) -> Any:
        """Return the largest of all ranks' whole `numbers`, entry by entry."""
        result = np.array(numbers, np.int64)
        self.count(result.nbytes)
        self.wait(self.all.Iallreduce(self.mpi.IN_PLACE, result, self.mpi.MAX).Test)
        return result

    @contextlib.contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        """End the job if a transfer itself fails, since the other ranks would wait for ever."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            abort(self.mpi)
