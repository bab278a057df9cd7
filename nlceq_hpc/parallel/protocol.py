"""What the leader and its workers say to each other, whatever carries it.

A message is a pickled pair (kind, content). Only the processes of one run exchange them.
"""

import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NlceqError

# To a worker: a pickled task; a call to fetch a published task; an item; the end of `lead`.
TASK, FETCH, ITEM, END = "task", "fetch", "item", "end"
# To a worker of a pool: a call to join the rows that it kept; a call to transform columns.
JOIN, COLUMNS = "join", "columns"
# To the leader: an item's result; its exception; a signal that arrived; the answer to END.
RESULT, FAILURE, SIGNAL, GOODBYE = "result", "failure", "signal", "goodbye"

SHARED_BYTES = 2**20  # arrays of this size or more sit once a machine
BROADCAST_BYTES = 8 * 2**20  # in all, above which a parcel is not sent rank by rank
_ALIGNMENT = 64

Layout = dict[str, tuple[str, tuple[int, ...]]]  # each array's type and shape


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

    def unpack(self, writable: bool = False) -> Any:
        views = [memoryview(buffer) for buffer in self.buffers]
        return pickle.loads(
            self.body, buffers=views if writable else map(memoryview.toreadonly, views)
        )

    def spans(self) -> list[slice]:
        return spans_of(buffer.nbytes for buffer in self.buffers)

    def large(self, ranks: int) -> bool:
        return bool(self.buffers) or len(self.body) * (ranks - 1) > BROADCAST_BYTES


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Say where buffers of these sizes lie in one block of memory."""
    spans, start = [], 0
    for size in sizes:
        spans.append(slice(start, start + size))
        start += size + -size % _ALIGNMENT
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


@runtime_checkable
class Pool(Protocol):
    """A crew whose ranks exchange arrays without the leader. Its workers must be idle."""

    def join(self, name: str, layout: Layout, rows: dict[int, Arrays]) -> Arrays:
        """Return whole arrays, from the leader's `rows` and those that the task `name` kept."""

    def by_columns(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Apply `function` to slabs of the columns of a C-ordered array, which it may overwrite."""


class Link(Protocol):
    """A worker's line to the leader."""

    def send(self, message: bytes) -> None: ...

    def receive(self, seconds: float) -> bytes | bytearray | None: ...

    def fetch(self, notice: Any) -> Parcel:
        """Take part in `Crew.publish`."""

    def halted(self) -> bool:
        """Tell whether the leader wants no more results."""
