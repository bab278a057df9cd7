"""Carry messages between MPI ranks, sleeping where MPI itself would spin."""

import collections
import contextlib
import functools
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from nlceq_hpc.parallel import protocol
from nlceq_hpc.parallel.launch import load_mpi
from nlceq_hpc.parallel.mpi_memory import SharedMemory, pieces
from nlceq_hpc.parallel.protocol import Parcel, encode
from nlceq_hpc.parallel.threads import allowed_cores

_LAST_PIECE, _MORE_PIECES, _HALT = range(3)  # tags


class Ranks:
    """This process's place among the ranks, on a communicator apart from the user's."""

    def __init__(self) -> None:
        self.mpi = load_mpi()
        self._crowded = True
        self.wait(self.mpi.COMM_WORLD.Ibarrier().Test)
        self.all = self.mpi.COMM_WORLD.Dup()
        machine = self.all.Split_type(self.mpi.COMM_TYPE_SHARED, key=self.all.rank)
        mine = allowed_cores()
        sharing = sum(bool(mine & theirs) for theirs in machine.allgather(mine))
        self.cores = max(1, len(mine) // sharing)
        self._crowded = sharing > len(mine)
        self.memory = SharedMemory(self.mpi, self.all, machine)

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

    def post(self, rank: int, message: bytes) -> list[Any]:
        *first, last = pieces(memoryview(message))
        requests = [self.all.Isend(piece, rank, _MORE_PIECES) for piece in first]
        return [*requests, self.all.Isend(last, rank, _LAST_PIECE)]

    def take(self, source: int, seconds: float) -> tuple[int, bytearray] | None:
        status = self.mpi.Status()
        if not self.wait(lambda: self.all.Iprobe(source, self.mpi.ANY_TAG, status), seconds):
            return None
        message = self._piece(status)
        while status.tag == _MORE_PIECES:
            self.all.Probe(status.source, self.mpi.ANY_TAG, status)
            message += self._piece(status)
        return status.source, message

    def _piece(self, status: Any) -> bytearray:
        piece = bytearray(status.Get_count())
        self.all.Recv(piece, status.source, status.tag)
        return piece

    def share(self, parcel: Parcel | None) -> Parcel:
        self.wait(self.all.Ibarrier().Test)
        return self.memory.share(parcel)

    @contextlib.contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        """End the job if a transfer itself fails, since the other ranks would wait for ever."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            self.all.Abort(1)


@functools.cache
def ranks() -> Ranks:
    return Ranks()


class MpiCrew:
    """Rank 0's end."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._sending: collections.deque[Any] = collections.deque()
        self.size: int = ranks.all.size
        self.allows_thread: bool = ranks.mpi.Query_thread() >= ranks.mpi.THREAD_SERIALIZED

    def send(self, rank: int, message: bytes) -> None:
        self._sending.extend(self._ranks.post(rank, message))
        while self._sending and self._sending[0].Test():
            self._sending.popleft()

    def receive(self, seconds: float) -> tuple[int, str, Any] | None:
        arrived = self._ranks.take(self._ranks.mpi.ANY_SOURCE, seconds)
        if arrived is None:
            return None
        kind, content = pickle.loads(arrived[1])
        return arrived[0], kind, content

    def publish(self, parcel: Parcel) -> None:
        with self._ranks.aborting_on_error():
            for rank in range(1, self.size):
                self.send(rank, encode(protocol.FETCH))
            self._ranks.share(parcel)

    def dismiss(self, outcome: Any) -> None:
        """End every worker's loop with `outcome`, and leave no message in flight."""
        message = encode(protocol.END, outcome)
        for rank in range(1, self.size):
            self.send(rank, message)
            # Its own tag lets a busy worker see this behind the items that it has queued.
            self._sending.append(self._ranks.all.Isend(b"", rank, _HALT))
        serving = self.size - 1
        while serving:
            arrived = self._ranks.take(self._ranks.mpi.ANY_SOURCE, float("inf"))
            serving -= arrived is not None and arrived[1] == encode(protocol.GOODBYE)
        self._ranks.mpi.Request.Waitall(list(self._sending))
        self._ranks.wait(self._ranks.all.Ibarrier().Test)
        self._ranks.memory.release()


class MpiLink:
    """A worker's end."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def send(self, message: bytes) -> None:
        for request in self._ranks.post(0, message):
            self._ranks.wait(request.Test)

    def receive(self, seconds: float) -> bytearray | None:
        arrived = self._ranks.take(0, seconds)
        return None if arrived is None else arrived[1]

    def fetch(self, notice: Any) -> Parcel:
        return self._ranks.share(None)

    def halted(self) -> bool:
        return bool(self._ranks.all.Iprobe(0, _HALT) or self._ranks.all.Iprobe(0, _HALT))

    def leave(self) -> None:
        self._ranks.wait(self._ranks.all.Irecv(bytearray(), 0, _HALT).Test)
        self.send(encode(protocol.GOODBYE))
        self._ranks.wait(self._ranks.all.Ibarrier().Test)
        self._ranks.memory.release()
