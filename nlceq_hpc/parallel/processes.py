"""Workers as child processes, for a run without a launcher.

They start as fresh interpreters. `multiprocessing` would either fork a process that has
threads, or run the user's script again.
"""

import contextlib
import mmap
import os
import pickle
import queue
import selectors
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from multiprocessing import Pipe, reduction
from multiprocessing.connection import Connection
from typing import IO, Any, Self

from nlceq_hpc.exceptions import NlceqError
from nlceq_hpc.parallel import protocol
from nlceq_hpc.parallel.protocol import Parcel, encode
from nlceq_hpc.parallel.stopping import Signals
from nlceq_hpc.parallel.threads import thread_settings
from nlceq_hpc.parallel.worker import Worker

MEMORY_FOLDERS = ("/dev/shm", None)  # None is the temporary folder
_START = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from nlceq_hpc.parallel.processes import serve; serve(int(sys.argv[1]))"
)
_FILE_FOLLOWS = b"file"


class LocalCrew:
    """The leader's end. The workers live while it is entered."""

    allows_thread = True

    def __init__(self, size: int, threads: int) -> None:
        self.size = size
        self._environment = os.environ | thread_settings(threads)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lines: dict[int, Connection] = {}
        self._selector = selectors.DefaultSelector()
        self._readable: list[int] = []

    def __enter__(self) -> Self:
        try:
            for rank in range(1, self.size):
                self._start(rank)
        except OSError as error:
            self.__exit__()
            raise NlceqError(f"cannot start {self.size} workers: {error.strerror}") from None
        return self

    def __exit__(self, *exception: object) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.wait()
        for line in self._lines.values():
            line.close()
        self._selector.close()

    def _start(self, rank: int) -> None:
        self._lines[rank], theirs = Pipe()
        with theirs:
            self._processes[rank] = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                env=self._environment,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the leader to act on
            )
        self._selector.register(self._lines[rank], selectors.EVENT_READ, rank)

    def send(self, rank: int, message: bytes) -> None:
        with self._talking_to(rank) as line:
            line.send_bytes(message)

    def receive(self, seconds: float) -> tuple[int, str, Any] | None:
        self._readable = self._readable or [key.data for key, _ in self._selector.select(seconds)]
        if not self._readable:
            return None
        rank = self._readable.pop()
        with self._talking_to(rank) as line:
            message = line.recv_bytes()
        kind, content = pickle.loads(message)
        return rank, kind, content

    def publish(self, parcel: Parcel) -> None:
        file = _memory_file(parcel) if parcel.buffers else None
        if file is None:
            copies: list[Any] = [pickle.PickleBuffer(buffer) for buffer in parcel.buffers]
            message = encode(protocol.TASK, Parcel(parcel.body, copies))
            for rank in self._lines:
                self.send(rank, message)
            return
        with file:
            for rank, process in self._processes.items():
                with self._talking_to(rank) as line:
                    line.send_bytes(_FILE_FOLLOWS)
                    reduction.send_handle(line, file.fileno(), process.pid)
                self.send(rank, encode(protocol.FETCH, (parcel.body, parcel.spans())))

    @contextlib.contextmanager
    def _talking_to(self, rank: int) -> Iterator[Connection]:
        try:
            yield self._lines[rank]
        except (EOFError, OSError):
            self._processes[rank].kill()
            code = self._processes[rank].wait()
            cause = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            hint = "; if memory ran out, use fewer workers" if code == -9 else ""
            raise NlceqError(f"the worker of rank {rank} {cause}{hint}") from None


def _memory_file(parcel: Parcel) -> IO[bytes] | None:
    """Write the buffers to a file with no name, which not even kill -9 leaves behind."""
    for folder in MEMORY_FOLDERS:
        with contextlib.suppress(OSError), contextlib.ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.TemporaryFile(dir=folder))
            for span, buffer in zip(parcel.spans(), parcel.buffers):
                file.seek(span.start)
                file.write(buffer)
            file.flush()
            on_failure.pop_all()
            return file
    return None


class LocalLink:
    """A worker's end. A thread reads, so the leader never waits for a busy worker."""

    def __init__(self, line: Connection) -> None:
        self._line = line
        self._messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._files: queue.SimpleQueue[int] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        try:
            while True:
                message = self._line.recv_bytes()
                if message == _FILE_FOLLOWS:
                    self._files.put(reduction.recv_handle(self._line))
                else:
                    self._messages.put(message)
        finally:
            os._exit(1)  # the leader is gone

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # the reader ends an orphan
            self._line.send_bytes(message)

    def receive(self, seconds: float) -> bytes | None:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return None

    def fetch(self, notice: Any) -> Parcel:
        body, spans = notice
        with open(self._files.get(), "rb") as file:
            block = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return Parcel(body, [block[span] for span in spans])

    def halted(self) -> bool:
        return False  # the leader kills its workers instead


def serve(descriptor: int) -> None:
    with Signals() as signals:
        Worker(LocalLink(Connection(descriptor)), signals).serve()
