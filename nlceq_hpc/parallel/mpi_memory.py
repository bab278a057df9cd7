"""Broadcast a task so that its large arrays sit once a machine, in an MPI window."""

import shutil
import weakref
from typing import Any

import numpy as np

from nlceq_hpc.parallel.protocol import Parcel

PIECE_BYTES = 2**30  # MPI counts are 32-bit integers
_SPARE_BYTES = 16 * 2**20  # for MPI's own queues


def pieces(memory: memoryview) -> list[memoryview]:
    return [memory[start : start + PIECE_BYTES] for start in range(0, len(memory), PIECE_BYTES)]


def shared_memory_free() -> float:
    try:
        return shutil.disk_usage("/dev/shm").free
    except OSError:
        return float("inf")  # this system keeps shared memory elsewhere


class SharedMemory:
    """Every method is collective: all ranks call it together."""

    def __init__(self, mpi: Any, everyone: Any, machine: Any) -> None:
        self._mpi = mpi
        self._everyone = everyone
        self._machine = machine
        self._windows: list[tuple[Any, weakref.ref[Any]]] = []

    def share(self, parcel: Parcel | None) -> Parcel:
        """Return rank 0's parcel on every rank."""
        self.release()
        layout = None if parcel is None else (len(parcel.body), parcel.spans())
        length, spans = self._everyone.bcast(layout)
        body = bytearray(length) if parcel is None else parcel.body
        _broadcast(self._everyone, memoryview(body))
        if not spans:
            return Parcel(bytes(body), [])
        block, shared = self._allocate(spans[-1].stop)
        if parcel is not None:
            for span, buffer in zip(spans, parcel.buffers):
                block[span] = buffer
        writes = not shared or self._machine.rank == 0
        writers = self._everyone.Split(0 if writes else self._mpi.UNDEFINED, self._everyone.rank)
        if writes:
            _broadcast(writers, block)
            writers.Free()
        if shared:
            self._windows[-1][0].Fence()
        return Parcel(bytes(body), [block[span] for span in spans])

    def release(self) -> None:
        """Free the windows into which no rank of this machine still has an array."""
        for window, block in list(self._windows):
            if self._machine.allreduce(block() is None, self._mpi.LAND):
                self._windows = [entry for entry in self._windows if entry[0] is not window]
                window.Free()

    def _allocate(self, size: int) -> tuple[memoryview, bool]:
        # Asked first, because writing to a window that does not fit is a bus error.
        fits = self._machine.bcast(size + _SPARE_BYTES < shared_memory_free())
        if not fits or self._machine.size == 1:
            return np.empty(size, np.uint8).data, False
        mine = size if self._machine.rank == 0 else 0
        window = self._mpi.Win.Allocate_shared(mine, 1, comm=self._machine)
        window.Fence()
        block = np.frombuffer(window.Shared_query(0)[0], np.uint8, size)
        self._windows.append((window, weakref.ref(block)))
        return block.data, True


def _broadcast(ranks: Any, memory: memoryview) -> None:
    for piece in pieces(memory):
        ranks.Bcast(piece)
