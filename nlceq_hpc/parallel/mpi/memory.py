"""Large arrays that sit once a machine: a task's, those that ranks computed, and their fit."""

import itertools
import math
import pickle
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.parallel.mpi.blocks import Blocks, Bytes, Copies, pages_of
from nlceq_hpc.parallel.mpi.ranks import Ranks
from nlceq_hpc.parallel.protocol import Failure, Layout, Parcel, spans_of

PIECE_BYTES = 2**30  # MPI counts are 32-bit integers
SLAB_BYTES = 2**24  # of columns that a rank transforms at a time, unless eight take more
_MOST_BLOCKS = 16


def pieces(memory: memoryview) -> list[memoryview]:
    return [memory[start : start + PIECE_BYTES] for start in range(0, len(memory), PIECE_BYTES)]


class SharedMemory:
    """Every method is collective. Rank 0 gives the arguments, and the others give None.

    The machines keep a block while rank 0 has an array in it, so it need not be sent again.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._blocks = ranks, Blocks(ranks)
        self._kept: dict[int, tuple[Callable[[], Bytes | None], Copies]] = {}
        self._numbers = itertools.count()

    def share(self, parcel: Parcel | None) -> Parcel:
        """Return rank 0's parcel on every rank."""
        body = self._told(None if parcel is None else parcel.body)
        return Parcel(body, self._place(None if parcel is None else parcel.buffers))

    def give(self, parcel: Parcel | None) -> Parcel:
        """As `share`, but a rank may write to the buffers, and then changes only its own."""
        buffers = [] if parcel is None else parcel.buffers
        body, spans = self._told(parcel and (parcel.body, parcel.spans()))
        return Parcel(body, self._send(buffers, spans, private=True))

    def join(self, layout: Layout | None, rows: dict[int, Arrays]) -> Arrays:
        """Return whole arrays, of which each rank gives up its `rows`, keyed by the first."""
        whole = self._told(layout)
        sizes = [math.prod(shape) * np.dtype(kind).itemsize for kind, shape in whole.values()]
        spans = spans_of(sizes)
        block, _, copies = self._blocks.allocate(spans[-1].stop)
        joined = {
            name: block[span].view(kind).reshape(shape)
            for (name, (kind, shape)), span in zip(whole.items(), spans)
        }
        while rows:
            first, arrays = rows.popitem()
            for name, array in arrays.items():
                joined[name][first : first + len(array)] = array
        self._blocks.merge(block, copies)
        self._keep(block, copies)
        return joined

    def by_columns(
        self, function: Callable[[Floats], Floats] | None, values: Floats | None
    ) -> Floats | Failure:
        """Replace each slab of the columns of `values` by a function of it.

        Every machine transforms its own copy, since that is quicker than exchanging the parts.
        """
        parcel = self.share(None if function is None else Parcel.pack(function))
        shape = self._told(None if values is None else values.shape)
        [memory] = self._place(None if values is None else [values.data.cast("B")])
        result = np.frombuffer(memory, np.float64).reshape(shape)
        copies = self._kept[self._find(memory)[0]][1]
        # Whole vectors of columns, so that rounding does not depend on the ranks.
        width = 8 * max(min(SLAB_BYTES // (64 * shape[0]), shape[1] // (8 * copies.sharers)), 1)
        failure = None
        try:
            transform = function or parcel.unpack()
            for first in range(width * copies.place, shape[1], width * copies.sharers):
                slab = result[:, first : first + width]
                slab[:] = transform(slab.copy())
        except Exception as error:
            failure = Failure.of(error)
        [failed] = self._ranks.largest([self._ranks.all.rank if failure else -1])
        return result if failed < 0 else self._ranks.all.bcast(failure, failed)

    def forget(self) -> None:
        self._kept.clear()

    def _told(self, value: Any) -> Any:
        """Return rank 0's `value`. With it comes word of the blocks that rank 0 has let go."""
        ranks, message = self._ranks, bytearray()
        if ranks.all.rank == 0:
            alive = [number for number, (block, _) in self._kept.items() if block() is not None]
            message = bytearray(pickle.dumps((value, alive[-_MOST_BLOCKS:]), protocol=5))
        [length] = ranks.largest([len(message)])
        message = message or bytearray(int(length))
        for piece in pieces(memoryview(message)):
            ranks.transfer(ranks.all.Ibcast(piece), len(piece))
        value, alive = pickle.loads(message)
        self._kept = {number: self._kept[number] for number in alive}
        return value

    def _keep(self, block: Bytes, copies: Copies) -> None:
        holder = weakref.ref(block) if self._ranks.all.rank == 0 else lambda: block
        self._kept[next(self._numbers)] = holder, copies

    def _find(self, memory: memoryview) -> tuple[int, slice]:
        """Return the block that `memory` lies in, or -1, and where."""
        address = np.frombuffer(memory, np.uint8).ctypes.data
        for number, (holder, _) in list(self._kept.items())[-_MOST_BLOCKS:]:
            if (block := holder()) is not None:
                start = address - block.ctypes.data
                if 0 <= start <= len(block) - memory.nbytes:
                    return number, slice(start, start + memory.nbytes)
        return -1, slice(0, memory.nbytes)

    def _place(self, buffers: Sequence[memoryview] | None) -> list[memoryview]:
        """Return rank 0's buffers as they lie in this machine's memory."""
        places = self._told(None if buffers is None else [*map(self._find, buffers)])
        blocks: dict[int, Any] = {n: self._kept[n][0]() for n, _ in places if n >= 0}
        for number, block in blocks.items():
            pages = {
                p for n, span in places if n == number for p in pages_of(span.start, span.stop)
            }
            self._blocks.refresh(block, self._kept[number][1], sorted(pages))
        fresh = [buffer for buffer, (number, _) in zip(buffers or (), places) if number < 0]
        sent = iter(self._send(fresh, spans_of([span.stop for n, span in places if n < 0])))
        return [next(sent) if n < 0 else blocks[n].data[span] for n, span in places]

    def _send(
        self, buffers: Sequence[memoryview], spans: list[slice], private: bool = False
    ) -> list[memoryview]:
        if not spans:
            return []
        block, readable, copies = self._blocks.allocate(spans[-1].stop, private=private)
        for span, buffer in zip(spans, buffers):
            block.data[span] = buffer
            self._ranks.count(buffer.nbytes)
        self._blocks.spread(block, copies)
        if not private:
            self._keep(block, copies)
        return [readable.data[span] for span in spans]
