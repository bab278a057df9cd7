"""What the leader and its workers say to each other, whatever carries it.

A message is a pickled pair (kind, content). Only the processes of one run exchange them.
"""

import pickle
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from nlceq_hpc.exceptions import NlceqError

# To a worker: a pickled task; a call to fetch a published task; an item; the end of `lead`.
TASK, FETCH, ITEM, END = "task", "fetch", "item", "end"
# To the leader: an item's result; its exception; a signal that arrived; the answer to END.
RESULT, FAILURE, SIGNAL, GOODBYE = "result", "failure", "signal", "goodbye"

SHARED_BYTES = 2**20  # arrays of this size or more sit once a machine
_ALIGNMENT = 64


def encode(kind: str, content: Any = None) -> bytes:
    return pickle.dumps((kind, content), protocol=5)


@dataclass(frozen=True)
class Parcel:
    """A pickled task, with the memory of its large arrays kept apart."""

    body: bytes
    buffers: list[memoryview]

    @classmethod
    def pack(cls, task: Any) -> "Parcel":
        buffers = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < SHARED_BYTES:
                return True
            buffers.append(buffer.raw())
            return False

        return cls(pickle.dumps(task, protocol=5, buffer_callback=stays_inside), buffers)

    def unpack(self) -> Any:
        views = [memoryview(buffer).toreadonly() for buffer in self.buffers]
        return pickle.loads(self.body, buffers=views)

    def spans(self) -> list[slice]:
        """Say where each buffer lies in one block of memory."""
        spans, start = [], 0
        for buffer in self.buffers:
            spans.append(slice(start, start + buffer.nbytes))
            start += buffer.nbytes + -buffer.nbytes % _ALIGNMENT
        return spans


@dataclass(frozen=True)
class Failure:
    """An exception in a form that any rank can load."""

    pickles: list[bytes]
    text: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        trace = "".join(traceback.format_exception(error))
        return cls(list(_pickled_forms(error)), str(error), trace)

    def exception(self) -> BaseException:
        for pickled in self.pickles:
            try:
                form = pickle.loads(pickled)
                error = form(self.text) if isinstance(form, type) else form
            except Exception:
                continue
            if not isinstance(error, NlceqError) or str(error) == self.text:
                return error
        return RuntimeError(self.text)

    def from_rank(self, rank: int) -> BaseException:
        error = self.exception()
        if isinstance(error, NlceqError):
            error.args = (f"{self.text} (on rank {rank})",)
        else:
            error.add_note(f"Raised on rank {rank}:\n{self.trace}")
        return error


def _pickled_forms(error: BaseException) -> Iterator[bytes]:
    """Yield the exception, then its classes: it may not survive pickling, but a base will."""
    for form in (error, *type(error).__mro__[:-1]):
        try:
            yield pickle.dumps(form)
        except Exception:
            continue


class Crew(Protocol):
    """The leader's line to ranks 1 to `size` - 1."""

    size: int
    allows_thread: bool

    def send(self, rank: int, message: bytes) -> None:
        """Send without waiting for the worker to finish its item."""

    def receive(self, seconds: float) -> tuple[int, str, Any] | None:
        """Return (rank, kind, content) of a message that arrives within `seconds`."""

    def publish(self, parcel: Parcel) -> None:
        """Give a large task to all the workers, which must be idle."""


class Link(Protocol):
    """A worker's line to the leader."""

    def send(self, message: bytes) -> None: ...

    def receive(self, seconds: float) -> bytes | bytearray | None: ...

    def fetch(self, notice: Any) -> Parcel:
        """Take part in `Crew.publish`."""

    def halted(self) -> bool:
        """Tell whether the leader wants no more results."""
