"""The leader's and the workers' ends of the protocol, over MPI."""

import collections
import pickle
from collections.abc import Callable
from typing import Any

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.parallel import protocol
from nlceq_hpc.parallel.mpi.memory import SharedMemory, pieces
from nlceq_hpc.parallel.mpi.ranks import Ranks
from nlceq_hpc.parallel.protocol import Failure, Layout, Parcel, encode

_LAST_PIECE, _MORE_PIECES, _HALT = range(3)  # tags


class _End:
    def __init__(self, ranks: Ranks, memory: SharedMemory) -> None:
        self._ranks, self._memory, self._all = ranks, memory, ranks.all

    def _post(self, rank: int, message: bytes) -> list[Any]:
        self._ranks.count(len(message))
        *first, last = pieces(memoryview(message))
        requests = [self._all.Isend(piece, rank, _MORE_PIECES) for piece in first]
        return [*requests, self._all.Isend(last, rank, _LAST_PIECE)]

    def _take(self, source: int, seconds: float) -> tuple[int, bytearray] | None:
        mpi = self._ranks.mpi
        status = mpi.Status()
        if not self._ranks.wait(lambda: self._all.Iprobe(source, mpi.ANY_TAG, status), seconds):
            return None
        message = self._piece(status)
        while status.tag == _MORE_PIECES:
            self._all.Probe(status.source, mpi.ANY_TAG, status)
            message += self._piece(status)
        self._ranks.count(len(message))
        return status.source, message

    def _piece(self, status: Any) -> bytearray:
        piece = bytearray(status.Get_count())
        self._all.Recv(piece, status.source, status.tag)
        return piece


class MpiCrew(_End):
    """Rank 0's end."""

    def __init__(self, ranks: Ranks, memory: SharedMemory) -> None:
        super().__init__(ranks, memory)
        self._sending: collections.deque[Any] = collections.deque()
        self.size: int = ranks.all.size
        self.allows_thread: bool = ranks.mpi.Query_thread() >= ranks.mpi.THREAD_SERIALIZED

    def send(self, rank: int, message: bytes) -> None:
        self._sending.extend(self._post(rank, message))
        while self._sending and self._sending[0].Test():
            self._sending.popleft()

    def receive(self, seconds: float) -> tuple[int, str, Any] | None:
        arrived = self._take(self._ranks.mpi.ANY_SOURCE, seconds)
        if arrived is None:
            return None
        kind, content = pickle.loads(arrived[1])
        return arrived[0], kind, content

    def publish(self, parcel: Parcel) -> None:
        self._together(protocol.FETCH, lambda: self._memory.share(parcel))

    def join(self, name: str, layout: Layout, rows: dict[int, Arrays]) -> Arrays:
        return self._together(protocol.JOIN, lambda: self._memory.join(layout, rows), name)

    def by_columns(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        result = self._together(protocol.COLUMNS, lambda: self._memory.by_columns(function, values))
        if isinstance(result, Failure):
            raise result.exception()
        return result

    def _together(self, kind: str, step: Callable[[], Any], content: Any = None) -> Any:
        message = encode(kind, content)
        with self._ranks.aborting_on_error():
            for rank in range(1, self.size):
                self.send(rank, message)
            return step()

    def dismiss(self, outcome: Parcel | Failure) -> None:
        """End every worker's loop with `outcome`, and leave no message in flight."""
        large = isinstance(outcome, Parcel) and outcome.large(self.size)
        message = encode(protocol.END, None if large else outcome)
        for rank in range(1, self.size):
            self.send(rank, message)
            # Its own tag lets a busy worker see this behind the items that it has queued.
            self._sending.append(self._all.Isend(b"", rank, _HALT))
            self._ranks.count(0)
        serving = self.size - 1
        while serving:
            arrived = self._take(self._ranks.mpi.ANY_SOURCE, float("inf"))
            serving -= arrived is not None and arrived[1] == encode(protocol.GOODBYE)
        self._ranks.mpi.Request.Waitall(list(self._sending))
        self._ranks.meet(self._all)
        self._memory.forget()
        if large and isinstance(outcome, Parcel):
            self._memory.give(outcome)


class MpiLink(_End):
    """A worker's end."""

    def send(self, message: bytes) -> None:
        for request in self._post(0, message):
            self._ranks.wait(request.Test)

    def receive(self, seconds: float) -> bytearray | None:
        arrived = self._take(0, seconds)
        return None if arrived is None else arrived[1]

    def fetch(self, notice: Any) -> Parcel:
        return self._memory.share(None)

    def join(self, rows: dict[int, Arrays]) -> None:
        self._memory.join(None, rows)

    def by_columns(self) -> None:
        self._memory.by_columns(None, None)

    def halted(self) -> bool:
        return bool(self._all.Iprobe(0, _HALT) or self._all.Iprobe(0, _HALT))

    def leave(self, outcome: Parcel | Failure | None) -> Parcel | Failure:
        """Take part in `dismiss`, given its last message's content, and return the outcome."""
        self._ranks.wait(self._all.Irecv(bytearray(), 0, _HALT).Test)
        self.send(encode(protocol.GOODBYE))
        self._ranks.meet(self._all)
        self._memory.forget()
        return outcome or self._memory.give(None)
