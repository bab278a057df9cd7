"""Hand out items as ranks come free, and gather their results."""

import collections
import contextlib
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from nlceq_hpc.parallel import protocol
from nlceq_hpc.parallel.protocol import Crew, Parcel, encode

LEADER_WORKS_UP_TO = 16  # ranks; with more, prompt dispatch is worth more than one core
_WAIT_SECONDS = 0.05
_FEED_SECONDS = 0.004


def finer_batch(count: int, size: int, ranks: int) -> int:
    """Cut batches that would leave most of many ranks idle. A few ranks keep one process's rounding."""
    return size if ranks <= LEADER_WORKS_UP_TO else max(min(size, -(-count // (ranks - 1))), 1)


@dataclass
class Assignment:
    """The state of one map. `item` makes an item from its index, when it is handed out.

    With `ahead`, a rank is sent its next item while it works on one. If `pinned`, an item's index is
    the rank that takes it.
    """

    task: Callable[[Any], Any]
    item: Callable[[int], Any]
    waiting: collections.deque[int]
    ahead: bool = True
    pinned: bool = False
    finished: collections.deque[tuple[int, Any]] = field(default_factory=collections.deque)
    failure: BaseException | None = None


class Dispatcher:
    """Keeps a crew busy with one assignment at a time."""

    def __init__(self, crew: Crew, leader_works: bool = True) -> None:
        self.signal: str | None = None
        self._crew = crew
        self._current: Assignment | None = None
        self._task_message = b""
        self._informed: set[int] = set()
        self._held = [0] * crew.size
        self._in_flight = 0
        # Ranks by the items that they hold: none, or one with room for a second.
        self._room: tuple[dict[int, None], ...] = (dict.fromkeys(range(1, crew.size)), {})
        self.leader_works = leader_works and crew.size <= LEADER_WORKS_UP_TO
        self._own_item_seconds = 0.0
        self._thread_listens = False

    def results(
        self,
        assignment: Assignment,
        compute: Callable[[int], Any],
        check_stop: Callable[[], None],
    ) -> Iterator[tuple[int, Any]]:
        """Yield every result. `compute` runs an item here, and `check_stop` may raise."""
        for _ in range(len(assignment.waiting)):
            while not assignment.finished:
                if assignment.failure is not None:
                    raise assignment.failure
                check_stop()
                if self._current is not assignment:
                    self._switch(assignment, check_stop)
                self._step(assignment, compute)
            yield assignment.finished.popleft()

    def listen(self, seconds: float = 0.0) -> None:
        """Take in the messages that have arrived, waiting up to `seconds` for the first."""
        if not self._thread_listens:
            self._take_messages(seconds)

    def _take_messages(self, seconds: float) -> None:
        while message := self._crew.receive(seconds):
            rank, kind, content = message
            seconds = 0.0
            if kind == protocol.SIGNAL:
                self.signal = f"{content} on rank {rank}"
                continue
            assert self._current is not None
            self._count(rank, -1)
            if kind == protocol.RESULT:
                self._current.finished.append(content)
            elif self._current.failure is None:
                self._current.failure = content.from_rank(rank)

    def settle(self, check_stop: Callable[[], None]) -> None:
        """Wait until the workers are idle. An abandoned or paused map keeps their results."""
        while self._in_flight:
            self.listen(_WAIT_SECONDS)
            check_stop()

    def _switch(self, assignment: Assignment, check_stop: Callable[[], None]) -> None:
        self.settle(check_stop)
        self._current = None
        parcel = Parcel.pack(assignment.task)
        if parcel.large(self._crew.size):
            self._crew.publish(parcel)
            self._informed = set(range(self._crew.size))
        else:
            self._task_message = encode(protocol.TASK, parcel)
            self._informed = set()
        self._current = assignment

    def _step(self, assignment: Assignment, compute: Callable[[int], Any]) -> None:
        self.listen()
        if assignment.finished or assignment.failure or not self.leader_works:
            self._hand_out(assignment)
        elif assignment.waiting:
            index = assignment.waiting.popleft()
            self._hand_out(assignment)
            with self._feeding(assignment):
                start = time.perf_counter()
                assignment.finished.append((index, compute(index)))
                self._own_item_seconds = time.perf_counter() - start
        if not assignment.finished and not assignment.failure:
            self.listen(_WAIT_SECONDS)
            self._hand_out(assignment)

    def _hand_out(self, assignment: Assignment) -> None:
        idle, busy = self._room
        waiting = assignment.waiting
        while waiting and assignment.failure is None:
            # A second item hides the wait for the leader, but near the end it would sit
            # behind a slow one while other ranks are idle.
            ranks = idle or (busy if assignment.ahead and len(waiting) >= self._crew.size else None)
            if not ranks:
                return
            rank = waiting[0] if assignment.pinned else next(iter(ranks))
            item = pickle.dumps(assignment.item(waiting[0]), protocol=5)
            if rank not in self._informed:
                self._crew.send(rank, self._task_message)
                self._informed.add(rank)
            self._crew.send(rank, encode(protocol.ITEM, (waiting.popleft(), item)))
            self._count(rank, +1)

    def _count(self, rank: int, change: int) -> None:
        if self._held[rank] < len(self._room):
            del self._room[self._held[rank]][rank]
        self._held[rank] += change
        self._in_flight += change
        if self._held[rank] < len(self._room):
            self._room[self._held[rank]][rank] = None

    @contextlib.contextmanager
    def _feeding(self, assignment: Assignment) -> Iterator[None]:
        """Serve the workers from a thread while the leader computes an item of its own."""
        slow = self._own_item_seconds > _FEED_SECONDS or not assignment.ahead
        worth_a_thread = assignment.waiting and slow
        if not (worth_a_thread and self._crew.allows_thread):
            yield
            return
        done = threading.Event()

        def feed() -> None:
            try:
                while not done.wait(_FEED_SECONDS):
                    self._take_messages(0.0)
                    self._hand_out(assignment)
            except Exception as error:
                assignment.failure = error

        thread = threading.Thread(target=feed, daemon=True)
        self._thread_listens = True
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self._thread_listens = False
