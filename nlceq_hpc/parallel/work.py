"""What a driver sees of parallel work: a map, notes, a checkpoint, and ways to stop."""

import collections
import contextlib
import copy
import functools
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NlceqError, Stopped, StoppedByKeyboard
from nlceq_hpc.parallel import local_rows
from nlceq_hpc.parallel.checkpoint.folder_lock import locked
from nlceq_hpc.parallel.checkpoint.journal import Journal, discard_checkpoint
from nlceq_hpc.parallel.dispatch import Assignment, Dispatcher, finer_batch
from nlceq_hpc.parallel.local_rows import Keeper, Kept, Span
from nlceq_hpc.parallel.progress import Console, Progress
from nlceq_hpc.parallel.protocol import Crew, Pool
from nlceq_hpc.parallel.stopping import CTRL_C, Interrupted, Signals, TimeLimit, polling

Item = TypeVar("Item")

_SPENT = b"seconds spent"  # the key under which a checkpoint holds them


class Work:
    """Rank 0's handle on all the ranks. `Work()` is serial and silent."""

    def __init__(
        self,
        crew: Crew | None = None,
        *,
        progress: bool = False,
        leader_works: bool = True,
        signals: Signals | None = None,
        called_off: Callable[[], bool] = bool,
    ) -> None:
        self.size: int = 1 if crew is None else crew.size
        self._dispatcher = None if crew is None else Dispatcher(crew, leader_works)
        self._pool = crew if isinstance(crew, Pool) else None
        self._called_off = called_off
        self._folder_lost = threading.Event()
        self._console = Console() if progress else None
        self._start = time.monotonic()
        self._journal: Journal | None = None
        self._journal_rests = False
        self._signals = signals or Signals()
        self._budget: float | None = None
        self._limits: list[TimeLimit] = []
        self._resuming = False
        self._first_saved: float | None = None
        self.earlier_seconds = 0.0  # that the runs before this one spent on the checkpoint's job

    @property
    def takers(self) -> int:
        """How many items of a map are worked on at once."""
        return self.size - (self._dispatcher is not None and not self._dispatcher.leader_works)

    def anew(self) -> Self:
        """Return a handle on the same ranks, whose time starts now."""
        other = copy.copy(self)
        other._start, other._limits = time.monotonic(), []
        return other

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.monotonic() - self._start

    @property
    def has_saved(self) -> bool:
        """Whether this run has added anything to its checkpoint."""
        return self._journal is not None and bool(self._journal.appended)

    def note(self, text: str) -> None:
        """Print a line on standard error, if progress is on."""
        if self._console:
            self._console.line(text)

    def heartbeat(self) -> contextlib.AbstractContextManager[None]:
        """Inside, print something at least every ten seconds, if progress is on."""
        return self._console.heartbeat() if self._console else contextlib.nullcontext()

    def doing(self, activity: str) -> None:
        """Name what the heartbeat reports from now on."""
        if self._console:
            self._console.activity = activity

    def map(
        self,
        label: str,
        task: Callable[[Item], Arrays],
        items: Sequence[Item],
        *,
        save: bool = True,
        quiet: bool = False,
    ) -> Iterator[tuple[int, Arrays]]:
        """Yield (index, task(items[index])) for every item, in the order that they finish.

        `task` is pickled once. On the workers its arrays of 1 MiB or more are shared and
        read-only, so it must keep no scratch space in them. Inside `checkpoint`, results
        are saved and replayed unless `save` is false; for a run to resume on another number
        of ranks, `items` must not depend on `size`.
        """
        journal, key = self._saving(label, items, save)
        waiting = collections.deque(range(len(items)))
        return self._results(
            label, Assignment(task, items.__getitem__, waiting), journal, key, quiet
        )

    def map_late(
        self,
        label: str,
        task: Callable[[Item], Arrays],
        item: Callable[[int], Item],
        order: Sequence[int],
    ) -> Iterator[tuple[int, Arrays]]:
        """As `map` over `range(len(order))`, taken in that order, for long items.

        `item(index)` is called only when a rank is free for it, so it can use earlier results.
        A checkpoint knows the items only by their indices.
        """
        journal, key = self._saving(label, range(len(order)), True)
        assignment = Assignment(task, item, collections.deque(order), ahead=False)
        return self._results(label, assignment, journal, key, False)

    def gather(
        self,
        label: str,
        task: Callable[[Span], Arrays],
        count: int,
        size: int,
        *,
        save: bool = True,
        quiet: bool = False,
    ) -> Arrays:
        """Map `task` over (start, stop) spans of `count` rows, and join its arrays in order.

        On MPI ranks, large arrays do not pass through this process. They are joined in memory
        that each machine shares, and a later task that holds them is sent only what has changed.
        """
        spans = [(start, min(start + size, count)) for start in range(0, count, size)]
        if self._pool is None or len(spans) < 2:
            results = self.map(label, task, spans, save=save, quiet=quiet)
            return joined(((spans[index][0], arrays) for index, arrays in results), count)
        journal, key = self._saving(label, spans, save)
        keeper = Keeper(task, count, journal and journal.parts(key))
        places = journal.take_places(key) if journal else {}
        waiting = collections.deque(range(len(spans)))
        assignment = Assignment(keeper, lambda k: (k, spans[k], places.get(k)), waiting)
        layout = None
        for index, result in self._results(label, assignment, journal, key, quiet, len(places)):
            if isinstance(result, Kept):
                layout = result.layout
            else:
                keeper.rows[spans[index][0]] = result
        if layout is None:
            return joined((keeper.rows.popitem() for _ in spans), count)
        with polling(None):
            return self._idle_pool().join(keeper.name, layout, keeper.rows)

    def spread(self, label: str, task: Callable[[Span], Arrays], count: int, size: int) -> Arrays:
        """As `gather`, for a few rows that do not depend on which others share their batch.

        Many ranks get smaller batches, so only the whole is saved.
        """
        size = finer_batch(count, size, self.size)
        whole = functools.partial(self.gather, label, task, count, size, quiet=True)
        return self.remember(label, count, whole)

    def side_by_side(self, label: str, jobs: Sequence[Callable[[], Arrays]]) -> list[Arrays]:
        """Return the results of a few unlike jobs, none of which can be divided."""
        task = functools.partial(_one_of, jobs)
        found = dict(self.map(label, task, range(len(jobs)), quiet=True))
        return [found[index] for index in range(len(jobs))]

    def on_each_rank(self, task: Callable[[int], Any]) -> list[Any]:
        """Return `task(k)` for each of the `takers`, always from the same rank. Nothing is saved."""
        first = self.size - self.takers
        ranks = collections.deque(range(first, self.size))
        found = dict(self._compute(Assignment(task, lambda rank: rank - first, ranks, pinned=True)))
        return [found[rank] for rank in range(first, self.size)]

    def remember(
        self, label: str, identity: Any, compute: Callable[[], Arrays], *, in_parts: bool = False
    ) -> Arrays:
        """Return `compute()`, or what the checkpoint holds of it. `identity` is what it depends on.

        `compute` runs here, and may map, gather and remember. Only its own result is saved, or with
        `in_parts` theirs too, so that a long one can be resumed in its middle.
        """
        journal, key = self._saving(label, [identity], True)
        if journal is None:
            return compute()
        for _, arrays in journal.replay(key):
            return arrays
        self.check_stop()
        self._journal_rests = not in_parts
        try:
            with journal.branch():
                arrays = compute()
        finally:
            self._journal_rests = False
        self._raise_if_folder_lost()
        with polling(None):
            journal.append(key, 0, arrays)
        return arrays

    @contextlib.contextmanager
    def branch(self, label: str, identity: Any = None) -> Iterator[None]:
        """Save the work inside apart, so that later work is found again wherever this was cut off."""
        journal = self._saving(label, [identity], True)[0]
        with journal.branch() if journal else contextlib.nullcontext():
            yield

    def splits(self, values: Floats) -> bool:
        """Tell whether `by_columns` would spread these values over the ranks."""
        return self._pool is not None and values.nbytes >= local_rows.POOLED_BYTES

    def by_columns(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Return `function(values)`, for one that keeps the shape and treats each column apart.

        `values` may be overwritten. The result lies in shared memory, as that of `gather` does.
        """
        if not self.splits(values):
            return function(values)
        values = np.require(values, np.float64, ["C", "W"])
        with polling(None):
            return self._idle_pool().by_columns(function, values)

    def _idle_pool(self) -> Pool:
        assert self._pool is not None and self._dispatcher is not None
        self._dispatcher.settle(self._raise_if_stopping)
        return self._pool

    def _saving(self, label: str, items: Sequence[Any], save: bool) -> tuple[Journal | None, bytes]:
        journal = self._journal if save and not self._journal_rests else None
        return journal, b"" if journal is None else journal.next_key(label, items)

    def _results(
        self,
        label: str,
        assignment: Assignment,
        journal: Journal | None,
        key: bytes,
        quiet: bool,
        read_by_ranks: int = 0,
    ) -> Iterator[tuple[int, Any]]:
        """Replay what the journal holds, then compute and save the rest."""
        total, done = len(assignment.waiting), set()
        unit = "batches" if assignment.ahead else label
        if journal is not None:
            if (saved := journal.saved(key) + read_by_ranks) and not quiet:
                self.note(f"{label}: {saved:,} of {total:,} {unit} were saved")
            for index, arrays in journal.replay(key):
                done.add(index)
                yield index, arrays
            assignment.waiting = collections.deque(k for k in assignment.waiting if k not in done)

        def save(index: int, result: Arrays | Kept) -> None:
            self._raise_if_folder_lost()
            if journal is None:
                return
            with polling(None):
                if not isinstance(result, Kept):
                    journal.append(key, index, result)
                elif result.place:
                    journal.append_place(key, index, result.place)

        progress, activity = None, self._console.activity if self._console else ""
        if self._console and not quiet:
            progress = Progress(self._console, label, total, len(done), unit)
            self.doing(label)
        try:
            for index, result in self._compute(assignment):
                save(index, result)
                if progress is not None:
                    progress.advance()
                yield index, result
        except Stopped:
            while assignment.finished:
                save(*assignment.finished.popleft())
            raise
        finally:
            if self._console and progress:
                self._console.clear()
                self.doing(activity)

    def _compute(self, assignment: Assignment) -> Iterator[tuple[int, Any]]:
        def compute(index: int) -> Any:
            item = assignment.item(index)
            with self.interruptible():
                return assignment.task(item)

        # A lone item is quicker here, unless it is long and a group of ranks could take it.
        if self._dispatcher is not None and (len(assignment.waiting) > 1 or not assignment.ahead):
            results = self._dispatcher.results(assignment, compute, self._raise_if_stopping)
            while True:
                with polling(None):  # a message that is cut short would strand a rank
                    result = next(results, None)
                if result is None:
                    return
                yield result
        for index in assignment.waiting:
            self.check_stop()
            yield index, compute(index)

    @contextlib.contextmanager
    def checkpoint(
        self,
        folder: Path,
        identity: dict[str, str],
        *,
        resume: bool,
        seconds: float | None = None,
        overwrite: bool = False,
    ) -> Iterator[None]:
        """Lock `folder`, save maps' results in it, and stop on a signal or after `seconds`.

        `identity` names everything that the results depend on, apart from the items.
        `overwrite` discards an earlier checkpoint.
        """
        folder = Path(folder)
        with self.stoppable(seconds, resume), polling(None), locked(folder, self.note) as lost:
            self._folder_lost = lost
            if overwrite:
                discard_checkpoint(folder)
            with contextlib.closing(Journal(folder, identity, resume=resume)) as journal:
                self._journal, self._first_saved = journal, None
                for _, spent in journal.replay(_SPENT):
                    self.earlier_seconds = float(spent["seconds"])
                try:
                    yield
                except (Stopped, KeyboardInterrupt) as stop:
                    self._save_seconds()
                    raise stop if isinstance(stop, Stopped) else self._stopped() from None
                finally:
                    self._journal, self.earlier_seconds = None, 0.0

    def _save_seconds(self) -> None:
        """The time that went on replaying the checkpoint is not counted."""
        if self._journal and self.has_saved and not self._folder_lost.is_set():
            replaying = (self._first_saved or 0) if self.earlier_seconds else 0
            spent = self.earlier_seconds + self.elapsed - replaying
            self._journal.append(_SPENT, 0, {"seconds": np.array(spent)})

    @contextlib.contextmanager
    def stoppable(self, seconds: float | None = None, resuming: bool = False) -> Iterator[None]:
        """Raise `Stopped` inside on a signal, or `seconds` after the start of this work.

        A run that is `resuming` is not out of time until it has saved something new.
        """
        before = self._signals, self._resuming
        own = not self._signals.listening
        self._signals = signals = Signals(second_interrupt_raises=True) if own else self._signals
        self._budget, self._resuming = seconds, resuming
        try:
            with signals if own else contextlib.nullcontext(), self.interruptible():
                yield
            if own and signals.received == CTRL_C:  # it came while the result was being stored
                raise StoppedByKeyboard(f"stopped by {CTRL_C}")
        finally:
            (self._signals, self._resuming), self._budget = before, None

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Inside, a stop or a time limit breaks into any code, and need not wait for a map."""
        watched = self._signals.listening or self._limits
        try:
            with polling(self._break_in) if watched else contextlib.nullcontext():
                yield
        except Interrupted as interruption:
            if not interruption.args:  # a worker's own
                raise
            raise interruption.args[0] from None

    def limited(self, seconds: float) -> TimeLimit:
        """Return a block that ends after `seconds`, wherever it has come to.

        Outside the main thread it ends only at a map, or at `check_stop`.
        """
        return TimeLimit(seconds, self._limits, self._break_in)

    def finish_checkpoint(self) -> None:
        """Delete the checkpoint, once the result is safely stored. Call it inside the block."""
        if self._journal is not None:
            self._journal.close()
            discard_checkpoint(self._journal.path.parent)
            self._journal = self._budget = None

    def check_stop(self) -> None:
        """Raise `Stopped` if any rank has had a signal or the time is used up, or leave a limit."""
        if self._dispatcher is not None:
            with polling(None):
                self._dispatcher.listen()
        self._raise_if_stopping()

    def _break_in(self) -> None:
        try:
            self.check_stop()
        except NlceqError as error:
            raise Interrupted(error) from None

    def _raise_if_folder_lost(self) -> None:
        if self._journal is not None and self._folder_lost.is_set():
            raise NlceqError(
                f"{self._journal.path.parent}: another run took this folder while this one was held up"
            )

    def _raise_if_stopping(self) -> None:
        self._raise_if_folder_lost()
        if self._reason_to_stop():
            raise self._stopped()
        for limit in self._limits if not self._catching_up() else ():
            limit.raise_if_over()

    def _catching_up(self) -> bool:
        if self._first_saved is None and self.has_saved:
            self._first_saved = self.elapsed
        return self._resuming and self._first_saved is None

    def _reason_to_stop(self) -> str | None:
        if signal := self._signals.received or (self._dispatcher and self._dispatcher.signal):
            return signal
        if self._called_off():
            return "rank 0"
        if self._budget is not None and not self._catching_up():
            # If replaying took the whole budget, one batch a run would finish too slowly.
            late = self._resuming and (self._first_saved or 0) > self._budget
            if self.elapsed >= (
                (self._first_saved or 0) + self._budget / 2 if late else self._budget
            ):
                return f"the time budget of {self._budget:g} s"
        return None

    def _stopped(self) -> Stopped:
        reason = self._reason_to_stop() or CTRL_C
        text = f"stopped by {reason}"
        if self._journal is not None:
            folder = self._journal.path.parent
            text += f"; finished work is saved in {folder}. Continue with --resume"
        else:
            text += ", before anything could be saved. Continue with --resume"
        return StoppedByKeyboard(text) if reason.startswith(CTRL_C) else Stopped(text)


def _one_of(jobs: Sequence[Callable[[], Arrays]], index: int) -> Arrays:
    return jobs[index]()


def joined(pieces: Iterable[tuple[int, Arrays]], count: int) -> Arrays:
    """Join arrays of `count` rows from (first row, some rows)."""
    whole: Arrays = {}
    for first, arrays in pieces:
        for name, rows in arrays.items():
            if name not in whole:
                whole[name] = np.empty((count, *rows.shape[1:]), rows.dtype)
            whole[name][first : first + len(rows)] = rows
    return whole
