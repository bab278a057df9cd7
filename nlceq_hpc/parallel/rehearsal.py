"""Go through a run on one core, timing its maps without finishing the long ones."""

import math
import os
import resource
import sys
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import Stopped
from nlceq_hpc.parallel import local_rows
from nlceq_hpc.parallel.costs import Phase, Run
from nlceq_hpc.parallel.local_rows import Span
from nlceq_hpc.parallel.protocol import Parcel
from nlceq_hpc.parallel.work import Work, joined


def core_seconds() -> float:
    """The processor time of this process and its compilers, which other users do not disturb."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


class Rehearsal(Work):
    """Serial work that records its `phases`. `filled` tells whether any rows were made up."""

    def __init__(self) -> None:
        super().__init__()
        self.phases: list[Phase] = []
        self.filled = False
        self.shared = 0  # the most bytes that machines would share at once
        self._sample, self._began = math.inf, core_seconds()
        self._deadline, self._in_phases = math.inf, 0.0
        self._placed: list[weakref.ref[Any]] = []

    def shorten(self, sample: float, limit: float) -> None:
        """Stop after `limit` more seconds, and sample any gather that outlasts `sample`.

        A sampled gather returns its first row throughout, which suits a run whose later steps cost
        the same whatever the rows hold.
        """
        self._sample, self._deadline = sample, core_seconds() + limit

    def run(self) -> Run:
        return Run(self.phases, core_seconds() - self._began - self._in_phases)

    def check_stop(self) -> None:
        if core_seconds() > self._deadline:
            raise Stopped("the rehearsal's time is up")
        super().check_stop()

    def map(
        self,
        label: str,
        task: Callable[[Any], Arrays],
        items: Sequence[Any],
        *,
        save: bool = True,
        quiet: bool = False,
    ) -> Iterator[tuple[int, Arrays]]:
        return self._timed(self._opened(label, task, len(items), saved=save), task, items)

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
        spans = [(start, min(start + size, count)) for start in range(0, count, size)]
        phase = self._opened(label, task, len(spans), saved=save, gathered=True)
        arrays = None
        if self._sample < math.inf and len(spans) > 1:
            arrays = self._sampled(phase, task, count, size)
        if arrays is None:
            arrays = joined(
                ((spans[k][0], rows) for k, rows in self._timed(phase, task, spans)), count
            )
        if spans and self.phases[-1].pooled:
            self._place(*arrays.values())
        return arrays

    def spread(self, label: str, task: Callable[[Span], Arrays], count: int, size: int) -> Arrays:
        phase = self._opened(label, task, count, saved=True, gathered=True, spread=count)
        phase = replace(phase, batches=math.ceil(count / size))
        row, alone = self._time(task, (0, 1))
        if alone * count > self._sample or count == 1:
            # A second row shows what more rows add.
            more = max(self._time(task, (0, 2))[1] - alone, 0) if count > 1 else 0
            self.filled |= count > 1
            times = [alone + (count / phase.batches - 1) * more]
            self._close(replace(phase, alone=alone), times, _bytes(row) * count)
            return {name: np.repeat(array, count, axis=0) for name, array in row.items()}
        spans = [(start, min(start + size, count)) for start in range(0, count, size)]
        timed = self._timed(replace(phase, alone=alone), task, spans)
        return joined(((spans[k][0], rows) for k, rows in timed), count)

    def splits(self, values: Floats) -> bool:
        return values.nbytes >= local_rows.POOLED_BYTES

    def by_columns(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        if not self.splits(values):
            return function(values)
        phase = self._opened(
            "fit", (function, values), max(values.shape[1] // 8, 2), by_columns=True
        )
        start = self._time(function, values[:, :1].copy())[1]  # every rank prepares for itself
        values, seconds = self._time(function, values)
        self.phases.append(replace(phase, seconds=seconds, start=start, results=values.nbytes))
        self._place(values)
        return values

    def _time(self, function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
        began = core_seconds()
        result = function(argument)
        seconds = core_seconds() - began
        self._in_phases += seconds
        return result, seconds

    def _opened(self, label: str, task: Any, batches: int, **kind: Any) -> Phase:
        """Begin a phase with what it costs to send its task."""
        phase = Phase(label, batches, 0.0, **kind)
        if batches < 2:
            return phase
        parcel, packing = self._time(Parcel.pack, task)
        unpacking = self._time(Parcel.unpack, parcel)[1]
        kept = [array for held in self._placed if (array := held()) is not None]
        buffers = [np.frombuffer(buffer, np.uint8) for buffer in parcel.buffers]
        placed = sum(b.nbytes for b in buffers if any(np.may_share_memory(b, a) for a in kept))
        fresh = sum(buffer.nbytes for buffer in buffers) - placed
        self.shared = max(self.shared, fresh + sum(array.nbytes for array in kept))
        return replace(
            phase, start=packing + unpacking, body=len(parcel.body), fresh=fresh, placed=placed
        )

    def _place(self, *arrays: Any) -> None:
        kept = [array for held in self._placed if (array := held()) is not None]
        kept += [new for new in arrays if not any(np.may_share_memory(new, old) for old in kept)]
        self._placed = [weakref.ref(array) for array in kept]
        self.shared = max(self.shared, sum(array.nbytes for array in kept))

    def _timed(
        self, phase: Phase, task: Callable[[Any], Arrays], items: Sequence[Any]
    ) -> Iterator[tuple[int, Arrays]]:
        times, size = [], 0
        try:
            for index, item in enumerate(items):
                result, seconds = self._time(task, item)
                times.append(seconds)
                size += _bytes(result)
                yield index, result
                self.check_stop()
        finally:  # of a map that was cut short, the rest is taken to be as the beginning
            if times:
                self._close(phase, times, size * len(items) // len(times))

    def _sampled(
        self, phase: Phase, task: Callable[[Span], Arrays], count: int, size: int
    ) -> Arrays | None:
        """Time rows here and there, and return made-up arrays; or None if the whole is quick."""
        first, cold = self._time(task, (0, 1))
        one = self._time(task, (count - 1, count))[1]
        rows = size if one * size < 4 * self._sample else max(int(self._sample / one / 2), 1)
        times: list[float] = []
        for start in np.random.default_rng(0).permutation(count // size).tolist():
            times.append(self._time(task, (start * size, start * size + rows))[1] * size / rows)
            if sum(times) * rows / size > self._sample:
                break
            if np.mean(times) * phase.batches < self._sample:
                return None
        self.filled = True
        phase = replace(phase, start=phase.start + max(cold - one, 0))
        self._close(phase, [t * count / size / phase.batches for t in times], _bytes(first) * count)
        return self._time(
            lambda n: {k: np.repeat(row, n, axis=0) for k, row in first.items()}, count
        )[0]

    def _close(self, phase: Phase, times: list[float], results: int) -> None:
        seconds = sum(times) * phase.batches / len(times)
        self.phases.append(replace(phase, seconds=seconds, longest=max(times), results=results))


def _bytes(arrays: Arrays) -> int:
    return sum(np.asarray(array).nbytes for array in arrays.values())
