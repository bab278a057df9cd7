"""What a driver sees of parallel work: a map, notes and a checkpoint."""

import collections
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import NlceqError, Stopped
from nlceq_hpc.parallel.checkpoint.folder_lock import locked
from nlceq_hpc.parallel.checkpoint.journal import Journal, discard_checkpoint
from nlceq_hpc.parallel.dispatch import Assignment, Dispatcher
from nlceq_hpc.parallel.progress import Progress
from nlceq_hpc.parallel.protocol import Crew
from nlceq_hpc.parallel.stopping import Interrupted, Signals

Item = TypeVar("Item")

# A run that has saved nothing may overrun its budget by this much, so that resuming advances.
GRACE_SECONDS = 10.0


class Work:
    """Rank 0's handle on all the ranks. `Work()` is serial and silent."""

    def __init__(self, crew: Crew | None = None, *, progress: bool = False) -> None:
        self.size: int = 1 if crew is None else crew.size
        self._dispatcher = None if crew is None else Dispatcher(crew)
        self._shows_progress = progress
        self._progress: Progress | None = None
        self._start = time.monotonic()
        self._journal: Journal | None = None
        self._signals = Signals()
        self._budget: float | None = None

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
        journal = self._journal if save else None
        key = b"" if journal is None else journal.next_key(label, items)
        saved = set() if journal is None else journal.saved(key)
        waiting = collections.deque(index for index in range(len(items)) if index not in saved)

        def results() -> Iterator[tuple[int, Arrays]]:
            if journal is not None and saved:
                if not quiet:
                    self.note(f"{label}: {len(saved):,} of {len(items):,} batches were saved")
                yield from journal.replay(key)
            progress = None
            if self._shows_progress and not quiet:
                progress = self._progress = Progress(label, len(items), len(saved))
            assignment = Assignment(task, items, waiting)
            try:
                for index, result in self._compute(assignment):
                    if journal is not None:
                        journal.append(key, index, result)
                    if progress is not None:
                        progress.advance()
                    yield index, result
            except Stopped:
                while journal is not None and assignment.finished:
                    journal.append(key, *assignment.finished.popleft())
                raise
            finally:
                if progress is not None:
                    progress.clear()

        return results()

    def gather(
        self,
        label: str,
        task: Callable[[tuple[int, int]], Arrays],
        count: int,
        size: int,
        *,
        save: bool = True,
        quiet: bool = False,
    ) -> Arrays:
        """Map `task` over (start, stop) spans of `count` rows, and join its arrays in order."""
        import numpy as np

        spans = [(start, min(start + size, count)) for start in range(0, count, size)]
        joined: Arrays = {}
        for index, result in self.map(label, task, spans, save=save, quiet=quiet):
            for name, rows in result.items():
                if name not in joined:
                    joined[name] = np.empty((count, *rows.shape[1:]), rows.dtype)
                joined[name][slice(*spans[index])] = rows
        return joined

    def _compute(self, assignment: Assignment) -> Iterator[tuple[int, Arrays]]:
        def compute(index: int) -> Arrays:
            item = assignment.items[index]
            try:
                return self._signals.run(lambda: assignment.task(item), self._break_in)
            except Interrupted as interruption:
                raise interruption.args[0] from None

        if self._dispatcher is not None and len(assignment.waiting) > 1:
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
        with Signals(second_interrupt_raises=True) as signals, locked(folder):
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

    def _raise_if_stopping(self) -> None:
        if self._reason_to_stop():
            raise self._stopped()

    def _reason_to_stop(self) -> str | None:
        if signal := self._signals.received or (self._dispatcher and self._dispatcher.signal):
            return signal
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
