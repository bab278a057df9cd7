"""Blocks of memory that every machine has one copy of, and the collectives that fill them.

A block is a file in /dev/shm, and not an MPI window: some libraries' settings refuse shared
windows, and a window can be freed only by all ranks at once, while a user may keep an array.
"""

import contextlib
import hashlib
import itertools
import mmap
import os
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.parallel.mpi.ranks import Ranks

FOLDER = Path("/dev/shm")
PAGE_BYTES = 2**22  # what is sent, or compared, at a time
MOST_LANES = 8  # ranks of a machine that send at once; one alone cannot fill a fast network
_SPARE_BYTES = 16 * 2**20  # for MPI's own queues

Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class Copies:
    """Who shares a block. This rank is number `place` of the `sharers` of one of `count` copies.

    A lane joins one sharer of each copy, beginning with rank 0's, and carries every `lanes`th page.
    """

    count: int
    place: int
    sharers: int
    lanes: int
    lane: Any

    def carried(self, pages: Sequence[int]) -> Sequence[int]:
        if self.lane is None or self.count == 1:
            return ()
        return pages[self.sharers - 1 - self.place :: self.lanes]


class Blocks:
    """Every method is collective: all ranks call it together."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        machine, firsts = ranks.machine, ranks.firsts
        about = None if firsts is None else (firsts.rank, firsts.allgather(machine.size))
        # Machines are numbered from rank 0's.
        (self._number, self._sizes), token = machine.bcast((about, secrets.token_hex(8)))
        self._names = (f"nlceq-{token}-{count}" for count in itertools.count())
        self._copies: dict[bytes, Copies] = {}

    def allocate(self, size: int, *, private: bool = False) -> tuple[Bytes, Bytes, Copies]:
        """Return a block of zeros to write to, one to read from, and who shares them.

        They are one and the same unless `private`: then a rank that changes the second gets a
        copy of the page. Where memory cannot be shared, for any reason, each rank has its own.
        """
        size += -size % 8
        maps = self._mapped(size, private) if self._ranks.machine.size > 1 else None
        alone = np.zeros(len(self._sizes))
        alone[self._number] = maps is None
        alone = self._ranks.largest(alone).astype(bool)
        if maps is None or alone[self._number]:
            maps = [np.zeros(size, np.uint8)]
        if alone.tobytes() not in self._copies:
            self._copies[alone.tobytes()] = self._arrange(alone)
        return maps[0], maps[-1], self._copies[alone.tobytes()]

    def spread(self, block: Bytes, copies: Copies, pages: Sequence[int] | None = None) -> None:
        """Make some pages of every copy, or all of them, the same as in rank 0's."""
        self._ranks.meet(self._ranks.all)
        for page in copies.carried(pages_of(0, len(block)) if pages is None else pages):
            piece = _page(block, page)
            self._ranks.transfer(copies.lane.Ibcast(piece), len(piece))
        self._ranks.meet(self._ranks.all)

    def merge(self, block: Bytes, copies: Copies) -> None:
        """Fill each copy with what was written to any. No byte may be written in two."""
        mpi = self._ranks.mpi
        self._ranks.meet(self._ranks.all)
        for page in copies.carried(pages_of(0, len(block))):
            piece = _page(block, page).view(np.int64)
            self._ranks.transfer(copies.lane.Iallreduce(mpi.IN_PLACE, piece, mpi.BOR), piece.nbytes)
        self._ranks.meet(self._ranks.all)

    def refresh(self, block: Bytes, copies: Copies, pages: Sequence[int]) -> None:
        """Send again those of the pages that rank 0 has changed."""
        if copies.count == 1:
            return
        # The largest of a digest and of its complement agree only if all copies' digests do.
        digests = np.full((2, len(pages)), np.iinfo(np.int64).min)
        for k in range(copies.place, len(pages), copies.sharers):
            digest = hashlib.sha256(_page(block, pages[k]).data).digest()
            digests[0, k] = int.from_bytes(digest[:8], signed=True)
            digests[1, k] = ~digests[0, k]
        largest, complement = self._ranks.largest(digests)
        if changed := [page for page, differs in zip(pages, largest != ~complement) if differs]:
            self.spread(block, copies, changed)

    def _mapped(self, size: int, private: bool) -> list[Bytes] | None:
        machine, path = self._ranks.machine, FOLDER / next(self._names)
        makes, file, maps = machine.rank == machine.size - 1, None, None
        if makes:
            with contextlib.suppress(OSError):
                file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
                os.ftruncate(file, size)
        self._ranks.meet(machine)
        with contextlib.suppress(OSError, ValueError):
            file = file if makes else os.open(path, os.O_RDWR)
            if file is not None:
                kinds = (mmap.ACCESS_WRITE, mmap.ACCESS_COPY)[: 1 + private]
                maps = [np.frombuffer(mmap.mmap(file, size, access=k), np.uint8) for k in kinds]
        self._ranks.meet(machine)
        if file is None:
            return None
        try:
            if makes:
                # The name goes before the memory is taken, so that a kill leaves none in use.
                path.unlink()
                if size + _SPARE_BYTES > shutil.disk_usage(FOLDER).free:
                    return None
                os.posix_fallocate(file, 0, size)  # else a write that does not fit is a bus error
        except OSError:
            return None
        finally:
            os.close(file)
        return maps

    def _arrange(self, alone: NDArray[np.bool_]) -> Copies:
        ranks, sizes = self._ranks, np.array(self._sizes)
        shares = not alone[self._number]
        place, sharers = (ranks.machine.rank, ranks.machine.size) if shares else (0, 1)
        lanes = int(min(np.where(alone, 1, sizes).min(), MOST_LANES))
        if not alone[0]:
            lanes = min(lanes, self._sizes[0] - 1)
        # Counted from the last sharer, to leave rank 0 out.
        number = sharers - 1 - place
        with_rank_0 = self._number == 0 and (shares or ranks.all.rank == 0)
        lane = ranks.split(number if number < lanes else None, 0 if with_rank_0 else ranks.all.rank)
        return Copies(int(np.where(alone, sizes, 1).sum()), place, sharers, lanes, lane)


def pages_of(start: int, stop: int) -> range:
    return range(start // PAGE_BYTES, -(-stop // PAGE_BYTES))


def _page(block: Bytes, page: int) -> Bytes:
    return block[page * PAGE_BYTES : (page + 1) * PAGE_BYTES]
