"""What a driver sees of parallel work: a map, notes and a checkpoint."""

import collections
import contextlib
import copy
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NlceqError, Stopped
from nlceq_hpc.parallel import local_rows
from nlceq_hpc.parallel.checkpoint.folder_lock import locked
from nlceq_hpc.parallel.checkpoint.journal import Journal, discard_checkpoint
from nlceq_hpc.parallel.dispatch import Assignment, Dispatcher, finer_batch
from nlceq_hpc.parallel.local_rows import Keeper, Kept, Span
from nlceq_hpc.parallel.progress import Progress
from nlceq_hpc.parallel.protocol import Crew, Pool
from nlceq_hpc.parallel.stopping import Interrupted, Signals

Item = TypeVar("Item")

# A run that has saved nothing may overrun its budget by this much, so that resuming advances.
GRACE_SECONDS = 10.0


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
        self._shows_progress = progress
        self._progress: Progress | None = None
        self._start = time.monotonic()
        self._journal: Journal | None = None
        self._journal_rests = False
        self._signals = signals or Signals()
        self._budget: float | None = None

    @property
    def takers(self) -> int:
        """How many items of a map are worked on at once."""
        return self.size - (self._dispatcher is not None and not self._dispatcher.leader_works)

    def anew(self) -> Self:
        """Return a handle on the same ranks, whose time starts now."""
        other = copy.copy(self)
        other._start = time.monotonic()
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
        if self._progress is not None:
            self._progress.clear()
        if self._shows_progress:
            print(text, file=sys.stderr, flush=True)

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

    def remember(self, label: str, identity: Any, compute: Callable[[], Arrays]) -> Arrays:
        """Return `compute()`, or what the checkpoint holds of it. `identity` is what it depends on.

        `compute` runs here. It may map and gather, and only its own result is saved.
        """
        journal, key = self._saving(label, [identity], True)
        if journal is None:
            return compute()
        for _, arrays in journal.replay(key):
            return arrays
        self.check_stop()
        # A resumed run skips these maps, so they must leave no mark on the keys of later ones.
        self._journal_rests = True
        try:
            arrays = compute()
        finally:
            self._journal_rests = False
        self._raise_if_folder_lost()
        journal.append(key, 0, arrays)
        return arrays

    def splits(self, values: Floats) -> bool:
        """Tell whether `by_columns` would spread these values over the ranks."""
        return self._pool is not None and values.nbytes >= local_rows.POOLED_BYTES

    def by_columns(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Return `function(values)`, for one that keeps the shape and treats each column apart.

        `values` may be overwritten. The result lies in shared memory, as that of `gather` does.
        """
        if not self.splits(values):
            return function(values)
        return self._idle_pool().by_columns(function, np.require(values, np.float64, ["C", "W"]))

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
            if journal is not None and not isinstance(result, Kept):
                journal.append(key, index, result)
            elif journal is not None and isinstance(result, Kept) and result.place:
                journal.append_place(key, index, result.place)

        progress = None
        if self._shows_progress and not quiet:
            progress = self._progress = Progress(label, total, len(done), unit)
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
            if progress is not None:
                progress.clear()

    def _compute(self, assignment: Assignment) -> Iterator[tuple[int, Any]]:
        def compute(index: int) -> Any:
            item = assignment.item(index)
            try:
                return self._signals.run(lambda: assignment.task(item), self._break_in)
            except Interrupted as interruption:
                raise interruption.args[0] from None

        # A lone item is quicker here, unless it is long and a group of ranks could take it.
        if self._dispatcher is not None and (len(assignment.waiting) > 1 or not assignment.ahead):
            yield from self._dispatcher.results(assignment, compute, self._raise_if_stopping)
            return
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
        with Signals(second_interrupt_raises=True) as signals, locked(folder, self.note) as lost:
            self._folder_lost = lost
            if overwrite:
                discard_checkpoint(folder)
            with contextlib.closing(Journal(folder, identity, resume=resume)) as journal:
                self._journal, self._signals, self._budget = journal, signals, seconds
                try:
                    yield
                except KeyboardInterrupt:
                    raise self._stopped() from None
                finally:
                    self._journal, self._signals, self._budget = None, Signals(), None

    def finish_checkpoint(self) -> None:
        """Delete the checkpoint, once the result is safely stored. Call it inside the block."""
        if self._journal is not None:
            self._journal.close()
            discard_checkpoint(self._journal.path.parent)
            self._journal = self._budget = None

    def check_stop(self) -> None:
        """Raise `Stopped` if any rank has had a signal, or the time is used up."""
        if self._dispatcher is not None:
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

    def _reason_to_stop(self) -> str | None:
        if signal := self._signals.received or (self._dispatcher and self._dispatcher.signal):
            return signal
        if self._called_off():
            return "rank 0"
        if self._budget is not None and self._journal is not None:
            grace = 0.0 if self._journal.appended else GRACE_SECONDS
            if self.elapsed >= self._budget + grace:
                return f"the time budget of {self._budget:g} s"
        return None

    def _stopped(self) -> Stopped:
        text = f"stopped by {self._reason_to_stop() or 'Ctrl-C'}"
        if self._journal is not None:
            folder = self._journal.path.parent
            text += f"; finished work is saved in {folder}. Continue with --resume"
        return Stopped(text)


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
