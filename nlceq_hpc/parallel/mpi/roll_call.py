"""The ranks that make calls together, and what happens when one of them leaves the program.

MPI waits for ever for a rank that has gone. So every call begins with a roll call, which a rank
answers on its way out too.
"""

import atexit
import functools
from typing import Any

import numpy as np

from nlceq_hpc.exceptions import NlceqError
from nlceq_hpc.parallel.launch import load_mpi
from nlceq_hpc.parallel.mpi.memory import SharedMemory
from nlceq_hpc.parallel.mpi.ranks import Ranks

_present: list["Callers"] = []


class Callers:
    """What lasts from one call on a communicator to the next. Making it is collective."""

    def __init__(self, comm: Any) -> None:
        self.ranks = Ranks(comm)
        self.memory = SharedMemory(self.ranks)
        self._gone = -1

    def call_the_roll(self) -> None:
        if self._gone < 0:
            with self.ranks.aborting_on_error():
                [self._gone] = self.ranks.largest([-1])
        if self._gone >= 0:
            raise NlceqError(
                f"rank {self._gone} has left the program, and every rank must make this call"
            )

    def sign_out(self) -> tuple[Any, Any] | None:
        """Answer the next roll call as absent. Return its request, and the memory that it uses."""
        if self._gone >= 0:
            return None
        ranks, answer = self.ranks, np.array([self.ranks.all.rank], np.int64)
        return ranks.all.Iallreduce(ranks.mpi.IN_PLACE, answer, ranks.mpi.MAX), answer


def callers_of(comm: Any) -> Callers:
    callers = comm.Get_attr(_key())
    if callers is None:
        callers = Callers(comm)
        comm.Set_attr(_key(), callers)
        _present.append(callers)
    return callers


@functools.cache
def _key() -> int:
    mpi = load_mpi()
    atexit.register(_leave)
    # MPI deletes this attribute first of all, if the program calls Finalize itself.
    mpi.COMM_SELF.Set_attr(mpi.Comm.Create_keyval(delete_fn=lambda *_: _leave()), None)
    return int(mpi.Comm.Create_keyval(delete_fn=_disband))


def _disband(comm: Any, key: int, callers: Callers) -> None:
    """The program is freeing its communicator."""
    if callers in _present:
        _present.remove(callers)
        callers.ranks.free()


def _leave() -> None:
    leaving = [(callers, callers.sign_out()) for callers in _present]
    _present.clear()
    for callers, answer in leaving:
        if answer is not None:
            callers.ranks.wait(answer[0].Test)
